"""The compiled log density of the anatomical posterior, and its gradient; see `_anatomical.py`.

It reads one flat buffer: the header of `_kernels.py`, the constants below, and then the points,
the whitened floating map, the whitened constant, the whitening filter and the reference's nodes.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np

from bidsapp.methods._compiled import compiled
from bidsapp.methods.arrays import Floats
from bidsapp.methods.registration import _kernels
from bidsapp.methods.registration._kernels import DIMENSIONS, FLOOR, HEADER, LENGTH, POWER

# The numbers of voxels and of terms in the filter, the prior's degrees of freedom, the surface's
# shape, each parameter's scale and limit, and the 3 x 4 matrix from millimetres to nodes.
COUNT, TERMS, DEGREES, SHAPE = range(HEADER, HEADER + 4)
SCALES = SHAPE + 3
LIMITS = SCALES + 9
TO_NODES = LIMITS + 9
ARRAYS = TO_NODES + 12


@compiled
def _log_prior(data: Floats, q: Floats, gradient: Floats) -> float:
    """One multivariate t for the shifts, and one for the rest, tapered at the limits."""
    dimensions, degrees, total = int(data[DIMENSIONS]), data[DEGREES], 0.0
    for first, last in ((0, dimensions), (dimensions, len(q))):
        squares = degrees
        for k in range(first, last):
            squares += (q[k] / data[SCALES + k]) ** 2
        exponent = degrees + last - first
        total -= 0.5 * exponent * math.log(squares / degrees)
        for k in range(first, last):
            gradient[k] = -exponent * q[k] / (squares * data[SCALES + k] ** 2)
            total -= 0.5 * (q[k] / data[LIMITS + k]) ** 2
            gradient[k] -= q[k] / data[LIMITS + k] ** 2
    return total


@compiled
def _inverse(data: Floats, q: Floats, transform: Floats) -> tuple[Floats, Floats]:
    """Give T^-1 (3 x 4), and the same carried on from millimetres to the reference's nodes."""
    dimensions = int(data[DIMENSIONS])
    inverse = np.zeros((3, 4))
    for k in range(dimensions):
        for i in range(dimensions):
            # A = Rotation diag(scales), so its inverse is its transpose over the squared scales.
            inverse[k, i] = transform[i, k] * math.exp(-2 * q[dimensions + k])
            inverse[k, 3] -= inverse[k, i] * q[i]
    return inverse, _kernels.compose(data[TO_NODES:], inverse)


@compiled
def _read_reference(data: Floats, to_nodes: Floats) -> Floats:
    """Give the reference's value and gradient (4, voxel) where `to_nodes` carries each point."""
    count = int(data[COUNT])
    nodes = data[ARRAYS + (5 + 2 * int(data[TERMS])) * count :]
    return _kernels.read_moved(nodes, data[SHAPE:], to_nodes, data[ARRAYS:], count)


@compiled
def _whiten(data: Floats, predicted: Floats) -> tuple[Floats, float, float]:
    """Whiten `predicted`, less its constant. Give its products with the floating map and itself."""
    count, terms = int(data[COUNT]), int(data[TERMS])
    observed, constant = data[ARRAYS + 3 * count :], data[ARRAYS + 4 * count :]
    neighbours, weights = data[ARRAYS + 5 * count :], data[ARRAYS + (5 + terms) * count :]
    white, level = np.empty(count), 0.0
    for v in range(count):
        total = 0.0
        for term in range(terms):
            at = np.uint64(v * terms + term)  # unsigned, to skip the test for negative indices
            total += weights[at] * predicted[np.uint64(np.int64(neighbours[at]))]
        white[v] = total
        level += total * constant[v]
    cross, squares = 0.0, 1e-30
    for v in range(count):
        white[v] -= level * constant[v]
        cross += white[v] * observed[v]
        squares += white[v] * white[v]
    return white, cross, squares


@compiled
def _log_likelihood(data: Floats, predicted: Floats, slope: Floats) -> float:
    """-(n / 2) log(1 - r^2) for the whitened maps; fills its `slope` by each predicted value."""
    count, terms = int(data[COUNT]), int(data[TERMS])
    observed = data[ARRAYS + 3 * count :]
    neighbours, weights = data[ARRAYS + 5 * count :], data[ARRAYS + (5 + terms) * count :]
    white, cross, squares = _whiten(data, predicted)
    gain = max(cross, 0.0) / squares  # a negative correlation is no match
    unexplained = 1 - gain * cross + data[FLOOR]
    for v in range(count):
        pull = data[POWER] * gain / unexplained * (observed[v] - gain * white[v])
        for term in range(terms):
            at = np.uint64(v * terms + term)
            slope[np.uint64(np.int64(neighbours[at]))] += weights[at] * pull
    return -0.5 * data[POWER] * math.log(unexplained)


@compiled
def agreements(data: Floats, draws: Floats) -> Floats:
    """Give each draw's whitened prediction's product with the floating map, and its length."""
    result = np.empty((len(draws), 2))
    for i in range(len(draws)):
        transform = _kernels.matrices(draws[i], int(data[DIMENSIONS]), False)[0]
        predicted = _read_reference(data, _inverse(data, draws[i], transform)[1])[0]
        _, cross, squares = _whiten(data, predicted)
        result[i, 0], result[i, 1] = cross, math.sqrt(squares)
    return result


@compiled
def log_density(data: Floats, q: Floats, gradient: Floats) -> float:
    """The log posterior of the unbounded geometric parameters `q`; fills its gradient."""
    dimensions, count = int(data[DIMENSIONS]), int(data[COUNT])
    affine = _kernels.matrices(q, dimensions, False)
    inverse, to_nodes = _inverse(data, q, affine[0])
    read, slope = _read_reference(data, to_nodes), np.zeros(count)
    value = _log_prior(data, q, gradient) + _log_likelihood(data, read[0], slope)

    # The chain rule: by the matrix `to_nodes`, then by T through d(T^-1) = -T^-1 dT T^-1.
    by_nodes = _kernels.by_matrix(slope, read, data[ARRAYS:], dimensions)
    check = 0.0
    for axis in range(dimensions):
        for j in range(4):
            moment = by_nodes[axis, 3] if j == 3 else 0.0
            for m in range(4 if j < 3 else 0):
                moment += by_nodes[axis, m] * inverse[j, m]
            for i in range(dimensions):
                for k in range(len(q)):
                    gradient[k] -= to_nodes[axis, i] * moment * affine[1 + k, i, j]
    for k in range(len(q)):
        check += abs(gradient[k])
    return value if math.isfinite(value) and check < 1e250 else -math.inf


def _whitened_density(size: int, position: Any, slope: Any, pointer: Any) -> float:
    length = int(numba.carray(pointer, 1, np.float64)[LENGTH])
    data, gradient = numba.carray(pointer, length, np.float64), np.empty(size)
    value = log_density(data, _kernels.from_sampler(data, position, size), gradient)
    _kernels.to_sampler(data, gradient, slope)
    return value


@cache
def callback() -> Any:
    """Give the anatomical density as the C function that the sampler calls."""
    return _kernels.as_callback(_whitened_density)
