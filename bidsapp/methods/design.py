"""Design matrices for runs that are fitted together.

A design is a list of named terms. Make them with `events.event_term`, `drift_term` and `make_term`,
and join them with `build_design`.

Attributes
----------
Kind : type
    A term's role: `"signal"` for conditions, `"nuisance"` for confounds, or `"drift"`. The last two
    are the baseline.
MAX_REGRESSORS : int
    The most columns that the commands allow in a design.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Bools, Floats, Ints, as_floats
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
    "single_run",
]

Kind = Literal["drift", "nuisance", "signal"]

_MAX_POLORT = 100
MAX_REGRESSORS = 10_000


@dataclass(frozen=True, eq=False)
class Term:
    """Named columns of a design matrix, such as one condition's. Make one with `make_term`.

    Attributes
    ----------
    name : str
        The name in contrasts.
    kind : {"signal", "nuisance", "drift"}
        Drift and nuisance terms are the baseline.
    columns : array (time, k)
        The regressors, with the runs end to end.
    labels : tuple of str
        A label for each column.
    summary : array (k,)
        The weights that the bare name stands for in a contrast.
    first_index : int
        The index of the first column in a contrast's `name[i]`.
    """

    name: str
    kind: Kind
    columns: Floats
    labels: tuple[str, ...]
    summary: Floats
    first_index: int = 0


@dataclass(frozen=True, eq=False)
class Design:
    """A design matrix of p columns, with its runs and censoring. Make one with `build_design`.

    Attributes
    ----------
    terms : tuple of Term
        The terms, in the order of their columns.
    run_lengths : tuple of int
        The number of time points in each run. The runs lie end to end.
    keep : array of bool (time,)
        False at censored (scrubbed) time points, which take no part in a fit.
    """

    terms: tuple[Term, ...]
    run_lengths: tuple[int, ...]
    keep: Bools

    @cached_property
    def matrix(self) -> Floats:
        """All columns (time, p), censored rows included."""
        return np.hstack([term.columns for term in self.terms])

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The label of each of the p columns."""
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
        """Each time point's run (time,), counted from 0."""
        return np.repeat(np.arange(len(self.run_lengths)), self.run_lengths)

    def columns_of(self, *kinds: Kind) -> Bools:
        """Mark the columns of some kinds of term.

        Parameters
        ----------
        *kinds : {"signal", "nuisance", "drift"}
            The kinds to mark.

        Returns
        -------
        array of bool (p,)
            True for their columns of `matrix`.
        """
        return np.array([t.kind in kinds for t in self.terms for _ in t.labels], dtype=bool)


def make_term(
    name: str, columns: ArrayLike, kind: Kind = "signal", labels: Sequence[str] | None = None
) -> Term:
    """Name one or more regressors as a term.

    Parameters
    ----------
    name : str
        The name in contrasts, where it stands for the sum of the columns.
    columns : array (time,) or (time, k)
        Finite values for all time points of all runs, censored or not.
    kind : {"signal", "nuisance", "drift"}
        The term's role.
    labels : sequence of str, optional
        A label for each column. The default is `name` for one, and `name[0]`, `name[1]` and so on
        for several.

    Returns
    -------
    Term
        The columns as they are: neither centred nor convolved.

    Examples
    --------
    >>> make_term("motion", np.zeros((100, 2)), "nuisance").labels
    ('motion[0]', 'motion[1]')
    """
    matrix = as_floats(columns)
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
    """Make a column for each delay of a series: a finite impulse response (FIR) model.

    Parameters
    ----------
    name : str
        The name in contrasts, where `name[i]` is the column of lag i.
    series : array (time,)
        The stimulus function. It counts as 0 before its start, and is delayed across the joins of
        runs.
    min_lag, max_lag : int
        The least and greatest delay, in time points.
    kind : {"signal", "nuisance", "drift"}
        The term's role.

    Returns
    -------
    Term
        With `max_lag - min_lag + 1` columns.

    Examples
    --------
    >>> lagged_term("a", [1, 2, 3], 1, 2).columns.tolist()
    [[0.0, 0.0], [1.0, 0.0], [2.0, 1.0]]
    """
    values = as_floats(series)
    if not 0 <= min_lag <= max_lag < len(values):
        raise MethodError(
            f"The lags {min_lag}..{max_lag} of {name!r} must rise within 0..{len(values) - 1}."
        )
    lags = range(min_lag, max_lag + 1)
    columns = np.column_stack([np.pad(values, (lag, 0))[: len(values)] for lag in lags])
    labels = [f"{name}[{lag}]" for lag in lags]
    return replace(make_term(name, columns, kind, labels), first_index=min_lag)


def automatic_polort(seconds: float) -> int:
    """Choose the order of the drift polynomials, as 3dDeconvolve's `-polort A` does.

    Parameters
    ----------
    seconds : float
        The duration of the longest run.

    Returns
    -------
    int
        `1 + floor(seconds / 150)`.

    Examples
    --------
    >>> automatic_polort(302.5)
    3
    """
    return 1 + int(seconds / 150 + 5e-5)


def drift_term(run_lengths: Sequence[int], order: int, *, legendre: bool = True) -> Term:
    """Model each run's mean and slow drift by polynomials.

    Parameters
    ----------
    run_lengths : sequence of int
        The number of time points in each run.
    order : int
        The highest degree, up to 100: 0 for the mean alone, and -1 for no columns.
    legendre : bool
        Use Legendre polynomials over the run, or else powers of the index within it.

    Returns
    -------
    Term
        Named `Ort`, as in AFNI, with `order + 1` columns for each run, which are zero in the other
        runs. All but the constants have a mean of 0.

    Examples
    --------
    >>> drift_term([100, 120], 1).labels
    ('run1_poly0', 'run1_poly1', 'run2_poly0', 'run2_poly1')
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
    """Give one run's discrete cosine basis, which as regressors is SPM's high-pass filter.

    Parameters
    ----------
    count : int
        The number of time points, n.
    tr : float
        The repetition time, in seconds.
    cutoff : float
        The highest frequency to remove, in Hz. SPM's 128 s is `1 / 128`.

    Returns
    -------
    array (count, k)
        The cosines, without a constant.

    Notes
    -----
    For time points t from 0, and j from 1 to k = floor(2 n tr cutoff):

        x_j(t) = cos(pi j (t + 1/2) / n)

    Examples
    --------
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
    """Join terms into a design matrix.

    Parameters
    ----------
    terms : sequence of Term
        In the order of their columns, with distinct names. Terms of no columns are left out.
    run_lengths : sequence of int
        The number of time points in each run. Every term has a row for each of them.
    keep : array of bool (time,), optional
        False at censored time points. The default keeps all.

    Returns
    -------
    Design
        It may be rank deficient: `diagnostics.diagnose` tells.

    Examples
    --------
    >>> task = make_term("task", [0, 1, 1, 0])
    >>> design = build_design([task, drift_term([4], 0)], [4], keep=[1, 1, 1, 0])
    >>> design.labels, design.matrix.shape
    (('task', 'run1_poly0'), (4, 2))
    """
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


def single_run(design: Design, run: int) -> Design:
    """Cut a design down to one run's time points.

    Parameters
    ----------
    design : Design
        The design of all runs.
    run : int
        The run, counted from 0.

    Returns
    -------
    Design
        It keeps every column, even those that are zero in this run, so the coefficients of the
        whole design apply to it.
    """
    rows = design.runs == run
    terms = tuple(replace(term, columns=term.columns[rows]) for term in design.terms)
    return Design(terms, (design.run_lengths[run],), design.keep[rows])
