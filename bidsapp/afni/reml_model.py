"""3dREMLfit's model: a matrix, with more baseline for all voxels, each slice or each voxel."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bidsapp.afni import checks, datasets, glts
from bidsapp.afni.datasets import AfniDataset
from bidsapp.afni.fitting import Part
from bidsapp.afni.flags import CommandLine, Option
from bidsapp.afni.oned import read_labelled, read_matrix
from bidsapp.afni.xmat import AfniModel, Glt, read_fitted_xmat, require_runs
from bidsapp.dataset.geometry import Locations
from bidsapp.errors import DataError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.design import Design, Term, build_design, make_term
from bidsapp.methods.linalg import decompose

_SOURCES = ("-matrix", "-matim", "-polort")
# The name under which a test finds any column by its number.
_ANY = "Col"
# How the second of RetroTS's column labels starts, in the order that each flag expects.
_SECOND_LABEL = {"-slibase": "s1", "-slibase_sm": "s0"}


def _plain_model(columns: Floats) -> AfniModel:
    labels = [f"#{j}" for j in range(columns.shape[1])]
    term = make_term(_ANY, columns, "nuisance", labels)
    return AfniModel(build_design([term], [len(columns)]), 0)


def read_matrix_file(line: CommandLine) -> AfniModel | None:
    """Read -matrix, or else -matim; give None if there is neither."""
    given = [flag for flag in _SOURCES if line.has(flag)]
    for flag in given[1:]:
        warn(f"{flag} has no effect beside {given[0]}, as in AFNI. -addbase adds columns.")
    if line.has("-matrix"):
        return read_fitted_xmat(line.text("-matrix"))
    if line.has("-matim"):
        return _plain_model(read_matrix(line.text("-matim")))
    return None


def _baseline_columns(values: Floats, name: str, design: Design, line: CommandLine) -> Floats:
    """Centre columns that have a row for each time point, or for each that is kept."""
    keep = design.keep
    if len(values) not in (len(keep), keep.sum()):
        kept = "" if keep.all() else f", or {keep.sum()} without the censored ones"
        raise DataError(f"{name} has {len(values)} rows. Give one for each of {len(keep)}{kept}.")
    used = values[keep] if len(values) == len(keep) else values
    if not line.has("-nodmbase"):
        # Rounding in the mean must not leave a constant column just off zero.
        used = (used - used.mean(axis=0)) * (np.ptp(used, axis=0) > 0)
    columns = np.zeros((len(keep), values.shape[1]))
    columns[keep] = used
    return columns


def _with_term(design: Design, term: Term) -> Design:
    return build_design([*design.terms, term], design.run_lengths, design.keep)


def complete_model(
    model: AfniModel | None, runs: Sequence[AfniDataset], line: CommandLine
) -> AfniModel:
    """Check the model against the runs, or make one of polynomials, and add -addbase."""
    if model is None:
        if not line.has("-polort"):
            warn("There is no -matrix, so the model is a constant.")
        times = np.linspace(-1, 1, sum(run.count for run in runs))
        order = max(line.integer("-polort", 0, -1, 100), 0)
        model = _plain_model(np.polynomial.legendre.legvander(times, order))
    require_runs(model, runs, line.text("-matrix") or line.text("-matim"))
    if "RunStart" not in model.notes and len(runs) > 1 and runs[0].count > 1:
        warn(f"The matrix marks no runs, so the {len(runs)} inputs are fitted as one run.")
    columns, labels = [], []
    for name in line.values("-addbase"):
        columns.append(_baseline_columns(read_matrix(name), name, model.design, line))
        count, stem = columns[-1].shape[1], Path(name).name[:48]
        labels += [f"{stem}[{j}]" for j in range(count)] if count > 1 else [stem]
    if not columns:
        return model
    term = make_term("-addbase", np.hstack(columns), "nuisance", labels)
    return replace(model, design=_with_term(model.design, term))


def _slice_columns(
    option: Option, name: str, slices: int, design: Design, line: CommandLine
) -> Floats:
    """Read one file of -slibase or -slibase_sm as (time, slice, regressor)."""
    values, labels = read_labelled(name)
    if values.shape[1] % slices:
        raise DataError(
            f"{name} has {values.shape[1]} columns, but -input has {slices} slices. Give the same "
            "number of columns for each slice."
        )
    if len(labels) > slices > 1 and labels[0].startswith("s0"):
        for flag, start in _SECOND_LABEL.items():
            if flag != option.flag and labels[1].startswith(start):
                raise DataError(f"The labels of {name} are in the order for {flag}. Use that flag.")
    columns = _baseline_columns(values, name, design, line)
    for column in np.flatnonzero(~columns.any(axis=0))[:1]:
        raise DataError(f"Column {column} of {name} is constant. Give regressors that vary.")
    if option.flag == "-slibase_sm":
        return columns.reshape(len(columns), slices, -1)
    return columns.reshape(len(columns), -1, slices).transpose(0, 2, 1)


def _slice_parts(design: Design, locations: Locations, line: CommandLine) -> list[Part]:
    """Give each slice that has voxels a design with its own columns. Slices lie along axis 3."""
    slices = locations.grid.shape[2]
    files = [(use, name) for use in line.all(*_SECOND_LABEL) for name in use.values]
    columns = np.dstack([_slice_columns(use, name, slices, design, line) for use, name in files])
    labels = [f"slibase#{j + 1}" for j in range(columns.shape[2])]
    edges = np.searchsorted(locations.indices, np.linspace(0, locations.grid.size, slices + 1))
    parts = []
    for index in np.flatnonzero(np.diff(edges)):
        term = make_term("-slibase", columns[:, index], "nuisance", labels)
        parts.append(Part(_with_term(design, term), slice(edges[index], edges[index + 1])))
    return parts


def _slice_faults(design: Design, parts: Sequence[Part], locations: Locations) -> list[str]:
    """Give a fault if some slices' columns add less to the rank than their number."""

    def lost(own: Design) -> int:
        return len(own.labels) - decompose(own.matrix[own.keep]).rank

    before = lost(design)
    firsts = [locations.indices[part.at.start] for part in parts if lost(part.design) > before]
    if not firsts:
        return []
    slices = np.unravel_index(firsts, locations.grid.shape, order="F")[2]
    fault = f"The -slibase columns make the matrix singular in slices {listing(map(str, slices))}."
    warn(f"!! {fault}")
    return [fault]


def _given_tests(design: Design, line: CommandLine) -> list[Glt]:
    """Read each -gltsym, against the design and a copy of its columns that is named Col.

    A stimulus of that name keeps it.
    """
    size, named = len(design.labels), design
    if not any(term.name == _ANY and term.kind == "signal" for term in design.terms):
        others = [replace(t, name=f"{t.name}@0") if t.name == _ANY else t for t in design.terms]
        named = replace(design, terms=(*others, make_term(_ANY, design.matrix, "nuisance")))
    tests = []
    for number, option in enumerate(line.all("-gltsym"), 1):
        source, label = (*option.values, f"GLTsym{number:02d}")[:2]
        weights = glts.symbolic_matrix(source, named, line)
        tests.append((label, weights.reshape(len(weights), -1, size).sum(axis=1)))
    return tests


def checked_parts(
    model: AfniModel, locations: Locations, line: CommandLine
) -> tuple[AfniModel, list[Part], list[str]]:
    """Give the model with all its tests, the design for each part of the voxels, and the faults.

    The tests cover the parts' columns. Those of the command line come last.
    """
    design, parts = model.design, [Part(model.design, slice(0, len(locations)))]
    if line.has(*_SECOND_LABEL):
        parts = _slice_parts(design, locations, line)
    size, kept = len(parts[0].design.labels), design.keep.sum()
    if (needed := size + len(line.all("-dsort"))) >= kept:
        raise DataError(
            f"The model has {needed} columns for {kept} time points. Use fewer, or censor less."
        )
    tests = [(label, np.pad(w, ((0, 0), (0, size - w.shape[1])))) for label, w in model.glts]
    tests += _given_tests(parts[0].design, line)
    shared = [(label, weights[:, : len(design.labels)]) for label, weights in tests]
    faults = checks.check_matrix(replace(model, glts=shared), line)
    if line.has(*_SECOND_LABEL):
        faults += _slice_faults(design, parts, locations)
    return replace(model, glts=tests), parts, faults


def read_voxelwise(
    design: Design, like: AfniDataset, locations: Locations, line: CommandLine
) -> list[Floats]:
    """Read each -dsort as (time, location), centred on the kept time points unless -nodmbase."""
    regressors, kept = [], design.keep[:, None]
    for name in line.values("-dsort"):
        runs = datasets.open_runs([name])
        datasets.require_match(runs[0], like)
        if (count := sum(run.count for run in runs)) != len(kept):
            raise DataError(
                f"-dsort {name} has {count} time points, but -input has {len(kept)}. Give one "
                "dataset that covers all the runs."
            )
        series = datasets.read_runs(runs, locations)
        series[~design.keep] = 0
        least = series.min(axis=0, where=kept, initial=np.inf)
        greatest = series.max(axis=0, where=kept, initial=-np.inf)
        finite = np.isfinite(least) & np.isfinite(greatest)
        constant = finite & (least == greatest)
        if (constant == finite).all():
            raise DataError(
                f"-dsort {name} varies in none of the voxels fitted. Check the dataset."
            )
        if constant.any():
            warn(
                f"-dsort {name} is constant in {constant.sum()} voxels, which take its mean series."
            )
            series[:, constant] = series.mean(axis=1, where=finite, dtype=float)[:, None]
        if not line.has("-nodmbase"):
            series -= np.where(
                finite, series.sum(axis=0, dtype=float, where=finite) / kept.sum(), 0
            )
        regressors.append(series)
    return regressors
