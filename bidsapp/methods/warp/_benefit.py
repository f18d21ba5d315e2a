"""Whether an alignment helped, on maps that it was not fitted to."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.warp._fit import fit_warp
from bidsapp.methods.warp._posterior import WarpPrior
from bidsapp.methods.warp._resampling import make_warp_resampler
from bidsapp.methods.warp._selection import alternate_cubes
from bidsapp.methods.warp._space import FWHM_PER_SD, MaskSpace

_WIDTHS = (3.0, 6.0, 9.0, 12.0)
# Of more maps than this, as of a film, an evenly spaced sample is scored.
_MOST_MAPS = 64


@dataclass(frozen=True)
class Benefit:
    """How well the other participants' mean predicts a participant's held-out maps.

    Each score is the Pearson correlation over the voxels, averaged over the maps. The participant's
    own maps are never touched, so blurring them cannot raise it.

    Attributes
    ----------
    unaligned : float
        The score of the mean as it is.
    smoothed : dict of float to float
        That of the mean blurred by each full width at half maximum, in mm.
    aligned : float
        That of the mean carried through the alignment to the participant.
    variance_kept : float
        The share of their variance over the voxels that the participant's maps keep when they are
        resampled onto the template. The rest is lost to blur.
    smoothed_variance_kept : dict of float to float
        The same share under each smoothing.
    """

    unaligned: float
    smoothed: dict[float, float]
    aligned: float
    variance_kept: float
    smoothed_variance_kept: dict[float, float]

    @property
    def best_width(self) -> float:
        """The smoothing with the highest score."""
        return max(self.smoothed, key=self.smoothed.__getitem__)

    @property
    def helped(self) -> bool:
        """Whether the alignment beats both no alignment and the best smoothing."""
        return self.aligned > max(self.unaligned, *self.smoothed.values()) + 1e-6


def _moved(maps: Floats, field: ArrayLike, mask: Bools, affine: ArrayLike) -> Floats:
    """Resample maps (map, voxel). A voxel that lands beyond the data keeps its own value."""
    moved, known, resampler = np.empty_like(maps), None, None
    for row, values in zip(moved, maps, strict=True):
        present = np.isfinite(values)
        if resampler is None or (present != known).any():
            known, volume = present, np.zeros(mask.shape, dtype=bool)
            volume[mask] = present
            resampler = make_warp_resampler(field, volume, mask, affine)
        row[:] = np.where(resampler.covered, resampler.apply(values[present]), values)
    return moved


def _score(
    space: MaskSpace,
    own: Floats,
    others: Floats,
    carried: Floats,
    moved: Floats,
    at: Bools | bool = True,
) -> Benefit:
    """Score the others' mean as it is and `carried` to the participant, whose maps were `moved`."""
    present = np.isfinite(own) & np.isfinite(others) & at
    scored = [
        i
        for i, known in enumerate(present)
        if known.sum() > 2 and np.ptp(own[i, known]) > 0 and np.ptp(others[i, known]) > 0
    ]
    if not scored:
        raise MethodError("No held-out map has a pattern in both the participant and the others.")

    def mean_of(measure: Callable[[Floats, Floats], float], maps: Floats) -> float:
        return float(np.mean([measure(own[i, present[i]], maps[i, present[i]]) for i in scored]))

    def correlation(a: Floats, b: Floats) -> float:
        return float(np.corrcoef(a, b)[0, 1]) if np.ptp(b) > 0 else 0.0

    def kept(a: Floats, b: Floats) -> float:
        return float(b.var(dtype=float) / a.var(dtype=float))

    return Benefit(
        mean_of(correlation, others),
        {x: mean_of(correlation, space.smooth(others, x / FWHM_PER_SD)) for x in _WIDTHS},
        mean_of(correlation, carried),
        mean_of(kept, moved),
        {x: mean_of(kept, space.smooth(own, x / FWHM_PER_SD)) for x in _WIDTHS},
    )


def _pair(space: MaskSpace, maps: ArrayLike, others: ArrayLike) -> tuple[Floats, Floats]:
    own, mean = space.checked(maps, "maps"), space.checked(others, "others")
    if len(own) != len(mean):
        raise MethodError(f"There are {len(own)} maps, and {len(mean)} of the others.")
    return own, mean


def _sample(count: int) -> slice:
    return slice(None, None, int(np.ceil(count / _MOST_MAPS)))


def held_out_benefit(
    maps: ArrayLike,
    others: ArrayLike,
    to_template: ArrayLike,
    to_participant: ArrayLike,
    mask: ArrayLike,
    affine: ArrayLike,
) -> Benefit:
    """Score an alignment of any kind on maps that played no part in it.

    Parameters
    ----------
    maps : array (map, voxel)
        The participant's held-out maps, not resampled.
    others : array (map, voxel)
        The other participants' mean of the same maps, in the template's space.
    to_template, to_participant : array (x, y, z, 3)
        The alignment's displacement fields, as in `Warp`.
    mask, affine : array (x, y, z), array (4, 4)
        As for `fit_warp`.

    Returns
    -------
    Benefit
    """
    space, inside = MaskSpace(mask, affine), np.asarray(mask, dtype=bool)
    own, mean = _pair(space, maps, others)
    own, mean = own[_sample(len(own))], mean[_sample(len(own))]
    carried = _moved(mean, to_template, inside, affine)
    return _score(space, own, mean, carried, _moved(own, to_participant, inside, affine))


def cross_validated_benefit(
    maps: ArrayLike, template: ArrayLike, mask: ArrayLike, affine: ArrayLike, prior: WarpPrior
) -> Benefit:
    """Score a warp where there are no other maps, by fitting it again to half of the data.

    Parameters
    ----------
    maps, template, mask, affine
        As for `fit_warp`. The first half of the maps is fitted, and the second scored. With one
        map, alternate cubes of 18 mm are fitted, and the cores of the others scored.
    prior : WarpPrior
        That of the warp.

    Returns
    -------
    Benefit
        Half of the data gives less than the whole. But maps of the same runs share noise,
        which flatters. Prefer `held_out_benefit` on other runs.
    """
    space, inside = MaskSpace(mask, affine), np.asarray(mask, dtype=bool)
    own, mean = _pair(space, maps, template)
    if len(own) > 1:
        half = (len(own) + 1) // 2
        warp = fit_warp(own[:half], mean[:half], inside, affine, prior=prior)
        fields = warp.to_template, warp.to_participant
        return held_out_benefit(own[half:], mean[half:], *fields, inside, affine)
    white, cores = alternate_cubes(space)
    warp = fit_warp(np.where(white, own, np.nan), mean, inside, affine, prior=prior)
    carried = _moved(mean, warp.to_template, inside, affine)
    moved = _moved(own, warp.to_participant, inside, affine)
    return _score(space, own, mean, carried, moved, ~white & cores)
