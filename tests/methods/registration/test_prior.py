import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.affines import apply_affine

from bidsapp.methods.registration import Settings, _landmarks
from bidsapp.methods.registration._geometry import constrain, from_matrix, to_matrix
from bidsapp.methods.registration._pair import make_frame, make_pair
from bidsapp.methods.registration._photometry import regress
from bidsapp.methods.registration._prior import estimate_prior
from bidsapp.methods.registration._surface import plain_surface
from tests.methods.registration.scenes import PEAKS, as_matrix, scene


@st.composite
def truths(draw):
    count = draw(st.sampled_from([2, 3]))
    ranges = [(-20, 20)] * count + [(0.6, 1.6)] * count + [(-1.2, 1.2)] * (2 * count - 3)
    return count, np.array([draw(st.floats(*bounds)) for bounds in ranges])


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None)
@given(truths())
def test_parameters_and_matrices_round_trip_and_procrustes_finds_them(case):
    count, truth = case
    matrix = as_matrix(truth, np.zeros(count))
    np.testing.assert_allclose(constrain(from_matrix(matrix), count), truth, atol=1e-8)
    np.testing.assert_allclose(to_matrix(from_matrix(matrix), count), matrix, atol=1e-8)
    back = to_matrix(from_matrix(np.linalg.inv(matrix), True), count, True)
    np.testing.assert_allclose(back @ matrix, np.eye(count + 1), atol=1e-8)
    source = PEAKS[:5, :count]
    found = _landmarks.procrustes(source, apply_affine(matrix, source)[None])[0]
    np.testing.assert_allclose(found, matrix, atol=1e-3)


@pytest.mark.parametrize("count", [2, 3])
def test_landmarks_are_the_planted_peaks_and_a_mask_edge_adds_none(count):
    place = scene(count)
    values = np.where(place.points[..., 0] < 27, place.reference, np.nan)
    found = _landmarks.find_landmarks(plain_surface(values, place.affine))
    np.testing.assert_allclose(found, PEAKS[:4, :count], atol=0.6)


def prior_of(place, **choices):
    frame = make_frame(place.region, place.affine, 20)
    pair = make_pair(place.reference, place.floating, frame)
    prior, _ = estimate_prior(pair, Settings(max_shift=20, **choices))
    return prior, place.error(frame.to_world(prior.transform))


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["plain", "robust"])
@pytest.mark.parametrize("count", [2, 3])
def test_landmarks_give_the_prior(count, criterion):
    prior, error = prior_of(scene(count), criterion=criterion)
    assert (prior.source, prior.reason) == ("landmarks", "")
    assert len(prior.matches) > count
    assert error < 3


@pytest.mark.slow
def test_too_few_landmarks_fall_back_on_intensity_and_say_so():
    prior, error = prior_of(scene(peaks=PEAKS[:2], noise=0.002))
    assert prior.source == "intensity"
    assert "too few landmarks (2 in" in prior.reason
    assert error < 1.5


@pytest.mark.slow
def test_the_search_is_bounded_with_many_peaks():
    points = np.random.default_rng(0).uniform(-20, 20, (5000, 3))
    matrices, pairs = _landmarks.match_landmarks(points[:300], points, 30.0, 50.0)
    assert 0 < len(matrices) == len(pairs) <= 6 * _landmarks.MOST_MATCHES


def test_the_robust_criterion_ignores_an_outlier():
    rng = np.random.default_rng(0)
    source = rng.standard_normal(200)
    target = 2 * source + 0.1 * rng.standard_normal(200)
    target[source.argmax()] += 100
    plain, robust = (regress(target, source, source < np.inf, x)[1] for x in (False, True))
    assert plain == pytest.approx(source @ target / (source @ source))
    assert abs(robust - 2) < 0.05 < abs(plain - 2)
