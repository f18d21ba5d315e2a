"""Checks of a design that need no data: collinearity, estimability and efficiency."""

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
    """One part of a design, with its columns scaled to unit length.

    `number` is the largest singular value over the smallest that is not negligible, and `lost`
    counts the negligible ones.
    """

    part: str
    shape: tuple[int, int]
    singular_values: Floats
    number: float
    lost: int


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What is wrong with a design, by column index.

    `collinear` holds the columns, zero ones aside, that others reproduce.
    """

    labels: tuple[str, ...]
    conditioning: tuple[Conditioning, ...]
    zero: tuple[int, ...]
    duplicates: tuple[tuple[int, int], ...]
    collinear: tuple[int, ...]

    @property
    def problems(self) -> tuple[str, ...]:
        """A sentence for each fault, naming its columns; none for a sound design."""
        name = self.labels
        found = [f"Column {name[i]} is all zero." for i in self.zero]
        found += [f"Columns {name[i]} and {name[j]} are identical." for i, j in self.duplicates]
        if set(self.collinear) - {i for pair in self.duplicates for i in pair}:
            found.append(f"Columns {', '.join(name[i] for i in self.collinear)} are collinear.")
        return tuple(found)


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
    """Examine the kept rows: the whole, and its signal, baseline, nuisance and drift parts."""
    matrix = design.matrix[design.keep]
    scaled = matrix / column_norms(matrix)
    chosen = {part: design.columns_of(*kinds) for part, kinds in _PARTS.items()}
    filled = matrix.any(axis=0)
    collinear = np.flatnonzero(filled & ~estimable_columns(design)).tolist()
    first_seen: dict[bytes, int] = {}
    twins = [(first_seen.setdefault((matrix[:, j] + 0.0).tobytes(), j), j) for j in collinear]
    return Diagnosis(
        design.labels,
        tuple(_conditioning(part, scaled[:, at]) for part, at in chosen.items() if at.any()),
        tuple(np.flatnonzero(~filled).tolist()),
        tuple((i, j) for i, j in twins if i != j),
        tuple(collinear),
    )


def estimable_columns(design: Design) -> Bools:
    """Mark the columns whose own coefficients the data can decide."""
    return np.diag(_null_projector(design.matrix[design.keep])) <= 1e-6


def is_estimable(design: Design, weights: ArrayLike) -> bool:
    """Tell whether the data can decide every row of weights (rows, p)."""
    matrix = design.matrix[design.keep]
    rows = np.atleast_2d(weights) / column_norms(matrix)
    lost = np.linalg.norm(rows @ _null_projector(matrix), axis=1)
    return bool((lost <= 1e-4 * np.linalg.norm(rows, axis=1)).all())


def unit_errors(design: Design, weights: ArrayLike) -> Floats:
    """Give each row's standard error under white noise of unit variance, sqrt(c' (X'X)^+ c).

    Its inverse square is the design's efficiency for that row (Dale 1999).
    """
    factor = decompose(design.matrix[design.keep]).factor
    return np.linalg.norm(factor @ np.atleast_2d(weights).T, axis=0)


def variance_inflation(design: Design) -> Floats:
    """Give the factor by which the other columns, drift aside, inflate each one's variance.

    It is NaN for drift columns, and infinite for columns that are zero or collinear.
    """
    matrix, drift = design.matrix[design.keep], design.columns_of("drift")
    alone = (decompose(matrix[:, drift]).residuals(matrix) ** 2).sum(axis=0)
    inflation = alone * (decompose(matrix).factor ** 2).sum(axis=0)
    inflation[~estimable_columns(design)] = np.inf
    return np.where(drift, np.nan, inflation)
