"""Fitted time series from a model's coefficients, whole or in part, as 3dSynthesize makes them.

Attributes
----------
Fill : type
    What censored time points hold: `"model"`, `"zero"`, `"nbhr"` or `"none"`. See `synthesize`.
"""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.design import Design, Kind
from bidsapp.methods.errors import MethodError

__all__ = ["Fill", "select_columns", "synthesize"]

Fill = Literal["model", "zero", "nbhr", "none"]

_GROUPS: dict[str, tuple[Kind, ...]] = {
    "all": ("drift", "nuisance", "signal"),
    "baseline": ("drift", "nuisance"),
    "polort": ("drift",),
    "allfunc": ("signal",),
    "allstim": ("nuisance", "signal"),
}


def select_columns(design: Design, names: Sequence[str]) -> Bools:
    """Mark columns of a design matrix by name.

    Parameters
    ----------
    design : Design
        The design of p columns.
    names : sequence of str
        Each is tried as a term's name, a column's label, a group, and a column number or range
        (`3..7`, from 0), in that order. The groups are 3dSynthesize's: `all`, `baseline` (drift and
        nuisance), `polort` (drift), `allfunc` (signal) and `allstim` (signal and nuisance).

    Returns
    -------
    array of bool (p,)
        True for the columns that any of the names selects.
    """
    size = len(design.labels)
    chosen = np.zeros(size, dtype=bool)
    for name in names:
        span = re.fullmatch(r"(\d{1,9})(?:(?:\.\.|-)(\d{1,9}))?", name, re.ASCII)
        if name in design.slices:
            chosen[design.slices[name]] = True
        elif name in design.labels:
            chosen[design.labels.index(name)] = True
        elif name.lower() in _GROUPS:
            chosen |= design.columns_of(*_GROUPS[name.lower()])
        elif span and int(span[1]) <= int(span[2] or span[1]) < size:
            chosen[int(span[1]) : int(span[2] or span[1]) + 1] = True
        else:
            signals = [term.name for term in design.terms if term.kind == "signal"]
            raise MethodError(
                f"The design has no part {name!r}. Use {', '.join([*signals, *_GROUPS])}, "
                f"or column numbers 0..{size - 1}."
            )
    return chosen


def _filled_matrix(design: Design, fill: Fill) -> Floats:
    """Give the design matrix, with its censored rows filled as `synthesize` describes."""
    matrix, kept = design.matrix, np.flatnonzero(design.keep)
    if fill == "model":
        return matrix
    if fill == "zero":
        return matrix * design.keep[:, None]
    if fill == "none":
        return matrix[kept]
    if fill != "nbhr" or not kept.size:
        raise MethodError(
            f"Cannot fill censored points by {fill!r}; use model, zero, nbhr or none."
        )
    rows = np.arange(len(matrix))
    before = kept[np.maximum(np.searchsorted(kept, rows, side="right") - 1, 0)]
    after = kept[np.minimum(np.searchsorted(kept, rows), kept.size - 1)]
    return (matrix[before] + matrix[after]) / 2


def synthesize(
    design: Design,
    coefficients: ArrayLike,
    columns: ArrayLike | None = None,
    *,
    fill: Fill = "model",
    rows: slice | None = None,
) -> Floats:
    """Compute the fitted time series X beta, from all of a design's columns or from some.

    Parameters
    ----------
    design : Design
        The design that was fitted.
    coefficients : array (p, location)
        Its coefficients.
    columns : array of bool (p,), optional
        The columns to use, as from `select_columns`. The default is all.
    fill : {"model", "zero", "nbhr", "none"}
        Censored time points hold the model's values, hold zero, hold the mean of the nearest kept
        time points before and after (which may lie in another run), or are left out.
    rows : slice, optional
        The rows of the result to compute, so that a long series can be made in pieces.

    Returns
    -------
    array (time, location)
        In the data's units, and in single precision if the coefficients are.

    Examples
    --------
    >>> from bidsapp.methods.design import build_design, drift_term, make_term
    >>> design = build_design([make_term("task", [0, 1, 0]), drift_term([3], 0)], [3])
    >>> synthesize(design, [[2.0], [100.0]]).ravel().tolist()
    [100.0, 102.0, 100.0]
    >>> synthesize(design, [[2.0], [100.0]], select_columns(design, ["task"])).ravel().tolist()
    [0.0, 2.0, 0.0]
    """
    betas = np.asarray(coefficients)
    if betas.ndim != 2 or len(betas) != len(design.labels):
        raise MethodError(
            f"The coefficients have shape {betas.shape}, but the design has "
            f"{len(design.labels)} columns; give those of this design's fit."
        )
    matrix = _filled_matrix(design, fill)[rows or slice(None)]
    if columns is not None:
        matrix = matrix * np.asarray(columns, dtype=bool)
    return matrix.astype(np.result_type(betas, np.float32)) @ betas
