"""Checking a design, fitting it, and correcting its tests for multiple comparisons."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import matrix_rank
from scipy.special import ndtri

from bidsapp.engine.jobs import Context
from bidsapp.errors import DataError, counted, listing
from bidsapp.messages import progress, warn
from bidsapp.methods.arrays import Bools, Floats, Progress
from bidsapp.methods.clusters import Neighbours
from bidsapp.methods.group import GroupFit, GroupTest, direction_of, fit_group, flag_outliers
from bidsapp.methods.multiplicity import fdr
from bidsapp.methods.permutation import PermutationTest, permutation_test
from bidsapp.stages.common.faults import explained
from bidsapp.stages.secondlevel.analysis import Inference, PlannedTest, SecondLevelAnalysis
from bidsapp.stages.secondlevel.clusters import ClusterSpace, ClusterTable, cluster_space
from bidsapp.stages.secondlevel.inputs import RowData, read_mirrored
from bidsapp.stages.secondlevel.registered import RegisteredNull, can_mirror, registered_null

ALPHA = 0.05
_SMALL_GROUP = 20


@dataclass(frozen=True, eq=False)
class CorrectedTest:
    """A test's maps with their corrections. Within a participant there are none.

    Attributes
    ----------
    test : PlannedTest
        What was tested.
    fitted : GroupTest
        The parametric maps.
    q : ndarray, shape (locations,), or None
        The p values adjusted for the false discovery rate.
    permuted : PermutationTest or None
        The family-wise p values, if permutations were drawn.
    clusters : ClusterTable or None
        Parcels have none, nor have surfaces whose mesh was not found.
    null : RegisteredNull or None
        What it tests, if the maps were functionally registered.
    """

    test: PlannedTest
    fitted: GroupTest
    q: Floats | None = None
    permuted: PermutationTest | None = None
    clusters: ClusterTable | None = None
    null: RegisteredNull | None = None

    @property
    def kind(self) -> str:
        """The statistic: t or F."""
        return "F" if self.fitted.effect is None else "t"

    @property
    def direction(self) -> int:
        """The sign that a one-sided t test looks for, or 0."""
        return direction_of(self.fitted.alternative)

    @property
    def tail(self) -> str:
        """The tail of its p values: lower, two-sided or upper."""
        if self.kind == "F":
            return "upper"
        return {-1: "lower", 0: "two-sided", 1: "upper"}[self.direction]

    @cached_property
    def dof(self) -> list[float]:
        """The greatest degrees of freedom: one number for t, and two for F."""
        tested = ~np.isnan(self.fitted.statistic)
        maps = [self.fitted.dof] if self.kind == "t" else [self.fitted.numerator, self.fitted.dof]
        greatest = [float(values[tested].max()) for values in maps]
        return [int(dof) if dof.is_integer() else dof for dof in greatest]

    @property
    def dof_varies(self) -> bool:
        """Whether some locations have fewer residual degrees of freedom than others."""
        return bool((self.fitted.dof < self.dof[-1]).any())

    def in_tested_direction(self, values: Floats) -> Floats:
        """Set to 0 the values of the sign that a one-sided test does not look for."""
        return np.where(self.direction * values < 0, 0.0, values)


class RowQuality(NamedTuple):
    """How one row compares with the others. The fields are the columns of the stats table.

    `coverage` is the share of the locations that it has, and `misfit` is as in `GroupFit`.
    """

    participant_id: str
    coverage: float
    mean_effect: float
    misfit: float
    outlier: bool


@dataclass(frozen=True, eq=False)
class UnregisteredFit:
    """The `effects` (rows, locations) before registration, their first test, and what `moved`."""

    effects: Floats
    fitted: GroupTest
    moved: Bools


@dataclass(frozen=True, eq=False)
class SecondLevelResults:
    """All that an analysis' files and report are made from.

    `quality` may be empty. `space` is None where there are no clusters. `both_hemispheres` tells
    whether the corrections also cover the other hemisphere's GIFTI maps. `unregistered` is
    fitted only for a report.
    """

    analysis: SecondLevelAnalysis
    data: RowData
    fit: GroupFit
    tests: Sequence[CorrectedTest]
    quality: Sequence[RowQuality]
    space: ClusterSpace | None = None
    both_hemispheres: bool = False
    unregistered: UnregisteredFit | None = None


def check_design(analysis: SecondLevelAnalysis) -> None:
    """Try each test on made-up data, so that a fault is named before any map is read."""
    made_up = np.arange(len(analysis.rows))[:, None] + 1.0
    variances = made_up if analysis.estimator in ("mixed", "fixed") else None
    for test in analysis.tests:
        with explained(f"Cannot test {test.name!r} with the columns {listing(analysis.columns)}."):
            fit_rows(replace(analysis, tests=(test,)), made_up, variances)


def warn_of_assumptions(analysis: SecondLevelAnalysis) -> None:
    """Say where the parametric p values are approximate, or a flag does not apply."""
    group_sizes: list[int] = []
    for test in analysis.tests:
        group_sizes += Counter(test.groups.labels).values()
        for caveat in test.groups.caveats:
            warn(caveat)
    has_small_group = any(size < _SMALL_GROUP for size in group_sizes)
    if has_small_group or analysis.estimator == "mixed" or analysis.repeats > 1:
        advice = "Prefer the corrected maps, which rest on permutations."
        if not analysis.inference.permutations:
            advice = "With no --permutations the FDR rests on them, and may find too much."
        warn(f"This test's uncorrected p values can be too small far in the tail. {advice}")
    f_tests = [test.name for test in analysis.tests if test.weights.ndim > 1]
    if f_tests and analysis.inference.alternative != "two-sided":
        warn(f"An F test has no direction, so --alternative does not apply to {listing(f_tests)}.")


def _has_intercepts(design: Floats, units: Sequence[str]) -> bool:
    """Whether the design's columns span an intercept for each sampling unit."""
    names, rank = sorted(set(units)), matrix_rank(design)
    if len(names) > rank:  # known without a column for each, of which there may be thousands
        return False
    return bool(matrix_rank(np.hstack([design, np.equal.outer(units, names)])) == rank)


def with_participants_as_blocks(analysis: SecondLevelAnalysis) -> SecondLevelAnalysis:
    """Have a participant's several rows rearranged together, since they are not independent."""
    units, inference = analysis.units, analysis.inference
    advice = "Rely on the corrected maps, which rest on permutations."
    if not inference.permutations:
        advice = "So does the FDR, with no --permutations. Add them."
    if inference.whole_blocks and len(set(inference.blocks)) < analysis.size:
        warn(f"The uncorrected p treats the participants of a block as independent. {advice}")
    if analysis.size == len(units) or analysis.estimator == "fixed":
        return analysis
    # A design with an intercept for each participant allows for them.
    if analysis.repeats == 1 and not _has_intercepts(analysis.design, units):
        warn(f"The uncorrected p treats a participant's several rows as independent. {advice}")
    memberships = set(zip(units, inference.blocks, strict=False))
    if inference.whole_blocks and len(memberships) == analysis.size:
        return analysis  # each participant lies in one block, which is flipped whole already
    if len(memberships) > len(set(inference.blocks)):  # unless the blocks are the participants
        warn(
            "--blocks would separate a participant's rows, so each participant's signs are "
            "flipped as one instead."
        )
    return replace(analysis, inference=replace(inference, blocks=tuple(units), whole_blocks=True))


def fit_rows(
    analysis: SecondLevelAnalysis,
    effects: Floats,
    variances: Floats | None = None,
    dof: Floats | None = None,
    threads: int = 1,
    advance: Progress | None = None,
) -> GroupFit:
    """Fit the design once for each set of tests that have the same variance groups.

    The arrays are (rows, locations), as in `RowData`.
    """
    by_groups: dict[tuple[str, ...], list[PlannedTest]] = {}
    for test in analysis.tests:
        by_groups.setdefault(test.groups.labels, []).append(test)
    fitted: dict[PlannedTest, GroupTest] = {}
    for groups, tests in by_groups.items():
        fit = fit_group(
            effects,
            analysis.design,
            [test.weights for test in tests],
            estimator=analysis.estimator_of(tests[0]),
            variances=variances,
            dof=dof,
            groups=groups or None,
            repeats=analysis.repeats,
            effective_dof=analysis.effective_dof,
            alternative=analysis.inference.alternative,
            threads=threads,
            progress=advance,
        )
        fitted |= zip(tests, fit.tests, strict=True)
    # The rest of a fit does not depend on the groups.
    return replace(fit, tests=tuple(fitted[test] for test in analysis.tests))


def _null_size(permuted: PermutationTest) -> int:
    """Count the values in each null distribution."""
    return len(next(iter(permuted.null.values())))


def count_draws(permuted: PermutationTest) -> int:
    """Count the rearrangements. The data as they are count only if all were taken."""
    return _null_size(permuted) - (0 if permuted.exact else 1)


def _side_by_side(arrays: Sequence[Floats | None]) -> Floats | None:
    """Join the hemispheres' arrays (rows, locations). A lone one is not copied."""
    known = [array for array in arrays if array is not None]
    return np.hstack(known) if len(known) > 1 else arrays[0]


def permute_rows(
    analysis: SecondLevelAnalysis,
    test: PlannedTest,
    statistic: Floats,
    effects: Floats,
    context: Context,
    *,
    neighbours: Neighbours | None = None,
    variances: Floats | None = None,
    mirrored: Floats | None = None,
) -> PermutationTest:
    """Permute a test of `effects` (rows, locations), wherever its fitted `statistic` is not NaN."""
    inference, estimator = analysis.inference, analysis.estimator_of(test)
    assert estimator != "fixed"
    with progress(f"permuting {test.name}", inference.permutations + 1, "permutations") as advance:
        return permutation_test(
            effects,
            analysis.design,
            test.weights,
            permutations=inference.permutations,
            seed=context.running.random_seed,
            neighbours=neighbours,
            corrections=inference.corrections if neighbours else ("voxel",),
            cluster_p=inference.cluster_p,
            blocks=inference.blocks or None,
            whole_blocks=inference.whole_blocks,
            estimator=estimator,
            variances=variances,
            groups=test.groups.labels or None,
            alternative=inference.alternative,
            mirrored=mirrored,
            mask=~np.isnan(statistic),
            threads=context.threads,
            mapper=context.map,
            progress=advance,
        )


def _permute(
    family: Sequence[SecondLevelResults], number: int, context: Context
) -> PermutationTest | None:
    """Permute the test of this `number` in all of a family's locations, with the same draws."""
    analysis = family[0].analysis
    test = analysis.tests[number]
    if analysis.estimator == "fixed" or not analysis.inference.permutations:
        return None
    graphs = [part.space.neighbours for part in family if part.space]
    effects = _side_by_side([part.data.effects for part in family])
    assert effects is not None
    statistic = np.concatenate([part.fit.tests[number].statistic for part in family])
    mirrored: list[Floats | None] = [None]
    if all(can_mirror(part.analysis, test) for part in family):
        mirrored = [read_mirrored(part.analysis, part.data) for part in family]
    return permute_rows(
        analysis,
        test,
        statistic,
        effects,
        context,
        neighbours=Neighbours.joined(graphs) if len(graphs) == len(family) else None,
        variances=_side_by_side([part.data.variances for part in family]),
        mirrored=_side_by_side(mirrored),
    )


def _warn_of_limits(
    inference: Inference, name: str, fitted: GroupTest, permuted: PermutationTest
) -> None:
    # Flipping every sign, or swapping two equal groups, gives the same two-sided statistic.
    plain_flips = permuted.flips and not permuted.mirrored
    tied = permuted.exact and plain_flips and fitted.alternative == "two-sided"
    if permuted.exact and "voxel" in permuted.null:
        maxima = permuted.null["voxel"]
        tied |= np.isclose(maxima, maxima.max(), rtol=1e-6, atol=0).sum() > 1
    least_p = (2 if tied else 1) / _null_size(permuted)
    if least_p > ALPHA:
        remedy = "more participants or blocks" if permuted.exact else "more --permutations"
        warn(f"No family-wise p of {name!r} can be below {least_p:.2g}. That needs {remedy}.")
    if inference.blocks and permuted.flips and not inference.whole_blocks:
        warn(
            f"Shuffling within blocks cannot test {name!r} in this model, so each row's sign was "
            "flipped. If the participants in a block are related, pass --whole-blocks."
        )


def _forming_map(analysis: SecondLevelAnalysis, result: CorrectedTest) -> tuple[Floats, float, str]:
    """Give the map in which clusters form, its threshold, and its name."""
    if result.permuted:  # the table must list the clusters that the permutations tested
        name = "t" if result.kind == "t" else "square root of F"
        if analysis.estimator == "mixed":
            name += ", with the null model's weights"
        return result.permuted.statistic, result.permuted.threshold, name
    tails = 2 if result.tail == "two-sided" else 1
    threshold = max(float(-ndtri(analysis.inference.cluster_p / tails)), 0.0)
    z = result.fitted.z if result.kind == "t" else np.maximum(result.fitted.z, 0)
    return z, threshold, "z"


def _cluster_table(space: ClusterSpace, data: RowData, result: CorrectedTest) -> ClusterTable:
    values, threshold, formed_on = _forming_map(space.analysis, result)
    at_peak = {
        f"peak_{result.kind}": result.fitted.statistic,
        "peak_n": data.count,
        "p": result.fitted.p,
        "q": result.q,
    }
    if result.permuted:
        at_peak |= {f"p_fwe_{name}": p for name, p in result.permuted.p.items()}
    return space.find(result.in_tested_direction(values), threshold, formed_on, at_peak)


def _check_tested(analysis: SecondLevelAnalysis, test: PlannedTest, fitted: GroupTest) -> None:
    untested = int(np.isnan(fitted.statistic).sum())
    if untested == len(fitted.statistic):
        raise DataError(
            f"{test.name!r} cannot be tested anywhere: the maps like "
            f"{analysis.maps[0].effect.path} do not vary, or too few cover each location. Check "
            "that they are not copies of one map."
        )
    if untested:
        warn(
            f"{test.name!r} has no test (NaN) at {counted(untested, 'location')}: the values do "
            "not vary, or the rows that have them are too few for the design."
        )


def _part_of(permuted: PermutationTest, own: slice) -> PermutationTest:
    """Keep one hemisphere's locations. The null distributions stay those of both."""
    return replace(
        permuted,
        statistic=permuted.statistic[own],
        tfce=None if permuted.tfce is None else permuted.tfce[own],
        p={name: p[own] for name, p in permuted.p.items()},
        pooled=None if permuted.pooled is None else permuted.pooled[own],
    )


def _correct(
    family: Sequence[SecondLevelResults], number: int, context: Context
) -> list[CorrectedTest]:
    """Correct the test of this `number` over all of a family, and give each member its part."""
    analysis, fits = family[0].analysis, [part.fit.tests[number] for part in family]
    test = analysis.tests[number]
    for part, fitted in zip(family, fits, strict=True):
        _check_tested(part.analysis, test, fitted)
    if analysis.within_participant:
        return [CorrectedTest(test, fits[0])]
    permuted, p = _permute(family, number, context), np.concatenate([each.p for each in fits])
    if permuted:
        _warn_of_limits(analysis.inference, test.name, fits[0], permuted)
    q = fdr(permuted.pooled if permuted and permuted.pooled is not None else p)
    null = registered_null(analysis, test, bool(permuted and permuted.mirrored))
    if null:
        null.warn_if_invalid()
    results, own = [], slice(0, 0)
    for part, fitted in zip(family, fits, strict=True):
        own = slice(own.stop, own.stop + len(fitted.p))
        own_permuted = _part_of(permuted, own) if permuted else None
        result = CorrectedTest(part.analysis.tests[number], fitted, q[own], own_permuted, null=null)
        if part.space:
            result = replace(result, clusters=_cluster_table(part.space, part.data, result))
        results.append(result)
    return results


def _quality(analysis: SecondLevelAnalysis, data: RowData, misfit: Floats) -> list[RowQuality]:
    """Compare the rows, where they are participants whose spread is estimated."""
    if analysis.within_participant or analysis.repeats > 1 or analysis.estimator == "fixed":
        return []
    outliers = flag_outliers(misfit)
    quality = []
    for i, row in enumerate(analysis.rows):
        effects = data.effects[i][np.isfinite(data.effects[i])]
        coverage = len(effects) / len(data.locations)
        mean = float(effects.mean(dtype=float)) if len(effects) else np.nan
        quality.append(RowQuality(row.label, coverage, mean, float(misfit[i]), bool(outliers[i])))
    if outlying := [row.participant_id for row in quality if row.outlier]:
        warn(f"The maps of {listing(outlying)} stand out from the rest. They are kept.")
    return quality


def _uncorrected(analysis: SecondLevelAnalysis, data: RowData, threads: int) -> SecondLevelResults:
    """Fit the design, and look for outlying participants. The results have no `tests` yet."""
    space = None if analysis.within_participant else cluster_space(analysis, data.locations)
    fits = len({test.groups.labels for test in analysis.tests})
    with progress("fitting", fits * len(data.locations), "locations") as advance:
        fit = fit_rows(analysis, data.effects, data.variances, data.dof, threads, advance)
    return SecondLevelResults(analysis, data, fit, (), _quality(analysis, data, fit.misfit), space)


def run_tests(
    analyses: Sequence[SecondLevelAnalysis], data: Sequence[RowData], context: Context
) -> list[SecondLevelResults]:
    """Fit one analysis, or a pair of hemispheres, and correct each test over all locations."""
    family = [_uncorrected(*each, context.threads) for each in zip(analyses, data, strict=True)]
    by_test = [_correct(family, number, context) for number in range(len(analyses[0].tests))]
    return [
        replace(part, tests=tests, both_hemispheres=len(family) > 1)
        for part, tests in zip(family, zip(*by_test, strict=True), strict=True)
    ]
