import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from bidsapp.methods.grids import resample_volume, slice_frame

OBLIQUE = Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix() @ np.diag([-2, 3, 4])


@pytest.mark.parametrize(("axis", "names"), [(0, "yz"), (1, "xz"), (2, "xy")])
def test_a_slices_frame_is_rigid_and_leads_to_its_voxels_places(axis, names):
    affine, indices = from_matvec(OBLIQUE, [5, -7, 9]), np.argwhere(np.ones((3, 3)))
    plane, frame, found = slice_frame(affine, axis, 6)
    within = np.insert(apply_affine(plane, indices), 2, 0, axis=1)
    expected = apply_affine(affine, np.insert(indices, axis, 6, axis=1))
    np.testing.assert_allclose(apply_affine(frame, within), expected)
    np.testing.assert_allclose(frame[:3, :3].T @ frame[:3, :3], np.eye(3), atol=1e-12)
    assert found == names


@pytest.mark.parametrize(("linear", "first"), [(True, 12.5), (False, 10)])
def test_a_gap_neither_spreads_nor_pulls_its_neighbours_towards_zero(linear, first):
    volume = np.array([10, 20, np.nan, 40]).reshape(4, 1, 1)
    moved = resample_volume(volume, from_matvec(np.eye(3), [0.25, 0, 0]), (5, 1, 1), linear=linear)
    np.testing.assert_allclose(moved.ravel(), [first, 20, np.nan, 40, np.nan])
