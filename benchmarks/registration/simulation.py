"""Real maps, and copies of them under a known transform."""

import os
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel as nb
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bidsapp.methods.registration import Registration

# The peak of the group's t, in millimetres, and the slice that holds it.
PEAK = np.array([7.0, 24.0, 54.0])
SLICE = 23
RADIUS = 24.0


@cache
def load() -> tuple[np.ndarray, np.ndarray]:
    """Give the 30 maps (person, x, y, z) and their affine."""
    folder = Path(os.environ.get("BOLDALIGN_TEST_DATA", "")) / "wager2008-maps"
    images = [nb.load(path) for path in sorted(folder.glob("sub-*/func/*_statmap.nii.gz"))]
    if not images:
        sys.exit("Set BOLDALIGN_TEST_DATA to the folder that holds wager2008-maps.")
    return np.array([image.get_fdata() for image in images]), images[0].affine


def coordinates(shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    return nb.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


@dataclass(frozen=True)
class Scene:
    """Everyone's maps, and a region: the paper's 15 x 13 box in a slice, or a sphere."""

    maps: np.ndarray
    affine: np.ndarray
    region: np.ndarray

    @property
    def points(self) -> np.ndarray:
        return coordinates(self.region.shape, self.affine)[self.region]

    @property
    def voxel(self) -> np.ndarray:
        return nb.affines.voxel_sizes(self.affine)


def scene(dimensions: int) -> Scene:
    maps, affine = load()
    if dimensions == 3:
        distances = np.linalg.norm(coordinates(maps.shape[1:], affine) - PEAK, axis=-1)
        return Scene(maps, affine, distances <= RADIUS)
    region = np.zeros(maps.shape[1:3], dtype=bool)
    region[14:29, 34:47] = True
    return Scene(maps[..., SLICE], affine[np.ix_([0, 1, 3], [0, 1, 3])], region)


def matrix(place: Scene, truth: np.ndarray) -> np.ndarray:
    """Build T from shifts in millimetres, scales and angles, about the region's centre."""
    count, centre = place.region.ndim, place.points.mean(axis=0)
    angles = truth[2 * count :] if count == 3 else [0, 0, truth[-1]]
    linear = Rotation.from_euler("xyz", angles).as_matrix()[:count, :count]
    linear = linear * truth[count : 2 * count]
    return nb.affines.from_matvec(linear, centre + truth[:count] - linear @ centre)


def paper_truth(place: Scene) -> np.ndarray:
    """The transform of the paper's first simulation, in a plane."""
    return np.r_[[2, -5] * place.voxel, 0.8, 1.2, np.pi / 12]


def random_truth(place: Scene, rng: np.random.Generator) -> np.ndarray:
    """Shift by up to 5 voxels (3 in a volume), scale by 0.8 to 1.2, and turn by up to pi / 12."""
    count = place.region.ndim
    shifts = rng.uniform(-1, 1, count) * place.voxel * (5 if count == 2 else 3)
    angles = rng.uniform(-1, 1, 2 * count - 3) * np.pi / 12
    return np.r_[shifts, rng.uniform(0.8, 1.2, count), angles]


def elastic_field(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Simard's distortion in voxels: uniform noise, smoothed by 4, of norm 1, times 60."""
    fields = [ndimage.gaussian_filter(rng.uniform(-1, 1, shape), 4) for _ in shape]
    return np.array([60 * field / np.linalg.norm(field) for field in fields])


def warp(
    place: Scene, values: np.ndarray, truth: np.ndarray, field: np.ndarray | float = 0.0
) -> np.ndarray:
    """Make Y with Y(T s) = R(s), by SciPy's cubic splines. It is NaN where R has no data."""
    back = np.linalg.inv(matrix(place, truth) @ place.affine)
    sources = nb.affines.apply_affine(back, coordinates(values.shape, place.affine))
    sources = np.moveaxis(sources, -1, 0) + field
    nearest = ndimage.distance_transform_edt(np.isnan(values), return_indices=True)[1]
    result = ndimage.map_coordinates(values[tuple(nearest)], sources, order=3, mode="nearest")
    known = ndimage.map_coordinates(np.isfinite(values).astype(float), sources, order=1)
    return np.where(known > 0.999, result, np.nan)


def noise(place: Scene, fwhm: float, rng: np.random.Generator) -> np.ndarray:
    """Give noise of variance 1, smoothed to `fwhm` millimetres."""
    sigma = fwhm / np.sqrt(8 * np.log(2)) / place.voxel
    field = ndimage.gaussian_filter(rng.standard_normal(place.region.shape), sigma, mode="wrap")
    return field / field.std()


def largest_error(place: Scene, result: Registration, truth: np.ndarray) -> float:
    """How far, in voxels, the region's worst voxel lands from where it should."""
    apart = (result.transform - matrix(place, truth))[:-1]
    errors = place.points @ apart[:, :-1].T + apart[:, -1]
    return float(np.linalg.norm(errors / place.voxel, axis=1).max())
