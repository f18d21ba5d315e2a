"""What an analysis found, as its files and its report both use it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bidsapp.methods.arrays import Floats, Ints, Progress
from bidsapp.methods.group import GroupFit, GroupTest, direction_of, fit_group
from bidsapp.methods.permutation import PermutationTest
from bidsapp.stages.secondlevel.analysis import PlannedTest, SecondLevelAnalysis
from bidsapp.stages.secondlevel.inputs import Data

PEOPLE_HEADER = ("participant_id", "coverage", "mean_effect", "misfit", "outlier")
# An outlier's misfit is this many robust standard deviations above the median (Iglewicz and
# Hoaglin 1993), and at least this many times the median.
OUTLIER_Z, OUTLIER_RATIO = 3.5, 1.5
_FEWEST_FOR_OUTLIERS = 6


@dataclass(frozen=True, eq=False)
class ClusterTable:
    """`labels` numbers each location's cluster, or is 0; they formed on the scale `formed_on`."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    labels: Ints
    formed_on: str
    threshold: float


@dataclass(frozen=True, eq=False)
class Corrected:
    """A test with its corrections. Within a person there are none."""

    test: PlannedTest
    found: GroupTest
    q: Floats | None = None
    permuted: PermutationTest | None = None
    clusters: ClusterTable | None = None

    @property
    def kind(self) -> str:
        return "F" if self.found.effect is None else "t"

    @property
    def direction(self) -> int:
        """The sign that a one-sided t test looks for, or 0."""
        return direction_of(self.found.alternative)

    @property
    def tail(self) -> str:
        return "upper" if self.kind == "F" else ("lower", "two-sided", "upper")[self.direction + 1]

    @property
    def draws(self) -> int:
        """The rearrangements, without the data as they are unless all were taken."""
        assert self.permuted
        return len(next(iter(self.permuted.null.values()))) - (not self.permuted.exact)

    @cached_property
    def dof(self) -> list[float]:
        """The greatest degrees of freedom: one number for t, and two for F."""
        tested = ~np.isnan(self.found.statistic)
        both = [float(x[tested].max()) for x in (self.found.numerator, self.found.dof)]
        return [int(x) if x.is_integer() else x for x in both[self.kind == "t" :]]

    @property
    def dof_varies(self) -> bool:
        return bool((self.found.dof < self.dof[-1]).any())


@dataclass(frozen=True, eq=False)
class Results:
    analysis: SecondLevelAnalysis
    data: Data
    fit: GroupFit
    tests: tuple[Corrected, ...]

    @cached_property
    def people(self) -> list[tuple[str, float, float, float, bool]]:
        """A row of PEOPLE_HEADER for each row, where rows are people whose spread is estimated."""
        analysis, misfit = self.analysis, self.fit.misfit
        if analysis.within_participant or analysis.repeats > 1 or analysis.estimator == "fixed":
            return []
        flagged, known = np.zeros(len(misfit), dtype=bool), misfit > 0
        if known.sum() >= _FEWEST_FOR_OUTLIERS:
            excess = misfit[known] / np.median(misfit[known]) - 1
            spread = 1.4826 * np.median(np.abs(excess))
            flagged[known] = excess > max(OUTLIER_Z * spread, OUTLIER_RATIO - 1)
        found = []
        for i, row in enumerate(analysis.rows):
            own = self.data.effects[i][np.isfinite(self.data.effects[i])]
            mean = float(own.mean()) if len(own) else np.nan
            share = len(own) / len(self.data.locations)
            found.append((row.label, share, mean, float(misfit[i]), bool(flagged[i])))
        return found


def fit_rows(
    analysis: SecondLevelAnalysis, data: Data, threads: int = 1, progress: Progress | None = None
) -> GroupFit:
    """Fit the design once for each set of tests that have the same variance groups."""
    sharing: dict[tuple[str, ...], list[PlannedTest]] = {}
    for test in analysis.tests:
        sharing.setdefault(test.groups.labels, []).append(test)
    found: dict[PlannedTest, GroupTest] = {}
    for groups, tests in sharing.items():
        fit = fit_group(
            data.effects,
            analysis.design,
            [test.weights for test in tests],
            estimator=analysis.estimator_of(tests[0]),
            variances=data.variances,
            dof=data.dof,
            groups=groups or None,
            repeats=analysis.repeats,
            effective_dof=analysis.effective_dof,
            alternative=analysis.inference.alternative,
            threads=threads,
            progress=progress,
        )
        found |= zip(tests, fit.tests, strict=True)
    # The rest of a fit does not depend on the groups.
    return replace(fit, tests=tuple(found[test] for test in analysis.tests))
