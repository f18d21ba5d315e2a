from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage, stats

from bidsapp.methods import brainsync
from bidsapp.methods.brainsync import spatial_folds, standardise, synchronise, transform_series
from bidsapp.methods.errors import MethodError
from bidsapp.methods.synctemplate import correlate_after, correlate_held_out, joint_template, match


def unit(data):
    return data / np.linalg.norm(data, axis=0)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def group(count=6, times=12, width=200, level=1.0):
    shared = noise(times, width, seed=99)
    turns = stats.ortho_group.rvs(times, count, random_state=0)
    return [unit(q @ (shared + level * noise(times, width, seed=i))) for i, q in enumerate(turns)]


def test_rotation_is_scipys_procrustes_solution():
    first, second = noise(2, 15, 5000) * np.arange(1, 5001) + 3
    found = synchronise(first, second)
    rotation, score = linalg.orthogonal_procrustes(unit(second).T, unit(first).T)
    np.testing.assert_allclose(found.rotation, rotation.T, atol=1e-9)
    assert found.orthogonal_score == pytest.approx(score)
    assert found.original_score == pytest.approx((unit(first) * unit(second)).sum())


@pytest.mark.slow
@given(st.integers(0, 10**6), st.integers(2, 6))
def test_the_order_is_the_best_of_all_and_no_better_than_the_rotation(seed, times):
    first, second = noise(2, times, 20, seed=seed)
    found, cross = synchronise(first, second), unit(first) @ unit(second).T
    best = max(np.trace(cross[:, order]) for order in permutations(range(times)))
    assert found.permutation_score == pytest.approx(best)
    assert (unit(first) * unit(second)[found.order]).sum() == pytest.approx(best)
    assert found.original_score - 1e-9 <= best <= found.orthogonal_score + 1e-9


@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
def test_single_precision_keeps_the_fit_under_large_means(monkeypatch, scale):
    first, second = (scale * (1000 + 5 * noise(2, 20, 9000))).astype(np.float32)
    monkeypatch.setattr(brainsync, "working_precision", lambda values: np.dtype(np.float32))
    exact = linalg.orthogonal_procrustes(unit(second.astype(float)).T, unit(first.astype(float)).T)
    one, three = (synchronise(first, second, threads=n).rotation for n in (1, 3))
    np.testing.assert_allclose(one, exact[0].T, atol=1e-4)
    assert one.tobytes() == three.tobytes()


def test_masked_constant_and_broken_locations_take_no_part():
    first, second = noise(2, 10, 60)
    first[:, 0], second[:, 1], second[3, 2], first[1, 3] = 7, 0, np.nan, np.inf
    mask = np.arange(60) < 40
    found = synchronise(first, second, mask)
    assert np.flatnonzero(found.used).tolist() == list(range(4, 40))
    assert mask.sum() == 40
    np.testing.assert_allclose(found.cross, unit(first[:, 4:40]) @ unit(second[:, 4:40]).T)


def test_two_locations_for_each_time_point_are_the_least():
    first, second = noise(2, 10, 20)
    assert synchronise(first, second).used.all()
    second[:, 0] = 1
    with pytest.raises(MethodError, match=r"19 usable locations.*at most 9 time points"):
        synchronise(first, second)


def test_dimensions_lost_to_cleaning_stay_put():
    drift = np.vander(np.arange(14.0), 4)
    poor, rich = standardise([noise(14, 90)], [drift]), standardise([noise(14, 90, seed=1)])
    assert (poor.dof, rich.dof) == (10, 13)
    np.testing.assert_allclose(
        synchronise(poor.series, poor.series).rotation, np.eye(14), atol=1e-9
    )
    found = synchronise(poor.series, rich.series)
    assert np.count_nonzero(found.singular_values) == 10
    np.testing.assert_allclose(found.rotation @ found.rotation.T, np.eye(14), atol=1e-12)
    np.testing.assert_allclose((found.rotation @ rich.series).mean(axis=0), 0, atol=1e-12)


def test_runs_are_cleaned_apart_and_weigh_alike():
    first, second, drift = noise(9, 5), 50 * noise(9, 5, seed=1) + 8, np.vander(np.arange(9.0), 2)
    first[:, 0], second[2, 1] = drift[:, 0], np.nan
    found = standardise([first, second], [drift, drift])
    assert found.usable.tolist() == [False, False, True, True, True]
    left = [x[:, 2:] - drift @ np.linalg.lstsq(drift, x[:, 2:])[0] for x in (first, second)]
    np.testing.assert_allclose(found.series[:, 2:], unit(np.vstack([unit(x) for x in left])))
    np.testing.assert_allclose(found.lengths[2:], np.linalg.norm(np.vstack(left), axis=0))
    assert not found.series[:, :2].any()


@pytest.mark.parametrize(
    "call",
    [
        lambda: synchronise(noise(4, 20), noise(5, 20)),
        lambda: synchronise(noise(20), noise(20)),
        lambda: synchronise(noise(4, 20), noise(4, 20), [1, 1]),
        lambda: transform_series([0, 0, 1], noise(3, 5)),
        lambda: standardise([noise(2, 5)], [np.eye(2)]),
        lambda: joint_template(group()[:1]),
        lambda: joint_template([noise(4, 20), noise(4, 20)]),
        lambda: joint_template(group(), method="greedy"),
        lambda: correlate_held_out(*group(2), np.zeros(200, dtype=int)),
    ],
)
def test_bad_input_is_refused(call):
    with pytest.raises(MethodError):
        call()


@pytest.mark.parametrize(("side", "blocks"), [(8, 4), (28, 16)])
def test_folds_are_equal_and_compact(side, blocks):
    folds = spatial_folds(np.argwhere(np.ones((side,) * 3))).reshape((side,) * 3)
    assert np.ptp(np.bincount(folds.ravel())) == 0
    assert sum(ndimage.label(folds == k)[1] for k in range(4)) <= blocks


def test_the_template_ignores_the_order_of_participants_and_their_own_rotations():
    scans, order = group(), [3, 5, 0, 2, 4, 1]
    template = joint_template(scans).total
    assert template.tobytes() == joint_template([scans[i] for i in order]).total.tobytes()
    turns = stats.ortho_group.rvs(12, 6, random_state=1)
    turned = joint_template([q @ x for q, x in zip(turns, scans, strict=True)]).total
    np.testing.assert_allclose(turned.T @ turned, template.T @ template, atol=1e-8)


@pytest.mark.slow
def test_the_template_is_the_optimum_that_any_participant_as_a_start_leads_to():
    scans = group(level=2.0)
    found = joint_template(scans, tolerance=1e-12, passes=500)
    assert found.converged
    assert (np.diff(found.history) > -1e-12).all()
    assert found.history[-1] == pytest.approx(((found.total**2).sum() / 200 - 6) / 30)
    for mean in scans[:3]:
        for _ in range(300):
            mean = sum(linalg.orthogonal_procrustes(x.T, mean.T)[0].T @ x for x in scans)
        np.testing.assert_allclose(mean.T @ mean, found.total.T @ found.total, atol=1e-3)


def test_a_permutation_template_undoes_shuffles():
    rng, scan = np.random.default_rng(0), unit(noise(12, 100))
    scans = [scan[rng.permutation(12)] for _ in range(4)]
    found = joint_template(scans, method="permutation")
    for i, shuffled in enumerate(scans):
        np.testing.assert_allclose(found.transforms[i] @ shuffled, found.total / 4, atol=1e-12)


def test_a_share_is_taken_out_exactly():
    scans = group()
    found = joint_template(scans)
    others, share = sum(found.transforms[i] @ scans[i] for i in range(1, 6)), found.transforms[0]
    fitted = match(found.total, scans[0], share=share).transform
    np.testing.assert_allclose(fitted, synchronise_as_given(others, scans[0]), atol=1e-9)
    r = correlate_after(found.total, scans[0], fitted, share=share)
    np.testing.assert_allclose(r, (unit(others) * (fitted @ scans[0])).sum(axis=0))


def synchronise_as_given(target, moving):
    return linalg.orthogonal_procrustes(moving.T, target.T)[0].T


def test_held_out_correlation_of_noise_is_zero():
    first, second = unit(noise(40, 400)), unit(noise(40, 400, seed=1))
    folds = np.arange(400) % 5 - 1
    r = correlate_held_out(first, second, folds)
    scans = [unit(noise(40, 400, seed=seed)) for seed in range(2, 27)]
    means = [correlate_held_out(first, scan, folds).mean() for scan in scans]
    assert abs(np.mean(means)) < 3 * stats.sem(means) < 0.01 < 0.2 < match(first, second).score
    for fold in (-1, 2):
        fit = (folds >= 0) & (folds != fold)
        moved = synchronise_as_given(first[:, fit], second[:, fit]) @ second
        np.testing.assert_allclose(r[folds == fold], (first * moved).sum(axis=0)[folds == fold])
