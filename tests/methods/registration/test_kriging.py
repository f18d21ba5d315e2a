import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.distance import cdist

from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration import _kriging, make_resampler
from bidsapp.methods.registration._surface import kriged_surface


def krige(values, affine, targets, length):
    """Ordinary kriging from the bordered system, with its Lagrange multiplier."""
    points = apply_affine(affine, np.argwhere(np.isfinite(values)))
    system = np.pad(np.exp(-cdist(points, points) / length), (0, 1), constant_values=1)
    system[-1, -1] = 0
    sides = np.vstack([np.exp(-cdist(points, targets) / length), np.ones(len(targets))])
    return values[np.isfinite(values)] @ np.linalg.solve(system, sides)[:-1]


def field(count, holes=True):
    rng = np.random.default_rng(count)
    values = ndimage.gaussian_filter(rng.standard_normal([(30, 28), (12, 12, 11)][count - 2]), 1.2)
    values /= values.std()
    if holes:
        values[:5, :6] = values[8, 8] = np.nan
    affine = np.diag([*[-3.0, 3.5, 4.5][:count], 1])
    affine[0, 1] = 0.5
    return np.pad(values, 2, constant_values=np.nan), affine


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("limit", [10**6, 0], ids=["exact", "neighbours"])
def test_the_fast_surface_follows_exact_kriging(count, limit, monkeypatch):
    monkeypatch.setattr(_kriging, "EXACT_LIMIT", limit)
    values, affine = field(count)
    surface = kriged_surface(values, affine)
    voxels = np.random.default_rng(0).uniform(0, np.array(values.shape) - 1, (3000, count))
    targets = apply_affine(affine, voxels)
    targets = targets[surface.surrounds(targets)]
    errors = surface.read(targets)[0] - krige(values, affine, targets, surface.range)
    assert np.sqrt(np.mean(errors**2)) < 0.01  # of the map's standard deviation
    assert np.abs(errors).max() < 0.1
    present = np.isfinite(values)
    np.testing.assert_allclose(surface.read(surface.voxels(present))[0], values[present], atol=1e-6)


@pytest.mark.slow
def test_the_range_of_an_exponential_field_is_recovered():
    points = 2.0 * np.argwhere(np.ones((20, 20)))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 4))
    draws = (root @ np.random.default_rng(0).standard_normal((400, 8))).T
    found = [_kriging.estimate_range(7 + x.reshape(20, 20), np.diag([2.0, 2, 1])) for x in draws]
    assert np.median(found) == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("count", [2, 3])
def test_resampling_is_kriging_and_never_invents_data(count):
    values, affine = field(count)
    present, transform = np.isfinite(values), np.eye(count + 1)
    transform[:-1, -1] = affine[:-1, :-1] @ np.r_[1.3, [0.2] * (count - 1)]
    resampler = make_resampler(transform, present, np.ones(values.shape), affine, 50.0)
    np.testing.assert_array_equal(resampler.covered, np.roll(present, -1, axis=0))
    found = resampler.effect(values)
    np.testing.assert_array_equal(np.isfinite(found), resampler.covered)
    targets = apply_affine(transform @ affine, np.argwhere(resampler.covered))
    errors = found[resampler.covered] - krige(values, affine, targets, 50.0)
    assert np.sqrt(np.mean(errors**2)) < 0.02
    variance = resampler.variance(values**2)[resampler.covered]
    assert (variance > 0).all()
    np.testing.assert_allclose(resampler.variance(0 * values + 2)[resampler.covered], 2)


def test_resampling_refuses_other_shapes():
    ones = np.ones((4, 4))
    with pytest.raises(MethodError, match="shape"):
        make_resampler(np.eye(4), ones, ones, np.eye(3), 1.0)
    with pytest.raises(MethodError, match="shape"):
        make_resampler(np.eye(3), ones, ones, np.eye(3), 1.0).effect(np.ones(16))
