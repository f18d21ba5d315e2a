"""Steps before a fit: finding the brain, smoothing, and measuring each location's baseline."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Bools, Floats, for_blocks, unmasked
from bidsapp.methods.errors import MethodError

__all__ = ["Levels", "automatic_mask", "gaussian_smoother", "measure_levels"]


@dataclass(frozen=True, eq=False)
class Levels:
    """Each location's mean and standard deviation over time; NaN if any value is not finite."""

    mean: Floats
    deviation: Floats

    @property
    def varies(self) -> Bools:
        """Where the series is finite and not constant."""
        return self.deviation > 0

    @property
    def scalable(self) -> Bools:
        """Where the mean exceeds the deviation, so that a percentage of it has a meaning."""
        return self.varies & (self.mean > self.deviation)

    @property
    def centred(self) -> bool:
        """Whether most varying locations lack a baseline, as in centred or z-scored data."""
        return bool(2 * self.scalable.sum() < self.varies.sum())


def measure_levels(data: Floats, keep: Bools | None = None, *, threads: int = 1) -> Levels:
    """Summarise `data` (time, location) over the time points marked in `keep`."""
    rows = slice(None) if keep is None or keep.all() else keep
    levels = Levels(np.empty(data.shape[1]), np.empty(data.shape[1]))

    def measure(block: slice) -> None:
        values = data[rows, block]
        with np.errstate(invalid="ignore", over="ignore"):
            # Differences from the first point are exactly zero for a constant series.
            change = np.subtract(values, values[0], dtype=float)
            shift = change.mean(axis=0)
            spread = np.einsum("tv,tv->v", change, change) / len(values) - shift**2
        finite = np.isfinite(spread)
        levels.mean[block] = np.where(finite, values[0] + np.where(finite, shift, 0), np.nan)
        levels.deviation[block] = np.where(finite, np.sqrt(np.maximum(spread, 0)), np.nan)

    for_blocks(measure, data.shape[1], 1024, threads)
    return levels


def automatic_mask(volumes: ArrayLike) -> Bools:
    """Find the head in a few volumes (time, x, y, z) by its brightness.

    The threshold settles at half the median of the voxels above it, the rule of AFNI's
    3dClipLevel. Specks are removed and holes filled. Centred data have no brightness, and give
    every voxel that varies.
    """
    from scipy import ndimage

    stack = np.asarray(unmasked(volumes))
    levels = measure_levels(stack.reshape(len(stack), -1))
    mean = np.nan_to_num(levels.mean).reshape(stack.shape[1:])
    varying = levels.mean[levels.varies]
    if ((varying < 0).sum() > 0.25 * varying.size and levels.centred) or not (mean > 0).any():
        return levels.varies.reshape(mean.shape)
    positive = mean[mean > 0]
    # Starting from the bright end keeps a large dim background from holding the threshold down.
    threshold = 0.5 * np.sqrt(np.mean(np.minimum(positive, np.percentile(positive, 99)) ** 2))
    for _ in range(50):
        threshold, before = 0.5 * np.median(positive[positive >= threshold]), threshold
        if threshold == before:
            break
    parts, _ = ndimage.label(mean >= threshold)
    sizes = np.bincount(parts.ravel())[1:]
    return ndimage.binary_fill_holes(np.append(False, sizes >= 0.05 * sizes.max())[parts])


def gaussian_smoother(
    shape: Sequence[int], spacing: Sequence[float], fwhm: float
) -> Callable[[Floats], Floats]:
    """Make a function that smooths one volume; `spacing` and `fwhm` are in the same unit.

    The volume is reflected at its faces. Voxels that are not finite stay so, and do not spread.
    """
    from scipy import ndimage

    if not 0 < fwhm < np.inf or len(shape) != 3 or not min(spacing) > 0:
        raise MethodError(f"Cannot smooth by {fwhm:g} at a voxel size of {list(spacing)}.")
    sigma = fwhm / np.sqrt(8 * np.log(2))
    # A matrix for each axis lets BLAS do the work.
    first, second, third = (
        ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma / step, axis=0)
        for size, step in zip(shape, spacing, strict=True)
    )

    def blur(volume: Floats) -> Floats:
        planes = (first @ volume.reshape(shape[0], -1)).reshape(shape)
        return second @ planes @ third.T

    def smooth(volume: Floats) -> Floats:
        finite = np.isfinite(volume)
        if finite.all():
            return blur(volume)
        share = np.where(finite, blur(finite.astype(volume.dtype)), np.nan)
        return blur(np.where(finite, volume, 0)) / share

    return smooth
