from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import linalg, stats

from bidsapp.methods.errors import MethodError
from bidsapp.methods.syncgroup import (
    Workspace,
    correlate_pairs,
    most_representative,
    synchronise_group,
)
from bidsapp.methods.syncquality import check_confound, mean_correlations
from bidsapp.methods.synctests import choose_pairs
from bidsapp.stages.sync.scratch import ArrayStore
from tests.methods.test_brainsync import group, noise, unit

FOLDS = np.arange(200) % 5 - 1


def moved_onto(target, moving, where):
    return linalg.orthogonal_procrustes(moving[:, where].T, target[:, where].T)[0].T @ moving


def cosines(first, second):
    return (unit(first) * unit(second)).sum(axis=0)


def test_each_fold_is_scored_against_a_template_that_scipy_builds_without_it():
    series = group(5)
    sync = synchronise_group(series, FOLDS)
    for fold in range(4):
        training, at = (FOLDS >= 0) & (fold != FOLDS), fold == FOLDS
        turns = np.argsort([np.linalg.norm(x[:, training] @ x[:, training].T) for x in series])
        synced = {turns[0]: series[turns[0]]}
        for i in turns[1:]:
            synced[i] = moved_onto(sum(synced.values()), series[i], training)
        for i, own in enumerate(series):
            others = sum(values for j, values in synced.items() if j != i)
            expected = cosines(others, moved_onto(others, own, training))
            np.testing.assert_allclose(sync.held_out[i][at], expected[at], atol=1e-9)


def test_the_template_is_the_synchronised_sum_nearest_to_the_unsynchronised_one():
    series = group(5)
    sync = synchronise_group(series, FOLDS)
    synced = [sync.transforms[i] @ own for i, own in enumerate(series)]
    np.testing.assert_allclose(sync.target, sum(synced), atol=1e-9)
    nearest = moved_onto(sum(series), sync.target, FOLDS >= 0)
    np.testing.assert_allclose(nearest, sync.target, atol=1e-9)
    np.testing.assert_allclose(sync.before[0], cosines(series[0], sum(series[1:])), atol=1e-9)
    np.testing.assert_allclose(sync.after[0], cosines(synced[0], sum(synced[1:])), atol=1e-9)
    np.testing.assert_array_equal(sync.held_out[0][FOLDS < 0], sync.after[0][FOLDS < 0])
    assert sync.converged
    assert not synchronise_group(series, FOLDS, passes=1).converged


@pytest.mark.slow
def test_unrelated_participants_correlate_only_where_they_were_fitted():
    means = []
    for seed in range(20):
        series = [unit(scan) for scan in noise(6, 20, 200, seed=seed)]
        means.append(mean_correlations(synchronise_group(series, FOLDS)).participants.mean(axis=0))
    _, after, held_out = np.transpose(means)
    assert abs(held_out.mean()) < 3 * stats.sem(held_out) < 0.01 < 0.2 < after.min()


def test_a_reference_and_a_pair_are_scored_by_scipys_transform_of_the_other_folds():
    series = group(3)
    sync = synchronise_group(series, FOLDS, 1)
    expected = cosines(series[1], moved_onto(series[1], series[2], FOLDS > 0))[FOLDS == 0]
    np.testing.assert_allclose(sync.held_out[2][FOLDS == 0], expected, atol=1e-9)
    between = correlate_pairs(sync, np.array([[0, 1], [1, 2]]))
    np.testing.assert_allclose(between[1][FOLDS == 0], expected, atol=1e-9)
    np.testing.assert_array_equal(sync.transforms[1], np.eye(12))


def test_a_censored_volume_shifts_no_later_one():
    film, volumes = noise(13, 200), [np.arange(12), np.delete(np.arange(13), 3)]
    sync = synchronise_group([unit(film[kept]) for kept in volumes], FOLDS, 0, volumes=volumes)
    np.testing.assert_allclose(sync.before[1], 1)


def test_files_and_threads_change_no_bit(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        workspace = Workspace(partial(ArrayStore, tmp_path), pool.map, 2)
        stored = synchronise_group(group(), FOLDS, workspace=workspace)
    plain = synchronise_group(group(), FOLDS)
    for name in ("transforms", "singular_values", "before", "after", "held_out"):
        np.testing.assert_equal(dict(getattr(stored, name)), getattr(plain, name))


def test_the_representative_is_the_least_noisy():
    series = group(5, level=2.0)
    series[3] = group(5, level=0.2)[3]
    assert most_representative(series, choose_pairs(5)) == 3


@pytest.mark.parametrize(
    "wrong",
    [
        {"series": group()[:1]},
        {"series": [*group(2), unit(noise(11, 200))]},
        {"folds": np.zeros(200, dtype=int)},
        {"reference": 6},
        {"volumes": np.arange(12)},
        {"volumes": np.zeros((6, 12), dtype=int)},
    ],
)
def test_bad_input_is_refused(wrong):
    with pytest.raises(MethodError):
        synchronise_group(**{"series": group(), "folds": FOLDS, **wrong})


def test_means_leave_out_the_reference_and_gaps_and_flag_only_an_outlier():
    sync = synchronise_group(group(), FOLDS, 0)
    r = np.array([1, 0.5, 0.51, 0.49, 0.5, 0.3])[:, None] + 0.01 * noise(6, 200)
    r[2, 7] = np.nan
    mask = np.arange(200) < 150
    means = mean_correlations(replace(sync, held_out=dict(enumerate(r))), mask)
    np.testing.assert_allclose(means.maps[2], np.nanmean(r[1:, mask], axis=0))
    expected = np.nanmean(r[1:, mask & (FOLDS >= 0)], axis=1)
    np.testing.assert_allclose(means.participants[:, 2], [np.nan, *expected])
    assert np.flatnonzero(means.poor).tolist() == [5]


@pytest.mark.parametrize("seed", range(6))
def test_a_confound_gets_the_stronger_of_scipys_two_correlations(seed):
    term, other = noise(2, 14, seed=seed)
    motion = np.exp(0.5 * term + other).round(1)  # skewed, with ties
    both = stats.pearsonr(term, motion), stats.spearmanr(term, motion)
    r, p = max(both, key=lambda test: abs(test.statistic))
    check = check_confound(np.append(term, 9), np.append(motion, np.nan))
    assert (check.count, check.r, check.p) == pytest.approx((14, r, p))
    assert (check.outcome == "goes with the term") == (p <= 0.05 or abs(r) >= 0.5)


@pytest.mark.parametrize("term", [[0, 1, 0, 1], [0, 1, 0, 1, np.nan]])
def test_a_term_must_have_a_value_for_each_participant(term):
    with pytest.raises(MethodError):
        check_confound(term, noise(5))
