from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

from bidsapp.methods._attenuation import attenuation_factors
from bidsapp.methods.errors import MethodError
from bidsapp.methods.synctests import choose_pairs, distance_test, pairwise_test


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_t_is_statsmodels_with_hc2_errors(rng):
    y, x, z = rng.normal(size=(20, 3)), rng.normal(size=20), rng.normal(size=(20, 2)) + 50
    found = distance_test(y, x, z, permutations=0)
    fits = [sm.OLS(each, np.column_stack([x, z, np.ones(20)])).fit(cov_type="HC2") for each in y.T]
    np.testing.assert_allclose(found.t, [fit.tvalues[0] for fit in fits])
    np.testing.assert_allclose(found.effect, [fit.params[0] for fit in fits])
    assert np.isnan([found.p, found.p_fwe, found.q]).all()


@pytest.mark.slow
def test_p_is_that_of_all_relabellings_ranked_by_welchs_p(rng):
    y = rng.normal(size=(9, 4))
    y[:4, 0] += 2
    splits = [np.isin(range(9), each) for each in combinations(range(9), 4)]
    null = np.array([stats.ttest_ind(y[x], y[~x], equal_var=False).pvalue for x in splits])
    found = distance_test(y, splits[0], permutations=20000)
    np.testing.assert_allclose(found.p, (null <= null[0]).mean(axis=0), atol=0.02)
    np.testing.assert_allclose(
        found.p_fwe, (null.min(axis=1)[:, None] <= null[0]).mean(0), atol=0.02
    )
    np.testing.assert_allclose(found.q, stats.false_discovery_control(found.p))


def test_the_pairwise_slope_is_that_of_least_squares_with_a_level_for_each_person(rng):
    pairs, x, z = choose_pairs(14, 10), rng.normal(size=14), rng.normal(size=14)
    y, (first, second) = rng.normal(size=(len(pairs), 3)), np.eye(14)[pairs.T]
    partners = first * z[pairs[:, 1:]] + second * z[pairs[:, :1]]
    design = np.column_stack([np.diff(x[pairs]) ** 2, first + second, partners])
    found = pairwise_test(y, pairs, x, z, permutations=0)
    np.testing.assert_allclose(found.effect, np.linalg.lstsq(design, y)[0][0])
    fit = sm.OLS(y[:, 0], np.column_stack([design[:, 0], linalg.orth(design[:, 1:])]))
    assert found.t[0] == pytest.approx(fit.fit(cov_type="HC0").tvalues[0], rel=1e-4)
    noisier = y + 5 * np.exp(x)[pairs].sum(axis=1)[:, None]
    np.testing.assert_allclose(pairwise_test(noisier, pairs, x, z, permutations=0).t, found.t, 1e-4)


def distances(points, pairs):
    return ((points[pairs[:, 0]] - points[pairs[:, 1]]) ** 2).sum(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["template", "pairwise"])
@pytest.mark.parametrize("design", ["unbalanced", "confounded", "unequal spread"])
def test_the_level_holds(rng, kind, design):
    pairs, found = choose_pairs(30, 20), []
    for seed in range(300):
        x, z = np.arange(30) < 10, None
        points = rng.normal(size=(30, 8, 10)) * rng.uniform(0.7, 1.4, (30, 1, 1))
        own = rng.normal(size=(30, 10))
        if design == "confounded":
            z = rng.normal(size=30)
            x, points, own = (
                z + rng.normal(size=30),
                points + z[:, None, None],
                own + 3 * z[:, None],
            )
        if design == "unequal spread":
            points[x] *= 1.5
            own[x] *= 1.5
        given = (own,) if kind == "template" else (distances(points, pairs), pairs)
        test = distance_test if kind == "template" else pairwise_test
        found.append(test(*given, x, z, permutations=39, seed=seed))
    assert 0.03 <= np.mean([each.p <= 0.05 for each in found]) <= 0.07
    assert 0.015 <= np.mean([each.p_fwe.min() <= 0.05 for each in found]) <= 0.095


def test_planted_effects_are_found_where_they_are_whatever_the_mapper(rng):
    x, pairs = rng.normal(size=24), choose_pairs(24)
    points, own = rng.normal(size=(24, 4, 1100)), rng.normal(size=(24, 1100))
    points[:, :, 1050] += 2 * x[:, None]
    own[:, 1050] -= 4 * x
    for test, data in ((distance_test, [own]), (pairwise_test, [distances(points, pairs), pairs])):
        data[0][:, 0], data[0][3, 1] = 0.5, np.nan
        found = test(*data, x, permutations=199)
        assert np.flatnonzero(found.p_fwe <= 0.02).tolist() == [1050]
        assert np.isnan([found.t[:2], found.p[:2], found.p_fwe[:2], found.q[:2]]).all()
        with ThreadPoolExecutor(2) as pool:
            again = test(*data, x, permutations=199, mapper=pool.map)
        assert again.p_fwe.tobytes() == found.p_fwe.tobytes()
        assert test(*data, x, permutations=199, seed=1).p.tobytes() != found.p.tobytes()


def test_the_factors_are_scipys_bounded_least_squares(rng):
    pairs = choose_pairs(14, 8)
    r = rng.uniform(0.2, 0.9, 14)[pairs].prod(axis=1) + 0.05 * rng.normal(size=len(pairs))
    fit = optimize.least_squares(lambda a: a[pairs].prod(axis=1) - r, [0.5] * 14, bounds=(0, 1))
    np.testing.assert_allclose(attenuation_factors(r[:, None], pairs, 14)[:, 0], fit.x, atol=2e-3)


def noisy_distances(rng, pairs, noise, change=0.0):
    """Everyone has one signal in their own noise, and `change` times another at location 0."""
    signal, other = rng.normal(size=(2, 40, 12))
    series = signal + noise[:, None, None] * rng.normal(size=(len(noise), 40, 12))
    series[:, :, 0] += np.reshape(change, (-1, 1)) * other[:, 0]
    return distances(series / np.linalg.norm(series, axis=1, keepdims=True), pairs)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["few noisy", "most noisy", "continuous", "unrelated"])
def test_noise_does_not_pass_for_a_difference(rng, design):
    pairs, found, additive = choose_pairs(18), [], []
    for seed in range(200):
        x = {"few noisy": np.arange(18) < 5, "most noisy": np.arange(18) < 13}.get(design)
        x = rng.random(18) if x is None else x
        noise = 0.5 + 1.5 * (rng.random(18) if design == "unrelated" else x)
        given = noisy_distances(rng, pairs, noise), pairs, x
        found.append(pairwise_test(*given, permutations=19, seed=seed))
        if seed < 20:
            additive.append(pairwise_test(*given, permutations=19, seed=seed, levels="additive"))
    rate = np.mean([each.p <= 0.05 for each in found])
    assert rate <= 0.07
    assert np.mean([each.p_fwe.min() <= 0.05 for each in found]) <= 0.095
    if design == "unrelated":
        assert rate >= 0.03
    else:
        assert np.mean([each.p <= 0.05 for each in additive]) > 0.15


def test_a_difference_is_found_in_a_noisier_group_and_between_opposites(rng):
    pairs, x = choose_pairs(18), np.arange(18) < 8
    given = noisy_distances(rng, pairs, 0.5 + 0.5 * x, change=1.5 * x)
    given[:, 1] = 2 - (2 - given[:, 1]) * np.where(x, -1, 1)[pairs].prod(axis=1)
    given[:, 2], given[3, 3] = 0.5, np.nan
    found = pairwise_test(given, pairs, x, permutations=199)
    assert np.flatnonzero(found.p_fwe <= 0.05).tolist() == [0, 1]
    assert np.isnan(found.t[2:4]).all()


def test_the_margin_depends_on_no_unit_order_or_block(rng):
    pairs, x, z = choose_pairs(18, 10), rng.random(18), rng.normal(size=18)
    given = noisy_distances(rng, pairs, 0.5 + 2 * x)
    t = pairwise_test(given, pairs, x, z, permutations=0).t
    again = pairwise_test(np.tile(given, 100), pairs[:, ::-1], 7 - 30 * x, 5 * z, permutations=0)
    np.testing.assert_allclose(again.t, np.tile(t, 100), atol=1e-4)


def test_only_distances_from_correlations_get_multiplicative_levels(rng):
    pairs, x = choose_pairs(8), np.arange(8)
    given = rng.uniform(0, 4, (len(pairs), 3))
    assert pairwise_test(given, pairs, x, permutations=0).levels == "multiplicative"
    assert pairwise_test(given + 4, pairs, x, permutations=0).levels == "additive"
    with pytest.raises(MethodError, match="outside 0 to 4"):
        pairwise_test(given + 4, pairs, x, levels="multiplicative")
    with pytest.raises(MethodError, match="levels is 'none'"):
        pairwise_test(given, pairs, x, levels="none")


@given(st.integers(2, 60), st.integers(1, 25))
def test_everyone_has_as_many_partners(people, reach):
    pairs = choose_pairs(people, 2 * reach)
    assert (np.bincount(pairs.ravel()) == min(2 * reach, people - 1)).all()
    assert len({tuple(pair) for pair in pairs if pair[0] < pair[1]}) == len(pairs)


@pytest.mark.parametrize(
    ("x", "z", "message"),
    [
        (np.ones(8), None, "same for everyone"),
        (np.arange(8), 3 * np.arange(8) + 1, "covariates determine"),
        (np.arange(8) == 0, None, "One participant alone"),
        (np.arange(8), np.eye(8)[:, :5], "needs 9 participants"),
        ([np.nan, *range(7)], None, "not finite"),
        (np.arange(7), None, "Give 7 participants"),
    ],
)
def test_designs_that_cannot_be_tested(rng, x, z, message):
    with pytest.raises(MethodError, match=message):
        distance_test(rng.normal(size=(8, 2)), x, z)
