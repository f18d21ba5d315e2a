import numpy as np
import pytest
import statsmodels.api as sm

from bidsapp.methods.design import build_design, drift_term, make_term
from bidsapp.methods.events import make_events, trial_columns
from bidsapp.methods.regression import fit_model
from bidsapp.methods.responses import parse_response
from bidsapp.methods.trials import joint_trials, separate_trials
from tests.methods.test_regression import arma_noise, dense_correlation


def test_each_trial_equals_its_own_generalised_least_squares_fit():
    onsets = {"a": [4, 15.5, 31, 66, 500], "b": [9, 48, 90], "lone": [75]}
    trials = {
        name: trial_columns(make_events(times, 1), parse_response("spm"), [2.0 * np.arange(60)])[
            ..., 0
        ]
        for name, times in onsets.items()
    }
    terms = [make_term(name, columns.sum(axis=1)) for name, columns in trials.items()]
    design = build_design([*terms, drift_term([60], 2)], [60], np.arange(60) % 13 != 5)
    data = 100 + arma_noise(design, 0.5, 0.1, 4)
    fit = fit_model(data, design)
    expected = np.full((9, 4), np.nan)
    single = [(k, column) for k, columns in enumerate(trials.values()) for column in columns.T]
    for j, (k, column) in enumerate(single):
        own = np.column_stack([column, design.matrix])
        own[:, k + 1] -= column
        for v, (a, b) in enumerate(fit.arma.T if column.any() else ()):
            sigma = dense_correlation(design, a, b)
            used = own[design.keep][:, own.any(axis=0)]
            expected[j, v] = sm.GLS(data[design.keep, v], used, sigma=sigma).fit().params[0]
    np.testing.assert_allclose(separate_trials(data, fit, trials), expected, rtol=1e-7)


LENGTHS = [60, 50, 55]
# Onsets and runs. The second run has a single b, and the third has none.
EVENTS = {
    "a": ([4, 31, 66, 10, 52, 8, 40, 77], [0, 0, 0, 1, 1, 2, 2, 2]),
    "b": ([17, 48, 90, 33], [0, 0, 0, 1]),
}
HOMES = np.hstack([runs for _, runs in EVENTS.values()])


def three_runs(keep=None):
    """The trials, the designs by condition and by trial, and data. A confound spans the runs."""
    times = [2.0 * np.arange(length) for length in LENGTHS]
    trials = {
        name: trial_columns(make_events(onsets, 1, 1, runs), parse_response("spm"), times)[..., 0]
        for name, (onsets, runs) in EVENTS.items()
    }
    confound = np.random.default_rng(0).standard_normal(sum(LENGTHS))
    baseline = [make_term("pulse", confound, "nuisance"), drift_term(LENGTHS, 1)]
    summed = [make_term(name, columns.sum(axis=1)) for name, columns in trials.items()]
    apart = [make_term(name, columns) for name, columns in trials.items()]
    design, by_trial = (build_design([*x, *baseline], LENGTHS, keep) for x in (summed, apart))
    return trials, design, by_trial, 100 + arma_noise(design, 0.5, 0.1, 3)


@pytest.mark.parametrize("concatenated", [False, True])
def test_least_squares_of_a_run_or_of_all_runs(concatenated):
    trials, design, by_trial, data = three_runs(np.arange(165) % 17 != 5)
    fit = fit_model(data, design, noise="ols")
    separate = separate_trials(data, fit, trials, concatenated=concatenated)
    joint = joint_trials(data, by_trial, ["a", "b"], noise="ols", concatenated=concatenated)
    single = [(k, column) for k, columns in enumerate(trials.values()) for column in columns.T]
    for j, (k, column) in enumerate(single):
        rows = design.keep & (concatenated | (design.runs == HOMES[j]))
        own = np.column_stack([column, design.matrix])[rows]
        own[:, k + 1] -= column[rows]
        np.testing.assert_allclose(separate[j], np.linalg.lstsq(own, data[rows])[0][0], rtol=1e-6)
        used = by_trial.matrix[rows].any(axis=0)
        expected = sm.OLS(data[rows, 0], by_trial.matrix[rows][:, used]).fit()
        at = used[:j].sum()
        np.testing.assert_allclose(joint.effect[j, 0], expected.params[at], rtol=1e-6)
        np.testing.assert_allclose(joint.variance[j, 0], expected.bse[at] ** 2, rtol=1e-6)


@pytest.mark.parametrize("concatenated", [False, True])
def test_one_runs_data_reach_another_runs_trials_only_if_concatenated(concatenated):
    trials, design, by_trial, data = three_runs()
    changed = data.copy()
    changed[:60] += 5 * np.random.default_rng(1).standard_normal((60, 3))
    found = []
    for each in (data, changed):
        counts = []
        separate = separate_trials(
            each, fit_model(each, design), trials, concatenated=concatenated, progress=counts.append
        )
        assert sum(counts) == 3
        joint = joint_trials(each, by_trial, ["a", "b"], concatenated=concatenated)
        found.append((separate, joint.effect, joint.variance))
    for before, after in zip(*found, strict=True):
        assert np.isfinite(before).all()
        assert (before[HOMES == 0] != after[HOMES == 0]).all()
        assert np.array_equal(before[HOMES > 0], after[HOMES > 0]) != concatenated


def test_a_run_with_no_residual_degrees_of_freedom_has_no_trials():
    keep = np.ones(165, dtype=bool)
    keep[60:110] = np.isin(np.arange(50), [8, 20, 29, 30])
    trials, design, by_trial, data = three_runs(keep)
    separate = separate_trials(data, fit_model(data, design, noise="ols"), trials)
    joint = joint_trials(data, by_trial, ["a", "b"], noise="ols")
    for effect in (separate, joint.effect):
        assert np.isnan(effect[:, 0]).tolist() == (HOMES == 1).tolist()
