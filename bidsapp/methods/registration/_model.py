"""The Gibbs posterior of Eq. 13 for one pair of maps, and its normal approximation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration import _geometry, _kernels
from bidsapp.methods.registration._geometry import derivatives, homogeneous, jacobian, move
from bidsapp.methods.registration._nuts import climb
from bidsapp.methods.registration._pair import FEWEST_VOXELS, Pair
from bidsapp.methods.registration._surface import Surface

# Each voxel adds this squared to the loss, so that maps that agree exactly have a posterior too.
RESOLUTION = 1e-5
LEAST_FACTOR = 0.01


class Lambdas(NamedTuple):
    """The weights of the paper's four priors.

    Each is in percent of the weight that a perfectly matching map has.

    Attributes
    ----------
    transform, intensity : float
        Of the priors of the transform T and of the intensity factor b, from reference to floating
        map.
    reverse_transform, reverse_intensity : float
        The same for the reverse direction.
    """

    transform: float
    intensity: float
    reverse_transform: float
    reverse_intensity: float


@dataclass(frozen=True, eq=False)
class Side:
    """One direction's loss: `own` at `points` against b times `other` at the moved points."""

    own: Surface
    other: Surface
    points: Floats
    prior: Floats
    reverse: bool

    @cached_property
    def values(self) -> Floats:
        """The own map at the points."""
        return self.own.nearest(self.points)[1]

    @cached_property
    def slopes(self) -> Floats:
        """The own map's gradient by central differences, which leave each voxel itself out."""
        ahead, behind = self.neighbours
        return (ahead - behind).T / 2 @ self.own.to_voxels[:-1, :-1]

    @cached_property
    def neighbours(self) -> Floats:
        """The own map (ahead or behind, axis, point) one voxel from each point."""
        steps = self.own.affine[:-1, :-1].T[:, None]
        return self.own.read(np.array([self.points + steps, self.points - steps]))[0]

    def factor(self, matrix: Floats) -> float:
        """The least-squares intensity factor b under `matrix`, which is kept above 0."""
        source = self.other.read(move(matrix, self.points))[0]
        return max(float(source @ self.values / (source @ source + 1e-12)), LEAST_FACTOR)

    @cached_property
    def log_b(self) -> float:
        """log b0, the centre of b's prior: the factor under the prior's transform."""
        return float(np.log(self.factor(self.prior)))

    def weights(self, transform: float, intensity: float) -> tuple[float, float]:
        """Turn two lambdas into the factors of Reg(T) and of (log b - log b0)^2."""
        return (
            transform / 100 * float(np.mean(self.slopes**2)),
            intensity / 100 * float(self.values @ self.values),
        )

    @cached_property
    def moments(self) -> Floats:
        """Sigma_s, the points' homogeneous second moments, which weigh the prior of T."""
        return homogeneous(self.points).T @ homogeneous(self.points)

    def linearise(self, q: Floats) -> tuple[Floats, Floats]:
        """Give the residuals, and the derivative of b Y(T s) by each parameter."""
        affine, b = derivatives(q, self.points.shape[1], self.reverse), np.exp(q[-1])
        source, slopes = self.other.read(homogeneous(self.points) @ affine[0].T)
        design = np.column_stack([jacobian(slopes, self.points, affine[1:]), source])
        return self.values - b * source, b * design

    def curvature(self, q: Floats, transform: float, intensity: float) -> Floats:
        """Half the loss's Hessian, as Gauss and Newton approximate it."""
        design, rates = self.linearise(q)[1], derivatives(q, self.points.shape[1], self.reverse)[1:]
        weights, result = self.weights(transform, intensity), design.T @ design
        result[:-1, :-1] += weights[0] * np.einsum("aij,jk,bik->ab", rates, self.moments, rates)
        result[-1, -1] += weights[1]
        return result

    def block(self, transform: float, intensity: float) -> list[Floats]:
        """Lay the side out as the compiled density reads it."""
        count = self.points.shape[1]
        used = np.ix_([*range(count), 3], [*range(count), 3])
        to_nodes, prior, moments = np.zeros((3, 4, 4))
        to_nodes[used], prior[used], moments[used] = self.other.to_nodes, self.prior, self.moments
        head = [*self.weights(transform, intensity), self.log_b, len(self.points)]
        points = np.pad(self.points, ((0, 0), (0, 3 - count))).T
        parts = (head, self.other.shape, to_nodes[:3], prior[:3], moments, points, self.values)
        return [*(np.asarray(part).ravel() for part in parts), self.other.nodes.ravel("F")]


@dataclass(frozen=True, eq=False)
class PaperModel:
    """Both directions, and the unbounded parameters from which to look for the mode."""

    sides: tuple[Side, Side]
    start: Floats

    @property
    def dimensions(self) -> int:
        """2 for a plane, 3 for a volume."""
        return self.sides[0].points.shape[1]

    @property
    def count(self) -> int:
        """The number of voxels in both losses."""
        return sum(len(side.points) for side in self.sides)

    @property
    def power(self) -> int:
        """Minus phi's exponent, which is 2V + 14 in a plane: 1 for each normal, 2 for its prior."""
        return self.count + len(self.start) + 1

    @property
    def floor(self) -> float:
        """The least that the loss can be; see `RESOLUTION`."""
        return self.count * RESOLUTION**2

    def pack(self, lambdas: Lambdas) -> Floats:
        """Lay the header and both sides out in the one buffer that `_kernels` reads."""
        first, second = self.sides[0].block(*lambdas[:2]), self.sides[1].block(*lambdas[2:])
        data = np.concatenate([np.zeros(_kernels.HEADER), *first, *second])
        data[_kernels.LENGTH], data[_kernels.DIMENSIONS] = len(data), self.dimensions
        data[_kernels.SECOND] = _kernels.HEADER + sum(map(len, first))
        data[_kernels.POWER], data[_kernels.FLOOR] = self.power, self.floor
        return data


def build_model(pair: Pair, prior: Floats, start: Floats) -> PaperModel:
    """Fix each loss's voxels: those of the region that `start` carries into the other's data."""
    inverse, points = np.linalg.inv(start), pair.query[0]
    forward = points[pair.floating.surrounds(move(start, points))]
    points = pair.floating.voxels(np.isfinite(pair.floating.values))
    back = move(inverse, points)
    backward = points[pair.holds(back) & pair.reference.surrounds(back)]
    if (fewest := min(len(forward), len(backward))) < FEWEST_VOXELS[pair.dimensions] / 2:
        raise MethodError(f"The maps overlap in only {fewest} voxels. Enlarge the region.")
    sides = (
        Side(pair.reference, pair.floating, forward, prior, False),
        Side(pair.floating, pair.reference, backward, np.linalg.inv(prior), True),
    )
    halves = [
        np.r_[_geometry.from_matrix(matrix, side.reverse), np.log(side.factor(matrix))]
        for side, matrix in zip(sides, (start, inverse), strict=True)
    ]
    return PaperModel(sides, np.r_[halves[0], halves[1], 0.0])


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior for one choice of lambdas."""

    model: PaperModel
    lambdas: Lambdas

    @cached_property
    def data(self) -> Floats:
        """The buffer that the compiled density reads."""
        return self.model.pack(self.lambdas)

    def callback(self) -> Any:
        """Give the log density and its gradient as a C function."""
        return _kernels.callback()

    def density(self, q: Floats) -> tuple[float, Floats]:
        """Give the log density at the unbounded parameters `q`, and its gradient."""
        gradient = np.empty(len(q))
        return _kernels.log_density(self.data, q, gradient, np.empty(self.model.count)), gradient

    def _rough(self, q: Floats) -> tuple[Floats, Floats]:
        """Set phi to its best value, and give a root of the Gauss-Newton covariance."""
        half, power = len(q) // 2, self.model.power - 1
        variance = (self.density(np.r_[q[:-1], 0.0])[1][-1] + power) / power
        root = np.eye(len(q)) / np.sqrt(2 * power)
        for i, side in enumerate(self.model.sides):
            part = slice(i * half, (i + 1) * half)
            precision = side.curvature(q[part], *self.lambdas[2 * i : 2 * i + 2]) / variance
            root[part, part] = np.linalg.inv(np.linalg.cholesky(precision + 1e-6 * np.eye(half))).T
        return np.r_[q[:-1], np.log(variance) / 2], root

    def approximate(self) -> tuple[Floats, Floats]:
        """Give the mode, and a root of the covariance from the gradient one deviation around it."""
        mode, root = self._rough(climb(self, *self._rough(self.model.start)))
        mode = climb(self, mode, root)
        for _ in range(2):
            rows = [self.density(mode - x)[1] - self.density(mode + x)[1] for x in root.T]
            hessian = np.nan_to_num(np.array(rows) @ root / 2)
            values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
            root = root @ vectors / np.sqrt(np.clip(values, 0.25, 100))
        return mode, root
