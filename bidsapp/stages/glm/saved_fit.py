"""The saved fit: one NumPy archive of plain arrays, with its description as JSON inside."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.dataset.geometry import Grid, Locations
from bidsapp.dataset.surfaces import layout_as_text, layout_from_text
from bidsapp.dataset.text import require_file
from bidsapp.derivatives.encoding import json_bytes
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import Writer
from bidsapp.errors import DataError
from bidsapp.methods.design import Term, build_design
from bidsapp.methods.regression import restore_fit
from bidsapp.stages.glm.compute import FittedModel

# Version 2 may hold a spectrum, without which an earlier release would give other tests.
_VERSION = 2


def save_fit(writer: Writer, model: FittedModel) -> None:
    fit, design, grid = model.fit, model.fit.design, model.locations.grid
    description = {
        "version": _VERSION,
        "entities": model.entities,
        "sidecar": model.sidecar,
        "units": model.units,
        "dof": fit.dof,
        "run_lengths": design.run_lengths,
        "terms": [[x.name, x.kind, x.labels, x.summary, x.first_index] for x in design.terms],
        "grid": [grid.shape, grid.affine, grid.code, layout_as_text(grid.layout)],
    }
    optional: dict[str, Any] = {} if fit.spectrum is None else {"spectrum": fit.spectrum}
    np.savez(
        writer.file(output_path("fit", model.entities), model.sidecar),
        description=np.frombuffer(json_bytes(description), dtype=np.uint8),
        design=design.matrix,
        keep=design.keep,
        indices=model.locations.indices,
        mean=model.mean.astype(np.float32),
        coefficients=fit.coefficients,
        variance=fit.variance,
        arma=fit.arma,
        **optional,
    )


def _fitted(description: dict[str, Any], archive: Any) -> FittedModel:
    matrix, terms, start = archive["design"], [], 0
    for name, kind, labels, summary, first in description["terms"]:
        columns = matrix[:, start : start + len(labels)]
        terms.append(Term(name, kind, columns, tuple(labels), np.array(summary), first))
        start += len(labels)
    design = build_design(terms, description["run_lengths"], archive["keep"])
    arrays = archive["coefficients"], archive["variance"], archive["arma"]
    shape, affine, code, layout = description["grid"]
    return FittedModel(
        description["entities"],
        restore_fit(design, *arrays, description["dof"], archive.get("spectrum")),
        Locations(
            Grid(tuple(shape), np.array(affine), code, layout_from_text(layout)), archive["indices"]
        ),
        description["units"],
        archive["mean"],
        description["sidecar"],
    )


def _open(path: Path, whole: bool) -> Any:
    require_file(path)
    try:
        with np.load(path, allow_pickle=False) as archive:
            description = json.loads(archive["description"].tobytes())
            if description["version"] > _VERSION:
                raise DataError(f"{path} was saved by a later boldalign. Upgrade to read it.")
            return _fitted(description, archive) if whole else description
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError) as error:
        raise DataError(
            f"{path} is damaged or is not a saved fit ({error}). Fit again with '--save fit'."
        ) from None


def load_fit(path: Path) -> FittedModel:
    return _open(path, whole=True)


def describe_fit(path: Path) -> dict[str, Any]:
    """Read only the description."""
    return _open(path, whole=False)
