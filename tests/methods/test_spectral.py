"""The spectral noise model: against dense algebra, and its false-positive rates."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, linalg, stats

from benchmarks.real_noise import noises
from benchmarks.real_noise.first_level import made_up_design
from bidsapp.methods.design import build_design, drift_term, make_term
from bidsapp.methods.errors import MethodError
from bidsapp.methods.group import combine_effects, fit_group
from bidsapp.methods.inference import f_test, t_test
from bidsapp.methods.regression import fit_model, restore_fit
from tests.methods.test_regression import GAPS, arma_noise, dense_correlation, two_runs

ROWS = np.eye(6)[:2]


def rates(fit, level=0.05):
    rows = np.eye(len(fit.design.labels))[:2]
    return (np.vstack([t_test(fit, rows).p, f_test(fit, rows).p]) <= level).mean(axis=1)


def test_tests_equal_a_dense_sandwich_across_gaps_and_run_breaks():
    design = two_runs(censored=GAPS)
    data = 100 + design.matrix[:, :1] + arma_noise(design, 0.6, -0.2, 8)
    fit = fit_model(data, design, noise="spectral")
    lengths = np.bincount(design.runs[design.keep])
    cosines = linalg.block_diag(*(fft.dct(np.eye(n), axis=0, norm="ortho") for n in lengths))
    bands = [cosines.T @ np.diag(band) @ cosines for band in fit._bands._weights]
    np.testing.assert_allclose(sum(bands), np.eye(lengths.sum()), atol=1e-12)
    t, f = t_test(fit, ROWS), f_test(fit, ROWS)
    wald = []
    for v, (a, b) in enumerate(fit.arma.T):
        whitener = np.linalg.inv(np.linalg.cholesky(dense_correlation(design, a, b)))
        x, y = whitener @ design.matrix[design.keep], whitener @ data[design.keep, v]
        maker = np.eye(len(x)) - x @ np.linalg.pinv(x)
        noise = sum(q * (y @ maker @ q @ maker @ y) / np.trace(q @ maker) for q in bands)
        estimators = ROWS @ np.linalg.pinv(x)
        effect, covariance = estimators @ y, estimators @ noise @ estimators.T * (1 + 4 / fit.dof)
        np.testing.assert_allclose(t.effect[:, v], effect, rtol=1e-8)
        np.testing.assert_allclose(t.variance[:, v], np.diag(covariance), rtol=1e-6)
        wald.append(effect @ np.linalg.solve(covariance, effect) / 2)
    scale = f.f / wald
    np.testing.assert_allclose(scale, scale[0], rtol=1e-6)
    assert 0.95 < scale[0] <= 1
    np.testing.assert_allclose(t.p, 2 * stats.t.sf(np.abs(t.t), t.dof))
    np.testing.assert_allclose(f.p, stats.f.sf(f.f, *f.dof))


def test_degrees_of_freedom_say_how_much_the_variance_varies():
    design = two_runs(150)
    fit = fit_model(arma_noise(design, 0.3, 0, 4000), design, noise="spectral")
    test = t_test(fit, ROWS)
    observed = 2 * test.variance.mean(axis=1) ** 2 / test.variance.var(axis=1)
    np.testing.assert_allclose(test.dof[:, 0], observed, rtol=0.25)
    np.testing.assert_allclose(test.variance.mean(axis=1), test.effect.var(axis=1), rtol=0.1)
    assert test.dof[0] < test.dof[1] < fit.dof


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tr", "length", "runs", "censored", "kind"),
    [
        (0.5, 600, 1, 0, "slow"),
        (0.5, 600, 1, 0, "all of them"),
        (0.8, 300, 2, 0.1, "all of them"),
        (2, 60, 1, 0, "slow"),
        (2, 100, 1, 0.1, "1/f"),
        (2, 120, 4, 0.05, "all of them"),
    ],
)
def test_false_positive_rates(tr, length, runs, censored, kind):
    rng = np.random.default_rng(0)
    design = made_up_design(rng, tr, length, runs, censored)
    data = np.vstack([noises.simulate(kind, rng, tr, (length, 4000)) for _ in range(runs)])
    fit = fit_model(data, design, noise="spectral")
    assert 0.03 <= rates(fit).min() <= rates(fit).max() <= 0.07
    assert rates(fit, 0.001).max() <= 0.004


@pytest.mark.slow
def test_band_passed_real_noise_defeats_arma_but_not_the_spectrum(data):
    rng, source = np.random.default_rng(0), noises.read_real(data, "abide-timeseries")
    design = made_up_design(rng, source.tr, 120)
    series = source.draw(rng, (120, 4000))
    assert rates(fit_model(series, design, noise="arma")).max() > 0.07
    assert rates(fit_model(series, design, noise="spectral")).max() <= 0.07


def test_power_stays_near_that_of_arma_where_arma_is_right():
    design = two_runs(150)
    data = arma_noise(design, 0.4, 0, 3000) + 0.55 * design.matrix[:, :2].sum(axis=1)[:, None]
    arma, spectral = (rates(fit_model(data, design, noise=x)) for x in ("arma", "spectral"))
    assert 0.5 < arma[0] < 0.95
    assert (spectral > 0.9 * arma).all()


def test_f_of_one_row_is_t_squared_and_rows_may_be_mixed_or_repeated():
    design = two_runs()
    fit = fit_model(arma_noise(design, 0.4, 0, 20), design, noise="spectral")
    t, one = t_test(fit, ROWS[0]), f_test(fit, ROWS[0])
    np.testing.assert_allclose([one.f, one.p], [t.t**2, t.p])
    assert one.dof == (1, t.dof)
    both, mixed = f_test(fit, ROWS), f_test(fit, [ROWS[0] + ROWS[1], 3 * ROWS[1], ROWS[0]])
    np.testing.assert_allclose(mixed.f, both.f)
    assert mixed.dof == both.dof
    assert t_test(fit, np.zeros(6)).dof == f_test(fit, np.zeros(6)).dof[1] == fit.dof


def test_r_squared_is_that_of_the_whitened_model():
    design = two_runs()
    data = design.matrix[:, :1] + arma_noise(design, 0.4, 0, 20)
    fit = fit_model(data, design, noise="spectral")
    plain = replace(fit, spectrum=None)
    np.testing.assert_allclose(f_test(fit, ROWS).r_squared, f_test(plain, ROWS).r_squared)


def test_a_location_depends_on_no_other_nor_on_threads():
    design = two_runs(censored=GAPS)
    data = arma_noise(design, 0.4, 0.2, 5000)
    data[:, 0], data[9, 1] = 7.0, np.nan
    fit, threaded = (fit_model(data, design, noise="spectral", threads=n) for n in (1, 3))
    assert fit.spectrum.tobytes() == threaded.spectrum.tobytes()
    f = f_test(fit, ROWS).f
    assert np.isfinite(f).tolist() == [False, False] + [True] * 4998
    alone = fit_model(data[:, -3:], design, noise="spectral")
    for part in (alone, fit.at([-3, -2, -1])):
        np.testing.assert_allclose(f_test(part, ROWS).f, f[-3:], rtol=1e-6)


def test_a_restored_fit_gives_the_same_tests():
    design = two_runs(censored=GAPS)
    fit = fit_model(arma_noise(design, 0.7, 0.2, 50), design, noise="spectral")
    stored = design, fit.coefficients, fit.variance, fit.arma, fit.dof
    again = restore_fit(*stored, fit.spectrum)
    for test in (t_test, f_test):
        np.testing.assert_allclose(test(again, ROWS).z, test(fit, ROWS).z)
    with pytest.raises(MethodError, match="bands at 50 locations"):
        restore_fit(*stored, fit.spectrum[1:])


@pytest.mark.slow
@settings(max_examples=10)
@given(st.lists(st.integers(4, 30), min_size=1, max_size=25), st.integers(0, 99))
def test_any_runs_give_finite_tests_whatever_their_order_and_units(lengths, seed):
    rng = np.random.default_rng(seed)
    runs = [rng.standard_normal((length, 4)) for length in lengths]

    def t_of(ordered, unit):
        sizes, joined = [len(run) for run in ordered], np.vstack(ordered)
        design = build_design([make_term("x", joined[:, 0]), drift_term(sizes, 0)], sizes)
        fit = fit_model(unit * joined[:, 1:], design, noise="spectral")
        test = t_test(fit, np.eye(len(design.labels))[0])
        assert 1 <= test.dof <= fit.dof
        return test.t

    forward = t_of(runs, 1.0)
    assert np.isfinite(forward).all()
    np.testing.assert_allclose(t_of(runs[::-1], 1e-9), forward, rtol=1e-5)


@pytest.mark.slow
def test_fixed_effects_allow_for_weights_with_few_degrees_of_freedom():
    rng = np.random.default_rng(0)
    effects, variances = rng.standard_normal((12, 20_000)), rng.chisquare(16, (12, 20_000)) / 16
    effects[3, :100] = np.nan
    known = {"estimator": "fixed", "variances": variances, "dof": [16] * 12}
    plain, allowing = (
        fit_group(effects, np.ones((12, 1)), [[1]], effective_dof=x, **known).tests[0]
        for x in (False, True)
    )
    assert (plain.p <= 0.05).mean() > 0.07
    assert 0.04 <= (allowing.p <= 0.05).mean() <= 0.06
    combined = combine_effects(effects, variances, [16] * 12, effective_dof=True)
    for name in ("effect", "variance", "dof"):
        np.testing.assert_allclose(getattr(combined, name), getattr(allowing, name))
    alone = fit_group(effects, np.eye(12), np.eye(12)[:1], effective_dof=True, **known).tests[0]
    np.testing.assert_allclose([alone.variance, alone.dof], [variances[0], np.full(20_000, 16)])
