from unittest import mock

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

from bidsapp.methods import _projection, _reml
from bidsapp.methods._projection import Projection
from bidsapp.methods.design import build_design, drift_term, make_term
from bidsapp.methods.errors import MethodError
from bidsapp.methods.events import event_term, make_events
from bidsapp.methods.inference import f_test, t_test
from bidsapp.methods.regression import fit_model, restore_fit
from bidsapp.methods.responses import parse_response


def two_runs(length=60, censored=(), order=1):
    times = [2.0 * np.arange(length)] * 2
    onsets = np.arange(10, 2 * length - 20, 60.0)
    runs, spm = np.repeat([0, 1], len(onsets)), parse_response("spm")
    blocks = make_events(np.tile(onsets, 2), 20, runs=runs)
    brief = make_events(np.random.default_rng(1).uniform(0, 2 * length, 40), 1, runs=[0, 1] * 20)
    keep = np.ones(2 * length, dtype=bool)
    keep[list(censored)] = False
    terms = [event_term("blocks", blocks, spm, times), event_term("brief", brief, spm, times)]
    return build_design([*terms, drift_term([length] * 2, order)], [length] * 2, keep)


def arma_noise(design, a, b, count, seed=0):
    rng = np.random.default_rng(seed)
    shocks = (rng.standard_normal((n + 100, count)) for n in design.run_lengths)
    return np.vstack([signal.lfilter([1, b], [1, -a], each, axis=0)[100:] for each in shocks])


def dense_correlation(design, a, b):
    """The ARMA(1,1) correlation matrix, written out over true time, with censored rows cut."""
    first = (a + b) * (1 + a * b) / (1 + 2 * a * b + b * b)
    blocks = [linalg.toeplitz([1, *(first * a ** np.arange(n - 1))]) for n in design.run_lengths]
    return linalg.block_diag(*blocks)[np.ix_(design.keep, design.keep)]


def reml_criterion(design, data, a, b):
    x, y, r = design.matrix[design.keep], data[design.keep], dense_correlation(design, a, b)
    inverse = np.linalg.inv(r)
    information = x.T @ inverse @ x
    rest = y - x @ np.linalg.solve(information, x.T @ inverse @ y)
    squares = np.einsum("tv,tv->v", rest, inverse @ rest)
    determinants = np.linalg.slogdet(r)[1] + np.linalg.slogdet(information)[1]
    return (len(x) - x.shape[1]) * np.log(squares) + determinants


GAPS = (0, 1, 17, 30, 31, 32, 33, 59, 60, 90)


@pytest.mark.parametrize("noise", ["ols", "ar1", "arma"])
def test_statistics_equal_statsmodels_gls_across_gaps_and_run_breaks(noise):
    design = two_runs(censored=GAPS)
    data = 100 + design.matrix[:, :1] + arma_noise(design, 0.6, -0.2, 12)
    fit, rows = fit_model(data, design, noise=noise), np.eye(6)[:2]
    t, f = t_test(fit, rows[0] - rows[1]), f_test(fit, rows)
    for v, (a, b) in enumerate(fit.arma.T):
        sigma = dense_correlation(design, a, b)
        peer = sm.GLS(data[design.keep, v], design.matrix[design.keep], sigma=sigma).fit()
        peer_t, peer_f = peer.t_test(rows[0] - rows[1]), peer.f_test(rows)
        np.testing.assert_allclose(fit.coefficients[:, v], peer.params, rtol=1e-8)
        np.testing.assert_allclose(
            [fit.variance[v], t.t[v], t.p[v], f.f[v], f.p[v]],
            [peer.scale, peer_t.tvalue.item(), peer_t.pvalue, peer_f.fvalue, peer_f.pvalue],
            rtol=1e-7,
        )
    assert fit.dof == peer.df_resid
    assert fit.arma.any() == (noise != "ols")


def test_search_finds_what_a_dense_reml_descent_finds():
    design = two_runs(censored=GAPS)
    data = arma_noise(design, 0.5, 0.1, 60)
    grid = [(0, 0), *((a, b) for a in range(9) for b in range(-8, 9) if a + b > 0)]
    scores = {point: reml_criterion(design, data, point[0] / 10, point[1] / 10) for point in grid}
    for v, found in enumerate(fit_model(data, design).arma.T):
        a, b = min((p for p in grid if p[0] % 2 == p[1] % 2 == 0), key=lambda p: scores[p][v])
        near = (p for p in grid if abs(p[0] - a) <= 2 and abs(p[1] - b) <= 2)
        np.testing.assert_allclose(10 * found, min(near, key=lambda p: scores[p][v]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "b"), [(0, 0), (0.3, 0), (0.5, 0.2), (0.75, -0.45), (0.8, -0.5), (0.15, 0.35), (0.7, 0.3)]
)
@pytest.mark.parametrize("censoring", [0, 40])
def test_false_positive_rate_on_arma_noise(a, b, censoring):
    design = two_runs(200, np.random.default_rng(2).choice(400, censoring, replace=False), order=3)
    fit = fit_model(arma_noise(design, a, b, 20_000), design)
    rows = np.eye(len(design.labels))[:2]
    for p in (*t_test(fit, rows).p, f_test(fit, rows).p):
        assert 0.04 <= (p < 0.05).mean() <= 0.06


@pytest.mark.slow
def test_least_squares_is_calibrated_on_white_noise_only():
    design = two_runs()
    white, coloured = (
        t_test(fit_model(arma_noise(design, a, 0, 20_000), design, noise="ols"), np.eye(6)[0]).p
        for a in (0, 0.5)
    )
    assert 0.045 < (white < 0.05).mean() < 0.055
    assert (coloured < 0.05).mean() > 0.15


@pytest.mark.slow
def test_ar1_is_calibrated_on_ar1_noise():
    design = two_runs(200, order=3)
    fit = fit_model(arma_noise(design, 0.43, 0, 20_000), design, noise="ar1")
    assert 0.04 <= (t_test(fit, np.eye(10)[0]).p < 0.05).mean() <= 0.06
    assert fit.arma[0].mean() == pytest.approx(0.43, abs=0.01)


def test_r_squared_compares_with_the_reduced_model():
    design = two_runs()
    data = design.matrix[:, :1] + arma_noise(design, 0, 0, 5)
    full, reduced = (np.linalg.lstsq(design.matrix[:, k:], data)[1] for k in (0, 2))
    found = f_test(fit_model(data, design, noise="ols"), np.eye(6)[:2]).r_squared
    np.testing.assert_allclose(found, 1 - full / reduced)


def test_redundant_rows_do_not_change_an_f_test():
    design = two_runs()
    fit, rows = fit_model(arma_noise(design, 0.4, 0, 20), design), np.eye(6)[:2]
    again = f_test(fit, [*rows, rows[0] - rows[1]])
    assert again.dof == (2, fit.dof)
    np.testing.assert_allclose(again.f, f_test(fit, rows).f)


@pytest.mark.parametrize("noise", ["ols", "arma"])
def test_constant_and_missing_locations_have_no_statistic(noise):
    design = two_runs(censored=[5])
    data = arma_noise(design, 0.3, 0, 5)
    data[:, 0], data[:, 1], data[9, 2], data[5, 3] = 1234.5, 0, np.inf, np.nan
    fit = fit_model(data, design, noise=noise)
    assert np.isfinite(t_test(fit, np.eye(6)[0]).z).tolist() == [False, False, False, True, True]
    assert fit.variance[:2].tolist() == [0, 0]
    assert np.isnan(fit.coefficients[:, 2]).all()


def test_identical_columns_share_the_effect():
    x = np.random.default_rng(0).standard_normal(30)
    design = build_design([make_term("a", x), make_term("b", x), make_term("c", 0 * x)], [30])
    fit = fit_model(3 * x[:, None], design, noise="ols")
    np.testing.assert_allclose(fit.coefficients[:, 0], [1.5, 1.5, 0])
    assert fit.dof == 29


@pytest.mark.slow
@given(st.floats(-6, 6), st.floats(-8, 8), st.floats(-1e4, 1e4))
def test_t_ignores_the_units_of_data_and_regressors(data_power, column_power, offset):
    design = two_runs()
    data = arma_noise(design, 0.4, 0.1, 4)
    scaled = [make_term("blocks", design.matrix[:, 0] * 10**column_power), *design.terms[1:]]
    other = fit_model((data + offset) * 10**data_power, build_design(scaled, design.run_lengths))
    expected = t_test(fit_model(data, design), np.eye(6)[0]).t
    np.testing.assert_allclose(t_test(other, np.eye(6)[0]).t, expected, rtol=1e-6)


@pytest.mark.slow
def test_threads_do_not_change_a_bit():
    design = two_runs()
    data = arma_noise(design, 0.4, 0, 9000).astype(np.float32)
    one, three = (fit_model(data, design, threads=n) for n in (1, 3))
    assert one.coefficients.tobytes() == three.coefficients.tobytes()
    assert one.variance.tobytes() == three.variance.tobytes()


def test_a_restored_fit_gives_the_same_tests():
    design = two_runs(censored=GAPS)
    fit = fit_model(arma_noise(design, 0.4, 0.2, 50), design)
    again = restore_fit(design, fit.coefficients, fit.variance, fit.arma, fit.dof)
    np.testing.assert_allclose(f_test(again, np.eye(6)[:2]).f, f_test(fit, np.eye(6)[:2]).f)


def test_impossible_fits_are_refused():
    with pytest.raises(MethodError, match="3 usable time points cannot fit 3"):
        fit_model(np.ones((3, 1)), build_design([drift_term([3], 2)], [3]))
    with pytest.raises(MethodError, match="give 120 time points"):
        fit_model(np.ones((5, 120)), two_runs())


@pytest.mark.slow
@pytest.mark.parametrize(("a", "scale"), [(0.3, 1e-30), (0.98, 1e30)])
@pytest.mark.parametrize("many", [0, 10**9], ids=["quick", "exact"])
def test_near_ties_are_settled_as_in_double_precision(a, scale, many, monkeypatch):
    """Blend two series until the choice turns, and look closer than single precision can."""
    monkeypatch.setattr(_reml, "_MANY", many)
    monkeypatch.setattr(Projection, "cost", property(lambda self: len(self.weights[0])))
    base = two_runs(censored=GAPS)
    twin = base.matrix[:, 0] + 1e-3 * np.random.default_rng(2).standard_normal(120)
    terms = [make_term(f"x{i}", column) for i, column in enumerate([*base.matrix.T, twin])]
    design = build_design(terms, base.run_lengths, base.keep)
    white, slow = arma_noise(design, 0, 0, 8), arma_noise(design, a, 0.8, 8, seed=1)

    def chosen(share):
        data = scale * ((1 - share) * white + share * slow)
        return fit_model(data, design, noise="spectral").arma.T

    low, high = np.zeros(8), np.ones(8)
    last = chosen(high)
    for _ in range(12):
        middle = (low + high) / 2
        turned = (chosen(middle) == last).all(axis=1)
        low, high = np.where(turned, low, middle), np.where(turned, middle, high)

    def gap(share):
        data = (1 - share) * white + share * slow
        sides = zip(data.T[:, :, None], before, last, strict=True)
        return np.ravel(
            [reml_criterion(design, y, *x) - reml_criterion(design, y, *z) for y, x, z in sides]
        )

    before = chosen(low)
    for _ in range(3):  # the secant method, on the criterion written out in full
        at_low, at_high = gap(low), gap(high)
        tie = low - at_low * (high - low) / (at_high - at_low)
        low, high = tie * (1 - 1e-8), tie * (1 + 1e-8)
    assert (gap(low) < 0).all() and (gap(high) > 0).all()
    np.testing.assert_array_equal(chosen(low), before)
    np.testing.assert_array_equal(chosen(high), last)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["spectral", "arma", "ar1"])
@pytest.mark.parametrize("censored", [(), GAPS], ids=["whole", "gaps"])
@pytest.mark.parametrize("twin", [None, 0, 1e-9, 1e-4], ids=str)
def test_the_search_for_many_locations_gives_the_same_fit(noise, censored, twin, monkeypatch):
    base, rng = two_runs(censored=censored, order=3), np.random.default_rng(3)
    motion = linalg.block_diag(*rng.standard_normal((2, 60, 6)).cumsum(axis=1))
    columns = [*base.matrix.T, *motion.T]
    if twin is not None:  # a copy of one run's regressor, which may reach into the other run
        columns.append(motion[:, 0] + twin * rng.standard_normal(120))
    terms = [make_term(f"x{i}", column) for i, column in enumerate(columns)]
    design = build_design(terms, base.run_lengths, base.keep)
    pairs = [(0, 0), (0.5, 0.3), (0.9, -0.6), (0.98, 0.8)]
    data = 1000 + np.hstack([arma_noise(design, a, b, 500) for a, b in pairs])
    plain = fit_model(data, design, noise=noise)
    monkeypatch.setattr(_reml, "_MANY", 0)
    monkeypatch.setattr(Projection, "cost", property(lambda self: len(self.weights[0])))
    quick = fit_model(data, design, noise=noise)
    assert len(np.unique(plain.arma, axis=1).T) > 10
    np.testing.assert_array_equal(quick.arma, plain.arma)
    np.testing.assert_array_equal(quick.coefficients, plain.coefficients)


@pytest.mark.slow
def test_the_search_for_many_locations_survives_an_svd_that_does_not_converge(monkeypatch):
    """Which designs make LAPACK fail depends on its build and on the processor."""
    design = two_runs(censored=GAPS)
    data = arma_noise(design, 0.5, 0.3, 50)
    plain = fit_model(data, design)
    failing = mock.Mock(side_effect=np.linalg.LinAlgError("SVD did not converge"))
    monkeypatch.setattr(_reml, "_MANY", 0)
    monkeypatch.setattr(_projection, "_shared_weights", failing)
    np.testing.assert_array_equal(fit_model(data, design).coefficients, plain.coefficients)
    assert failing.called
