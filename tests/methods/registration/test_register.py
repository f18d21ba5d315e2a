from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import ndimage, stats
from scipy.spatial.transform import Rotation

from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration import Settings, _selection, build_template, register
from bidsapp.methods.registration._credible import densest
from tests.methods.registration.scenes import QUICK, TRUTH, blobs, scene

FAST = Settings(**QUICK, draws=400)
both_models = pytest.mark.parametrize(
    "settings", [FAST, Settings(max_shift=20, draws=400)], ids=["paper", "anatomical"]
)


@pytest.mark.slow
def test_the_papers_simulation_with_its_choice_of_lambdas():
    place = scene(noise=1e-5)
    result = register(*place.arguments, Settings(posterior="calibrated"))
    assert result.converged
    assert place.error(result.transform) < 0.3
    np.testing.assert_allclose(result.mean[:6], [*TRUTH[2], 2], atol=0.05)
    np.testing.assert_allclose(result.reverse @ result.transform, np.eye(3), atol=0.1)
    assert result.similarity[0] < 0.3 < 0.99 < result.similarity[1]
    assert len(result.trials) == 20
    usable = [trial for trial in result.trials if trial.rhat < 1.01]
    assert result.fit.lambdas[:2] == max(usable, key=lambda t: t.elpd[0]).lambdas[:2]
    assert result.fit.lambdas[2:] == max(usable, key=lambda t: t.elpd[1]).lambdas[2:]
    assert 950 <= len(result.credible) <= 965


@pytest.mark.slow
@both_models
def test_an_oblique_flipped_anisotropic_volume_with_gaps(settings):
    linear = Rotation.from_rotvec([0.3, -0.2, 0.4]).as_matrix() @ np.diag([-3.0, 3.5, 4.5])
    place = scene(3, linear=linear)
    place.floating[place.points[..., 0] > 16] = np.nan
    place.reference[np.random.default_rng(0).random(place.region.shape) < 0.02] = np.nan
    result = register(*place.arguments, settings)
    # The paper's loss needs data on every side of a voxel; the anatomical one, only in it.
    assert result.voxels[0] < (0.9 if result.prior.source != "anatomy" else 1) * place.region.sum()
    assert place.error(result.transform) < 1


@pytest.mark.slow
@both_models
def test_the_order_of_voxels_and_the_units_of_the_maps_do_not_matter(settings):
    place = scene()
    first = register(*place.arguments, settings)
    turn = np.array([[0, -1, len(place.region) - 1], [1, 0, 0], [0, 0, 1]])
    maps = (x[::-1].T for x in (1e-4 * place.reference, 300 * place.floating, place.region))
    second = register(*maps, place.affine @ turn, settings)
    spread = first.gibbs_draws.std(axis=(0, 1))
    assert (np.abs(first.mean - second.mean)[:5] < 0.2 * spread[:5]).all()
    assert second.mean[5] == pytest.approx(first.mean[5] * 1e-4 / 300, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [0, 2])
@both_models
def test_an_exact_copy_has_a_posterior(steps, settings):
    place = scene()
    floating = np.roll(place.reference, steps, axis=0)
    result = register(
        place.reference, floating, place.region, place.affine, replace(settings, draws=1000)
    )
    assert result.converged
    np.testing.assert_allclose(result.mean[:5], [3 * steps, 0, 1, 1, 0], atol=0.01)


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_on_any_number_of_threads():
    settings = replace(FAST, lambda_transform=(1, 40), draws=100)
    one, two = (register(*scene().arguments, settings, threads=n) for n in (1, 2))
    assert one.draws.tobytes() == two.draws.tobytes()
    assert one.trials == two.trials
    assert (register(*scene().arguments, replace(settings, seed=1)).draws != one.draws).any()


@pytest.mark.slow
def test_failures_are_flagged(monkeypatch):
    place = scene()
    opposite = register(place.reference, -3 - place.reference, place.region, place.affine, FAST)
    assert not opposite.converged
    monkeypatch.setattr(_selection, "RHAT_LIMIT", 0.9)
    result = register(*place.arguments, replace(FAST, lambda_transform=(1, 40)))
    assert not result.converged
    assert "R-hat" in result.problems[0]
    assert result.fit.lambdas.transform == 40


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [0, 1.2], ids=["white", "smooth"])
def test_calibrated_intervals_cover(smoothing):
    rng, hits, published = np.random.default_rng(1), [], []
    for _ in range(25):
        truth = rng.uniform([-6, -6, 0.85, 0.85, -0.2], [6, 6, 1.15, 1.15, 0.2])
        place = scene(truth=truth, noise=0)
        noise = ndimage.gaussian_filter(rng.standard_normal(place.region.shape), smoothing)
        place.floating += 0.15 * noise / noise.std()
        result = register(*place.arguments, replace(FAST, draws=150, max_shift=12))
        for found, draws in ((hits, result.draws), (published, result.gibbs_draws)):
            low, high = np.quantile(draws[..., :5], [0.025, 0.975], axis=(0, 1))
            found.append((low < truth) & (truth < high))
    assert np.mean(hits) >= 0.9
    assert not smoothing or np.mean(published) < 0.8


@pytest.mark.slow
def test_the_published_posterior_is_left_as_it_is():
    result = register(*scene().arguments, replace(FAST, posterior="published"))
    np.testing.assert_array_equal(result.draws, result.gibbs_draws)


def test_leave_one_out_matches_a_closed_form_and_full_smoothing():
    rng = np.random.default_rng(0)
    data = np.r_[rng.standard_normal(39), 5.0]
    draws = rng.normal(data.mean(), 40**-0.5, 4000)
    likelihood = stats.norm.logpdf(data[:, None], draws)
    found, unreliable = _selection.pointwise_elpd(likelihood)
    exact = stats.norm.logpdf(data, (data.sum() - data) / 39, np.sqrt(1 + 1 / 39))
    np.testing.assert_allclose(found, exact, atol=0.04)
    full = np.logaddexp.reduce(array_stats.psislw(likelihood)[0] + likelihood, axis=1)
    np.testing.assert_allclose(found, full, atol=1e-3)
    assert not unreliable


def test_the_credible_region_leaves_out_the_sparse_draws():
    draws = np.random.default_rng(0).standard_normal((1000, 5))
    draws[:20] += 12
    members = densest(draws * [100, 1, 1, 0.01, 1])
    assert 950 <= len(members) <= 960
    assert members.min() >= 20


@both_models
def test_the_template_is_sharper_than_the_mean_and_stays_in_place(settings):
    place = scene()
    shifts = np.array([[5, 0], [-5, 0], [0, 5], [0, -5], [3, 3], [-3, -3]])
    maps = [(i + 1) * blobs(place.points - shift) for i, shift in enumerate(shifts)]
    first, last = (
        build_template(maps, place.region, place.affine, settings, rounds=n)[place.region]
        for n in (0, 3)
    )
    before, after = (np.corrcoef(x, place.reference[place.region])[0, 1] for x in (first, last))
    assert 1 - after < 0.2 * (1 - before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"floating": np.zeros((3, 3))}, "one grid"),
        ({"floating": np.ones((33, 33))}, "constant"),
        ({"reference": np.full((33, 33), np.nan)}, "data in 0 of"),
        ({"region": np.zeros((33, 33))}, "empty"),
        ({"region": np.arange(33 * 33).reshape(33, 33) < 40}, "3 are needed"),
        ({"affine": np.eye(4)}, "3 x 3"),
        ({"affine": np.zeros((3, 3))}, "inverted"),
    ],
)
def test_bad_input_is_explained(change, message):
    with pytest.raises(MethodError, match=message):
        register(*replace(scene(), **change).arguments)


@pytest.mark.parametrize(
    "choice",
    [{"chains": 2}, {"sampler": "x"}, {"lambda_transform": ()}, {"max_shift": np.nan}],
)
def test_bad_settings_are_named(choice):
    with pytest.raises(MethodError, match=next(iter(choice))):
        Settings(**choice)
