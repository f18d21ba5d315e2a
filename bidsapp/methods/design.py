"""Design matrices for runs that are fitted together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Bools, Floats, Ints, unmasked
from bidsapp.methods.errors import MethodError

__all__ = [
    "MAX_REGRESSORS",
    "Design",
    "Kind",
    "Term",
    "automatic_polort",
    "build_design",
    "cosine_columns",
    "drift_term",
    "lagged_term",
    "make_term",
]

Kind = Literal["drift", "nuisance", "signal"]

_MAX_POLORT = 100
MAX_REGRESSORS = 10_000


@dataclass(frozen=True, eq=False)
class Term:
    """Named columns (time, k) of a design. Drift and nuisance terms are its baseline.

    In a contrast the bare name stands for the weights `summary` (k,), and `name[i]` counts the
    columns from `first_index`.
    """

    name: str
    kind: Kind
    columns: Floats
    labels: tuple[str, ...]
    summary: Floats
    first_index: int = 0


@dataclass(frozen=True, eq=False)
class Design:
    """Terms over the time points of all runs, end to end. `keep` is False where censored."""

    terms: tuple[Term, ...]
    run_lengths: tuple[int, ...]
    keep: Bools

    @cached_property
    def matrix(self) -> Floats:
        """All columns (time, p), censored rows included."""
        return np.hstack([term.columns for term in self.terms])

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(label for term in self.terms for label in term.labels)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each term's columns in `matrix`, by name."""
        stops = np.cumsum([len(term.labels) for term in self.terms]).tolist()
        return {
            term.name: slice(stop - len(term.labels), stop)
            for term, stop in zip(self.terms, stops, strict=True)
        }

    @cached_property
    def runs(self) -> Ints:
        """Each time point's run, counted from 0."""
        return np.repeat(np.arange(len(self.run_lengths)), self.run_lengths)

    def columns_of(self, *kinds: Kind) -> Bools:
        """Mark the columns of these kinds."""
        return np.array([t.kind in kinds for t in self.terms for _ in t.labels], dtype=bool)


def make_term(
    name: str, columns: ArrayLike, kind: Kind = "signal", labels: Sequence[str] | None = None
) -> Term:
    """Name a column (time,) or columns (time, k). The bare name stands for their sum."""
    matrix = np.asarray(unmasked(columns), dtype=float)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise MethodError(f"The columns of {name!r} must be a finite time-by-column matrix.")
    count = matrix.shape[1]
    if labels is None:
        labels = [name] if count == 1 else [f"{name}[{i}]" for i in range(count)]
    if len(labels) != count:
        raise MethodError(f"{name!r} has {count} columns but {len(labels)} labels; match them.")
    return Term(name, kind, matrix, tuple(labels), np.ones(count))


def lagged_term(
    name: str, series: ArrayLike, min_lag: int = 0, max_lag: int = 0, kind: Kind = "signal"
) -> Term:
    """Make a column for each delay of a series, in time points; its index is its lag.

    >>> lagged_term("a", [1, 2, 3], 1, 2).columns.tolist()
    [[0.0, 0.0], [1.0, 0.0], [2.0, 1.0]]
    """
    values = np.asarray(unmasked(series), dtype=float)
    if not 0 <= min_lag <= max_lag < len(values):
        raise MethodError(
            f"The lags {min_lag}..{max_lag} of {name!r} must rise within 0..{len(values) - 1}."
        )
    lags = range(min_lag, max_lag + 1)
    columns = np.column_stack([np.pad(values, (lag, 0))[: len(values)] for lag in lags])
    term = make_term(name, columns, kind, [f"{name}[{lag}]" for lag in lags])
    return Term(name, kind, term.columns, term.labels, term.summary, min_lag)


def automatic_polort(seconds: float) -> int:
    """Give AFNI's polynomial order for a longest run of this duration: 1 + floor(s / 150).

    >>> automatic_polort(302.5)
    3
    """
    return 1 + int(seconds / 150 + 5e-5)


def drift_term(run_lengths: Sequence[int], order: int, *, legendre: bool = True) -> Term:
    """Give each run its polynomials up to `order` (-1 for none), as the term `Ort`.

    They are Legendre polynomials over the run, or powers of the index within it. All but the
    constant have their mean removed.
    """
    if not -1 <= order <= _MAX_POLORT:
        raise MethodError(f"The polynomial order is {order}; use -1 to {_MAX_POLORT}.")
    columns, start = np.zeros((sum(run_lengths), len(run_lengths), order + 1)), 0
    for run, length in enumerate(run_lengths):
        if legendre:
            block = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), max(order, 0))
        else:
            block = np.vander(np.arange(length, dtype=float), max(order, 0) + 1, increasing=True)
        block[:, 1:] -= block[:, 1:].mean(axis=0)
        columns[start : start + length, run] = block[:, : order + 1]
        start += length
    labels = [f"run{r + 1}_poly{k}" for r in range(len(run_lengths)) for k in range(order + 1)]
    return make_term("Ort", columns.reshape(start, len(labels)), "drift", labels)


def cosine_columns(count: int, tr: float, cutoff: float) -> Floats:
    """Give the discrete cosines (time, k) up to `cutoff` Hz: a high-pass filter, as in SPM.

    >>> cosine_columns(100, 2.0, 0.01).shape
    (100, 4)
    """
    if not 0 < cutoff < 0.5 / tr:
        raise MethodError(
            f"A high-pass cutoff of {cutoff:g} Hz must lie between 0 and {0.5 / tr:g} Hz, half the "
            "sampling rate. Give it in Hz, not in seconds."
        )
    orders = np.arange(1, int(2 * count * tr * cutoff + 1e-9) + 1)
    return np.cos(np.pi / count * np.outer(np.arange(count) + 0.5, orders))


def build_design(
    terms: Sequence[Term], run_lengths: Sequence[int], keep: ArrayLike | None = None
) -> Design:
    """Check that the terms fit the runs, and join them in the order given."""
    total = sum(run_lengths)
    kept = np.ones(total, dtype=bool) if keep is None else np.asarray(keep, dtype=bool)
    if min(run_lengths, default=0) < 1 or kept.shape != (total,):
        raise MethodError(
            f"Runs of {list(run_lengths)} time points do not fit {kept.size} censoring flags; "
            "give one flag for each time point of runs that are not empty."
        )
    used = [term for term in terms if term.labels]
    if not used:
        raise MethodError("The design has no columns; add a baseline or a stimulus.")
    names: set[str] = set()
    for term in used:
        if len(term.columns) != total:
            raise MethodError(
                f"{term.name!r} has {len(term.columns)} rows, but the runs have {total} "
                "time points; give one row for each."
            )
        if term.name in names:
            raise MethodError(f"Two parts of the design are named {term.name!r}; rename one.")
        names.add(term.name)
    return Design(tuple(used), tuple(int(length) for length in run_lengths), kept)
