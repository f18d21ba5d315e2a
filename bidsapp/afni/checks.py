"""The checks of a design matrix, with its faults counted as AFNI counts them for -GOFORIT."""

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bidsapp.afni.flags import CommandLine
from bidsapp.afni.xmat import AfniModel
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
    """Drop the columns that are zero at every kept time point."""
    terms = []
    for term in design.terms:
        used = np.flatnonzero(term.columns[design.keep].any(axis=0))
        labels = tuple(term.labels[j] for j in used)
        terms.append(replace(term, columns=term.columns[:, used], labels=labels))
    return replace(design, terms=tuple(terms))


def _column_faults(design: Design, zeros_allowed: bool) -> list[str]:
    """Name each pair of parallel columns, and each all-zero column unless those are allowed."""
    matrix = design.matrix[design.keep]
    names = [f"{j} [{label}]" for j, label in enumerate(design.labels)]
    scaled = matrix / column_norms(matrix)
    pairs = np.argwhere(np.triu(np.abs(scaled.T @ scaled) >= _PARALLEL, 1))[:1000]
    faults = [f"Columns {names[i]} and {names[j]} are (nearly) collinear." for i, j in pairs]
    report = warn if zeros_allowed else faults.append
    for j in np.flatnonzero(~matrix.any(axis=0)):
        report(f"Column {names[j]} is all zeros.")
    return faults


def _condition_faults(part: Conditioning, svd: bool, show_values: bool) -> list[str]:
    """Print one part's condition number, or give it as a fault if it is too large.

    AFNI prints the square root of the ratio of singular values, and the ratio under -nosvd.
    """
    name, (rows, columns) = _PARTS[part.part], part.shape
    kind, number = ("X", math.sqrt(part.number)) if svd else ("XtX", part.number)
    rating = _RATINGS[-1 if part.lost else bisect(_LIMITS, number)]
    message = f"{name} matrix condition [{kind}] ({rows}x{columns}): {number:g}  {rating}"
    if part.lost and math.isfinite(number):
        message += f": {part.lost} singular values vanish."
    is_fault = rating == _RATINGS[-1]
    if not is_fault:
        inform(f"++ {message}")
    if show_values:
        inform(f"++ {name} singular values: {' '.join(f'{s:g}' for s in part.singular_values)}")
    return [message] if is_fault else []


def _inverse_faults(design: Design) -> list[str]:
    """Give a fault if the pseudoinverse times the matrix is far from the identity."""
    matrix = design.matrix[design.keep]
    error = np.abs(decompose(matrix).pseudoinverse() @ matrix - np.eye(matrix.shape[1])).mean()
    return [f"Matrix inverse average error = {error:g}  {_RATINGS[-1]}"] if error > 1e-3 else []


def check_matrix(
    model: AfniModel, line: CommandLine, input_faults: Sequence[str] = (), svd: bool = True
) -> list[str]:
    """Print the condition numbers; warn of each fault, those of the inputs first, and give them."""
    zeros_allowed = line.has("-allzero_OK")
    faults = [*input_faults, *_column_faults(model.design, zeros_allowed)]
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
    for label, weights in model.glts:
        if (singular or zeros_allowed) and not is_estimable(model.design, weights):
            warn(f"The test {label} involves zero or collinear columns, so it is not estimable.")
    for fault in faults:
        warn(f"!! {fault}")
    return faults


def require_consent(faults: Sequence[str], line: CommandLine) -> None:
    """Stop unless -GOFORIT covers the faults. With no count it covers any number."""
    allowed = sum(use.integer() if use.values else math.inf for use in line.all("-GOFORIT"))
    covered, flag = len(faults) <= allowed, f"'-GOFORIT {len(faults)}'"
    if line.program == "3dREMLfit":  # which does not count the faults
        covered, flag = allowed > 0, "-GOFORIT"
    if not covered and not line.enabled("AFNI_3dDeconvolve_GOFORIT"):
        raise DataError(
            f"The matrix has {len(faults)} problems, marked !! above. The first: {faults[0]} "
            f"Correct the model or, if you understand them, add {flag}."
        )
    if faults:
        warn(f"Running despite {len(faults)} matrix problems, as -GOFORIT allows.")
