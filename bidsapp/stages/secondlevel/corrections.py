"""A test's corrections for many locations, and its table of clusters."""

import numpy as np
from scipy.special import ndtri

from bidsapp.dataset.geometry import Locations
from bidsapp.engine.jobs import Context
from bidsapp.errors import DataError
from bidsapp.messages import progress, warn
from bidsapp.methods.arrays import Floats, Ints
from bidsapp.methods.clusters import find_clusters
from bidsapp.methods.group import GroupTest, direction_of
from bidsapp.methods.multiplicity import fdr
from bidsapp.methods.permutation import PermutationTest, permutation_test
from bidsapp.stages.secondlevel.analysis import PlannedTest, SecondLevelAnalysis
from bidsapp.stages.secondlevel.atlases import names_at
from bidsapp.stages.secondlevel.compute import ClusterTable, Corrected
from bidsapp.stages.secondlevel.inputs import Data

ALPHA = 0.05


def _permute(
    analysis: SecondLevelAnalysis, data: Data, test: PlannedTest, found: GroupTest, context: Context
) -> PermutationTest | None:
    chosen, grid, estimator = analysis.inference, data.locations.grid, analysis.estimator_of(test)
    if estimator == "fixed" or not chosen.permutations:
        return None
    corrections = chosen.corrections
    if grid.layout and corrections != ("voxel",):
        warn("Clusters and TFCE need volumes, so they are skipped for surfaces and parcels.")
        corrections = ("voxel",)
    voxels = np.column_stack(np.unravel_index(data.locations.indices, grid.shape, order="F"))
    untested = np.isnan(found.statistic)
    with progress(f"permuting {test.name}", chosen.permutations + 1, "permutations") as advance:
        return permutation_test(
            np.where(untested, np.nan, data.effects) if untested.any() else data.effects,
            analysis.design,
            test.weights,
            permutations=chosen.permutations,
            seed=context.options.running.random_seed,
            voxels=voxels,
            corrections=corrections,
            cluster_p=chosen.cluster_p,
            connectivity=chosen.connectivity,
            blocks=chosen.blocks or None,
            whole_blocks=chosen.whole_blocks,
            estimator=estimator,
            variances=data.variances,
            groups=test.groups.labels or None,
            alternative=found.alternative,
            mapper=context.map,
            progress=advance,
        )


def _warn_of_limits(
    analysis: SecondLevelAnalysis, name: str, found: GroupTest, permuted: PermutationTest
) -> None:
    count = len(next(iter(permuted.null.values())))
    # Flipping every sign, or swapping two equal groups, gives the same two-sided statistic.
    mirrored = permuted.exact and permuted.flips and found.alternative == "two-sided"
    if permuted.exact and (peaks := permuted.null.get("voxel")) is not None:
        mirrored |= np.isclose(peaks, peaks.max(), rtol=1e-6, atol=0).sum() > 1
    if (least := (2 if mirrored else 1) / count) > ALPHA:
        remedy = "more people or blocks" if permuted.exact else "more --permutations"
        warn(f"No family-wise p of {name!r} can be below {least:.2g}. That needs {remedy}.")
    if analysis.inference.blocks and permuted.flips and not analysis.inference.whole_blocks:
        warn(
            f"Shuffling within blocks cannot test {name!r} in this model, so each row's sign was "
            "flipped. If people in a block are related, pass --whole-blocks."
        )


def _forming_map(
    analysis: SecondLevelAnalysis, found: GroupTest, permuted: PermutationTest | None
) -> tuple[Floats, float, str]:
    """The map in which clusters form, its threshold, and its name."""
    is_t = found.effect is not None
    if permuted:
        name = "t" if is_t else "square root of F"
        weighted = ", with the null model's weights" if analysis.estimator == "mixed" else ""
        return permuted.statistic, permuted.threshold, name + weighted
    tails = 2 if is_t and found.alternative == "two-sided" else 1
    threshold = max(float(-ndtri(analysis.inference.cluster_p / tails)), 0.0)
    return (found.z if is_t else np.maximum(found.z, 0)), threshold, "z"


def in_tested_direction(values: Floats, found: GroupTest) -> Floats:
    """Set to 0 the values of the sign that a one-sided test does not look for."""
    return np.where(direction_of(found.alternative) * values < 0, 0.0, values)


def _peak_columns(locations: Locations, peaks: Ints) -> Ints:
    flat = np.ravel_multi_index(tuple(peaks.T), locations.grid.shape, order="F")
    return np.searchsorted(locations.indices, flat)


def _cluster_table(
    analysis: SecondLevelAnalysis,
    data: Data,
    found: GroupTest,
    q: Floats,
    permuted: PermutationTest | None,
) -> ClusterTable:
    locations, grid, chosen = data.locations, data.locations.grid, analysis.inference
    values, threshold, formed_on = _forming_map(analysis, found, permuted)
    volume = grid.volume(locations.frame(in_tested_direction(values, found), dtype=float))
    clusters = find_clusters(volume, threshold, connectivity=chosen.connectivity)
    at = _peak_columns(locations, clusters.peaks)
    places = clusters.peaks @ grid.affine[:3, :3].T + grid.affine[:3, 3]
    columns = {
        "cluster": np.arange(1, len(at) + 1),
        "voxels": clusters.sizes,
        "volume_mm3": (clusters.sizes * abs(np.linalg.det(grid.affine[:3, :3]))).round(2),
        "mass": clusters.masses,
        **dict(zip("xyz", places.T.round(2), strict=True)),
        "peak_F" if found.effect is None else "peak_t": found.statistic[at],
        "peak_n": data.count[at],
        "p": found.p[at],
        "q": q[at],
        **{f"p_fwe_{name}": p[at] for name, p in (permuted.p if permuted else {}).items()},
    }
    cells = [column.tolist() for column in columns.values()]
    cells.append(names_at(chosen.atlas, places))
    labels = clusters.labels.ravel(order="F")[locations.indices]
    rows = list(zip(*cells, strict=True))
    return ClusterTable([*columns, "label"], rows, labels, formed_on, threshold)


def correct(
    analysis: SecondLevelAnalysis, data: Data, test: PlannedTest, found: GroupTest, context: Context
) -> Corrected:
    untested = int(np.isnan(found.statistic).sum())
    if untested == len(found.statistic):
        raise DataError(
            f"{test.name!r} cannot be tested anywhere: the maps like "
            f"{analysis.maps[0].effect.path} do not vary, or too few cover each location. Check "
            "that they are not copies of one map."
        )
    if untested:
        warn(
            f"{untested} locations have no test of {test.name!r} (NaN): their values do not vary, "
            "or the rows that have them are too few for the design."
        )
    if analysis.within_participant:
        return Corrected(test, found)
    permuted = _permute(analysis, data, test, found, context)
    q = fdr(permuted.pooled if permuted and permuted.pooled is not None else found.p)
    if permuted:
        _warn_of_limits(analysis, test.name, found, permuted)
    if data.locations.grid.layout:
        return Corrected(test, found, q, permuted)
    return Corrected(test, found, q, permuted, _cluster_table(analysis, data, found, q, permuted))
