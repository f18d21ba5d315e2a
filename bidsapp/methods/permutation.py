"""Family-wise error by permutation, for voxels, cluster size, cluster mass and TFCE.

The scheme is that of Winkler et al. (2014): the residuals of the untested part of the design are
shuffled or flipped in sign, the model is fitted again, and each map's maximum is kept.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special
from threadpoolctl import threadpool_limits

from bidsapp.methods._neighbours import Lattice
from bidsapp.methods._permuted import Refits, prepare
from bidsapp.methods._rearrangements import Rearrangements, shuffles, sign_flips
from bidsapp.methods._sample import Alternative, Sample, checked_sample, direction_of
from bidsapp.methods._weighted import basis_weights, checked_design
from bidsapp.methods.arrays import Floats, Ints, Progress, require_whole
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import decompose

__all__ = ["PermutationTest", "permutation_test"]

_CORRECTIONS = ("voxel", "size", "mass", "tfce")
_BATCH, _MOST_TASKS, _MOST_DRAWS = 64, 32, 1_000_000
# Statistics that differ by less than this share are tied.
_TIE = 1e-6
_BINS = 32_768


@dataclass(frozen=True, eq=False)
class PermutationTest:
    """Each correction's family-wise `p` in each location, and its `null` maximum in each draw.

    `statistic` is what was permuted: t, or the root of F, restated where a location has fewer
    degrees of freedom as the value with the same p at the most. Clusters lie beyond `threshold`
    on that scale, and p is 1 outside them. The first draw is the data as they are. `flips` says
    that signs were flipped and not rows shuffled, and `exact` that every distinct way was taken.

    Under unequal variances, mixed effects and whole blocks, where the parametric p is at best
    approximate, `pooled` is each location's uncorrected p among all locations of all draws.
    """

    statistic: Floats
    threshold: float
    tfce: Floats | None
    p: Mapping[str, Floats]
    null: Mapping[str, Floats]
    flips: bool
    exact: bool
    pooled: Floats | None = None


@dataclass(frozen=True, eq=False)
class _Measures:
    """`direction` is the sign that a one-sided test looks for, or 0 for both."""

    corrections: tuple[str, ...]
    lattice: Lattice | None
    threshold: float
    pools: bool
    direction: int

    def evidence(self, values: Floats) -> Floats:
        """The statistic, turned so that more speaks against the null."""
        return self.direction * values if self.direction else np.abs(values)

    def _clustered(self, values: Floats) -> Floats:
        """In a one-sided test the other sign forms no clusters."""
        return np.maximum(self.evidence(values), 0) if self.direction else values

    def maxima(self, values: Floats) -> list[float]:
        found = {"voxel": self.evidence(values).max()}
        values = self._clustered(values)
        if self.lattice and {"size", "mass"} & set(self.corrections):
            *_, sizes, masses = self.lattice.cluster(values, self.threshold)
            found |= {"size": sizes.max(initial=0), "mass": masses.max(initial=0)}
        if self.lattice and "tfce" in self.corrections:
            found["tfce"] = self.lattice.enhance(values)[1].max()
        return [float(found[name]) for name in self.corrections]

    def maps(self, values: Floats) -> dict[str, Floats]:
        found = {name: np.zeros(len(values)) for name in _CORRECTIONS}
        found["voxel"][:] = self.evidence(values)
        values = self._clustered(values)
        if self.lattice:
            beyond, labels, sizes, masses = self.lattice.cluster(values, self.threshold)
            found["size"][beyond], found["mass"][beyond] = sizes[labels], masses[labels]
            order, enhanced = self.lattice.enhance(values)
            found["tfce"][order] = enhanced
        return {name: found[name] for name in self.corrections}


def _bins(values: Floats) -> Ints:
    """Number the values in bins that are a thousandth wide at 4, and reach to both infinities."""
    half = _BINS // 2
    return half + ((half - 1) * values / (4 + np.abs(values))).astype(np.intp)


def _null_maxima(
    refits: Refits, measures: _Measures, flips: bool, draws: Ints
) -> tuple[Floats, Ints]:
    """Give the maxima (draw, correction) and, for pooling, how many statistics fell in each bin."""
    maxima, counts = [], np.zeros(_BINS, dtype=np.int64)
    for start in range(0, len(draws), _BATCH):
        for values in refits.statistics(draws[start : start + _BATCH], flips):
            maxima.append(measures.maxima(values))
            if measures.pools:
                counts += np.bincount(_bins(measures.evidence(values)), minlength=_BINS)
    return np.array(maxima), counts


def _tested_last(design: Floats, weights: ArrayLike) -> tuple[Floats, int]:
    """An orthonormal basis of the design whose last q columns are what the contrast tests."""
    parts = decompose(design)
    rows = basis_weights(design, parts, weights)
    turn = np.hstack([linalg.null_space(rows), rows.T / np.linalg.norm(rows, axis=1)])
    return parts.basis @ turn, len(rows)


def _shuffling_tests(basis: Floats, q: int, blocks: Ints) -> bool:
    """Whether all that is tested varies within blocks, as the mean does not."""
    marks = (blocks[:, None] == np.arange(blocks.max() + 1)).astype(float)
    with_tested, without = (decompose(np.hstack([marks, x])).rank for x in (basis, basis[:, :-q]))
    return with_tested - without == q


def _is_shuffled(sample: Sample, basis: Floats, q: int, blocks: Ints) -> bool:
    """Whether rows are shuffled. The other way, flipping signs, leaves each row its variance."""
    if not _shuffling_tests(basis, q, blocks):
        return False
    if sample.estimator == "ols":
        return True
    # Flips would undo the blocks' effects. They also fail where the untested columns tie residuals
    # together, as a column for each matched pair makes its two residuals each other's negatives.
    count, rank = basis.shape
    return bool(blocks.any()) or 3 * (rank - q) >= count


def _block_numbers(blocks: ArrayLike | None, whole: bool, count: int) -> Ints:
    labels = np.zeros(count) if blocks is None and not whole else np.asarray(blocks)
    if labels.shape != (count,):
        raise MethodError(f"`blocks` needs a label for each of the {count} rows.")
    return np.unique(labels, return_inverse=True)[1]


def _checked_corrections(
    corrections: Sequence[str] | None, voxels: ArrayLike | None, size: int
) -> tuple[str, ...]:
    offered = _CORRECTIONS[: 1 if voxels is None else None]
    chosen = offered if corrections is None else tuple(dict.fromkeys(corrections))
    if not chosen or not set(chosen) <= set(offered):
        raise MethodError(
            f"The corrections {chosen} are not among {offered}. All but voxel need `voxels`."
        )
    if voxels is not None:
        places = np.asarray(voxels)
        if places.shape != (size, 3) or places.dtype.kind not in "iu":
            raise MethodError(f"`voxels` needs three whole numbers for each of {size} locations.")
    return chosen


def _run(
    refits: Refits,
    measures: _Measures,
    draws: Rearrangements,
    mapper: Callable[..., Iterable[Any]],
    progress: Progress | None,
) -> tuple[Floats, Ints]:
    """Give all that `_null_maxima` does, in tasks that do not depend on the number of workers."""
    width = _BATCH * -(-len(draws.rows) // (_BATCH * _MOST_TASKS))
    tasks = [draws.rows[start : start + width] for start in range(0, len(draws.rows), width)]
    found, counts = [], np.zeros(_BINS, dtype=np.int64)
    for maxima, more in mapper(partial(_null_maxima, refits, measures, draws.flips), tasks):
        found.append(maxima)
        counts += more
        if progress:
            progress(len(maxima))
    return np.vstack(found), counts


def _result(
    refits: Refits,
    measures: _Measures,
    draws: Rearrangements,
    maxima: Floats,
    counts: Ints,
    size: int,
) -> PermutationTest:
    def spread(values: Floats) -> Floats:
        full = np.full(size, np.nan)
        full[refits.columns] = values
        return full

    observed = refits.statistics(draws.rows[:1], draws.flips)[0]
    maps, null = measures.maps(observed), dict(zip(measures.corrections, maxima.T, strict=True))
    p = {}
    for name, values in maps.items():
        below = np.searchsorted(np.sort(null[name]), values - _TIE * np.abs(values))
        p[name] = spread(np.maximum(len(maxima) - below, 1) / len(maxima))
    enhanced = spread(np.copysign(maps["tfce"], observed)) if "tfce" in maps else None
    beyond = np.maximum(counts[::-1].cumsum()[::-1], 1)
    own_bins = _bins(measures.evidence(observed))
    pooled = spread(beyond[own_bins] / beyond[0]) if measures.pools else None
    return PermutationTest(
        spread(observed), measures.threshold, enhanced, p, null, draws.flips, draws.exact, pooled
    )


def permutation_test(
    effects: ArrayLike,
    design: ArrayLike,
    weights: ArrayLike,
    *,
    permutations: int = 1000,
    seed: int = 0,
    voxels: ArrayLike | None = None,
    corrections: Sequence[str] | None = None,
    cluster_p: float = 0.001,
    connectivity: int = 6,
    blocks: ArrayLike | None = None,
    whole_blocks: bool = False,
    estimator: Literal["ols", "unequal", "mixed"] = "ols",
    variances: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    alternative: Alternative = "two-sided",
    mapper: Callable[..., Iterable[Any]] = map,
    progress: Progress | None = None,
) -> PermutationTest:
    """Test a contrast of the model that `group.fit_group` fits.

    A t contrast is two-sided, unless the `alternative` is greater or less. Then only that sign
    counts in the maxima, clusters and TFCE, and `cluster_p` is one-sided too. F has no direction.

    `corrections` are any of voxel, size, mass and tfce. The last three need `voxels` (location, 3),
    each location's indices, and with them the default is all. Clusters form at the uncorrected
    `cluster_p`.

    Rows are shuffled within `blocks`. Signs are flipped instead where shuffling cannot test the
    contrast, as for a mean, and where the estimator gives rows different variances. But with
    `blocks`, or with untested columns for a third of the rows or more, such residuals are still
    shuffled, and rescaled to the variance of the row that they join. With `whole_blocks`,
    each block's rows are flipped together. A location's missing rows stay missing.
    Mixed effects keep the weights of the model without the contrast in every draw.
    If there are no more distinct ways than `permutations`, each is taken once.

    >>> permutation_test([[1.0], [2.0], [3.0], [5.0]], np.ones((4, 1)), [1]).p["voxel"].tolist()
    [0.125]
    """
    sample = checked_sample(effects, estimator, variances, groups)
    count, size = sample.effects.shape
    if sample.estimator == "fixed":
        raise MethodError("Fixed effects have no permutation test. Choose another estimator.")
    require_whole(permutations, "permutations")
    require_whole(seed, "seed")
    if not (1 <= permutations <= _MOST_DRAWS and 0 < cluster_p < 1):
        raise MethodError(
            f"Give 1 to {_MOST_DRAWS} permutations and a cluster-forming p between 0 and 1, not "
            f"{permutations} and {cluster_p}."
        )
    direction = direction_of(alternative) * (np.ndim(weights) == 1)
    if direction and cluster_p >= 0.5:
        raise MethodError(f"A one-sided cluster-forming p must be below 0.5, not {cluster_p}.")
    chosen = _checked_corrections(corrections, voxels, size)
    matrix, units = checked_design(design, count), _block_numbers(blocks, whole_blocks, count)
    with threadpool_limits(1):
        basis, q = _tested_last(matrix, weights)
        refits, rng = prepare(sample, basis, q), np.random.default_rng(seed)
        if not len(refits.columns):
            raise MethodError("No location has enough rows, with values that vary, for a test.")
        if not whole_blocks and _is_shuffled(sample, basis, q, units):
            kinds = matrix if sample.members is None else np.hstack([matrix, sample.members.T])
            draws = shuffles(kinds, units, permutations, rng)
        else:
            draws = sign_flips(units if whole_blocks else np.arange(count), permutations, rng)
        lattice = None
        if chosen != ("voxel",):
            lattice = Lattice.of(np.asarray(voxels).astype(int)[refits.columns], connectivity)
        top = refits.dof.max()
        share = special.betaincinv(top / 2, q / 2, 2 * cluster_p if direction else cluster_p)
        threshold = float(np.sqrt((1 / share - 1) * top / q))
        pools = estimator != "ols" or whole_blocks
        measures = _Measures(chosen, lattice, threshold, pools, direction)
        return _result(
            refits, measures, draws, *_run(refits, measures, draws, mapper, progress), size
        )
