"""Which participants share a variance in a test, where the flags do not say.

A pooled variance is wrong for groups that differ in both size and spread. So a test gives a
variance to each group that it compares, as far as the groups are large enough to estimate one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bidsapp.errors import listing
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.linalg import decompose

if TYPE_CHECKING:
    from bidsapp.dataset.formulas import FormulaDesign

# With two participants in a group, Welch's test rejects 9% of true nulls on real maps.
_FEWEST = 3
# Covariates take some of those participants' two degrees of freedom, and must leave most.
_LEAST_DOF = 1.5
# The time that an F test takes to permute grows with the fourth power of its number of groups.
_MOST_GROUPS = 12


@dataclass(frozen=True, eq=False)
class Factor:
    """A variable that divides the rows into groups.

    Attributes
    ----------
    name : str
        As the formula has it.
    labels : tuple of str
        Each row's level, as in "group=patient".
    columns : ndarray of bool, shape (columns,)
        The design's columns that it enters.
    """

    name: str
    labels: tuple[str, ...]
    columns: Bools


@dataclass(frozen=True)
class VarianceGroups:
    """The rows that share a variance in one test.

    Attributes
    ----------
    labels : tuple of str
        Each row's group, or nothing if all share one variance.
    factors : tuple of str
        The names of the factors that formed the groups.
    caveats : tuple of str
        Warnings of groups that were too small, or too many, to have their own.
    """

    labels: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()


def _indicator_sets(design: "FormulaDesign") -> list[list[str]]:
    """Gather the numbers that code groups: those of two values, or of -1, 0 and 1.

    Columns that mark different rows, as a model's Factor makes them, code one category.
    """
    sets: list[list[str]] = []
    marked: dict[str, Bools] = {}
    for name, values in design.values.items():
        if name in design.levels or not (len(set(values)) == 2 or set(values) == {-1, 0, 1}):
            continue
        marked[name] = values == values.max()
        for others in sets:
            if not any((marked[name] & marked[other]).any() for other in others):
                others.append(name)
                break
        else:
            sets.append([name])
    return sets


def factors_of(design: "FormulaDesign", rows: Sequence[int] | None = None) -> list[Factor]:
    """List the design's categories, and its numbers that code groups, at these rows or at all."""
    rows = range(len(design.matrix)) if rows is None else rows
    categories = [[name] for name in design.levels]
    factors = []
    for names in [*categories, *_indicator_sets(design)]:
        parts = []
        for name in names:
            form = "" if name in design.levels else "g"
            parts.append([f"{design.titles[name]}={design.values[name][i]:{form}}" for i in rows])
        labels = tuple(", ".join(row) for row in zip(*parts, strict=True))
        columns = np.any([design.columns_of(name) for name in names], axis=0)
        factors.append(Factor(", ".join(design.titles[name] for name in names), labels, columns))
    return factors


def _compared(factors: Sequence[Factor], design: Floats, weights: Floats) -> list[Factor]:
    """List the factors whose groups the test compares, the one with most weight first."""
    rows = np.atleast_2d(weights)
    tolerance = 1e-9 * np.abs(rows).max()
    constant = np.linalg.lstsq(design, np.ones(len(design)))[0]
    has_constant = np.allclose(design @ constant, 1)
    if has_constant and np.abs(rows @ constant).max() > tolerance:
        return []  # a mean, not a difference
    shares = {factor: np.abs(rows[:, factor.columns]).sum() for factor in factors}
    compared = [factor for factor in factors if shares[factor] > tolerance]
    return sorted(compared, key=lambda factor: -shares[factor])


@dataclass(frozen=True, eq=False)
class _Rows:
    """Each row's participant, and its share of the residual degrees of freedom."""

    participants: Sequence[str]
    dof: Floats

    def _is_enough(self, rows: Sequence[int]) -> bool:
        count = len({self.participants[i] for i in rows})
        return count >= _FEWEST and self.dof[list(rows)].sum() >= _LEAST_DOF - 1e-9

    def split(self, rows: Sequence[int], factor: Factor) -> tuple[dict[str, list[int]], list[str]]:
        """Divide the rows by level, and name the levels that had to join the smallest other."""
        levels: dict[str, list[int]] = {}
        for i in rows:
            levels.setdefault(factor.labels[i], []).append(i)
        small = sorted(name for name, own in levels.items() if not self._is_enough(own))
        large = [name for name in levels if name not in small]
        if not large:
            return {"": list(rows)}, small
        joined = [min(large, key=lambda name: (len(levels[name]), name)), *small]
        shared = [i for name in joined for i in levels.pop(name)]
        levels[" or ".join(joined)] = shared
        return levels, small

    def is_between(self, factor: Factor) -> bool:
        """Tell whether each participant has one level, unlike sessions or conditions."""
        pairs = set(zip(self.participants, factor.labels, strict=True))
        return len(pairs) == len(set(self.participants))


def default_groups(
    factors: Sequence[Factor], design: Floats, weights: Floats, participants: Sequence[str]
) -> VarianceGroups:
    """Divide the rows by each factor that a test compares, or by all for a mean or a slope.

    Parameters
    ----------
    factors : sequence of Factor
        The design's. Those that vary within a participant are passed over.
    design : ndarray, shape (rows, columns)
        The design matrix.
    weights : ndarray, shape (columns,) or (q, columns)
        The test's contrast.
    participants : sequence of str
        Each row's participant.
    """
    leverage = (decompose(design).basis ** 2).sum(axis=1)
    sample = _Rows(participants, 1 - leverage)
    between = [factor for factor in factors if sample.is_between(factor)]
    compared = _compared(between, design, weights)
    groups: Mapping[str, list[int]] = {"": list(range(len(design)))}
    used, caveats = [], []
    for factor in compared or between:
        finer: dict[str, list[int]] = {}
        small: list[str] = []
        for name, rows in groups.items():
            levels, too_small = sample.split(rows, factor)
            start = f"{name}; " if name else ""
            small += [start + level for level in too_small]
            for level, members in levels.items():
                finer[start + level if len(levels) > 1 else name] = members
        if len(finer) > _MOST_GROUPS:
            caveats.append(
                f"With {factor.name} there are over {_MOST_GROUPS} groups, so its levels share a "
                "variance in its tests. Their p values hold only if the levels vary alike. "
                "--unequal-variances COLUMN gives each level of a column its own."
            )
            continue
        if small:
            caveats.append(
                f"Too few participants to estimate a variance: {listing(small)}. Such a group "
                f"shares one with others, so the p values of {factor.name} hold only if they "
                f"vary alike. A group needs {_FEWEST} participants, and more with covariates."
            )
        if len(finer) > len(groups):
            groups = finer
            used.append(factor.name)
    label_of = {i: name for name, rows in groups.items() for i in rows}
    labels = tuple(label_of[i] for i in range(len(design))) if used else ()
    return VarianceGroups(labels, tuple(used), tuple(caveats) if compared else ())


@dataclass(frozen=True, eq=False)
class VarianceModel:
    """What decides the variance groups of one design's tests.

    Attributes
    ----------
    factors, design, participants
        As in `default_groups`.
    pooled : bool
        Whether `--equal-variances` gives all rows one variance.
    column : str or None
        The column whose groups `--unequal-variances` gives their own, in every test.
    declared : tuple of str
        Each row's value in that column.
    """

    factors: Sequence[Factor]
    design: Floats
    participants: Sequence[str]
    pooled: bool
    column: str | None
    declared: tuple[str, ...]

    def groups(self, weights: Floats) -> VarianceGroups:
        """Give the groups for the test with these weights."""
        if self.column:
            labels = tuple(f"{self.column}={value}" for value in self.declared)
            return VarianceGroups(labels, (self.column,))
        if self.pooled or not self.factors:
            return VarianceGroups()
        return default_groups(self.factors, self.design, weights, self.participants)
