"""Steps before a fit: masking, spatial smoothing, and measuring each location's baseline."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Bools, Floats, Matrix, for_blocks, slices, unmasked
from bidsapp.methods.errors import MethodError

__all__ = ["Levels", "automatic_mask", "gaussian_smoother", "measure_levels"]

_BAND_WIDTH = 24


class _Band(NamedTuple):
    """The `weights` (source, result) by which some planes of a volume make some of the result's."""

    results: slice
    sources: slice
    weights: Floats


@dataclass(frozen=True, eq=False)
class Levels:
    """Each location's level over time, in the data's units; NaN if any value is not finite.

    Attributes
    ----------
    mean : array (location,)
        The temporal mean.
    deviation : array (location,)
        The temporal standard deviation, with the number of time points as its divisor.
    """

    mean: Floats
    deviation: Floats

    @property
    def varies(self) -> Bools:
        """True (location,) where the series is finite and not constant."""
        return self.deviation > 0

    @property
    def scalable(self) -> Bools:
        """True (location,) where it varies by less than its mean, so percent change has meaning."""
        return self.varies & (self.mean > self.deviation)

    @property
    def centred(self) -> bool:
        """Whether most varying locations lack a baseline, as in centred or z-scored data."""
        return bool(2 * self.scalable.sum() < self.varies.sum())

    def median_tsnr(self, inside: Bools) -> float:
        """Give the median of mean / deviation at the varying locations `inside`; NaN if centred."""
        used = inside & self.varies
        if self.centred or not used.any():
            return np.nan
        return float(np.median(self.mean[used] / self.deviation[used]))


def measure_levels(data: Matrix, keep: Bools | None = None, *, threads: int = 1) -> Levels:
    """Measure each location's mean and standard deviation over time.

    Parameters
    ----------
    data : array (time, location)
        The series. The arithmetic is in double precision.
    keep : array of bool (time,), optional
        False at time points to leave out.
    threads : int
        Does not change the result.

    Returns
    -------
    Levels
        A constant series has a deviation of exactly 0.

    Examples
    --------
    >>> levels = measure_levels(np.array([[99.0, 5.0], [101.0, 5.0]]))
    >>> levels.mean.tolist(), levels.deviation.tolist(), levels.varies.tolist()
    ([100.0, 5.0], [1.0, 0.0], [True, False])
    """
    rows = slice(None) if keep is None or keep.all() else keep
    levels = Levels(np.empty(data.shape[1]), np.empty(data.shape[1]))

    def measure(block: slice) -> None:
        values = data[rows, block]
        with np.errstate(invalid="ignore", over="ignore"):
            # Differences from the first point are exactly zero for a constant series.
            change = values.astype(float)
            change -= change[0].copy()
            shift = np.ones(len(change)) @ change / len(change)
            spread = np.einsum("tv,tv->v", change, change) / len(values) - shift**2
        finite = np.isfinite(spread)
        levels.mean[block] = np.where(finite, values[0] + np.where(finite, shift, 0), np.nan)
        levels.deviation[block] = np.where(finite, np.sqrt(np.maximum(spread, 0)), np.nan)

    for_blocks(measure, data.shape[1], 2048, threads)
    return levels


def automatic_mask(volumes: ArrayLike) -> Bools:
    """Compute a mask of the head by intensity thresholding.

    Parameters
    ----------
    volumes : array (time, x, y, z)
        A few volumes of a run.

    Returns
    -------
    array of bool (x, y, z)
        True inside. Centred data have no mean intensity, and give every voxel that varies.

    Notes
    -----
    The threshold on the mean volume is iterated until it is half the median of the voxels above
    it, the rule of AFNI's 3dClipLevel. Connected components under 5% of the largest are removed,
    and holes are filled. There is no erosion and no skull stripping.
    """
    from scipy import ndimage

    stack = np.asarray(unmasked(volumes))
    levels = measure_levels(stack.reshape(len(stack), -1))
    mean = np.nan_to_num(levels.mean).reshape(stack.shape[1:])
    varying = levels.mean[levels.varies]
    is_centred = levels.centred and (varying < 0).sum() > 0.25 * varying.size
    if is_centred or not (mean > 0).any():
        return levels.varies.reshape(mean.shape)
    positive = mean[mean > 0]
    # Starting from the bright end keeps a large dim background from holding the threshold down.
    threshold = 0.5 * np.sqrt(np.mean(np.minimum(positive, np.percentile(positive, 99)) ** 2))
    for _ in range(50):
        threshold, before = 0.5 * np.median(positive[positive >= threshold]), threshold
        if threshold == before:
            break
    components, _ = ndimage.label(mean >= threshold)
    sizes = np.bincount(components.ravel())[1:]  # component 0 is the background
    return ndimage.binary_fill_holes(np.append(False, sizes >= 0.05 * sizes.max())[components])


def _reach(weights: Floats) -> slice:
    """Give the range of the columns in which any weight is not 0."""
    used = np.flatnonzero(weights.any(axis=0))
    return slice(used[0], used[-1] + 1)


def _bands(kernel: Floats) -> list[_Band]:
    """Cut a kernel (result, source) into small dense blocks, so that BLAS multiplies few zeros."""
    bands = []
    for results in slices(len(kernel), _BAND_WIDTH):
        sources = _reach(kernel[results])
        bands.append(_Band(results, sources, kernel[results, sources].T.copy()))
    return bands


def _along_first_axis(bands: Sequence[_Band], volume: Floats) -> Floats:
    """Apply a kernel along a volume's first axis, which then becomes its last."""
    planes = volume.reshape(len(volume), -1)
    result = np.empty((planes.shape[1], bands[-1].results.stop), np.result_type(volume, np.float32))
    for results, sources, weights in bands:
        np.matmul(planes[sources].T, weights, out=result[:, results])
    return result.reshape(*volume.shape[1:], -1)


def gaussian_smoother(
    shape: Sequence[int], spacing: Sequence[float], fwhm: float, box: Sequence[slice] | None = None
) -> Callable[[Floats], Floats]:
    """Make a function that smooths volumes of one grid with a Gaussian kernel.

    Parameters
    ----------
    shape : sequence of int
        The number of voxels along each of the three axes.
    spacing : sequence of float
        The voxel size along each, usually in mm.
    fwhm : float
        The kernel's full width at half maximum, in the unit of `spacing`.
    box : sequence of slice, optional
        The part of the smoothed volume to give, which is quicker than all of it. Voxels outside
        still spread into it.

    Returns
    -------
    callable
        It takes an array of that shape, and returns it smoothed. The volume is reflected at its
        faces. Voxels that are not finite become NaN and do not spread: the kernel is rescaled over
        the others.

    Notes
    -----
    The kernel is cut off at 4 standard deviations, where

        standard deviation = fwhm / sqrt(8 ln 2)

    Examples
    --------
    >>> volume = np.zeros((9, 9, 9))
    >>> volume[4, 4, 4] = 1.0
    >>> smoothed = gaussian_smoother(volume.shape, (3.0, 3.0, 3.0), fwhm=6.0)(volume)
    >>> (smoothed[4, 4, 3:6] / smoothed.max()).round(3).tolist()
    [0.5, 1.0, 0.5]
    """
    from scipy import ndimage

    if not 0 < fwhm < np.inf or len(shape) != 3 or not min(spacing) > 0:
        raise MethodError(f"Cannot smooth by {fwhm:g} at a voxel size of {list(spacing)}.")
    sigma = fwhm / np.sqrt(8 * np.log(2))
    needed, bands = [], []
    for size, step, wanted in zip(shape, spacing, box or [slice(None)] * 3, strict=True):
        kernel = ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma / step, axis=0)
        needed.append(_reach(kernel[wanted]))
        bands.append(_bands(kernel[wanted, needed[-1]]))

    def blur(volume: Floats) -> Floats:
        for axis in bands:
            volume = _along_first_axis(axis, volume)
        return volume

    def smooth(whole: Floats) -> Floats:
        volume = np.ascontiguousarray(whole[tuple(needed)])
        finite = np.isfinite(volume)
        if finite.all():
            return blur(volume)
        inside = np.isfinite(whole[tuple(box or ())])
        share = np.where(inside, blur(finite.astype(volume.dtype)), np.nan)
        return blur(np.where(finite, volume, 0)) / share

    return smooth
