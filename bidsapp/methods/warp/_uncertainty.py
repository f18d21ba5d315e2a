"""The posterior's standard deviation, by a local Laplace approximation."""

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.methods.warp._features import Features, as_read
from bidsapp.methods.warp._posterior import PriorBasis, WarpPrior
from bidsapp.methods.warp._space import MaskSpace

# The information at a voxel is averaged in a Gaussian window of this share of the prior's length.
_WINDOW = 0.5
# The approximation ignores the template's own noise, and that the prior was chosen from the data.
# Without this factor, 95% intervals covered about 85% of planted fields under real noise.
_WIDENING = 1.3


def _information(space: MaskSpace, features: Features, window: float) -> Floats:
    """Give the likelihood's mean curvature (voxel, 3, 3) around each voxel, per square mm."""
    template = as_read(features.template)
    slopes = []
    for axis, size in enumerate(space.spacing):
        step = np.eye(3, dtype=int)[axis]
        ahead, behind = (template[tuple((space.voxels + x).T)] for x in (step, -step))
        slopes.append((ahead - behind) / np.float32(2 * size))
    information = np.empty((len(space.voxels), 3, 3))
    for i, j in zip(*np.triu_indices(3), strict=True):
        curvature = features.weights * (slopes[i] * slopes[j]).sum(axis=1)
        # Beyond the mask there is no information, so this mean counts it as 0.
        information[:, i, j] = information[:, j, i] = space.blurred(curvature, window)
    return information


def posterior_sd(
    space: MaskSpace, features: Features, basis: PriorBasis, prior: WarpPrior
) -> Floats:
    """Give the standard deviation (voxel, 3) of the displacement along the world's axes, in mm.

    The Hessian of the whole field is too large to invert. But where each voxel holds the same
    information h, the prior's eigenfunctions are the posterior's too, and one with the prior
    variance v is left with v / (1 + h v). That is applied to the information around each voxel,
    in each of its principal directions.
    """
    variances = prior.sd**2 * np.einsum("i,j,k->ijk", *basis.variances).ravel()
    levels = np.geomspace(1e-3, 1e9, 100) / variances.max()
    left = [(variances / (1 + level * variances)).sum() / space.inside.size for level in levels]

    strengths, directions = np.linalg.eigh(_information(space, features, _WINDOW * prior.length))
    principal = np.interp(np.log(np.maximum(strengths, levels[0])), np.log(levels), left)
    in_world = space.to_mm / space.spacing @ directions
    variance = (in_world**2 * principal[:, None, :]).sum(axis=2)
    return (_WIDENING * np.sqrt(variance)).astype(np.float32)
