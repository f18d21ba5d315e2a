"""Noise that is smooth in space: how to whiten it, and how many independent voxels it leaves."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, optimize, spatial

from bidsapp.methods.arrays import Floats, Ints
from bidsapp.methods.registration._geometry import move, voxel_size

# A voxel is predicted from this many earlier ones, in a plane and in a volume.
_NEIGHBOURS = {2: 8, 3: 13}
# The covariance has three parameters, which this many voxels settle.
_FITTED_VOXELS = 200
# White noise of this share of the variance is always allowed for. A smoothed map has almost
# nothing at the finest scales, and whitening it fully would weigh interpolation error most.
_LEAST_NUGGET = 0.02
# The local variance is a Gaussian average of this width in voxels, plus this share of the mean.
_LOCAL_WIDTH, _LEAST_LOCAL_VARIANCE = 1.5, 0.2


@dataclass(frozen=True, eq=False)
class Whitening:
    """A sparse filter: voxel v becomes the sum of `weights[v] * values[neighbours[v]]`."""

    neighbours: Ints
    weights: Floats

    def apply(self, values: Floats) -> Floats:
        """Whiten `values` (voxel, ...)."""
        return np.einsum("vn,vn...->v...", self.weights, values[self.neighbours])


class _Neighbourhoods:
    """Each voxel's nearest voxels among those before it, and last the voxel itself."""

    def __init__(self, points: Floats) -> None:
        count, dimensions = points.shape
        most, own = _NEIGHBOURS[dimensions], np.arange(count)[:, None]
        # The nudge settles ties between equally near voxels.
        nudge = 1e-4 * np.array([1, 2**-0.5, 3**-0.5])[:dimensions]
        nearest = spatial.KDTree(points).query(points + nudge, min(count, 2 * most + 1))[1]
        earlier_first = np.argsort(nearest >= own, axis=1, kind="stable")[:, :most]
        nearest = np.take_along_axis(nearest, earlier_first, axis=1)
        self.indices = np.hstack([nearest, own])
        used = np.hstack([nearest < own, np.ones((count, 1), dtype=bool)])

        # On a grid, most voxels see their neighbours at the same offsets: solve each pattern once.
        offsets = (points[self.indices] - points[:, None]).round(4) * used[..., None] + 0.0
        flat = np.hstack([offsets.reshape(count, -1), used])
        _, first, self.pattern = np.unique(flat, axis=0, return_index=True, return_inverse=True)
        offsets, used = offsets[first], used[first]
        self.squares = np.sum((offsets[:, :, None] - offsets[:, None]) ** 2, axis=-1)
        self.pairs = used[:, :, None] & used[:, None]

    def weights(self, voxels: Ints, length: float, tail: float, nugget: float) -> Floats:
        """Give the filter that leaves each of `voxels` its standardised error of prediction."""
        patterns, places = np.unique(self.pattern[voxels], return_inverse=True)
        kernel = (1 + self.squares[patterns] / (2 * tail * length**2)) ** -tail
        covariance = kernel * self.pairs[patterns]
        diagonal = np.arange(covariance.shape[1])
        covariance[:, diagonal, diagonal] = 1 + nugget
        last_row = np.linalg.solve(covariance, 1.0 * (diagonal == diagonal[-1]))
        return (last_row / np.sqrt(last_row[:, -1:]))[places]


def _local_variance(voxels: Ints, white: Floats) -> Floats:
    places = tuple((voxels - voxels.min(axis=0)).T)
    sums = np.zeros((2, *(np.ptp(voxels, axis=0) + 1)))
    sums[0][places], sums[1][places] = white**2, 1
    squares, counts = (ndimage.gaussian_filter(x, _LOCAL_WIDTH, mode="constant") for x in sums)
    local = squares[places] / counts[places]
    return local / (local.mean() + 1e-300) + _LEAST_LOCAL_VARIANCE


def fit_whitening(voxels: Ints, affine: Floats, residuals: Floats) -> Whitening:
    """Fit a covariance to `residuals` at `voxels` (voxel, axis), and give its inverse root.

    The covariance is white noise plus a rational quadratic kernel, (1 + d^2 / (2 a l^2))^-a, which
    is a mixture of Gaussian blurs of many widths. Both its likelihood and its inverse root are
    those of Vecchia (1988), who conditions each voxel on a few earlier ones. Real noise is
    stronger near vessels and edges, so each voxel is then divided by the deviation around it.
    """
    points, size = move(affine, 1.0 * voxels), voxel_size(affine)
    residuals = residuals - residuals.mean()
    around = _Neighbourhoods(points)
    sample = np.arange(0, len(points), max(1, len(points) // _FITTED_VOXELS))
    values = residuals[around.indices[sample]]

    def deviance(logs: Floats) -> float:
        weights = around.weights(sample, *np.exp(logs))
        variance = np.mean(np.sum(weights * values, axis=1) ** 2) + 1e-30
        return float(np.log(variance) - 2 * np.log(weights[:, -1]).mean())

    bounds = np.log([(0.3 * size, 15 * size), (0.1, 20), (1e-4, 100)])
    start = np.log([2 * size, 1, 0.05])
    best = optimize.minimize(deviance, start, bounds=bounds, options={"ftol": 1e-4}).x
    length, tail, nugget = np.exp(best)
    weights = around.weights(np.arange(len(points)), length, tail, nugget + _LEAST_NUGGET)
    white = Whitening(around.indices, weights).apply(residuals)
    return Whitening(around.indices, weights / np.sqrt(_local_variance(voxels, white))[:, None])


def _autocorrelation(voxels: Ints, values: Floats) -> Floats:
    """Give the autocorrelation of `values` at every lag."""
    places = voxels - voxels.min(axis=0)
    padded = np.zeros(2 * places.max(axis=0) + 2)
    padded[tuple(places.T)] = values
    sums = fft.irfftn(np.abs(fft.rfftn(padded)) ** 2).ravel()
    return sums / (sums[0] + 1e-300)


def independent_share(voxels: Ints, slopes: Floats, residuals: Floats) -> float:
    """Give the share of its voxels that a fit may count as independent.

    No filter whitens real noise fully. The estimate of a shift rests on the sum of the reference's
    `slopes` (voxel, axis) times the `residuals`, both whitened. That sum varies more than the
    likelihood assumes where the two are still correlated in space, and where the noise is strongest
    on the steepest slopes. The axis with the largest product of the two inflations decides.
    """
    noise, noise_by_lag = residuals**2, _autocorrelation(voxels, residuals)
    worst = 1.0
    for slope in slopes.T:
        by_correlation = _autocorrelation(voxels, slope) @ noise_by_lag
        by_strength = np.mean(slope**2 * noise) / (np.mean(slope**2) * noise.mean() + 1e-300)
        worst = max(worst, float(by_correlation) * max(1.0, float(by_strength)))
    return float(1 / worst)
