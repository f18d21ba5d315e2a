import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from bidsapp.methods.errors import MethodError
from bidsapp.methods.nulledge import (
    Comparison,
    EdgeModel,
    _corrected,
    _space,
    compare_effects,
    null_space,
)
from bidsapp.methods.nulledge._blocks import as_blocks
from bidsapp.methods.nulledge._noise import fit_traits
from bidsapp.methods.nulledge._signflip import random_signs
from tests.studies import read_table

METHODS = ["matched", "joint", "signflip"]


def clustered(rng, count, edges):
    """Rows whose edges share a few strong components, the same ones for any `rng`."""
    networks = np.random.default_rng(edges).standard_normal((12, edges)) / np.arange(2, 14)[:, None]
    return rng.standard_normal((count, 12)) @ networks + 0.5 * rng.standard_normal((count, edges))


def sample(seed=0, people=30, edges=120, rho=0.5):
    rng = np.random.default_rng(seed)
    x1, other = rng.standard_normal((2, people))
    x2 = rho * x1 + np.sqrt(1 - rho**2) * other
    values = clustered(rng, people, edges) + rng.random(edges) + rng.random((people, 1))
    return values, 100 + 15 * x1, 3 * x2, rng.standard_normal((people, 2))


def pearson(a, b):
    return np.corrcoef(a, b)[0, 1]


def ten_steps(y, x1, x2, z, signs, similarity=pearson):
    """The published algorithm, a line for each step. X is in the null space already at step 8."""
    u, s, vt = np.linalg.svd(y, full_matrices=False)
    zeta = linalg.null_space(np.column_stack([np.ones(len(y)), z]).T)
    b = np.linalg.pinv(zeta.T @ np.column_stack([x1, x2])) @ zeta.T @ u @ np.diag(s) @ vt
    r = similarity(b[0], b[1])
    separate = [np.linalg.pinv(zeta.T @ x[:, None]) @ zeta.T @ u for x in (x1, x2)]
    null = []
    for pair in signs:
        flipped = [each * sign for each, sign in zip(separate, pair, strict=True)]
        traits = np.hstack([zeta.T @ u @ each.T / (each * each).sum() for each in flipped])
        drawn = np.linalg.pinv(traits) @ zeta.T @ u @ np.diag(s) @ vt
        null.append(similarity(drawn[0], drawn[1]))
    return r, np.array(null), b


def signs_of(seed, batches, components):
    starts = np.cumsum([0, *batches])
    rngs = (np.random.default_rng([seed, start]) for start in starts)
    return np.concatenate(
        [random_signs(rng, count, components) for rng, count in zip(rngs, batches, strict=False)]
    )


@pytest.mark.parametrize(("people", "edges"), [(30, 120), (40, 15), (12, 2500)])
def test_signflip_is_the_ten_steps_draw_for_draw(people, edges):
    y, x1, x2, z = sample(people=people, edges=edges)
    found = compare_effects(y, x1, x2, z, method="signflip", draws=260, seed=7)
    r, null, effects = ten_steps(y, x1, x2, z, signs_of(7, [250, 10], min(people, edges)))
    assert found.r == pytest.approx(r, abs=1e-12)
    np.testing.assert_allclose(found.effects, effects, atol=1e-12)
    np.testing.assert_allclose(found.null, null, atol=1e-9)
    assert found.p == (1 + (np.abs(null) >= abs(r) - 1e-9).sum()) / 261


@pytest.mark.slow
def test_signflip_is_the_ten_steps_on_real_connectomes(data):
    r = np.load(data / "abide-connectomes" / "edges.npz")["r"][:160].astype(float)
    y = np.arctanh(r[:, (np.abs(r) < 1).all(axis=0)])
    _, x1, x2, z = sample(people=160)
    found = compare_effects(y, x1, x2, z, method="signflip", draws=50, seed=1)
    expected = ten_steps(y, x1, x2, z, signs_of(1, [50], 160))[1]
    np.testing.assert_allclose(found.null, expected, atol=1e-9)


WEIGHTS = np.arange(120) % 4


def weighted(a, b):
    return pearson(np.repeat(a, WEIGHTS), np.repeat(b, WEIGHTS))


@pytest.mark.parametrize(
    ("options", "reference"),
    [
        ({"weights": WEIGHTS}, weighted),
        ({"similarity": "spearman"}, lambda a, b: stats.spearmanr(a, b)[0]),
        ({"similarity": np.dot}, np.dot),
    ],
)
def test_other_similarities_follow_the_ten_steps(options, reference):
    y, x1, x2, z = sample()
    found = compare_effects(y, x1, x2, z, method="signflip", draws=40, seed=2, **options)
    r, null, _ = ten_steps(y, x1, x2, z, signs_of(2, [40], 30), reference)
    np.testing.assert_allclose([found.r, *found.null], [r, *null], atol=1e-9)


def test_spearman_averages_tied_ranks():
    y, x1, _, _ = sample()
    model, other = EdgeModel(y, similarity="spearman"), np.arange(120) % 5
    found = model.compare_map(x1, other, method="matched", draws=0, seed=0)
    assert found.r == pytest.approx(stats.spearmanr(found.effects[0], other)[0])
    assert np.isnan(found.p)


@pytest.mark.parametrize("method", ["matched", "joint"])
@pytest.mark.parametrize("test", ["compare", "compare_map"])
def test_draws_agree_between_gram_matrices_and_maps(test, method):
    y, x1, x2, z = sample()
    second = x2 if test == "compare" else np.sin(np.arange(120))

    def null(values, other=second, **options):
        run = getattr(EdgeModel(values, z, **options), test)
        return run(x1, other, method=method, draws=60, seed=3).null

    np.testing.assert_allclose(null(y), null(y, similarity=pearson), atol=1e-8)
    repeated = second if test == "compare" else np.repeat(second, WEIGHTS)
    expected = null(np.repeat(y, WEIGHTS, axis=1), repeated)
    np.testing.assert_allclose(null(y, weights=WEIGHTS), expected, atol=1e-9)


def test_with_no_effects_joint_is_a_permutation_test_of_its_statistic():
    y, x1, x2, _ = sample(seed=4)
    x = np.column_stack([np.ones(30), x1, x2])
    fitted = (x - x.mean(axis=0)) @ np.linalg.pinv(x) @ y
    y -= 0.15 * fitted

    def statistic(design):
        centred = y - y.mean(axis=1, keepdims=True)
        b, squares = np.linalg.lstsq(design, centred)[:2]
        c, v = b[1:] @ b[1:].T / (squares.sum() / 27), np.linalg.inv(design.T @ design)[1:, 1:]
        return (c[0, 1] - v[0, 1]) / np.sqrt(c[0, 0] * c[1, 1] + c[0, 1] ** 2), v, c

    _, v, c = statistic(x)
    assert (np.diag(c) < np.diag(v)).all()  # so tau is 0
    orders = np.random.default_rng([5, 0]).permuted(np.tile(np.arange(30), (99, 1)), axis=1)
    null = compare_effects(y, x1, x2, method="joint", draws=99, seed=5).null
    inside = np.abs(null) < 0.999
    found = (null - v[0, 1] / np.sqrt(c[0, 0] * c[1, 1])) / np.hypot(1, null)
    expected = np.array([statistic(x[order])[0] for order in orders])
    assert inside.any()
    np.testing.assert_allclose(found[inside], expected[inside], atol=1e-9)


@pytest.mark.parametrize(
    ("similarity", "pair", "with_map"),
    [
        ("pearson", [20 / 300, -0.4956875417, -0.2218860318], [88 / 300, 0.1494371968, 0.04084129]),
        ("spearman", [6 / 300, -0.5350649351, -0.1923953052], [78 / 300, 0.1491631363, 0.03752344]),
    ],
)
def test_joint_gives_the_numbers_of_release_794edae(similarity, pair, with_map):
    y, x1, x2, z = sample()
    model, how = EdgeModel(y, z, similarity=similarity), {"draws": 299, "seed": 1}
    for found, expected in (
        (model.compare(x1, x2, method="joint", **how), pair),
        (model.compare_map(x1, np.sin(np.arange(120)), method="joint", **how), with_map),
    ):
        np.testing.assert_allclose([found.p, found.null[0], found.null[-1]], expected, atol=1e-8)
    assert Comparison("matched", found.r, found.p, found.null, found.effects).corrected is None


def rejections(repeats, rho, effect, *, shared=0.0, people=30, skewed=False, test=None, **options):
    """With `real`, the first trait's effect is the component in which participants differ most."""
    real = options.pop("real", 0) * np.random.default_rng(120).standard_normal(120)
    rng, count = np.random.default_rng(11), 0
    method = options.pop("method", "matched")
    for seed in range(repeats):
        x = rng.lognormal(size=(people, 2)) if skewed else rng.standard_normal((people, 2))
        x = stats.zscore(x) @ np.linalg.cholesky([[1, rho], [rho, 1]]).T
        z = rng.standard_normal(people) + x[:, 0]
        maps = np.linalg.cholesky([[1, shared], [shared, 1]]) @ clustered(rng, 2, 120)
        planted = np.outer(x[:, 0], maps[0]) if test else x @ maps
        y = clustered(rng, people, 120) + effect * planted + np.outer(z, np.arange(120) % 3)
        model = EdgeModel(y + np.outer(x[:, 0], real), z, **options)
        run, other = (model.compare_map, maps[1]) if test else (model.compare, x[:, 1])
        count += run(x[:, 0], other, method=method, draws=39, seed=seed).p <= 0.05
    return count / repeats


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        {"rho": 0.85, "effect": 0.0, "skewed": True},
        {"rho": 0.5, "effect": 0.0, "people": 7, "real": 1},
        {"rho": 0.5, "effect": 0.0, "real": 0.5, "similarity": "spearman"},
        {"rho": 0.0, "effect": 0.0, "real": 0.5, "test": "map"},
        {"rho": 0.0, "effect": 0.5, "test": "map"},
    ],
    ids=lambda case: "-".join(f"{k}={v}"[:16] for k, v in case.items()),
)
def test_matched_rejects_no_more_than_its_level(case):
    assert rejections(600, **case) <= stats.binom.interval(0.999, 600, 0.05)[1] / 600


@pytest.mark.slow
def test_matched_is_calibrated_beside_a_real_effect_and_joint_is_not():
    low, high = stats.binom.interval(0.999, 600, 0.05)
    assert low / 600 <= rejections(600, 0.5, 0.0, real=0.5) <= high / 600
    assert rejections(100, 0.5, 0.0, real=0.5, method="joint") > 3 * 0.05
    assert rejections(100, 0.0, 0.0, real=0.5, method="joint", test="map") > 3 * 0.05


@pytest.mark.slow
def test_matched_finds_alike_effects_and_signflip_fails_for_correlated_traits():
    assert rejections(60, 0.5, 0.7, shared=0.95) > 0.8
    assert rejections(60, 0.0, 0.35, shared=0.95, test="map") > 0.8
    assert rejections(60, 0.85, 0.0, method="signflip") > 10 * 0.05


@pytest.mark.slow
def test_real_motion_is_not_like_noise(data):
    folder = data / "abide-connectomes"
    r = np.load(folder / "edges.npz")["r"].astype(float)
    edges = np.arctanh(r[:, (np.abs(r) < 1).all(axis=0)])
    motion = np.array(read_table(folder / "participants.tsv")["mean_fd"])
    model, others = EdgeModel(edges[::6]), EdgeModel(edges[1::6])
    rng, p = np.random.default_rng(0), []
    for seed in range(150):
        noise, how = rng.standard_normal(len(edges)), {"method": "matched", "draws": 99}
        pair = model.compare(noise[::6], motion[::6], **how, seed=seed)
        noise_map = others.forward_project(noise[1::6])
        p.append([pair.p, model.compare_map(motion[::6], noise_map, **how, seed=seed).p])
    assert ((np.array(p) <= 0.1).sum(axis=0) <= stats.binom.interval(0.999, 150, 0.1)[1]).all()


def relatives(rng, block, alike=0.0):
    """Blocks share much of the variance of the edges, and half that of two alike traits."""
    count = len(block)
    x = rng.standard_normal((count, 2)) + rng.standard_normal((count, 2))[block]
    x = x @ np.linalg.cholesky([[1, 0.5], [0.5, 1]]).T
    maps = np.linalg.cholesky([[1, 0.8], [0.8, 1]]) @ clustered(rng, 2, 120)
    noise = clustered(rng, count, 120) / 2 + rng.standard_normal((count, 120))[block]
    return noise + alike * x @ maps, *x.T, pearson(*maps)


FAMILIES, SITES = np.repeat(np.arange(20), [1, 2, 3, 6] * 5), np.arange(60) % 10


@pytest.mark.slow
@pytest.mark.parametrize(("block", "whole"), [(FAMILIES, True), (SITES, False)])
def test_blocks_keep_the_level_that_free_shuffles_lose(block, whole):
    def rate(repeats, alike=0.0, **options):
        rng, how = np.random.default_rng(0), {"method": "matched", "draws": 39, **options}
        studies = (relatives(rng, block, alike)[:3] for _ in range(repeats))
        return np.mean(
            [compare_effects(*x, seed=i, **how).p <= 0.05 for i, x in enumerate(studies)]
        )

    options = {"blocks": block, "whole_blocks": whole}
    assert rate(400, **options) <= stats.binom.interval(0.999, 400, 0.05)[1] / 400
    assert rate(100) > 2 * 0.05
    assert rate(30, 0.5, **options) > 0.7


@settings(max_examples=30)
@given(st.lists(st.sampled_from("abcd"), min_size=2, max_size=9), st.booleans(), st.integers(1, 40))
def test_rearrangements_keep_to_blocks(labels, whole, count):
    values, labels = np.arange(1.0, len(labels) + 1), np.array(labels)
    drawn = as_blocks(labels, whole, len(labels)).rearrange(values, np.random.default_rng(0), count)
    assert drawn.shape == (count, len(labels))
    for own in (labels == label for label in set(labels)):
        kept = drawn[:, own] * np.sign(drawn[:, own][:, :1]) if whole else np.sort(drawn[:, own])
        assert (kept == values[own]).all()


@pytest.mark.parametrize(
    ("trait", "options", "distinct"),
    [
        ([3, 1, 4, 0, 5, 9], {}, 720),
        ([0, 1, 0, 1, 0, 1], {}, 20),
        ([0, 0, 0, 0, 0, 0, 0, 1], {}, 8),
        ([3, 1, 4, 0, 5, 9, 2, 6], {"blocks": list("aabbccdd")}, 16),
        ([3, 1, 4, 0, 5, 9, 2, 6], {"blocks": list("aaabbcde"), "whole_blocks": True}, 32),
    ],
)
def test_p_is_never_below_what_the_rearrangements_allow(trait, options, distinct):
    rng = np.random.default_rng(0)
    other, effect = rng.standard_normal(len(trait)), rng.standard_normal(120)
    y = 30 * np.outer(trait + other, effect) + rng.standard_normal((len(trait), 120))
    model, how = EdgeModel(y, **options), {"method": "matched", "draws": 2000}
    for seed in range(3):
        pair = model.compare(other, trait, **how, seed=seed)
        with_map = model.compare_map(trait, effect, **how, seed=seed)
        for found in (pair, with_map):
            assert found.p >= found.p_floor == pytest.approx(2 / distinct)
            assert len(found.null) == 2000
    assert model.compare(other, trait, method="matched", draws=3, seed=0).p_floor == 0.5


def test_corrected_r_takes_out_statsmodels_robust_covariance():
    y, x1, x2, z = sample(people=40, edges=60)
    x = stats.zscore(np.column_stack([x1, x2]))
    y = y * np.exp(x[:, :1] / 3) + x @ clustered(np.random.default_rng(1), 2, 60)
    design = np.column_stack([x, z, np.ones(40)])
    fits = [sm.OLS(edge, design).fit(cov_type="HC2") for edge in y.T - y.mean(axis=1)]
    signal = sum(np.outer(fit.params, fit.params) - fit.cov_params() for fit in fits)
    found = compare_effects(y, x1, x2, z, method="matched", draws=0, seed=0).corrected
    assert found.r == pytest.approx(signal[0, 1] / np.sqrt(signal[0, 0] * signal[1, 1]))
    assert found.low < found.r < found.high and found.reason is None


@pytest.mark.slow
def test_corrected_r_is_unbiased_and_its_interval_covers_in_families():
    rng, found = np.random.default_rng(0), []
    for _ in range(300):
        *study, truth = relatives(rng, FAMILIES, 0.6)
        model = EdgeModel(study[0], blocks=FAMILIES, whole_blocks=True)
        result = model.compare(*study[1:], method="matched", draws=0, seed=0)
        corrected = result.corrected
        found.append(np.array([result.r, corrected.r, corrected.low, corrected.high]) - truth)
    found = np.array(found)
    raw, error, low, high = found[np.isfinite(found[:, 1])].T
    assert len(error) > 0.9 * 300 and raw.mean() < -0.1 and abs(error.mean()) < 0.03
    assert np.mean((low <= 0) & (high >= 0)) >= 0.92 and np.median(high - low) < 0.6


@pytest.mark.slow
def test_the_chance_size_of_an_effect_is_its_spread_under_the_null(monkeypatch):
    monkeypatch.setattr(_corrected, "_UNITS_AT_ONCE", 7)
    rng, found = np.random.default_rng(0), []
    for _ in range(300):
        y, x = relatives(rng, FAMILIES)[:2]
        space = EdgeModel(y)._space
        fit = fit_traits(space, stats.zscore(x)[None], FAMILIES)
        size = (fit.observed - fit.error).item()
        found.append([size, _corrected._chance_size(space.gram, fit, FAMILIES, 0)])
    sizes, errors = np.transpose(found)
    assert 0.8 < np.sqrt(np.mean(errors**2)) / sizes.std() < 1.4


def test_corrected_r_says_why_it_is_missing():
    y, x1, x2, _ = sample()
    real = y + np.outer(stats.zscore(x1), np.sin(np.arange(120)))
    for arguments, options, reason in [
        ((y, x1, x2), {}, "neither trait has a detectable effect"),
        ((real, x1, x2), {}, "the second trait has no detectable effect"),
        ((real, x2, x1), {}, "the first trait has no detectable effect"),
        ((real, x1, np.arange(30) == 3), {}, "rests on one participant"),
        ((real, x1, x2), {"similarity": "spearman"}, "only Pearson's"),
        ((np.outer(x1, y[0]) + np.outer(x2, y[1]), x1, x2), {}, "no residuals"),
    ]:
        found = compare_effects(*arguments, method="matched", draws=0, seed=0, **options).corrected
        assert reason in found.reason and np.isnan([found.r, found.low, found.high]).all()


@pytest.mark.parametrize(("people", "edges"), [(30, 120), (40, 15)])
@pytest.mark.parametrize("centred", [False, True])
def test_back_projection_makes_the_round_trip(people, edges, centred):
    y, x1, x2, z = sample(people=people, edges=edges)
    model, traits = EdgeModel(y - centred * y.mean(axis=0), z), np.column_stack([x1, x2])
    zeta = null_space(z)
    for each in (traits, x1):
        effects = model.forward_project(each)
        back = model.back_project(effects)
        np.testing.assert_allclose(model.forward_project(back), effects, atol=1e-9)
        if edges > people:
            np.testing.assert_allclose(back, zeta @ zeta.T @ each, atol=1e-7)


def test_a_foreign_map_is_back_projected_as_published():
    y, x1, _, z = sample()
    other = np.cos(np.arange(120))
    u, s, vt = np.linalg.svd(y, full_matrices=False)
    bu, zeta = other @ vt.T / s, null_space(z)
    inferred = zeta @ zeta.T @ u @ bu / (bu @ bu)
    found = EdgeModel(y, z).compare_map(x1, other, method="signflip", draws=20, seed=0)
    r, null, _ = ten_steps(y, x1, inferred, z, signs_of(0, [20], 30))
    np.testing.assert_allclose([found.r, *found.null], [r, *null], atol=1e-9)


def test_null_space_ignores_repeated_covariates():
    z = sample()[3]
    zeta = null_space(np.column_stack([z, z.sum(axis=1), np.full(30, 0.1)]))
    np.testing.assert_allclose(zeta.T @ zeta, np.eye(27), atol=1e-12)
    np.testing.assert_allclose(zeta.T @ np.column_stack([z, np.ones(30)]), 0, atol=1e-12)


@settings(max_examples=25)
@given(st.integers(0, 99), st.integers(-8, 8), st.floats(-1e3, 1e3), st.sampled_from(METHODS))
def test_units_and_an_intercept_of_the_users_change_nothing(seed, power, shift, method):
    y, x1, x2, z = sample(seed, people=14, edges=40)
    first = compare_effects(y, x1, x2, z, method=method, draws=30, seed=seed)
    more = np.column_stack([np.ones(14), z * 10.0**-power])
    second = compare_effects(
        y, (x1 + shift) * 10.0**power, x2, more, method=method, draws=30, seed=seed
    )
    np.testing.assert_allclose([second.r, *second.null], [first.r, *first.null], atol=1e-7)
    assert 0 < first.p <= 1


@pytest.mark.parametrize("method", METHODS)
def test_tiles_threads_and_single_precision_change_nothing(method, monkeypatch):
    y, x1, x2, z = sample()
    y = y.astype(np.float32)
    whole = compare_effects(y.astype(float), x1, x2, z, method=method, draws=600, seed=0)
    monkeypatch.setattr(_space, "_PARTICIPANTS_AT_ONCE", 7)
    monkeypatch.setattr(_space, "_EDGES_AT_ONCE", 50)
    tiled = compare_effects(y, x1, x2, z, method=method, draws=600, seed=0)
    with ThreadPoolExecutor(3) as pool:

        def mapper(function, tasks):
            return pool.map(*pickle.loads(pickle.dumps((function, list(tasks)))))  # noqa: S301

        shared = EdgeModel(y, z, mapper=mapper).compare(x1, x2, method=method, draws=600, seed=0)
    np.testing.assert_allclose(tiled.null, whole.null, atol=1e-9)
    np.testing.assert_allclose(shared.null, tiled.null, atol=1e-12)


def test_few_people_with_two_valued_traits():
    y = sample(people=8)[0]
    x1, x2, z = np.array([[0, 1] * 4, [0, 0, 1, 1] * 2, [0] * 4 + [1] * 4])
    found = compare_effects(y, x1, x2, z, method="matched", draws=500, seed=0)
    assert np.isfinite(found.null).all()
    assert np.isclose(found.null, found.r).any()


Y, X1, X2, Z = sample()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": np.where(np.arange(120) == 5, np.nan, Y)}, "column 5"),
        ({"edges": Y[:, :2]}, "3 or more edges"),
        ({"edges": np.outer(X1, Y[0]) + np.outer(X2, Y[1])}, "no noise"),
        ({"edges": np.tile(Y[:, :1], 5)}, "same at every edge"),
        ({"edges": np.tile(Y[0], (30, 1))}, "do not vary"),
        ({"edges": np.tile(Y[0], (30, 1)), "method": "signflip"}, "do not vary"),
        ({"x1": X1[1:]}, "30 participants"),
        ({"x1": ["a"] * 30}, "numbers"),
        ({"x1": np.full(30, 0.1)}, "constant"),
        ({"x2": np.where(np.arange(30), X2, np.nan)}, "x2 has 1 values"),
        ({"x2": 2 * X1 + Z[:, 0]}, "collinear"),
        ({"covariates": X1}, "explain all"),
        ({"covariates": np.eye(30)[:, :26]}, "needs 31 participants"),
        ({"method": "other"}, "matched or signflip"),
        ({"draws": -1}, "draws"),
        ({"seed": None}, "seed"),
        ({"similarity": "kendall"}, "spearman"),
        ({"similarity": np.add}, "one finite number"),
        ({"weights": -np.ones(120)}, "negative"),
        ({"weights": WEIGHTS, "similarity": "spearman"}, "Pearson's r only"),
        ({"blocks": [0, 1]}, "each of the 30"),
        ({"whole_blocks": True}, "each of the 30"),
        ({"blocks": [np.nan, *range(29)]}, "missing labels"),
        ({"blocks": np.arange(30)}, "covariates and blocks"),
        ({"blocks": X1 > 100, "x1": X1 > 100}, "whole blocks"),
        ({"blocks": X1 > 100, "method": "signflip"}, "cannot keep to blocks"),
        ({"blocks": X1 > 100, "method": "joint"}, "cannot keep to blocks"),
    ],
)
def test_bad_input_is_explained(change, message):
    given = {"edges": Y, "x1": X1, "x2": X2, "covariates": Z, "method": "matched"}
    with pytest.raises(MethodError, match=message):
        compare_effects(**{**given, "draws": 9, "seed": 0, **change})
