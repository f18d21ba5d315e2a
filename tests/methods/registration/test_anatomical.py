"""The default model: its density, its noise model, and what it does with weak and clear maps."""

from dataclasses import replace

import nibabel as nb
import numpy as np
import pytest
import stanli
from nibabel.affines import apply_affine
from scipy import ndimage, spatial, stats

from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration import Settings, _stan, register, stan_program
from bidsapp.methods.registration._anatomical import DEGREES, posterior_at, prior_scales
from bidsapp.methods.registration._geometry import constrain, from_matrix
from bidsapp.methods.registration._noise import fit_whitening, independent_share
from bidsapp.methods.registration._pair import make_frame, make_pair
from bidsapp.methods.registration._surface import spline_surface
from tests.methods.registration.scenes import TRUTH, as_matrix, scene

FAST = Settings(max_shift=12, chains=3, draws=400)


def posterior(count):
    place = scene(count, noise=0.1)
    frame = make_frame(place.region, place.affine, 20)
    pair = make_pair(place.reference, place.floating, frame, spline_surface)
    return posterior_at(pair, as_matrix(TRUTH[count], np.zeros(count)), Settings())


def smooth_noise(shape, rng, width=1.2):
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return noise / noise.std()


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3])
def test_density_and_gradient_are_those_of_the_stan_program(count):
    target, rng = posterior(count), np.random.default_rng(0)
    program = stanli.Model(stan_code=stan_program("anatomical"), data=_stan.anatomical_data(target))
    for spread in (0.01, 0.1, 5):  # the last leaves the surface, or correlates negatively
        q = target.mode + spread * prior_scales(count) * rng.standard_normal(len(target.mode))
        (ours, slope), (theirs, their_slope) = target.density(q), program.log_prob_grad(q)
        assert ours == pytest.approx(theirs, rel=1e-9)
        np.testing.assert_allclose(slope, their_slope, rtol=1e-7, atol=1e-6)


def test_density_is_a_whitened_regression_under_t_priors():
    target = posterior(2)
    dense = target.whitening.apply(np.eye(len(target.points)))

    def expected(q):
        back = np.linalg.inv(as_matrix(constrain(q, 2), np.zeros(2)))
        predicted = target.reference.read(apply_affine(back, target.points))[0]
        design = dense @ np.column_stack([np.ones(len(predicted)), predicted])
        squares = np.linalg.lstsq(design, dense @ target.values)[1][0]
        priors = (
            stats.multivariate_t(shape=np.diag(prior_scales(2)[part] ** 2), df=DEGREES).logpdf(
                q[part]
            )
            for part in (slice(2), slice(2, 5))
        )
        taper = stats.norm.logpdf(q, scale=target.limits).sum()
        return -target.effective_voxels / 2 * np.log(squares) + sum(priors) + taper

    first, second = target.mode, target.mode + np.array([1, -1, 0.05, 0, 0.1])
    found = target.density(first)[0] - target.density(second)[0]
    assert found == pytest.approx(expected(first) - expected(second), abs=1e-4)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e5, -1e5])
def test_wild_parameters_have_next_to_no_density(value):
    assert posterior(2).density(np.full(5, value))[0] < -1e6


def test_whitening_removes_a_known_covariance():
    voxels, rng = np.argwhere(np.ones((20, 20))), np.random.default_rng(0)
    squares = spatial.distance.cdist(voxels, voxels, "sqeuclidean")
    covariance = np.exp(-squares / 8) + 0.2 * np.eye(400)
    noise = np.linalg.cholesky(covariance) @ rng.standard_normal(400)
    dense = fit_whitening(voxels, np.diag([3.0, 3, 1]), noise).apply(np.eye(400))
    white = dense @ covariance @ dense.T
    correlation = white / np.sqrt(np.outer(np.diag(white), np.diag(white)))
    assert abs(correlation[squares == 1].mean()) < 0.1 < 0.7 < covariance[0, 1] / covariance[0, 0]


def test_the_independent_share_is_that_of_the_closed_form():
    voxels, rng = np.argwhere(np.ones((90, 90))), np.random.default_rng(0)
    slopes, noise = (smooth_noise((90, 90), rng, 1.0).ravel() for _ in range(2))
    # Two Gaussian autocorrelations of a kernel of deviation s have a product that sums to 2 pi s^2.
    assert 1 / independent_share(voxels, slopes[:, None], noise) == pytest.approx(
        2 * np.pi, rel=0.2
    )
    assert independent_share(voxels, slopes[:, None], rng.standard_normal(8100)) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize(("count", "noise"), [(2, 1e-5), (2, 0.15), (3, 0.15)])
def test_a_large_clear_transform_is_recovered(count, noise):
    place = scene(count, noise=noise)
    result = register(*place.arguments)
    assert result.converged
    assert place.error(result.transform) < (0.3 if noise < 0.1 else 1.5)
    size = len(TRUTH[count])
    assert result.mean[size] == pytest.approx(2, rel=0.01 if noise < 0.1 else 0.3)
    assert result.mean[-2] == pytest.approx(0.5, rel=0.1)
    np.testing.assert_allclose(result.reverse @ result.transform, np.eye(count + 1), atol=1e-9)
    back = np.linalg.inv(as_matrix(result.mean[:size], np.zeros(count)))
    reverse = constrain(from_matrix(back, reverse=True), count)
    np.testing.assert_allclose(result.mean[size + 1 : -2], reverse, atol=0.02)
    np.testing.assert_array_equal(result.prior.transform, np.eye(count + 1))


@pytest.mark.slow
def test_where_there_is_no_signal_nothing_moves():
    place, rng, moved = scene(), np.random.default_rng(0), []
    for _ in range(10):
        place.floating = smooth_noise(place.region.shape, rng)
        result = register(*place.arguments, replace(FAST, max_shift=30))
        moved.append(np.abs(result.transform - np.eye(3)).max() > 1e-9)
        assert moved[-1] == result.converged
        assert (np.prod(result.interval()[:, :2], axis=0) < 0).all() or result.converged
    assert sum(moved) <= 1


@pytest.mark.slow
def test_under_real_residuals_the_error_falls_and_the_intervals_cover(data):
    paths = sorted((data / "wager2008-maps").glob("sub-*/func/*_statmap.nii.gz"))
    maps = np.nan_to_num([nb.load(path).get_fdata() for path in paths])
    mean, affine = maps.mean(axis=0), np.diag([3.4375, 3.4375, 1])
    region = np.zeros(mean.shape[:2], dtype=bool)
    region[14:29, 34:47] = True
    rng, before, after, hits = np.random.default_rng(0), [], [], []
    for own in maps:
        shift = rng.normal(0, 4, 2)
        floating = ndimage.shift(mean[..., 23], shift / 3.4375) + (own - mean)[..., 17]
        result = register(mean[..., 23], floating, region, affine, FAST)
        points = apply_affine(affine, np.argwhere(region))
        errors = apply_affine(result.transform, points) - points - shift
        before.append(np.linalg.norm(shift))
        after.append(np.linalg.norm(errors, axis=1).mean())
        low, high = result.interval()[:, :2]
        hits.append((low < shift) & (shift < high))
    assert np.mean(after) < 0.8 * np.mean(before)
    assert np.mean(hits) >= 0.9


@pytest.mark.slow
def test_a_seed_gives_the_same_draws():
    one, two, other = (register(*scene().arguments, Settings(draws=200, seed=x)) for x in (0, 0, 1))
    assert one.draws.tobytes() == two.draws.tobytes() != other.draws.tobytes()


def test_a_map_too_thin_for_the_wide_search_is_still_fitted_near_anatomy():
    reference = 5 * smooth_noise((30, 30), np.random.default_rng(0), 2.0)
    floating = np.full((30, 30), np.nan)
    floating[8:22, 8:14] = np.roll(reference, 1, axis=0)[8:22, 8:14]
    region, affine = np.pad(np.ones((14, 14), dtype=bool), 8), np.diag([3.0, 3.0, 1.0])
    tight = replace(FAST, max_shift=6, max_scale=1.05)
    with pytest.raises(MethodError, match="Under no transform"):
        register(reference, floating, region, affine, replace(tight, posterior="published"))
    fit = register(reference, floating, region, affine, tight)
    assert fit.transform[0, 2] == pytest.approx(3, abs=0.5)
