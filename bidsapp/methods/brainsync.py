"""BrainSync (Joshi et al. 2018): one transform of time that makes two scans alike everywhere."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bidsapp.methods import _procrustes as core
from bidsapp.methods.arrays import Bools, Floats, Ints, for_blocks
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import decompose

__all__ = [
    "Standardised",
    "Synchronisation",
    "spatial_folds",
    "standardise",
    "synchronise",
    "transform_series",
]

# What cleaning leaves of a series is rounding error below this share of its length.
_ROUNDING = 2e-7
_FOLDS = 4
_SMALLEST_BLOCK = 1000
_MOST_BLOCKS = 64


@dataclass(frozen=True, eq=False)
class Synchronisation:
    """Both transforms of a moving scan. A score is a sum of correlations over the `used` locations.

    `cross` is B C', for the reference B and the moving scan C with columns of unit length.
    """

    rotation: Floats
    singular_values: Floats
    cross: Floats
    used: Bools

    @cached_property
    def order(self) -> Ints:
        """The best permutation: `moving[order]` is synchronised."""
        return core.best_order(self.cross)

    @property
    def original_score(self) -> float:
        return float(np.trace(self.cross))

    @property
    def orthogonal_score(self) -> float:
        return float(self.singular_values.sum())

    @property
    def permutation_score(self) -> float:
        return float(np.trace(self.cross[:, self.order]))


@dataclass(frozen=True, eq=False)
class Standardised:
    """Cleaned `series` of unit length, or zero where not `usable`.

    `lengths` are their lengths before scaling, and `dof` is the rank that cleaning left.
    """

    series: Floats
    lengths: Floats
    dof: int

    @property
    def usable(self) -> Bools:
        return self.lengths > 0


def _varies(block: Floats) -> Bools:
    high, low = block.max(axis=0), block.min(axis=0)
    return np.isfinite(high) & np.isfinite(low) & (high > low)


def _unit_product(target: Floats, source: Floats, dtype: DTypeLike) -> Floats:
    """B C' for columns scaled to unit length.

    The means are carried in a row of their own, or they would round the rest away.
    """
    count, parts = len(target), []
    for data in (target, source):
        part = np.empty((count + 1, data.shape[1]), dtype)
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            part[-1] = data.mean(axis=0, dtype=dtype)
            np.subtract(data, part[-1], out=part[:-1])
            sums = 2 * part[:-1].sum(axis=0) + count * part[-1]
            squares = core.dots(part[:-1], part[:-1]) + part[-1] * sums
        if dtype == np.float32 and not ((squares > 1e-30) & (squares < 1e30)).all():
            return _unit_product(target, source, np.float64)
        part *= 1 / np.sqrt(squares)
        parts.append(part)
    product = (parts[0] @ parts[1].T).astype(float)
    return product[:-1, :-1] + product[:-1, -1:] + product[-1:, :-1] + product[-1, -1]


def _require_enough(used: Bools, times: int) -> None:
    count = int(used.sum())
    core.require_locations(count, times, f"Use a larger mask, or at most {count // 2} time points.")


def synchronise(
    reference: ArrayLike, moving: ArrayLike, mask: ArrayLike | None = None, *, threads: int = 1
) -> Synchronisation:
    """Fit the transforms of time that best match `moving` to `reference` (time, location).

    With B C' = U S V', the rotation is U V'. Each series is scaled to unit length, but nothing is
    removed from it. Locations outside `mask`, and constant or non-finite ones, take no part.

    >>> scan = np.random.default_rng(0).standard_normal((4, 20))
    >>> synchronise(scan, scan[[2, 0, 3, 1]]).order.tolist()
    [1, 3, 0, 2]
    """
    target, source = core.as_matrix(reference), core.as_matrix(moving)
    core.require_alike(target.shape, source.shape)
    used = core.as_flags(mask, target.shape[1])
    if used.sum() < 2 * len(target):  # refused before the product, which may be very large
        _require_enough(used & _varies(target) & _varies(source), len(target))
    kind = np.result_type(target, source, core.precision(len(target) * int(used.sum())))

    def term(block: slice) -> Floats:
        if used[block].any():
            used[block] &= _varies(target[:, block]) & _varies(source[:, block])
        return _unit_product(
            core.chosen(target, block, used), core.chosen(source, block, used), kind
        )

    cross = core.sum_blocks(term, len(used), threads)
    _require_enough(used, len(target))
    return Synchronisation(*core.nearest_rotation(cross), cross, used)


def transform_series(
    transform: ArrayLike,
    data: ArrayLike,
    *,
    normalise: bool = False,
    overwrite: bool = False,
    threads: int = 1,
) -> Floats:
    """Apply a rotation (time, time) or an order (time,) to every series of `data`.

    `normalise` scales the results to unit length, and `overwrite` lets them replace `data`.

    >>> transform_series([1, 0], [[3.0], [4.0]], normalise=True).tolist()
    [[0.8], [0.6]]
    """
    source, change = core.as_matrix(data), np.asarray(transform)
    count = len(source)
    is_order = change.dtype.kind in "iu" and np.array_equal(np.sort(change), np.arange(count))
    if not is_order and change.shape != (count, count):
        raise MethodError(f"Give a {count} x {count} matrix, or an order of 0 to {count - 1}.")
    matrix = change.astype(source.dtype)
    result = source if overwrite else np.empty(source.shape, source.dtype)

    def apply(block: slice) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            moved = source[change, block] if is_order else matrix @ source[:, block]
            if normalise:
                lengths = np.sqrt(np.einsum("tv,tv->v", moved, moved, dtype=float))
                moved /= np.where(lengths > 0, lengths, 1).astype(moved.dtype)
        result[:, block] = moved

    core.each_block(apply, source.shape[1], threads)
    return result


def standardise(
    runs: Sequence[ArrayLike],
    baselines: Sequence[ArrayLike] | None = None,
    *,
    dtype: DTypeLike = float,
) -> Standardised:
    """Remove each run's baseline (time, regressor), by default its mean, and join the runs.

    Each run is scaled to the same variance, and the whole series to unit length. A location of
    which nothing is left in some run is not usable.

    >>> standardise([[[1.0, 5.0], [3.0, 5.0]]]).series.round(3).tolist()
    [[-0.707, 0.0], [0.707, 0.0]]
    """
    data = [core.as_matrix(run) for run in runs]
    designs = [np.ones((len(run), 1)) for run in data] if baselines is None else baselines
    if [len(np.asarray(x)) for x in designs] != [len(run) for run in data] or (
        len({run.shape[1] for run in data}) != 1
    ):
        raise MethodError("Give runs on the same locations, each with a baseline of its length.")
    fits = [decompose(np.asarray(design, dtype=float)) for design in designs]
    dofs = [len(run) - fit.rank for run, fit in zip(data, fits, strict=True)]
    if sum(dofs) < 1:
        raise MethodError("Cleaning leaves nothing. Use more time points, or fewer regressors.")
    series = np.zeros((sum(map(len, data)), data[0].shape[1]), dtype)
    parts = np.split(series, np.cumsum([len(run) for run in data])[:-1])
    squares = np.zeros(series.shape[1])

    def clean(block: slice) -> None:
        for run, fit, dof, part in zip(data, fits, dofs, parts, strict=True):
            if dof:
                with np.errstate(invalid="ignore", over="ignore"):
                    values = run[:, block].astype(float)
                    floor = _ROUNDING**2 * core.dots(values, values)
                    values = fit.residuals(values)
                    left = core.dots(values, values)
                    left[~((left > floor) & _varies(run[:, block]))] = np.nan
                part[:, block] = values * np.sqrt(dof / sum(dofs) / left)
                squares[block] += left

    for_blocks(clean, series.shape[1], 256)
    series[:, np.isnan(squares)] = 0
    return Standardised(series, np.sqrt(np.nan_to_num(squares)), sum(dofs))


def spatial_folds(positions: ArrayLike) -> Ints:
    """Deal locations (location, coordinate) into four folds, 0 to 3, in compact blocks.

    Blocks come from halving along the longest side. There are 4, 16 or 64: the most that leaves
    1,000 locations in each, since every border lets a fit see a held-out location's neighbours.

    >>> spatial_folds(np.arange(8)[:, None]).tolist()
    [0, 0, 1, 1, 2, 2, 3, 3]
    """
    points = np.asarray(positions, dtype=float)
    if points.ndim != 2 or len(points) < _FOLDS:
        raise MethodError(f"Give the coordinates of {_FOLDS} or more locations, one in each row.")

    def halves(members: Ints) -> list[Ints]:
        along = points[members, np.ptp(points[members], axis=0).argmax()]
        return np.array_split(members[np.argsort(along, kind="stable")], 2)

    folds = np.zeros(len(points), dtype=int)
    blocks: list[Ints] = [np.arange(len(points))]
    while len(blocks) == 1 or (
        len(blocks) < _MOST_BLOCKS and len(blocks[-1]) >= _FOLDS * _SMALLEST_BLOCK
    ):
        blocks = [quarter for block in blocks for half in halves(block) for quarter in halves(half)]
        for i, block in enumerate(blocks):
            folds[block] += i
    return folds % _FOLDS
