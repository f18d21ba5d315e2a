"""The checks of a regression matrix, counted as AFNI counts them for -GOFORIT."""

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bidsapp.afni.flags import CommandLine
from bidsapp.afni.xmat import Model
from bidsapp.errors import DataError, listing
from bidsapp.messages import inform, warn
from bidsapp.methods.design import Design
from bidsapp.methods.diagnostics import Conditioning, diagnose, is_estimable
from bidsapp.methods.linalg import column_norms, decompose

_PARTS = {
    "full": "Signal+Baseline",
    "signal": "Signal-only",
    "baseline": "Baseline-only",
    "nuisance": "stim_base-only",
    "drift": "polort-only",
}
_LIMITS = (20, 400, 8000, 160_000)
_RATINGS = ("++ VERY GOOD ++", "++ GOOD ++", "++ OK ++", "++ A LITTLE BIG ++", "** BEWARE **")
_PARALLEL = 1 - 1e-6


def _without_zeros(design: Design) -> Design:
    terms = []
    for term in design.terms:
        used = np.flatnonzero(term.columns[design.keep].any(axis=0))
        labels = tuple(term.labels[j] for j in used)
        terms.append(replace(term, columns=term.columns[:, used], labels=labels))
    return replace(design, terms=tuple(terms))


def _column_faults(design: Design, zeros_allowed: bool) -> list[str]:
    matrix = design.matrix[design.keep]
    names = [f"{j} [{label}]" for j, label in enumerate(design.labels)]
    zeros = [f"Column {names[j]} is all zeros." for j in np.flatnonzero(~matrix.any(axis=0))]
    for message in zeros * zeros_allowed:
        warn(message)
    scaled = matrix / column_norms(matrix)
    pairs = np.argwhere(np.triu(np.abs(scaled.T @ scaled) >= _PARALLEL, 1))[:1000]
    twins = [f"Columns {names[i]} and {names[j]} are (nearly) collinear." for i, j in pairs]
    return twins + zeros * (not zeros_allowed)


def _condition_faults(part: Conditioning, svd: bool, show_values: bool) -> list[str]:
    """AFNI prints the square root of the ratio of singular values, and the ratio under -nosvd."""
    name, (rows, columns) = _PARTS[part.part], part.shape
    number = math.sqrt(part.number) if svd else part.number
    rating = _RATINGS[-1 if part.lost else bisect(_LIMITS, number)]
    kind = "X" if svd else "XtX"
    message = f"{name} matrix condition [{kind}] ({rows}x{columns}): {number:g}  {rating}"
    if part.lost and math.isfinite(number):
        faults = [f"{message}: {part.lost} singular values vanish."]
    else:
        faults = [message] if rating == _RATINGS[-1] else []
    if not faults:
        inform(f"++ {message}")
    if show_values:
        inform(f"++ {name} singular values: {' '.join(f'{s:g}' for s in part.singular_values)}")
    return faults


def _inverse_faults(design: Design) -> list[str]:
    matrix = design.matrix[design.keep]
    error = np.abs(decompose(matrix).pseudoinverse() @ matrix - np.eye(matrix.shape[1])).mean()
    return [f"Matrix inverse average error = {error:g}  {_RATINGS[-1]}"] if error > 1e-3 else []


def matrix_faults(model: Model, line: CommandLine, svd: bool = True) -> list[str]:
    """Print the condition numbers, and give a sentence for each fault."""
    zeros_allowed = line.has("-allzero_OK")
    faults = _column_faults(model.design, zeros_allowed)
    design = _without_zeros(model.design) if zeros_allowed else model.design
    if not design.labels:
        raise DataError("Every column of the matrix is zero. Add a baseline, or check the times.")
    diagnosis = diagnose(design)
    singular = diagnosis.conditioning[0].lost > 0
    if line.has("-singvals") or not line.has("-nocond"):
        for part in diagnosis.conditioning:
            faults += _condition_faults(part, svd, line.has("-singvals"))
        faults += _inverse_faults(design) if singular else []
    if diagnosis.collinear:
        names = listing(design.labels[j] for j in diagnosis.collinear)
        warn(f"These columns depend on one another, and share their effect: {names}.")
    if singular and not svd:
        raise DataError("The matrix is singular, which -nosvd cannot solve. Drop -nosvd.")
    for label, weights in model.glts if singular or zeros_allowed else ():
        if not is_estimable(model.design, weights):
            warn(f"The test {label} involves zero or collinear columns: the data cannot decide it.")
    return faults


def report_faults(faults: Sequence[str]) -> None:
    for fault in faults:
        warn(f"!! {fault}")


def require_consent(faults: Sequence[str], line: CommandLine) -> None:
    """Stop unless -GOFORIT covers the faults. With no count it covers any number."""
    allowed = sum(o.integer() if o.values else math.inf for o in line.all("-GOFORIT"))
    if len(faults) > allowed and not line.enabled("AFNI_3dDeconvolve_GOFORIT"):
        raise DataError(
            f"The matrix has {len(faults)} problems, marked !! above. The first: {faults[0]} "
            f"Mend the model or, if you understand them, add '-GOFORIT {len(faults)}'."
        )
    if faults:
        warn(f"Running despite {len(faults)} matrix problems, as -GOFORIT allows.")
