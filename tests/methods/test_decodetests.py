import numpy as np
import pytest
from scipy import signal, stats

from bidsapp.methods.decodetests import average_runs, combine_runs, shift_test, without_null
from bidsapp.methods.errors import MethodError
from tests.studies import spm_response

TIMES = 2.0 * np.arange(100)
BLOCKS = np.column_stack([spm_response(TIMES, 8 + 23 * i, 14) for i in range(8)])
DRIFT = np.vander(np.linspace(-1, 1, 100), 3)


def design(rng):
    return BLOCKS @ np.eye(2)[rng.permutation(8) % 2]


def noise(rng, count):
    return signal.lfilter([1], [1, -0.7], rng.standard_normal((120, count)), axis=0)[20:]


def rest(values, columns):
    return values - columns @ np.linalg.lstsq(columns, values)[0]


@pytest.mark.slow
def test_p_and_chance_equal_those_of_shifts_made_one_by_one():
    rng, keep = np.random.default_rng(0), np.arange(100) % 11 != 3
    truth = design(rng)
    courses = noise(rng, 2) + 0.3 * truth + truth.sum(axis=1, keepdims=True)
    courses[~keep] = np.nan
    found = shift_test(courses, truth, DRIFT, keep=keep)

    task = truth.sum(axis=1)
    fixed, partial = np.column_stack([task, DRIFT])[keep], np.empty((2, 100))
    for j in range(2):
        course, regressor = courses[keep, j], truth[keep, j]
        apart = truth[:, j] - task * np.linalg.lstsq(fixed, regressor)[0][0]
        shifted = rest(np.column_stack([np.roll(apart, s) for s in range(100)])[keep], fixed)
        shifted /= np.linalg.norm(shifted, axis=0)
        partial[j] = [stats.pearsonr(rest(course, fixed), x)[0] for x in shifted.T]
        assert found.p[j] == pytest.approx(np.mean(partial[j] >= partial[j, 0]))
        assert found.r[j] == pytest.approx(stats.pearsonr(course, regressor)[0])
        own = rest(regressor, fixed)
        others = (regressor - own)[:, None] + np.linalg.norm(own) * shifted
        chance = np.mean([stats.pearsonr(course, x)[0] for x in others.T])
        assert found.chance[j] == pytest.approx(chance)
        detrended = rest(course, DRIFT[keep]), rest(others, DRIFT[keep])
        chance = np.mean([stats.pearsonr(detrended[0], x)[0] for x in detrended[1].T])
        assert found.chance_detrended[j] == pytest.approx(chance)
    assert found.p[2] == pytest.approx(np.mean(partial.sum(axis=0) >= partial[:, 0].sum()))


@pytest.mark.slow
@pytest.mark.parametrize(("own", "low", "high"), [(0, 0.02, 0.07), (4, 0.8, 1)])
def test_a_response_that_all_conditions_share_is_chance(own, low, high):
    rng, found = np.random.default_rng(0), []
    for _ in range(500):
        truth = design(rng)
        courses = noise(rng, 2) + 4 * truth.sum(axis=1, keepdims=True) + own * truth
        found.append(shift_test(courses, truth, DRIFT))
    assert low <= np.mean([x.p[:2] <= 0.05 for x in found]) <= high
    if not own:
        r, chance = np.mean([(x.r[2], x.chance[2]) for x in found], axis=0)
        assert r > 0.2 and chance == pytest.approx(r, abs=0.02)


@pytest.mark.slow
def test_runs_that_trained_each_other_are_not_independent():
    rng, found = np.random.default_rng(0), []
    for _ in range(600):
        runs = [rest(noise(rng, 200), DRIFT) for _ in range(3)]
        truths = [design(rng)[:, :1] for _ in runs]
        maps = [truth.T @ run for truth, run in zip(truths, runs, strict=True)]
        scores = [
            shift_test(run @ (sum(maps) - own).T, truth, DRIFT)
            for run, own, truth in zip(runs, maps, truths, strict=True)
        ]
        p, counts = np.transpose([(x.p[0], x.rearrangements[0]) for x in scores])
        found.append([combine_runs(p, counts, cross_validated=x) for x in (True, False)])
    doubled, plain = np.mean(np.array(found) <= 0.05, axis=0)
    assert doubled <= 0.07 < plain


def test_independent_runs_combine_as_in_scipy():
    p = [0.02, 0.4, np.nan, 0.11]
    expected = stats.combine_pvalues([0.02, 0.4, 0.11], "stouffer").pvalue
    assert combine_runs(p, [100] * 4, cross_validated=False) == pytest.approx(expected)
    assert combine_runs([0.01, 1.0], [100, 100], cross_validated=False) == pytest.approx(0.5)
    assert combine_runs([0.03, np.nan], [100, np.nan], cross_validated=True) == 0.03


def test_a_faster_tr_adds_few_rearrangements():
    counts = []
    for tr in (0.5, 0.1):
        block = spm_response(np.arange(0, 200, tr), 50, 30)[:, None]
        found = shift_test(block, block)
        assert found.p[0] == 1 / found.rearrangements[0]
        counts.append(found.rearrangements[0])
    assert max(counts) < 150


def test_constant_columns_have_no_score_and_a_course_of_the_task_alone_has_p_1():
    truth = np.column_stack([design(np.random.default_rng(0)), np.zeros(100)])
    task = truth.sum(axis=1)
    found = shift_test(np.column_stack([task, np.ones(100), task]), truth)
    np.testing.assert_array_equal(found.p, [1, np.nan, np.nan, 1])
    assert found.chance[0] == pytest.approx(found.r[0])


@pytest.mark.parametrize(
    "wrong",
    [
        {"truth": BLOCKS[:50]},
        {"baseline": DRIFT[:50]},
        {"keep": [True]},
        {"task": BLOCKS},
        {"courses": BLOCKS * np.nan},
    ],
)
def test_bad_arrays_are_refused(wrong):
    with pytest.raises(MethodError):
        shift_test(**{"courses": BLOCKS, "truth": BLOCKS, **wrong})


def test_a_circular_run_enters_the_mean_r_but_not_the_p():
    rng = np.random.default_rng(0)
    runs = [shift_test(x + noise(rng, 2), x, DRIFT) for x in (design(rng) for _ in range(3))]
    means = average_runs([*runs[:2], without_null(runs[2])], cross_validated=False)
    r = np.array([run.r for run in runs])
    np.testing.assert_allclose([means.r, means.lowest_r], [r.mean(axis=0), r.min(axis=0)])
    np.testing.assert_allclose(means.chance, (runs[0].chance + runs[1].chance) / 2)
    stouffer = stats.combine_pvalues([run.p for run in runs[:2]], method="stouffer")
    np.testing.assert_allclose(means.p, stouffer.pvalue)
    assert means.runs.tolist() == [2, 2, 2]
