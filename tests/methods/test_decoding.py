import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.methods.decoding import decode, decode_run, score_decoding, smooth_courses
from bidsapp.methods.errors import MethodError

BASELINE = np.vander(np.linspace(-1, 1, 30), 2)
DETREND = np.eye(30) - BASELINE @ np.linalg.pinv(BASELINE)


def planted(count=80, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    courses, maps = DETREND @ rng.normal(size=(30, 2)), rng.normal(size=(2, count))
    rest = BASELINE @ rng.normal(size=(2, count)) * 50 + noise * rng.normal(size=(30, count))
    return courses @ maps + rest, maps, courses


def ridge_inverse(matrix, alpha):
    norms = np.linalg.norm(matrix, axis=0)
    unit = matrix / norms
    return np.linalg.solve(unit.T @ unit + alpha * np.eye(len(norms)), unit.T) / norms[:, None]


@pytest.mark.parametrize("method", "CK")
def test_noiseless_courses_are_recovered(method):
    data, maps, courses = planted(noise=0)
    np.testing.assert_allclose(decode(data, maps, BASELINE, method=method), courses, atol=1e-8)


@pytest.mark.parametrize("count", [20, 80, 5000])
def test_both_methods_are_their_formulas(count):
    data, maps, _ = planted(count)
    z = DETREND @ data
    for method, alpha, want in (
        ("C", 0, z @ np.linalg.pinv(maps)),
        ("C", 0.1, z @ ridge_inverse(maps.T, 0.1).T),
        ("K", 0, np.linalg.pinv(np.linalg.pinv(z.T, rcond=1e-9) @ maps.T).T),
        ("K", 0.1, np.linalg.pinv(ridge_inverse(z.T, 0.1) @ maps.T).T),
    ):
        got = decode(data, maps, BASELINE, method=method, alpha=alpha)
        np.testing.assert_allclose(got, want, atol=1e-7)


@settings(max_examples=30)
@given(st.sampled_from("CK"), st.sampled_from([0, 0.05]), st.integers(0, 999))
def test_a_whole_weight_repeats_a_location(method, alpha, seed):
    data, maps, _ = planted(seed=seed)
    counts, options = np.random.default_rng(seed).integers(3, size=80), {"method": method}
    want = decode(data.repeat(counts, 1), maps.repeat(counts, 1), BASELINE, alpha=alpha, **options)
    for weights in (counts, [counts, 7 * counts]):
        got = decode(data, maps, BASELINE, alpha=alpha, weights=weights, **options)
        np.testing.assert_allclose(got, want, atol=1e-7)


@pytest.mark.parametrize("method", "CK")
def test_an_empty_map_gives_an_empty_course(method):
    data, maps, _ = planted()
    maps[1] = 0
    got = decode(data, maps, BASELINE, method=method)
    assert not got[:, 1].any()
    np.testing.assert_allclose(got[:, :1], decode(data, maps[:1], BASELINE, method=method))


@pytest.mark.parametrize("alpha", [0, 0.1])
def test_a_time_point_that_the_baseline_absorbs_is_as_if_left_out(alpha):
    data, maps, _ = planted()
    got = decode(data, maps, np.c_[BASELINE, np.eye(30)[0]], method="K", alpha=alpha)
    want = decode(data[1:], maps, BASELINE[1:], method="K", alpha=alpha)
    np.testing.assert_allclose(got, np.r_[[[0, 0]], want], atol=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        {"maps": np.ones((2, 5))},
        {"maps": np.full((2, 80), np.nan)},
        {"weights": -np.ones(80)},
        {"weights": np.ones((3, 80))},
        {"alpha": -1},
        {"method": "Q"},
        {"baseline": np.eye(30)},
        {"baseline": np.ones((29, 1))},
    ],
)
def test_refusals(change):
    data, maps, _ = planted()
    with pytest.raises(MethodError):
        decode(**{"data": data, "maps": maps} | change)


def test_filters_reflect_at_the_ends():
    courses = np.random.default_rng(0).normal(size=(9, 2))
    padded = np.pad(courses, [(2, 2), (0, 0)], mode="reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 5, axis=0)
    fir = windows @ [0.09, 0.25, 0.32, 0.25, 0.09]
    np.testing.assert_allclose(smooth_courses(courses, "fir5"), fir)
    np.testing.assert_array_equal(smooth_courses(courses, "median5"), np.median(windows, axis=2))
    np.testing.assert_array_equal(smooth_courses(courses, "none"), courses)


def test_the_score_is_a_partial_correlation():
    first, second = np.random.default_rng(0).normal(size=(2, 30, 2))
    second[:, 1] = 3.0
    score = score_decoding(first, second, BASELINE)
    assert score[0] == pytest.approx(
        np.corrcoef(DETREND @ first[:, 0], DETREND @ second[:, 0])[0, 1]
    )
    assert np.isnan(score[1])


def test_censored_volumes_and_gaps_in_the_maps_take_no_part_in_a_run():
    data, maps, _ = planted()
    keep = np.arange(30) != 12
    detrend = np.eye(29) - BASELINE[keep] @ np.linalg.pinv(BASELINE[keep])
    plain = np.linalg.lstsq(maps[:, 1:].T, (detrend @ data[keep, 1:]).T)[0].T
    data[12], maps[0, 0] = 1e6, np.nan
    courses = decode_run(data, maps, BASELINE, keep, smoothing="median5")
    assert np.isnan(courses[12]).all()
    np.testing.assert_allclose(courses[5], np.median(plain[3:8], axis=0))
    np.testing.assert_allclose(courses[11], np.median(plain[[9, 10, 11, 10, 9]], axis=0))
    with pytest.raises(MethodError, match="as many time points"):
        decode_run(data, maps, BASELINE, keep[1:])
