import itertools

import numpy as np
import pytest
from scipy import ndimage, stats

from bidsapp.methods.clusters import find_clusters, tfce
from bidsapp.methods.errors import MethodError
from bidsapp.methods.group import fit_group
from bidsapp.methods.mirroring import mirror_maps
from bidsapp.methods.permutation import permutation_test

SHAPE = (6, 5, 4)
VOXELS = np.argwhere(np.ones(SHAPE))


def versions(count, seed=0):
    """Smooth effects, and their mirrored ones, with a bias of opposite signs."""
    noise = np.random.default_rng(seed).normal(size=(2, count, *SHAPE))
    own, change = ndimage.gaussian_filter(noise, 1, axes=(2, 3, 4)).reshape(2, count, -1) / 0.2
    bias = 0.5 * change + np.linspace(-2.5, 2.5, len(VOXELS))
    return own + bias, own - bias


def every_draw(effects, mirrored):
    for kept in itertools.product([True, False], repeat=len(effects)):
        yield np.where(np.array(kept)[:, None], effects, -mirrored)


def test_a_mirror_image_is_reflected_about_a_line_fitted_around_each_voxel():
    mask, spacing = np.ones(SHAPE, dtype=bool), np.array([9.0, 4.0, 6.0])
    mask[0], mask[2, 2] = False, False
    maps, reference = np.random.default_rng(0).normal(size=(2, 3, mask.sum())) + 4
    maps[0, 3], reference[1, 5], maps[2] = np.nan, np.nan, np.nan
    affine, points = np.diag([*spacing, 1]), np.argwhere(mask) * spacing
    mirrored = mirror_maps(maps, reference, mask, affine)
    np.testing.assert_array_equal(np.isnan(mirrored), np.isnan(maps))
    for row, voxel in itertools.product((0, 1), (0, 40, 90)):
        known = np.isfinite(maps[row] + reference[row])
        roots = stats.norm.pdf(np.linalg.norm(points - points[voxel], axis=1), 0, 15) ** 0.5
        line = np.polyfit(reference[row, known], maps[row, known], 1, w=roots[known])
        expected = 2 * np.polyval(line, reference[row, voxel]) - maps[row, voxel]
        assert mirrored[row, voxel] == pytest.approx(expected, abs=1e-5)
    with pytest.raises(MethodError, match="need the same shape"):
        mirror_maps(maps, reference[:2], mask, affine)


@pytest.mark.slow
def test_every_correction_equals_an_enumeration_with_the_mirrored_maps():
    effects, mirrored = versions(6)
    found = permutation_test(
        effects, np.ones((6, 1)), [1], voxels=VOXELS, cluster_p=0.05, mirrored=mirrored
    )
    draws = []
    for draw in every_draw(effects, mirrored):
        t = stats.ttest_1samp(draw, 0).statistic.reshape(SHAPE)
        clusters = find_clusters(t, stats.t.isf(0.025, 5))
        size, mass = (np.append(0, x)[clusters.labels] for x in (clusters.sizes, clusters.masses))
        draws.append(np.abs([t, size, mass, tfce(t)]).reshape(4, -1))
    draws = np.array(draws)
    assert found.mirrored
    for i, name in enumerate(["voxel", "size", "mass", "tfce"]):
        null = draws[:, i].max(axis=1)
        np.testing.assert_array_equal(found.p[name], (null[:, None] >= draws[0, i]).mean(axis=0))
    pooled = (draws[:, 0].reshape(-1, 1) >= draws[0, 0]).mean(axis=0)
    np.testing.assert_allclose(found.pooled, pooled, atol=0.002)


@pytest.mark.slow
def test_with_a_covariate_the_residuals_of_both_versions_are_drawn():
    effects, mirrored = versions(6)
    design = np.column_stack([np.ones(6), [1.0, 4, 2, 0, -3, 5]])
    found = permutation_test(effects, design, [1, 0], mirrored=mirrored)
    untested = np.eye(6) - design[:, 1:] @ np.linalg.pinv(design[:, 1:])
    draws = every_draw(untested @ effects, untested @ mirrored)
    null = [np.abs(fit_group(y, design, [[1, 0]]).tests[0].statistic).max() for y in draws]
    np.testing.assert_allclose(np.sort(found.null["voxel"]), np.sort(null), rtol=1e-5)


@pytest.mark.slow
def test_variance_groups_take_each_draws_own_squares():
    effects, mirrored = (each[:, :1] for each in versions(8))
    groups = np.arange(8) // 4
    design = np.eye(2)[groups]
    model = {"estimator": "unequal", "groups": groups}
    found = permutation_test(effects, design, np.eye(2), mirrored=mirrored, **model)
    p = [
        fit_group(y, design, [np.eye(2)], **model).tests[0].p for y in every_draw(effects, mirrored)
    ]
    np.testing.assert_allclose(
        np.sort(stats.f.sf(found.null["voxel"] ** 2, 2, 6)), np.sort(np.ravel(p)), atol=0.002
    )


@pytest.mark.parametrize("estimator", ["ols", "mixed"])
def test_the_bias_is_no_longer_found_and_an_unchanged_mirror_changes_nothing(estimator):
    effects, mirrored = versions(14)
    effects[0, :9], mirrored[1, :20] = np.nan, np.nan
    variances = np.random.default_rng(1).uniform(0.2, 1, effects.shape)
    model = {"estimator": estimator, "variances": variances if estimator == "mixed" else None}
    plain, same, found = (
        permutation_test(effects, np.ones((14, 1)), [1], permutations=199, mirrored=x, **model)
        for x in (None, effects, mirrored)
    )
    np.testing.assert_allclose(same.null["voxel"], plain.null["voxel"], rtol=1e-5)
    np.testing.assert_allclose(found.statistic, plain.statistic, rtol=1e-5)
    assert plain.p["voxel"].min() < 0.05 < found.p["voxel"].min()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ols", "unequal"])
def test_a_difference_between_groups_ignores_the_mirrored_maps(estimator):
    (effects, mirrored), groups = versions(8), np.arange(8) // 4
    model = {"estimator": estimator, "groups": groups if estimator == "unequal" else None}
    plain, found = (
        permutation_test(effects, np.eye(2)[groups], [1, -1], mirrored=x, **model)
        for x in (None, mirrored)
    )
    assert not found.mirrored
    np.testing.assert_array_equal(found.null["voxel"], plain.null["voxel"])


def test_mirrored_effects_of_another_shape_are_refused():
    effects, mirrored = versions(4)
    with pytest.raises(MethodError, match="mirrored effects are"):
        permutation_test(effects, np.ones((4, 1)), [1], mirrored=mirrored[:3])
