"""The anatomical posterior: a prior centred on the identity, and a likelihood for smooth noise.

The floating map Y is a gain times the reference R at T^-1(u), plus a constant and noise that is
smooth in space. With r the correlation of Y and R(T^-1) once both are whitened, and n the
effective number of voxels, the gain, the constant and the noise's variance drop out:

    p(T | Y)  is proportional to  p(T) (1 - max(r, 0)^2)^(-n / 2).

Y stays on its own voxels. Interpolation smooths noise, so a transform that read Y between its
voxels would seem to fit better for that reason alone.

p(T) is normal about the identity, with one unknown spread for the shifts and one for the scales
and angles. Integrating each spread out leaves a multivariate t. Weak evidence is therefore shrunk
towards anatomy, and a clear match is followed far. The tails are tapered by a normal as wide as the
bounds of the search, without which a scale would have no mean.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration import _anatomical_kernel as kernel
from bidsapp.methods.registration import _geometry, _kernels
from bidsapp.methods.registration._geometry import derivatives, jacobian, move, to_matrix
from bidsapp.methods.registration._noise import Whitening, fit_whitening, independent_share
from bidsapp.methods.registration._nuts import climb
from bidsapp.methods.registration._pair import FEWEST_VOXELS, Pair
from bidsapp.methods.registration._photometry import limits
from bidsapp.methods.registration._settings import Settings
from bidsapp.methods.registration._surface import Surface

# The typical spreads: of a shift in millimetres, and of a log scale or an angle in radians.
SHIFT_SPREAD, SHAPE_SPREAD = 3.0, 0.05
DEGREES = 3.0
# This is added to 1 - r^2, so that maps that agree exactly have a posterior too.
FLOOR = 1e-10


def prior_scales(dimensions: int) -> Floats:
    """Give the prior's scale for each unbounded parameter. Near 0, an angle is q pi / 4."""
    spreads = [SHIFT_SPREAD, SHAPE_SPREAD, SHAPE_SPREAD * 4 / np.pi]
    return np.repeat(spreads, [dimensions, dimensions, 2 * dimensions - 3])


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior for fixed voxels of the floating map, and a fixed model of their noise.

    `points` (voxel, axis) are in millimetres, and `values` are the floating map's there. `share`
    is the share of them that count as independent. `limits` taper the prior. The mode is sought
    from `start`. `pilot` (draw, parameter) may hold earlier draws, which then guide the sampler.
    """

    reference: Surface
    points: Floats
    values: Floats
    whitening: Whitening
    share: float
    limits: Floats
    start: Floats
    pilot: Floats | None = None

    @property
    def dimensions(self) -> int:
        """2 for a plane, 3 for a volume."""
        return self.points.shape[1]

    @property
    def effective_voxels(self) -> float:
        """n, the number of voxels that count as independent."""
        return self.share * (len(self.points) - 2)  # less the gain and the constant

    @cached_property
    def constant(self) -> Floats:
        """A whitened map of ones, with a length of 1."""
        ones = self.whitening.weights.sum(axis=1)
        return ones / np.linalg.norm(ones)

    def whiten(self, values: Floats) -> Floats:
        """Whiten `values` (voxel, ...), and remove their constant."""
        white = self.whitening.apply(values)
        return white - np.multiply.outer(self.constant, self.constant @ white)

    @cached_property
    def observed(self) -> Floats:
        """The whitened floating map, with a length of 1."""
        white = self.whiten(self.values)
        return white / (np.linalg.norm(white) + 1e-300)

    def linearise(self, q: Floats) -> tuple[Floats, Floats]:
        """Give the whitened R(T^-1), and its derivative (voxel, parameter)."""
        inverse = np.linalg.inv(to_matrix(q, self.dimensions))
        sources = move(inverse, self.points)
        predicted, slopes = self.reference.read(sources)
        rates = derivatives(q, self.dimensions)[1:]
        design = jacobian(-slopes @ inverse[:-1, :-1], sources, rates)
        return self.whiten(predicted), self.whiten(design)

    @cached_property
    def data(self) -> Floats:
        """The buffer that the compiled density reads, laid out as `_anatomical_kernel` says."""
        count, filter_ = self.dimensions, self.whitening
        head, to_nodes = np.zeros(kernel.ARRAYS), np.zeros((4, 4))
        to_nodes[np.ix_([*range(count), 3], [*range(count), 3])] = self.reference.to_nodes
        head[_kernels.DIMENSIONS], head[_kernels.FLOOR] = count, FLOOR
        head[_kernels.POWER], head[kernel.DEGREES] = self.effective_voxels, DEGREES
        head[kernel.COUNT], head[kernel.TERMS] = filter_.weights.shape
        head[kernel.SHAPE : kernel.SCALES] = self.reference.shape
        head[kernel.SCALES :][: len(self.start)] = prior_scales(count)
        head[kernel.LIMITS :][: len(self.start)] = self.limits
        head[kernel.TO_NODES :] = to_nodes[:3].ravel()
        points = np.pad(self.points, ((0, 0), (0, 3 - count))).T
        arrays = (head, points, self.observed, self.constant, filter_.neighbours, filter_.weights)
        nodes = self.reference.nodes.ravel("F")
        data = np.concatenate([*(x.ravel() for x in arrays), nodes], dtype=float)
        data[_kernels.LENGTH] = len(data)
        return data

    def callback(self) -> Any:
        """Give the log density and its gradient as a C function."""
        return kernel.callback()

    def density(self, q: Floats) -> tuple[float, Floats]:
        """Give the log density, which is 0 at the identity for unrelated maps, and its gradient."""
        gradient = np.empty(len(q))
        return kernel.log_density(self.data, q, gradient), gradient

    def _root(self, q: Floats) -> Floats:
        """Give a root of the covariance about `q`, as Gauss and Newton approximate it."""
        predicted, design = self.linearise(q)
        length = np.linalg.norm(predicted) + 1e-300
        unit, design = predicted / length, design / length
        design -= np.outer(unit, unit @ design)
        explained = max(float(unit @ self.observed), 0) ** 2
        precision = self.effective_voxels * explained / (1 - explained + FLOOR) * design.T @ design
        scales = prior_scales(self.dimensions)
        precision += np.diag(1 / (scales**2 * DEGREES / (DEGREES - 1) + q**2) + self.limits**-2)
        return np.linalg.inv(np.linalg.cholesky(precision)).T

    @cached_property
    def mode(self) -> Floats:
        """The unbounded parameters at the mode that `start` leads to, climbed in two stages."""
        near = climb(self, self.start, self._root(self.start))
        return climb(self, near, self._root(near))

    def approximate(self) -> tuple[Floats, Floats]:
        """Give the centre, and a root of the covariance, of a normal approximation."""
        if self.pilot is not None:
            with suppress(np.linalg.LinAlgError):  # chains that stood still have no spread
                return self.pilot.mean(axis=0), np.linalg.cholesky(np.cov(self.pilot.T))
        return self.mode, self._root(self.mode)

    def agreement(self, draws: Floats) -> Floats:
        """Give the whitened maps' correlation, and the ratio of their sizes, at each draw."""
        cross, lengths = kernel.agreements(self.data, np.ascontiguousarray(draws)).T
        return np.array([cross / lengths, lengths / np.linalg.norm(self.whiten(self.values))])

    @property
    def evidence(self) -> float:
        """The log mass about the mode (Laplace), up to a constant that all starts share."""
        return self.density(self.mode)[0] + float(np.linalg.slogdet(self._root(self.mode))[1])


def _covered_voxels(pair: Pair, matrix: Floats) -> Floats:
    """Give the floating map's voxels in the moved region, whatever their order in storage."""
    points = pair.floating.voxels(np.isfinite(pair.floating.values))
    sources = move(np.linalg.inv(matrix), points)
    points = points[pair.holds(sources) & np.isfinite(pair.reference.nearest(sources)[1])]
    if len(points) < FEWEST_VOXELS[pair.dimensions] / 2:
        raise MethodError(f"The maps overlap in only {len(points)} voxels. Enlarge the region.")
    return points[np.lexsort(points.round(3).T)]


def posterior_at(pair: Pair, matrix: Floats, settings: Settings) -> Posterior:
    """Build the posterior on the region as `matrix` moves it, with the noise that this leaves."""
    points = _covered_voxels(pair, matrix)
    values = pair.floating.nearest(points)[1]
    predicted = pair.reference.read(move(np.linalg.inv(matrix), points))[0]
    predicted = predicted - predicted.mean()
    gain = max(float(predicted @ values), 0) / (predicted @ predicted + 1e-300)
    voxels = np.rint(move(pair.floating.to_voxels, points)).astype(np.intp)
    whitening = fit_whitening(voxels, pair.floating.affine, values - gain * predicted)
    bounds, start = limits(pair.dimensions, settings), _geometry.from_matrix(matrix)
    untempered = Posterior(pair.reference, points, values, whitening, 1.0, bounds, start)

    white, design = untempered.linearise(start)
    gain = max(float(white @ untempered.observed), 0) / (white @ white + 1e-300)
    slopes = design[:, : pair.dimensions]
    share = independent_share(voxels, slopes, untempered.observed - gain * white)
    return replace(untempered, share=share)
