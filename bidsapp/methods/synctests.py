"""Group tests on distances after synchronising, with p from permuting people.

Both statistics are studentised by each observation's own residual, so that they keep their level
where groups differ in size and in spread. Only the pairwise test can allow for a noisier group,
which truly is further from a reference. Distances are read a block of locations at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods._attenuation import AttenuatedPairs, unexplained
from bidsapp.methods._distances import Pairs, People, pair_model, split_design
from bidsapp.methods._procrustes import Mapper
from bidsapp.methods.arrays import Bools, Floats, Ints, Progress, require_whole, unmasked
from bidsapp.methods.errors import MethodError
from bidsapp.methods.multiplicity import fdr

__all__ = ["DistanceTest", "choose_pairs", "distance_test", "pairwise_test"]

# The most numbers in any working array, which is what bounds memory.
_ELEMENTS = 2**19
# Permutations that only swap people who are alike must count as ties, whatever the rounding.
_TIE = 1e-5
_LEAST_RESIDUAL = 1e-6
# How far rounding may take 2 - 2 r outside 0 to 4.
_ROUNDING = 1e-3

_Model: TypeAlias = People | Pairs | AttenuatedPairs


class _Table(Protocol):
    """An array, or anything on disk that gives `table[:, start:stop]`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: tuple[slice, slice], /) -> Any: ...


@dataclass(frozen=True, eq=False)
class DistanceTest:
    """The slope, its statistic, and p: uncorrected, family-wise (by the maximum), and FDR.

    All are NaN where a distance is missing or none varies, and p is NaN without permutations.
    `levels` names the model that a pairwise test used.
    """

    effect: Floats
    t: Floats
    p: Floats
    p_fwe: Floats
    q: Floats
    levels: str | None = None


def _draws(people: int, permutations: int, seed: int, size: int) -> Iterator[Ints]:
    """The same permutations for every block of locations, a few at a time."""
    rng = np.random.default_rng(seed)
    for start in range(0, permutations, size):
        yield rng.random((min(size, permutations - start), people)).argsort(axis=1)


def _blocks(table: _Table) -> list[slice]:
    rows, count = table.shape
    width = min(max(_ELEMENTS // rows, 1), 1024)
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


def _read(table: _Table, block: slice) -> Floats:
    """A location that lacks a distance is made constant, and so has no test."""
    values = np.array(table[:, block], dtype=float)
    values[:, ~np.isfinite(values).all(axis=0)] = 0
    return values


def _varies(residuals: Floats) -> Bools:
    return np.abs(residuals).max(axis=0) > _LEAST_RESIDUAL


def _test_block(
    model: _Model, table: _Table, permutations: int, seed: int, block: slice
) -> tuple[Floats, Floats]:
    """Give the block's (effect, t, bar, exceedances), and each permutation's greatest score."""
    values = _read(table, block)
    residuals = model.residuals(values)
    tested = _varies(residuals)
    found, maxima = np.full((4, values.shape[1]), np.nan), [np.empty(0)]
    if not tested.any():
        return found, np.full(permutations, -np.inf)
    residuals = residuals.compress(tested, axis=1)
    if isinstance(model, AttenuatedPairs):
        statistic = model.statistic(residuals, values[:, tested])
    else:
        statistic = model.statistic(residuals)
    t, score = (each[0] for each in statistic(np.arange(len(model.x))[None]))
    bar, counts = score - _TIE * (1 + np.abs(score)), np.zeros(len(t))
    for orders in _draws(len(model.x), permutations, seed, model.draws_at_once):
        null = statistic(orders)[1]
        counts += (null >= bar).sum(axis=0)
        maxima.append(null.max(axis=1))
    found[:, tested] = model.effect(residuals), t, bar, counts
    return found, np.concatenate(maxima)


def _test(
    model: _Model,
    table: _Table,
    permutations: int,
    seed: int,
    mapper: Mapper,
    progress: Progress | None,
) -> DistanceTest:
    require_whole(permutations, "permutations")
    require_whole(seed, "seed")
    blocks = _blocks(table)
    found, maxima = np.empty((4, table.shape[1])), np.full(permutations, -np.inf)
    work = partial(_test_block, model, table, permutations, seed)
    for block, (part, highest) in zip(blocks, mapper(work, blocks), strict=True):
        found[:, block], maxima = part, np.maximum(maxima, highest)
        if progress:
            progress(block.stop - block.start)
    effect, t, bar, counts = found
    beaten = permutations - np.searchsorted(np.sort(maxima), bar)
    untested = np.isnan(t) | (permutations == 0)
    p, p_fwe = (np.where(untested, np.nan, (1 + n) / (1 + permutations)) for n in (counts, beaten))
    return DistanceTest(effect, t, p, p_fwe, fdr(p))


def _table(distances: Any, rows: int, what: str) -> _Table:
    lazy = hasattr(distances, "shape") and not hasattr(distances, "columns")  # but no data frame
    table = unmasked(distances) if lazy else np.asarray(distances, dtype=float)
    if len(table.shape) != 2 or table.shape[0] != rows:
        raise MethodError(
            f"The distances have the shape {table.shape}. Give {rows} {what} in rows."
        )
    return table


def distance_test(
    distances: ArrayLike | _Table,
    variable: ArrayLike,
    covariates: ArrayLike | None = None,
    *,
    permutations: int = 5000,
    seed: int = 0,
    mapper: Mapper = map,
    progress: Progress | None = None,
) -> DistanceTest:
    """Test, on both sides, the slope of `distances` (person, location) on `variable`.

    `covariates` is (person, column), without a constant. For two groups alone, t is Welch's.
    Noise adds to a participant's distance, so this test cannot tell noisier from different.

    >>> distance_test([[1.0], [2.0], [3.0], [5.0], [9.0]], [0, 0, 0, 1, 1]).t.round(3).tolist()
    [2.402]
    """
    model = People(*split_design(variable, covariates))
    table = _table(distances, len(model.x), "people")
    return _test(model, table, permutations, seed, mapper, progress)


def choose_pairs(people: int, partners: int = 40, *, seed: int = 0) -> Ints:
    """List pairs (pair, 2): all of them, or at random so that each person is in `partners`.

    An odd number of partners is rounded up.

    >>> choose_pairs(3).tolist()
    [[0, 1], [0, 2], [1, 2]]
    """
    if people < 2 or partners < 1:
        raise MethodError(f"Cannot give {people} people {partners} partners each.")
    reach = (partners + 1) // 2
    if people <= 2 * reach + 1:
        return np.column_stack(np.triu_indices(people, 1))
    ring = np.random.default_rng([seed, 1]).permutation(people)
    steps = [np.column_stack([ring, np.roll(ring, step + 1)]) for step in range(reach)]
    return np.unique(np.sort(np.vstack(steps), axis=1), axis=0)


def _sum_block(model: Pairs, table: _Table, block: slice) -> tuple[Floats, int] | None:
    """Sum distances and residuals (2, pair) over the block's tested locations, and count those.

    None means that the distances cannot be 2 - 2 r.
    """
    values = _read(table, block)
    if values.min() < -_ROUNDING or values.max() > 4 + _ROUNDING:
        return None
    residuals = unexplained(model, values)
    tested = _varies(residuals)
    return np.array([values @ tested, residuals @ tested]), int(tested.sum())


def _attenuated(
    model: Pairs, nuisance: Floats, table: _Table, mapper: Mapper
) -> AttenuatedPairs | None:
    """Read all locations once, since each one's margin depends on their means."""
    totals, locations, in_range = np.zeros((2, len(model.pairs))), 0, True
    for found in mapper(partial(_sum_block, model, table), _blocks(table)):
        if found is None:
            in_range = False
        else:
            totals, locations = totals + found[0], locations + found[1]
    return AttenuatedPairs(model, nuisance, *totals / max(locations, 1)) if in_range else None


def pairwise_test(
    distances: ArrayLike | _Table,
    pairs: ArrayLike,
    variable: ArrayLike,
    covariates: ArrayLike | None = None,
    *,
    permutations: int = 5000,
    seed: int = 0,
    mapper: Mapper = map,
    progress: Progress | None = None,
    levels: Literal["auto", "multiplicative", "additive"] = "auto",
) -> DistanceTest:
    """Test whether participants who differ more in `variable` are further apart.

    Distances are regressed on the pairs' squared differences (after Joshi et al. 2021). Each
    participant has a level of their own, so that being far from everyone counts for nothing, and
    a slope on each of the partner's covariates. Participants are permuted, never pairs (Dekker
    et al. 2007), and p is one-sided.

    Parameters
    ----------
    distances : (pair, location)
        The squared distances 2 - 2 r between synchronised series of unit length.
    pairs : (pair, 2)
        The two participants of each row, counted from 0, as `choose_pairs` gives.
    variable : (participant,)
    covariates : (participant, column), without a constant
    levels
        "multiplicative" allows for unequal noise. It first removes r_ij = a_i a_j, fitted at each
        location, and t is that of the slope beyond a margin. The margin grows where the levels go
        with the variable, and depends on all locations given, so test a map in one call.
        "additive" removes only d_ij = l_i + l_j, under which a noisier group passes for a
        different one. "auto" is multiplicative, unless a distance lies outside 0 to 4 and so
        cannot be 2 - 2 r. The result's `levels` says which was used.
    """
    if levels not in ("auto", "multiplicative", "additive"):
        raise MethodError(f"levels is {levels!r}. Give 'auto', 'multiplicative' or 'additive'.")
    x, nuisance = split_design(variable, covariates)
    model = pair_model(pairs, x, nuisance)
    table = _table(distances, len(model.pairs), "pairs")
    attenuated = None if levels == "additive" else _attenuated(model, nuisance, table, mapper)
    if levels == "multiplicative" and attenuated is None:
        raise MethodError(
            "Multiplicative levels need the distances 2 - 2 r, and some lie outside 0 to 4. "
            "Give those, or pass levels='additive'."
        )
    test = _test(attenuated or model, table, permutations, seed, mapper, progress)
    return replace(test, levels="multiplicative" if attenuated else "additive")
