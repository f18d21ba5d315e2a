import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.glm.first_level import compute_regressor

from bidsapp.methods.design import build_design, drift_term
from bidsapp.methods.errors import MethodError
from bidsapp.methods.events import (
    curve_weights,
    event_columns,
    event_term,
    make_events,
    trial_columns,
)
from bidsapp.methods.regression import fit_model
from bidsapp.methods.responses import parse_response
from tests.studies import spm_response

TIMES = 0.37 + 1.7 * np.arange(250)
ONSETS = np.array([-6.2, 20.013, 71.5, 150.77, 360.1, 420.0])


@pytest.mark.parametrize("duration", [0, 0.4, 11.3])
def test_spm_equals_numerical_convolution_at_exact_times(duration):
    found = event_columns(make_events(ONSETS, duration), parse_response("spm"), [TIMES])
    expected = sum(spm_response(TIMES, onset, duration) for onset in ONSETS)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("stem", ["spm", "glover"])
@pytest.mark.parametrize("extra", ["", " + derivative", " + derivative + dispersion"])
def test_regressors_agree_with_nilearn(stem, extra):
    term = event_term("a", make_events(ONSETS[:-1], 4.0), parse_response(stem + extra), [TIMES])
    condition = np.array([ONSETS[:-1], [4.0] * 5, [1.0] * 5])
    peer, _ = compute_regressor(condition, stem + extra, TIMES, oversampling=400)
    assert np.abs(term.columns - peer).max(axis=0).max() < 0.01


@given(st.lists(st.floats(-50, 120), min_size=1, max_size=8), st.floats(-1000, 1000))
def test_only_the_time_since_the_onset_matters(onsets, shift):
    response, times = parse_response("spm"), np.arange(50) * 2.0
    moved = event_columns(make_events(np.add(onsets, shift), 3), response, [times + shift])
    apart = trial_columns(make_events(onsets, 3), response, [times])
    np.testing.assert_allclose(moved, apart.sum(axis=1), atol=1e-8)


@pytest.mark.parametrize("name", ["spm", "glover + derivative", "GAM"])
def test_a_zero_duration_among_real_ones_is_the_limit_of_short_events(name):
    response, durations = parse_response(name), np.array([0, 0.4, 0, 0.7, 0, 0])
    events, nearly = make_events(ONSETS, durations), make_events(ONSETS, durations + 1e-9)
    found = trial_columns(events, response, [TIMES])
    np.testing.assert_allclose(found, trial_columns(nearly, response, [TIMES]), atol=1e-6)
    assert found[:, 2].any() == (name == "GAM")


def test_a_response_stops_at_the_end_of_its_run():
    columns = event_columns(make_events([15.0]), parse_response("GAM"), [np.arange(20)] * 2)
    assert columns[:20].any() and not columns[20:].any()


def test_the_curve_of_an_orthogonalised_basis_is_the_planted_response():
    response, events = parse_response("spm + derivative + dispersion"), make_events(ONSETS, 2.0)
    planted = np.array([2.0, -1.0, 0.5])
    design = build_design([event_term("a", events, response, [TIMES]), drift_term([250], 1)], [250])
    fit = fit_model(
        event_columns(events, response, [TIMES]) @ planted[:, None], design, noise="ols"
    )
    lags = np.arange(30.0)
    curve = curve_weights(events, response, [TIMES], lags) @ fit.coefficients[:3, 0]
    np.testing.assert_allclose(curve, response.evaluate(lags, 2.0) @ planted, atol=1e-9)


def test_a_constant_modulator_centres_to_exactly_zero():
    assert not make_events([1, 2, 3]).modulated([0.1] * 3).amplitudes.any()


@pytest.mark.parametrize("arguments", [([1, np.nan],), ([1, 2], -1), ([1, 2], [1, 2, 3])])
def test_bad_events_are_refused(arguments):
    with pytest.raises(MethodError):
        make_events(*arguments)
