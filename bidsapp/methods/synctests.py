"""Group tests on distances after synchronising, with p from permuting participants.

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
from bidsapp.methods._distances import Pairs, Participants, pair_model, split_design
from bidsapp.methods.arrays import (
    Bools,
    Floats,
    Ints,
    Mapper,
    Progress,
    require_whole,
    slices,
    unmasked,
)
from bidsapp.methods.errors import MethodError
from bidsapp.methods.multiplicity import fdr

__all__ = ["DistanceTest", "choose_pairs", "distance_test", "pairwise_test"]

# The most numbers in any working array, which is what bounds memory.
_ELEMENTS = 2**19
# Permutations that only swap like participants must count as ties, whatever the rounding.
_TIE = 1e-5
_LEAST_RESIDUAL = 1e-6
# How far rounding may take 2 - 2 r outside 0 to 4.
_ROUNDING = 1e-3

_Regression: TypeAlias = Participants | Pairs | AttenuatedPairs


class _Distances(Protocol):
    """An array, or anything on disk that gives `table[:, start:stop]`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: tuple[slice, slice], /) -> Any: ...


@dataclass(frozen=True, eq=False)
class DistanceTest:
    """The test of a slope at each location.

    The maps are NaN where a distance is missing or none varies. Without permutations, so are the p
    values.

    Attributes
    ----------
    effect : array (location,)
        The slope: distance for each unit of the variable or, for pairs, of its squared difference.
    t : array (location,)
        Its studentised statistic.
    p : array (location,)
        Uncorrected: (1 + the permutations that are at least as extreme) / (1 + permutations).
    p_fwe : array (location,)
        Corrected for family-wise error, by each permutation's maximum over the locations.
    q : array (location,)
        Corrected for the false discovery rate, by `multiplicity.fdr`.
    levels : {"multiplicative", "additive"} or None
        The model that a pairwise test used.
    """

    effect: Floats
    t: Floats
    p: Floats
    p_fwe: Floats
    q: Floats
    levels: str | None = None


def _draws(participants: int, permutations: int, seed: int, size: int) -> Iterator[Ints]:
    """The same permutations for every block of locations, a few at a time."""
    rng = np.random.default_rng(seed)
    for start in range(0, permutations, size):
        yield rng.random((min(size, permutations - start), participants)).argsort(axis=1)


def _blocks(table: _Distances) -> list[slice]:
    """Cut the locations into blocks that are small enough for memory."""
    rows, count = table.shape
    return slices(count, min(max(_ELEMENTS // rows, 1), 1024))


def _read(table: _Distances, block: slice) -> Floats:
    """A location that lacks a distance is made constant, and so has no test."""
    values = np.array(table[:, block], dtype=float)
    values[:, ~np.isfinite(values).all(axis=0)] = 0
    return values


def _varies(residuals: Floats) -> Bools:
    """Mark the locations whose residuals are more than rounding."""
    return np.abs(residuals).max(axis=0) > _LEAST_RESIDUAL


def _test_block(
    model: _Regression, table: _Distances, permutations: int, seed: int, block: slice
) -> tuple[Floats, Floats]:
    """Give the block's (effect, t, bar, exceedances), and each permutation's greatest score."""
    values = _read(table, block)
    residuals = model.residuals(values)
    tested = _varies(residuals)
    results, maxima = np.full((4, values.shape[1]), np.nan), [np.empty(0)]
    if not tested.any():
        return results, np.full(permutations, -np.inf)
    residuals = residuals.compress(tested, axis=1)
    if isinstance(model, AttenuatedPairs):
        statistic = model.statistic(residuals, values[:, tested])
    else:
        statistic = model.statistic(residuals)
    t, score = (each[0] for each in statistic(np.arange(len(model.x))[None]))
    # A permutation counts against the data if its score reaches the bar.
    bar, counts = score - _TIE * (1 + np.abs(score)), np.zeros(len(t))
    for orders in _draws(len(model.x), permutations, seed, model.draws_at_once):
        null = statistic(orders)[1]
        counts += (null >= bar).sum(axis=0)
        maxima.append(null.max(axis=1))
    results[:, tested] = model.effect(residuals), t, bar, counts
    return results, np.concatenate(maxima)


def _test(
    model: _Regression,
    table: _Distances,
    permutations: int,
    seed: int,
    mapper: Mapper,
    progress: Progress | None,
) -> DistanceTest:
    """Test all blocks of locations, and count the permutations into p values."""
    require_whole(permutations, "permutations")
    require_whole(seed, "seed")
    blocks = _blocks(table)
    results, maxima = np.empty((4, table.shape[1])), np.full(permutations, -np.inf)
    work = partial(_test_block, model, table, permutations, seed)
    for block, (part, highest) in zip(blocks, mapper(work, blocks), strict=True):
        results[:, block], maxima = part, np.maximum(maxima, highest)
        if progress:
            progress(block.stop - block.start)
    effect, t, bar, counts = results
    beaten = permutations - np.searchsorted(np.sort(maxima), bar)
    untested = np.isnan(t) | (permutations == 0)
    p, p_fwe = (np.where(untested, np.nan, (1 + n) / (1 + permutations)) for n in (counts, beaten))
    return DistanceTest(effect, t, p, p_fwe, fdr(p))


def _checked_distances(distances: Any, rows: int, what: str) -> _Distances:
    """Check that the distances have so many `rows` of `what`. Those on disk stay there."""
    lazy = hasattr(distances, "shape") and not hasattr(distances, "columns")  # but no data frame
    table = unmasked(distances) if lazy else np.asarray(distances, dtype=float)
    if len(table.shape) != 2 or table.shape[0] != rows:
        raise MethodError(
            f"The distances have the shape {table.shape}. Give {rows} {what} in rows."
        )
    return table


def distance_test(
    distances: ArrayLike | _Distances,
    variable: ArrayLike,
    covariates: ArrayLike | None = None,
    *,
    permutations: int = 5000,
    seed: int = 0,
    mapper: Mapper = map,
    progress: Progress | None = None,
) -> DistanceTest:
    """Test, on both sides, whether participants' distances from a reference go with a variable.

    Noise adds to a participant's distance, so this test cannot tell noisier from different.

    Parameters
    ----------
    distances : array (participant, location)
        Each participant's distance from the reference, after synchronising.
        It may be on disk: anything with a `shape` that gives `distances[:, start:stop]` will do.
    variable : array (participant,)
        What is tested, such as age, or 0 and 1 for two groups.
    covariates : array (participant, column), optional
        What is adjusted for, without a constant.
    permutations : int
        The number of random draws. With 0 there are no p values.
    seed : int
        Fixes the draws, which are the same at every location.
    mapper : callable
        Works as `map` does, and may run the blocks of locations side by side.
    progress : callable, optional
        Called with each count of locations done.

    Returns
    -------
    DistanceTest
        The slope and its two-sided p values.

    Raises
    ------
    MethodError
        If the shapes do not match, there are too few participants, the covariates determine the
        variable, or one participant alone decides its effect.

    Notes
    -----
    With x and d what the covariates leave of the variable and the distances, e the residuals of the
    whole model and h its leverages, t has the heteroscedasticity-consistent error HC2:

        effect = x'd / x'x
        t = x'd / sqrt(sum(x_i^2 e_i^2 / (1 - h_i)))

    For two groups alone, that is Welch's t. Permutations of d are ranked by the z of t on
    Satterthwaite's degrees of freedom.

    References
    ----------
    - Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels.
      Journal of Business and Economic Statistics 1:292-298.
    - Satterthwaite FE (1946). An approximate distribution of estimates of variance components.
      Biometrics Bulletin 2:110-114.

    Examples
    --------
    >>> distance_test([[1.0], [2.0], [3.0], [5.0], [9.0]], [0, 0, 0, 1, 1]).t.round(3).tolist()
    [2.402]
    """
    model = Participants(*split_design(variable, covariates))
    table = _checked_distances(distances, len(model.x), "participants")
    return _test(model, table, permutations, seed, mapper, progress)


def choose_pairs(people: int, partners: int = 40, *, seed: int = 0) -> Ints:
    """Choose the pairs of participants for `pairwise_test`.

    Parameters
    ----------
    people : int
        The number of participants, 2 or more.
    partners : int
        How many pairs each is in. An odd number is rounded up. If there are no more other
        participants than that, all pairs are taken.
    seed : int
        Fixes the random choice.

    Returns
    -------
    array of int (pair, 2)
        The participants of each pair, counted from 0. Both the rows and each row are in order.

    Raises
    ------
    MethodError
        If there are fewer than two participants, or no partners.

    Examples
    --------
    >>> choose_pairs(3).tolist()
    [[0, 1], [0, 2], [1, 2]]
    """
    if people < 2 or partners < 1:
        raise MethodError(f"Cannot give {people} participants {partners} partners each.")
    reach = (partners + 1) // 2
    if people <= 2 * reach + 1:
        return np.column_stack(np.triu_indices(people, 1))
    ring = np.random.default_rng([seed, 1]).permutation(people)
    steps = [np.column_stack([ring, np.roll(ring, step + 1)]) for step in range(reach)]
    return np.unique(np.sort(np.vstack(steps), axis=1), axis=0)


def _sum_block(model: Pairs, table: _Distances, block: slice) -> tuple[Floats, int] | None:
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
    model: Pairs, nuisance: Floats, table: _Distances, mapper: Mapper
) -> AttenuatedPairs | None:
    """Read all locations once, since each one's margin depends on their means."""
    totals, locations, in_range = np.zeros((2, len(model.pairs))), 0, True
    for sums in mapper(partial(_sum_block, model, table), _blocks(table)):
        if sums is None:
            in_range = False
        else:
            totals, locations = totals + sums[0], locations + sums[1]
    return AttenuatedPairs(model, nuisance, *totals / max(locations, 1)) if in_range else None


def pairwise_test(
    distances: ArrayLike | _Distances,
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
    """Test whether participants who differ more in a variable are further apart.

    Parameters
    ----------
    distances : array (pair, location)
        The squared distances 2 - 2 r between synchronised series of unit length.
        It may be on disk: anything with a `shape` that gives `distances[:, start:stop]` will do.
    pairs : array of int (pair, 2)
        The two participants of each row, counted from 0, as `choose_pairs` gives.
    variable : array (participant,)
        What is tested, such as age, or 0 and 1 for two groups.
    covariates : array (participant, column), optional
        What is adjusted for, without a constant.
    permutations : int
        The number of random draws. With 0 there are no p values.
    seed : int
        Fixes the draws, which are the same at every location.
    mapper : callable
        Works as `map` does, and may run the blocks of locations side by side.
    progress : callable, optional
        Called with each count of locations done.
    levels : {"auto", "multiplicative", "additive"}
        `multiplicative` allows for unequal noise. It first removes r_ij = a_i a_j, fitted at each
        location, and t is that of the slope beyond a margin. The margin grows where the levels go
        with the variable, and depends on all locations given, so test a map in one call. `additive`
        removes only d_ij = l_i + l_j, under which a noisier group passes for a different one.
        `auto` is multiplicative, unless a distance lies outside 0 to 4 and so cannot be 2 - 2 r.

    Returns
    -------
    DistanceTest
        The slope and its one-sided p values. Its `levels` says which model was used.

    Raises
    ------
    MethodError
        If the shapes do not match, there are too few participants, the covariates determine the
        variable, or one participant alone decides its effect.

    Notes
    -----
    With z the covariates, and x what they leave of the variable, the regression is:

        d_ij = effect (x_i - x_j)^2 + l_i + l_j + g_i'z_j + g_j'z_i + error

    Each participant has a level l of their own, so that being far from everyone counts for nothing,
    and slopes g on the partner's covariates. Participants are permuted, never pairs.

    References
    ----------
    - Joshi AA, Choi S, Li J, Akrami H, Leahy RM (2021). A pairwise approach for fMRI group studies
      using BrainSync transform. SPIE Medical Imaging: Image Processing.
    - Dekker D, Krackhardt D, Snijders TAB (2007). Sensitivity of MRQAP tests to collinearity and
      autocorrelation conditions. Psychometrika 72:563-581.
    - Spearman C (1904). The proof and measurement of association between two things. American
      Journal of Psychology 15:72-101.

    Examples
    --------
    Two groups of four, which are further from each other than within themselves:

    >>> group, pairs = np.repeat([0, 1], 4), choose_pairs(8)
    >>> distances = 1 + 0.5 * np.ptp(group[pairs], axis=1, keepdims=True)
    >>> pairwise_test(distances, pairs, group, levels="additive").effect.round(6).tolist()
    [0.5]
    """
    if levels not in ("auto", "multiplicative", "additive"):
        raise MethodError(f"levels is {levels!r}. Give 'auto', 'multiplicative' or 'additive'.")
    x, nuisance = split_design(variable, covariates)
    model = pair_model(pairs, x, nuisance)
    table = _checked_distances(distances, len(model.pairs), "pairs")
    attenuated = None if levels == "additive" else _attenuated(model, nuisance, table, mapper)
    if levels == "multiplicative" and attenuated is None:
        raise MethodError(
            "Multiplicative levels need the distances 2 - 2 r, and some lie outside 0 to 4. "
            "Give those, or pass levels='additive'."
        )
    test = _test(attenuated or model, table, permutations, seed, mapper, progress)
    return replace(test, levels="multiplicative" if attenuated else "additive")
