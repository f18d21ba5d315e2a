"""The warp, against planted fields, SciPy's interpolation and finite differences."""

import nibabel as nb
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from bidsapp.methods.errors import MethodError
from bidsapp.methods.warp import (
    MeanTemplate,
    WarpPrior,
    cross_validated_benefit,
    fit_warp,
    held_out_benefit,
    make_warp_resampler,
)
from bidsapp.methods.warp._kernels import mismatch

SHAPE = (20, 18, 14)
MASK = np.ones(SHAPE, dtype=bool)
GRID = np.moveaxis(np.indices(SHAPE), 0, -1)
AFFINE = np.diag([3.0, 3.0, 3.0, 1.0])
OBLIQUE = nb.affines.from_matvec(nb.eulerangles.euler2mat(0.3, -0.2, 0.4) * [-3, 2.5, 3.5])
PRIOR = WarpPrior(2.0, 10.0)


def smooth(rng, count, sd):
    fields = rng.standard_normal((count, *SHAPE))
    fields = ndimage.gaussian_filter(fields, sd, axes=(1, 2, 3), mode="wrap")
    return fields / fields.std()


def read(volume, voxels, order=1):
    return ndimage.map_coordinates(volume, np.moveaxis(voxels, -1, 0), order=order, mode="nearest")


def scene(seed=0, count=8, noise=0.5, size=0.7):
    """Give a participant's maps, the template's, and the planted field in voxels."""
    rng = np.random.default_rng(seed)
    template, field = smooth(rng, count, 1.5), np.moveaxis(size * smooth(rng, 3, 2.4), 0, -1)
    maps = np.array([read(x, GRID + field, 3) for x in template]) + noise * smooth(rng, count, 0.6)
    return maps[:, MASK], template[:, MASK], field


def rms(field):
    return np.sqrt(np.mean(np.square(field)))


@pytest.mark.slow
@pytest.mark.parametrize("affine", [AFFINE, OBLIQUE])
def test_a_planted_field_is_recovered_and_inverted(affine):
    maps, template, field = scene()
    warp = fit_warp(7 * maps + 100, template, MASK, affine, prior=PRIOR)
    to_voxels = np.linalg.inv(affine[:3, :3]).T
    forth, back = warp.to_template @ to_voxels, warp.to_participant @ to_voxels
    assert rms(forth - field) < 0.45 * rms(field)
    returned = back + np.stack([read(forth[..., k], GRID + back) for k in range(3)], axis=-1)
    assert np.abs(returned[3:-3, 3:-3, 3:-3]).max() < 0.1
    slopes = np.stack([np.stack(np.gradient(back[..., k]), -1) for k in range(3)], -2)
    np.testing.assert_allclose(warp.jacobian, np.linalg.det(np.eye(3) + slopes), atol=1e-4)


@pytest.mark.slow
def test_intervals_cover_planted_fields_under_the_chosen_prior():
    covered = []
    for seed in range(6):
        maps, template, field = scene(seed, noise=1.5)
        warp = fit_warp(maps, template, MASK, AFFINE)
        covered.append(np.abs(warp.to_template - 3 * field)[MASK] < 1.96 * warp.sd)
        # With an exact template, the widening that real data need makes the SD too large.
        assert rms(warp.sd) < 2 * rms(warp.to_template - 3 * field)
    assert np.mean(covered) > 0.95


@pytest.mark.slow
def test_cross_validation_follows_the_size_of_the_field():
    small, large = (fit_warp(*scene(size=x)[:2], MASK, AFFINE).prior.sd for x in (0.1, 1.2))
    assert small <= 1 and large >= 2


def test_unrelated_or_opposite_maps_move_nothing():
    template = scene()[1]
    for maps in (scene(1)[0], -template, np.ones_like(template), np.full_like(template, np.nan)):
        warp = fit_warp(maps, template, MASK, AFFINE)
        assert not warp.to_template.any() and not warp.effective_voxels
        assert (warp.jacobian == 1).all() and (warp.sd == warp.prior.sd).all()


@pytest.mark.slow
def test_a_part_with_no_signal_stays_and_is_uncertain():
    maps, template, _ = scene(noise=0.0)
    rng, signal = np.random.default_rng(1), GRID[MASK][:, 0] < 7
    maps = maps * signal + 0.5 * smooth(rng, 8, 0.6)[:, MASK]
    warp = fit_warp(maps, template * signal, MASK, AFFINE, prior=PRIOR)
    far = GRID[MASK][:, 0] > 15
    assert rms(warp.to_template[MASK][far]) < 0.1 * rms(warp.to_template[MASK][signal])
    assert warp.sd[far].mean() > 2 * warp.sd[signal].mean()


@pytest.mark.slow
def test_one_map_does_not_choose_to_fit_its_smooth_noise():
    blob = 10 * np.exp(-((GRID - (4, 4, 4)) ** 2).sum(axis=-1) / 8)[MASK]
    far, moves = np.linalg.norm(GRID - (4, 4, 4), axis=-1) > 10, []
    for seed in range(4):
        own, others = smooth(np.random.default_rng(seed), 2, 1.0)[:, MASK]
        warp = fit_warp(blob + own, blob + 0.35 * others, MASK, AFFINE)
        moves.append(rms(warp.to_template[far]))
    assert np.mean(moves) < 0.6


@pytest.mark.slow
def test_a_weak_prior_does_not_fold():
    maps, template, _ = scene(noise=1.5)
    warp = fit_warp(maps, template, MASK, AFFINE, prior=WarpPrior(60, 3))
    assert warp.jacobian.min() > 0


def test_missing_maps_and_voxels_leave_the_rest_to_fit():
    maps, template, field = scene()
    maps[0], maps[1:4, ::5], template[5, :300] = np.nan, np.nan, np.nan
    warp = fit_warp(maps, template, MASK, AFFINE, prior=PRIOR)
    assert rms(warp.to_template - 3 * field) < 0.5 * rms(3 * field)


@pytest.mark.slow
def test_variances_discount_single_bad_voxels():
    maps, template, field = scene()
    rng = np.random.default_rng(2)
    variances = np.where(rng.random(maps.shape[1]) < 0.1, 25.0, 0.25) * np.ones_like(maps)
    maps += np.sqrt(variances - 0.25) * rng.standard_normal(maps.shape)
    plain, weighted = (
        fit_warp(maps, template, MASK, AFFINE, variances=x, prior=PRIOR) for x in (None, variances)
    )
    assert rms(weighted.to_template - 3 * field) < 0.9 * rms(plain.to_template - 3 * field)


def test_one_map_in_one_slice_moves_within_it():
    plane = smooth(np.random.default_rng(0), 1, 1.5)[0, :, :, :1]
    warp = fit_warp(np.roll(plane, 1, axis=0).ravel(), plane.ravel(), MASK[..., :1], AFFINE)
    assert np.median(warp.to_participant[..., 0]) == pytest.approx(3, abs=0.5)
    assert np.abs(warp.to_participant[..., 2]).max() < 1e-3


def test_the_likelihood_is_a_spline_with_its_derivative():
    rng = np.random.default_rng(0)
    template = rng.standard_normal((6, 7, 8, 2), dtype=np.float32)
    at, maps = rng.uniform(1.1, 3.9, (20, 3)).astype("f4"), np.ones((20, 2), "f4")
    weights, slopes = rng.random(20, dtype=np.float32), np.empty((20, 3), "f4")

    def expected(at):
        read = [
            ndimage.map_coordinates(x, at.T, order=2, prefilter=False)
            for x in np.moveaxis(template, 3, 0).astype(float)
        ]
        return weights * ((np.transpose(read) - maps) ** 2).sum(axis=1) / 2

    assert mismatch(template, at, maps, weights, slopes) == pytest.approx(expected(at).sum(), 1e-5)
    steps = [(expected(at + x) - expected(at - x)) / 2e-5 for x in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(slopes, np.transpose(steps), atol=1e-4)


def test_resampling_is_trilinear_and_keeps_a_thin_mask():
    maps, _, field = scene()
    volume, in_mm = maps[0].reshape(SHAPE), field @ OBLIQUE[:3, :3].T
    moved = make_warp_resampler(in_mm, MASK, MASK, OBLIQUE).apply(maps[0]).reshape(SHAPE)
    inner = ((GRID + field >= 0) & (GRID + field <= np.subtract(SHAPE, 1))).all(axis=-1)
    np.testing.assert_allclose(moved[inner], read(volume, GRID + field)[inner], atol=1e-5)

    sheet, lift = GRID[..., 2] == 5, np.broadcast_to([0, 0, 4.5], (*SHAPE, 3))
    resampler = make_warp_resampler(lift, sheet, sheet, AFFINE)
    np.testing.assert_allclose(resampler.apply(volume[sheet]), volume[sheet], rtol=1e-6)
    assert not make_warp_resampler(3 * lift, sheet, sheet, AFFINE).covered.any()
    assert (make_warp_resampler(0 * lift, sheet, MASK, AFFINE).covered == sheet[MASK]).all()


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1), st.integers(2, 6))
def test_a_template_without_a_member_is_that_of_the_others(seed, count):
    rng = np.random.default_rng(seed)
    group = rng.standard_normal((count, 2, 30)) * rng.uniform(0.1, 10, (count, 1, 1))
    group[rng.random(group.shape) < 0.3] = np.nan
    weights = np.isfinite(group[1:]) / np.nanvar(group[1:], axis=2).mean(axis=1)[:, None, None]
    others = np.ma.average(np.nan_to_num(group[1:]), axis=0, weights=weights).filled(np.nan)
    np.testing.assert_allclose(MeanTemplate.of(group).without(group[0]), others, atol=1e-8)


@pytest.mark.slow
def test_the_benefit_is_real_only_for_a_real_displacement():
    maps, template, field = scene()
    true = held_out_benefit(maps, template, 3 * field, -3 * field, MASK, AFFINE)
    wrong = held_out_benefit(maps, template, -3 * field, 3 * field, MASK, AFFINE)
    assert true.helped and not wrong.helped
    assert true.unaligned == pytest.approx(np.diag(np.corrcoef(maps, template), 8).mean(), 1e-5)
    assert true.smoothed_variance_kept[9.0] < true.variance_kept < 1
    assert cross_validated_benefit(maps, template, MASK, AFFINE, PRIOR).helped
    assert not cross_validated_benefit(scene(1)[0], template, MASK, AFFINE, PRIOR).helped


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"maps": np.ones((2, 5))}, r"volume\[mask\]"),
        ({"maps": np.ones((3, MASK.size))}, "same number of maps"),
        ({"mask": ~MASK}, "a voxel that is not 0"),
        ({"affine": np.zeros((4, 4))}, "invertible"),
    ],
)
def test_bad_arguments_are_refused(change, words):
    maps = np.ones((2, MASK.size))
    with pytest.raises(MethodError, match=words):
        fit_warp(**{"maps": maps, "template": maps, "mask": MASK, "affine": AFFINE, **change})
