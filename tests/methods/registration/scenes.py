"""Maps that are sums of blobs, so that a transformed copy needs no interpolation."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from bidsapp.methods.registration import Lambdas, Settings
from bidsapp.methods.registration._model import Target, build_model
from bidsapp.methods.registration._pair import make_frame, make_pair
from bidsapp.methods.registration._prior import estimate_prior

# The paper's model, with one pair of lambdas.
QUICK = {
    "posterior": "calibrated",
    "lambda_transform": (1.0,),
    "lambda_intensity": (1.0,),
    "max_shift": 20.0,
}
TRUTH = {
    2: np.array([6.0, -15.0, 0.8, 1.2, np.pi / 12]),
    3: np.array([4.0, -6.0, 3.0, 0.9, 1.1, 1.05, 0.1, -0.15, 0.2]),
}
PEAKS = np.array([[-11, -8, 5], [9, -10, -6], [11, 9, 6], [-8, 10, -7], [30, 2, 0], [-3, 29, 9.0]])
HEIGHTS = np.array([5, 4, 3.5, 3, 2, -2])


def blobs(points, peaks=PEAKS):
    squares = ((points[..., None, :] - peaks[:, : points.shape[-1]]) ** 2).sum(axis=-1)
    return np.exp(-squares / (2 * 5.5**2)) @ HEIGHTS[: len(peaks)]


def as_matrix(truth, centre):
    count = len(centre)
    angles = truth[6:] if count == 3 else [0, 0, truth[4]]
    linear = Rotation.from_euler("xyz", angles).as_matrix()[:count, :count]
    linear = linear * truth[count : 2 * count]
    return from_matvec(linear, centre + truth[:count] - linear @ centre)


@dataclass
class Scene:
    reference: np.ndarray
    floating: np.ndarray
    region: np.ndarray
    affine: np.ndarray
    points: np.ndarray
    matrix: np.ndarray

    @property
    def arguments(self):
        return self.reference, self.floating, self.region, self.affine

    def error(self, transform):
        """The largest distance, in millimetres, from where the region's voxels should land."""
        inside = self.points[self.region]
        apart = apply_affine(transform, inside) - apply_affine(self.matrix, inside)
        return np.linalg.norm(apart, axis=1).max()

    def target(self, lambdas=(15.0, 1.0, 40.0, 10.0)):
        pair = make_pair(self.reference, self.floating, make_frame(self.region, self.affine, 20))
        prior, start = estimate_prior(pair, Settings(**QUICK))
        return Target(build_model(pair, prior.transform, start), Lambdas(*lambdas))


def scene(count=2, truth=None, linear=None, noise=0.02, peaks=PEAKS, seed=0):
    linear = np.diag([3.0, 3.0] if count == 2 else [3.5, 3.5, 4.5]) if linear is None else linear
    shape = np.round((100 if count == 2 else 76) / np.linalg.norm(linear, axis=0)).astype(int)
    affine = from_matvec(linear, -linear @ (shape - 1) / 2 + 0.3)
    points = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    region = np.linalg.norm(points, axis=-1) < (22 if count == 2 else 19)
    matrix = as_matrix(TRUTH[count] if truth is None else truth, points[region].mean(axis=0))
    floating = 0.5 * blobs(apply_affine(np.linalg.inv(matrix), points), peaks)
    floating += noise * np.random.default_rng(seed).standard_normal(shape)
    return Scene(blobs(points, peaks), floating, region, affine, points, matrix)
