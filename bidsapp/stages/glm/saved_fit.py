"""The saved fit: one NumPy archive of plain arrays, with its description as JSON inside."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.dataset.companions import is_registered
from bidsapp.dataset.filenames import sidecar_path
from bidsapp.dataset.geometry import Grid, Locations
from bidsapp.dataset.layout import BidsFile
from bidsapp.dataset.study import Study
from bidsapp.dataset.surfaces import layout_as_text, layout_from_text
from bidsapp.dataset.text import read_json, require_file
from bidsapp.derivatives.encoding import json_bytes
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import Writer
from bidsapp.errors import DataError, MissingInputError, UsageError, listing
from bidsapp.messages import warn
from bidsapp.methods.design import Term, build_design
from bidsapp.methods.regression import restore_fit
from bidsapp.options.stage import parameters
from bidsapp.stages.common.vocabulary import Vocabulary
from bidsapp.stages.common.wording import command_for
from bidsapp.stages.glm.compute import FittedModel
from bidsapp.stages.glm.options import GlmOptions

# Version 2 may hold a spectrum, without which an earlier release would give other tests.
_VERSION = 2


def save_fit(writer: Writer, model: FittedModel) -> None:
    """Store all that a later contrast needs."""
    fit, design, grid = model.fit, model.fit.design, model.locations.grid
    description = {
        "version": _VERSION,
        "entities": model.entities,
        "sidecar": model.sidecar,
        "units": model.units,
        "dof": fit.dof,
        "run_lengths": design.run_lengths,
        "terms": [
            [term.name, term.kind, term.labels, term.summary, term.first_index]
            for term in design.terms
        ],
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


@contextmanager
def _opened(path: Path) -> Iterator[tuple[dict[str, Any], Any]]:
    """Give a saved fit's description and arrays, and explain any failure to read them."""
    require_file(path)
    try:
        with np.load(path, allow_pickle=False) as archive:
            description = json.loads(archive["description"].tobytes())
            if description["version"] > _VERSION:
                raise DataError(f"{path} was saved by a later boldalign. Upgrade to read it.")
            yield description, archive
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError) as error:
        raise DataError(
            f"{path} is damaged or is not a saved fit ({error}). Fit again with '--save fit'."
        ) from None


def load_fit(file: BidsFile, root: Path) -> FittedModel:
    """Read a saved fit, and warn if the output folder `root` holds a later model's results."""
    with _opened(file.path) as (description, archive):
        matrix = archive["design"]
        terms, start = [], 0
        for name, kind, labels, summary, first_index in description["terms"]:
            columns = matrix[:, start : start + len(labels)]
            terms.append(Term(name, kind, columns, tuple(labels), np.array(summary), first_index))
            start += len(labels)
        design = build_design(terms, description["run_lengths"], archive["keep"])
        arrays = archive["coefficients"], archive["variance"], archive["arma"]
        shape, affine, code, layout = description["grid"]
        grid = Grid(tuple(shape), np.array(affine), code, layout_from_text(layout))
        model = FittedModel(
            description["entities"],
            restore_fit(design, *arrays, description["dof"], archive.get("spectrum")),
            Locations(grid, archive["indices"]),
            description["units"],
            archive["mean"],
            {**description["sidecar"], "SavedFit": file.uri},
        )
    latest = root / sidecar_path(output_path("design", model.entities))
    if latest.is_file() and read_json(latest).get("ModelID") != model.sidecar["ModelID"]:
        warn(f"{file.path.name} is from an earlier model than the design and maps beside it.")
    return model


def _fits_of(study: Study, participant: str, registered: bool) -> list[BidsFile]:
    """Take a participant's fits from the first dataset that has any."""
    for dataset in study.datasets:
        files = study.files(dataset, participant, "fit")
        files = [file for file in files if is_registered(file) == registered]
        if fits := [file for file in files if file.extension == ".npz" and study.passes(file)]:
            return fits
    return []


def find_fits(study: Study, registered: bool) -> list[BidsFile]:
    """Find the selected participants' saved fits: those made with `--registered`, or without."""
    study = study.of_results()
    fits, lacking = [], []
    for participant in study.participants:
        own = _fits_of(study, participant, registered)
        fits += own
        if not own:
            lacking.append(participant)
    command = f"{command_for(study, 'glm')} --save fit{' --registered' * registered}"
    having = {file.entities["sub"] for file in fits}
    study.require_named(having, "saved fit", f"make it with: {command}")
    among = f" with {study.describe_filters()} in its name" if study.filters else ""
    lack = f"There is no saved fit{among} for {listing(f'sub-{label}' for label in lacking)}."
    if not fits:
        raise MissingInputError(f"{lack} Make it with: {command}")
    if lacking:
        warn(f"{lack} Make it with: --save fit.", about=lacking)
    return fits


def read_vocabulary(study: Study, fits: list[BidsFile], options: GlmOptions) -> Vocabulary:
    """Gather the fits' conditions, and refuse any flag that would have given another fit."""
    descriptions = []
    for file in fits:
        with _opened(file.path) as (description, _):
            descriptions.append(description)
    vocabulary = Vocabulary(study, descriptions[0]["sidecar"]["Parameters"]["condition-column"])
    for file, description in zip(fits, descriptions, strict=True):
        stored = description["sidecar"]["Parameters"]
        for flag, value in parameters(options.cleaning, options.regression).items():
            if flag.replace("-", "_") in options.given and value != stored.get(flag):
                raise UsageError(
                    f"{file.path} was fitted with --{flag} {stored.get(flag)}, not {value}. "
                    "Drop that flag, or drop --reuse-fit to fit again."
                )
        names = vocabulary.tasks.setdefault(file.entities["task"], set())
        names.update(name for name, kind, *_ in description["terms"] if kind == "signal")
    return vocabulary
