"""Functional alignment of a whole mask by a smooth, invertible warp.

A participant's maps are a gain times a template at displaced points, plus noise. The displacement
has a Gaussian-process prior centred on anatomy, so only what the maps give evidence for is moved.
This extends the affine model of Wang, Datta and Lindquist (2022) in the ways that they propose.

Maps are matrices (map, voxel) over the voxels of a mask, in the order of `volume[mask]`, with NaN
where there is no data. They may be contrast maps, or the volumes of a shared film.
"""

from bidsapp.methods.warp._benefit import Benefit, cross_validated_benefit, held_out_benefit
from bidsapp.methods.warp._fit import Warp, fit_warp
from bidsapp.methods.warp._posterior import WarpPrior
from bidsapp.methods.warp._resampling import WarpResampler, make_warp_resampler
from bidsapp.methods.warp._series import stretch_means
from bidsapp.methods.warp._template import MeanTemplate

__all__ = [
    "Benefit",
    "MeanTemplate",
    "Warp",
    "WarpPrior",
    "WarpResampler",
    "cross_validated_benefit",
    "fit_warp",
    "held_out_benefit",
    "make_warp_resampler",
    "stretch_means",
]
