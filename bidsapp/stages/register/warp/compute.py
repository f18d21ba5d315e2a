"""Fitting one participant's warp, and resampling through it."""

from dataclasses import dataclass, field

import numpy as np

from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.mirroring import mirror_maps
from bidsapp.methods.warp import (
    Warp,
    WarpResampler,
    cross_validated_benefit,
    fit_warp,
    make_warp_resampler,
)
from bidsapp.stages.common.benefit import CROSS_VALIDATED
from bidsapp.stages.register.benefit import Assessment
from bidsapp.stages.register.warp.inputs import WarpData
from bidsapp.stages.register.warp.runs import short_names


class _VolumeResampler:
    """A warp's resampler, which takes and gives whole volumes as `outputs` expects."""

    def __init__(self, resampler: WarpResampler, present: Bools, region: Bools) -> None:
        self._resampler, self.present, self._region = resampler, present, region
        self.covered = np.zeros_like(region)
        self.covered[region] = resampler.covered

    def effect(self, values: Floats) -> Floats:
        """Interpolate a map, or one volume of a run."""
        moved = np.full(values.shape, np.nan, dtype=np.float32)
        moved[self._region] = self._resampler.apply(values[self.present])
        return moved

    def variance(self, values: Floats) -> Floats:
        """Interpolate a variance map, which gives an upper bound."""
        return self.effect(values)


@dataclass(frozen=True, eq=False)
class WarpResult:
    """One participant's `warp`, and the `data` that it was fitted to."""

    data: WarpData
    warp: Warp
    _last: list[_VolumeResampler] = field(default_factory=list)

    @property
    def distances(self) -> Floats:
        """How far each voxel of the mask is moved, in mm."""
        return np.linalg.norm(self.warp.to_participant[self.data.domain.region], axis=1)

    @property
    def sd(self) -> Floats:
        """The posterior SD of each voxel's displacement in mm: the RMS of the three axes'."""
        return np.sqrt((self.warp.sd**2).mean(axis=1))

    def resampler(self, present: Bools) -> _VolumeResampler:
        """Prepare to interpolate maps that have the `present` voxels onto the reference."""
        # The last one is kept, as a participant's maps mostly lack the same voxels.
        if not (self._last and np.array_equal(self._last[0].present, present)):
            region, affine = self.data.domain.region, self.data.domain.affine
            made = make_warp_resampler(self.warp.to_participant, present, region, affine)
            self._last[:] = [_VolumeResampler(made, present, region)]
        return self._last[0]


def cross_validate(result: WarpResult) -> Assessment | None:
    """Score the warp within its own data, for a participant who has no held-out maps."""
    data, domain = result.data, result.data.domain
    shared = (np.isfinite(data.own) & np.isfinite(data.reference)).any(axis=1)
    own, reference = data.own[shared], data.reference[shared]
    try:
        benefit = cross_validated_benefit(
            own, reference, domain.region, domain.affine, result.warp.prior
        )
    except MethodError:  # no map has a pattern in both
        return None
    return Assessment(benefit, CROSS_VALIDATED, short_names(data.names))


def fit_participant(data: WarpData) -> WarpResult:
    """Fit the warp. That of the participant who is the reference is the identity."""
    is_reference = data.maps.is_reference
    # With nothing to match, nothing is moved.
    reference = np.full_like(data.reference, np.nan) if is_reference else data.reference
    mask, affine = data.domain.region, data.domain.affine
    warp = fit_warp(data.own, reference, mask, affine, variances=data.variances)
    if not (warp.effective_voxels or is_reference):
        warn(
            "The participant's data share no pattern with the reference, so they keep their "
            "anatomical alignment, and stay in group tests. Check their maps."
        )
    if warp.scale < 1:
        warn(f"The warp was reduced to {warp.scale:.0%} of its size, so that it does not fold.")
    return WarpResult(data, warp)


def fit_mirrored_warp(result: WarpResult) -> WarpResult:
    """Warp the participant's mirror image under the same prior, for a group test's sign flips."""
    data, prior = result.data, result.warp.prior
    mask, affine = data.domain.region, data.domain.affine
    image = mirror_maps(data.own, data.reference, mask, affine)
    warp = fit_warp(image, data.reference, mask, affine, variances=data.variances, prior=prior)
    return WarpResult(data, warp)
