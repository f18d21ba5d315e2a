"""Time series from a model's coefficients: the whole fit, or a part of it."""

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
    """Mark columns by term, by label, by number or range (`3..7`), or by group.

    The groups are 3dSynthesize's: `all`, `baseline`, `polort`, `allfunc` and `allstim`.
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
    """Give the design's matrix with its censored rows filled.

    They keep the `model`'s values, become `zero`, take the mean of the nearest kept rows before
    and after (`nbhr`), or are left out (`none`).
    """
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
    each = np.arange(len(matrix))
    before = kept[np.maximum(np.searchsorted(kept, each, side="right") - 1, 0)]
    after = kept[np.minimum(np.searchsorted(kept, each), kept.size - 1)]
    return (matrix[before] + matrix[after]) / 2


def synthesize(
    design: Design,
    coefficients: ArrayLike,
    columns: ArrayLike | None = None,
    *,
    fill: Fill = "model",
    rows: slice | None = None,
) -> Floats:
    """Give X b (time, location) over the marked `columns`, by default all.

    `rows` picks time points of the result, so that a long series can be made in pieces.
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
