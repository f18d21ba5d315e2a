"""Checks of a design matrix that need no data: collinearity, estimability and efficiency.

All of them use only the time points that are not censored.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.design import Design, Kind
from bidsapp.methods.linalg import RANK_TOLERANCE, column_norms, decompose

__all__ = [
    "Conditioning",
    "Diagnosis",
    "diagnose",
    "estimable_columns",
    "is_estimable",
    "unit_errors",
    "variance_inflation",
]

_PARTS: dict[str, tuple[Kind, ...]] = {
    "full": ("drift", "nuisance", "signal"),
    "signal": ("signal",),
    "baseline": ("drift", "nuisance"),
    "nuisance": ("nuisance",),
    "drift": ("drift",),
}


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The conditioning of one part of a design matrix, with its columns scaled to unit length.

    Attributes
    ----------
    part : str
        `full`, `signal`, `baseline` (drift and nuisance), `nuisance` or `drift`.
    shape : tuple of int
        Its kept time points and its columns.
    singular_values : array
        From the largest down.
    number : float
        The condition number: the largest singular value over the smallest that is not negligible.
        It is infinite if all columns are zero.
    lost : int
        The number of columns less the rank.
    """

    part: str
    shape: tuple[int, int]
    singular_values: Floats
    number: float
    lost: int


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What makes a design matrix rank deficient, if anything. Columns are given by index.

    Attributes
    ----------
    labels : tuple of str
        The label of each column.
    conditioning : tuple of Conditioning
        The full matrix first, then each part that has columns.
    zero : tuple of int
        The columns that are all zero.
    duplicates : tuple of (int, int)
        Identical columns: the first of its kind, and a later copy.
    collinear : tuple of int
        The columns, zero ones aside, that are linear combinations of others.
    """

    labels: tuple[str, ...]
    conditioning: tuple[Conditioning, ...]
    zero: tuple[int, ...]
    duplicates: tuple[tuple[int, int], ...]
    collinear: tuple[int, ...]

    @property
    def problems(self) -> tuple[str, ...]:
        """A sentence for each fault, naming its columns; none for a design of full rank."""
        name = self.labels
        faults = [f"Column {name[i]} is all zero." for i in self.zero]
        faults += [f"Columns {name[i]} and {name[j]} are identical." for i, j in self.duplicates]
        if set(self.collinear) - {i for pair in self.duplicates for i in pair}:
            faults.append(f"Columns {', '.join(name[i] for i in self.collinear)} are collinear.")
        return tuple(faults)


def _conditioning(part: str, scaled: Floats) -> Conditioning:
    singular = np.linalg.svd(scaled, compute_uv=False)
    used = singular[singular > RANK_TOLERANCE * singular.max(initial=0.0)]
    number = float(used[0] / used[-1]) if used.size else np.inf
    rows, columns = scaled.shape
    return Conditioning(part, (rows, columns), singular, number, columns - used.size)


def _null_projector(matrix: Floats) -> Floats:
    """The projector (p, p) on combinations of the unit-length columns that vanish."""
    scaled = matrix / column_norms(matrix)
    return np.eye(matrix.shape[1]) - decompose(scaled).pseudoinverse() @ scaled


def diagnose(design: Design) -> Diagnosis:
    """Find a design's zero, identical and collinear columns, and its condition numbers.

    Parameters
    ----------
    design : Design
        The design to examine.

    Returns
    -------
    Diagnosis
        Its `problems` are empty if the design has full rank.

    Examples
    --------
    >>> from bidsapp.methods.design import build_design, make_term
    >>> terms = [make_term("cue", [1, 0, 1]), make_term("target", [1, 0, 1])]
    >>> diagnose(build_design(terms, [3])).problems
    ('Columns cue and target are identical.',)
    """
    matrix = design.matrix[design.keep]
    scaled = matrix / column_norms(matrix)
    parts = {part: design.columns_of(*kinds) for part, kinds in _PARTS.items()}
    conditioning = [_conditioning(part, scaled[:, at]) for part, at in parts.items() if at.any()]
    is_zero = ~matrix.any(axis=0)
    zero = tuple(np.flatnonzero(is_zero).tolist())
    collinear = tuple(np.flatnonzero(~is_zero & ~estimable_columns(design)).tolist())
    first_seen: dict[bytes, int] = {}
    # Adding 0.0 turns -0.0 into 0.0, so that equal columns have equal bytes.
    pairs = [(first_seen.setdefault((matrix[:, j] + 0.0).tobytes(), j), j) for j in collinear]
    duplicates = tuple((first, j) for first, j in pairs if first != j)
    return Diagnosis(design.labels, tuple(conditioning), zero, duplicates, collinear)


def estimable_columns(design: Design) -> Bools:
    """Mark the columns whose own coefficients are estimable.

    Parameters
    ----------
    design : Design
        It may be rank deficient.

    Returns
    -------
    array of bool (p,)
        False for columns that are all zero, or are linear combinations of others.
    """
    return np.diag(_null_projector(design.matrix[design.keep])) <= 1e-6


def is_estimable(design: Design, weights: ArrayLike) -> bool:
    """Tell whether a contrast is estimable: the same for all least-squares solutions.

    Parameters
    ----------
    design : Design
        It may be rank deficient.
    weights : array (p,) or (rows, p)
        The contrast.

    Returns
    -------
    bool
        True if every row lies in the row space of the design matrix, to within 1e-4 of its length
        once the columns are scaled to unit length.
    """
    matrix = design.matrix[design.keep]
    rows = np.atleast_2d(weights) / column_norms(matrix)
    lost = np.linalg.norm(rows @ _null_projector(matrix), axis=1)
    return bool((lost <= 1e-4 * np.linalg.norm(rows, axis=1)).all())


def unit_errors(design: Design, weights: ArrayLike) -> Floats:
    """Give the standard errors of contrasts under white noise of unit variance.

    These are the "normalized standard deviations" of 3dDeconvolve's `-nodata`.

    Parameters
    ----------
    design : Design
        The design to assess.
    weights : array (p,) or (rows, p)
        A contrast c in each row.

    Returns
    -------
    array (rows,)
        The standard errors. The inverse of the square is the design's efficiency for that row.

    Notes
    -----
    With X the kept rows of the design matrix, and ^+ the pseudoinverse:

        error = sqrt(c' (X'X)^+ c)

    References
    ----------
    - Dale AM (1999). Optimal experimental design for event-related fMRI. Human Brain Mapping
      8:109-114.

    Examples
    --------
    The mean of 100 time points:

    >>> from bidsapp.methods.design import build_design, drift_term
    >>> unit_errors(build_design([drift_term([100], 0)], [100]), [1]).round(6).tolist()
    [0.1]
    """
    factor = decompose(design.matrix[design.keep]).factor
    return np.linalg.norm(factor @ np.atleast_2d(weights).T, axis=0)


def variance_inflation(design: Design) -> Floats:
    """Give each regressor's variance inflation factor (VIF).

    Parameters
    ----------
    design : Design
        The design to assess.

    Returns
    -------
    array (p,)
        1 for a column that is orthogonal to the others, once drift is removed. It is NaN for drift
        columns, and infinite for columns that are zero or collinear.

    Notes
    -----
    With R2 the share of a column's sum of squares that the other columns explain, after the drift
    has been regressed out of all:

        VIF = 1 / (1 - R2)
    """
    matrix, drift = design.matrix[design.keep], design.columns_of("drift")
    alone = (decompose(matrix[:, drift]).residuals(matrix) ** 2).sum(axis=0)
    inflation = alone * (decompose(matrix).factor ** 2).sum(axis=0)
    inflation[~estimable_columns(design)] = np.inf
    return np.where(drift, np.nan, inflation)
