"""Regions of interest (ROIs): each participant's mean effect in each region, and its tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.dataset.atlases import lay_atlas
from bidsapp.dataset.filenames import name_stem
from bidsapp.dataset.masks import read_mask
from bidsapp.dataset.surfaces import open_data
from bidsapp.engine.jobs import Context
from bidsapp.errors import listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats, Ints
from bidsapp.methods.connectome import average_parcels
from bidsapp.methods.group import GroupTest
from bidsapp.methods.multiplicity import holm
from bidsapp.methods.permutation import PermutationTest
from bidsapp.stages.secondlevel.analysis import PlannedTest, SecondLevelAnalysis
from bidsapp.stages.secondlevel.compute import fit_rows, permute_rows
from bidsapp.stages.secondlevel.inputs import RowData, count_units, read_mirrored
from bidsapp.stages.secondlevel.registered import can_mirror

LEAST_SHARE = 0.5  # of a region's analysed locations, which a participant must have
NOT_MIXED = (
    "The maps were fitted by mixed effects, but the regions by least squares, with no first-level "
    "weights: the variance of a region's mean does not follow from its locations' variances."
)
_ROWS_AT_ONCE = 32  # so that no copy of all the maps is made


@dataclass(frozen=True, eq=False)
class Regions:
    """An atlas' regions, or a mask as one region, among the analysed locations.

    Attributes
    ----------
    source : str
        The name of the atlas or mask.
    names : tuple of str
        Each region's.
    members : ndarray of int, shape (locations,)
        Each location's region, or -1. Two hemispheres' locations follow each other.
    coverage : ndarray, shape (regions,)
        The share of each region that is analysed.
    """

    source: str
    names: tuple[str, ...]
    members: Ints
    coverage: Floats

    @property
    def in_words(self) -> str:
        """The source for a sentence, as in "the atlas Schaefer2018". One region is a mask."""
        kind = "atlas" if len(self.names) > 1 else "mask"
        return f"the {kind} {self.source}"

    @property
    def sizes(self) -> Ints:
        """The number (regions,) of analysed locations in each."""
        return np.bincount(self.members + 1, minlength=len(self.names) + 1)[1:]


@dataclass(frozen=True, eq=False)
class RegionTest:
    """One test in every region. `p_fwe` (regions,) is from `permuted`, or else by Holm's method."""

    test: PlannedTest
    fitted: GroupTest
    p_fwe: Floats
    permuted: PermutationTest | None

    @property
    def kind(self) -> str:
        """The statistic: t or F."""
        return "F" if self.fitted.effect is None else "t"

    @property
    def correction(self) -> str:
        """How `p_fwe` was found, in words."""
        return "permutation of the maximum statistic" if self.permuted else "Holm's method"


@dataclass(frozen=True, eq=False)
class RegionResults:
    """The rows' mean `effects` (rows, regions), the `count` (regions,) of participants, and tests.

    `analysis` is the maps', with the estimator that was used here.
    """

    analysis: SecondLevelAnalysis
    regions: Regions
    effects: Floats
    count: Ints
    tests: Sequence[RegionTest]


def mean_effects(effects: Floats, members: Ints, count: int) -> Floats:
    """Average each row of `effects` (rows, locations) over the locations that it has in each set.

    `members` gives each location's set, of `count`, or -1. The result is (rows, sets), and NaN
    where a row has less than `LEAST_SHARE` of a set.
    """
    inside = members >= 0
    means = np.full((len(effects), count), np.nan)
    for first in range(0, len(effects), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        values = effects[rows, inside].astype(float)
        share = average_parcels(np.isfinite(values), members[inside], count).series
        filled = average_parcels(np.nan_to_num(values, copy=False), members[inside], count).series
        np.divide(filled, share, out=means[rows], where=share >= LEAST_SHARE)
    return means


def _lay_regions(family: Sequence[SecondLevelAnalysis], data: Sequence[RowData]) -> Regions:
    atlas, mask = family[0].inference.regions, family[0].inference.mask
    images = [open_data(analysis.maps[0].effect.path) for analysis in family]
    if atlas is None:
        assert mask
        members = np.zeros(sum(len(part.locations) for part in data), dtype=int)
        size = sum(read_mask(mask, like).sum() for like in images)
        return Regions(name_stem(mask.name), ("mask",), members, np.array([len(members) / size]))
    parts, shares = [], []
    for like, part in zip(images, data, strict=True):
        laid = lay_atlas(atlas, like, split=True)
        parts.append(laid.parcels[part.locations.indices])
        bins = len(laid.names) + 1  # the first takes the background
        analysed = np.bincount(parts[-1] + 1, minlength=bins)[1:]
        on_grid = np.bincount(laid.parcels + 1, minlength=bins)[1:]
        shares.append(laid.in_view * analysed / np.maximum(on_grid, 1))
    names = (atlas.name,) if len(laid.names) == 1 and not atlas.names else laid.names
    return Regions(atlas.name, names, np.concatenate(parts), np.sum(shares, axis=0))


def _mirrored_means(
    family: Sequence[SecondLevelAnalysis], data: Sequence[RowData], regions: Regions
) -> Floats:
    """Average the mirrored maps over the same locations as the effects."""
    parts = []
    for analysis, part in zip(family, data, strict=True):
        mirrored = read_mirrored(analysis, part)
        parts.append(np.where(np.isnan(mirrored + part.effects), part.effects, mirrored))
    return mean_effects(np.hstack(parts), regions.members, len(regions.names))


def run_region_test(
    analysis: SecondLevelAnalysis,
    test: PlannedTest,
    effects: Floats,
    context: Context,
    mirrored: Floats | None = None,
) -> RegionTest:
    """Test the regions' `effects` (rows, regions), and correct over those that can be tested."""
    (fitted,) = fit_rows(replace(analysis, tests=(test,)), effects).tests
    if not analysis.inference.permutations or np.isnan(fitted.statistic).all():
        return RegionTest(test, fitted, holm(fitted.p), None)
    permuted = permute_rows(analysis, test, fitted.statistic, effects, context, mirrored=mirrored)
    return RegionTest(test, fitted, permuted.p["voxel"], permuted)


def analyse_regions(
    family: Sequence[SecondLevelAnalysis], data: Sequence[RowData], context: Context
) -> RegionResults | None:
    """Fit the maps' design to the means in `--regions`, or else in `--mask`, if either is given."""
    analysis, inference = family[0], family[0].inference
    if analysis.within_participant or not (inference.regions or inference.mask):
        return None
    if analysis.estimator == "fixed":
        if inference.regions:
            warn("Fixed effects need the variance of a region's mean, so --regions is skipped.")
        return None
    # A mean's first-level variance depends on the noise's spatial correlation, which is not stored.
    analysis = replace(analysis, estimator="ols")
    regions = _lay_regions(family, data)
    joined = np.hstack([part.effects for part in data]) if len(data) > 1 else data[0].effects
    effects = mean_effects(joined, regions.members, len(regions.names))
    count = count_units(analysis.units, np.isfinite(effects))
    tested = np.where(count >= data[0].minimum, effects, np.nan)
    can = [all(can_mirror(each, test) for each in family) for test in analysis.tests]
    mirrored = _mirrored_means(family, data, regions) if any(can) else None
    tests = []
    for test, mirrors in zip(analysis.tests, can, strict=True):
        tests.append(
            run_region_test(analysis, test, tested, context, mirrored if mirrors else None)
        )
    lacking = np.any([np.isnan(each.fitted.statistic) for each in tests], axis=0)
    if untested := [regions.names[i] for i in np.flatnonzero(lacking)]:
        warn(
            f"These regions of {regions.in_words} have too few data, or none that vary, and no "
            f"test (n/a): {listing(untested)}."
        )
    return RegionResults(analysis, regions, effects, count, tests)
