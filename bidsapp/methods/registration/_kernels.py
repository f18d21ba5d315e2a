"""Compiled loops: the transform, the spline surface, and Eq. 13 with its gradient.

Points have three coordinates; in a plane the third is 0. A map's parameters `q` are the shifts,
the log scales, the angles (unbounded, as Stan holds them) and log b.

The density reads one flat buffer, since the sampler hands it over as a bare pointer. The buffer
holds a header, then a block for the forward loss and one for the reverse loss.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np

from bidsapp.methods._compiled import c_function, compiled, inlined
from bidsapp.methods.arrays import Floats

# The header: its total length, the dimensions, where the second block starts, phi's exponent, the
# floor of the loss, then the mode and the matrix that carry the sampler's coordinates to q.
LENGTH, DIMENSIONS, SECOND, POWER, FLOOR, MODE = range(6)
WHITENING = MODE + 21
HEADER = WHITENING + 21 * 21
# A block: the weights of the two priors, log b0, the number of points, the surface's shape, the
# 3 x 4 matrices from millimetres to its nodes and of the prior, and Sigma_s. Then come the
# points, their values and the nodes.
WEIGHT_T, WEIGHT_B, LOG_B, COUNT, SHAPE = range(5)
TO_NODES = SHAPE + 3
PRIOR = TO_NODES + 12
MOMENTS = PRIOR + 12
POINTS = MOMENTS + 16


@compiled
def matrices(q: Floats, dimensions: int, reverse: bool) -> Floats:
    """Give [A theta] (3 x 4), then its derivative by each geometric parameter.

    A = Rz Ry Rx diag(scales). The reverse transform uses A's transpose, which is the form that
    the inverse of such a matrix has.
    """
    turns = 1 if dimensions == 2 else 3
    result = np.zeros((1 + 2 * dimensions + turns, 3, 4))
    for k in range(dimensions):
        scale = math.exp(q[dimensions + k])
        result[0, k, k] = result[1 + dimensions + k, k, k] = scale
    for turn in range(turns):
        i, j = (0, 1) if dimensions == 2 else ((turn + 1) % 3, (turn + 2) % 3)
        unit = math.tanh(q[2 * dimensions + turn] / 2)
        cos, sin = math.cos(unit * math.pi / 2), math.sin(unit * math.pi / 2)
        rate = (1 - unit * unit) * math.pi / 4
        own = 1 + 2 * dimensions + turn
        for k in range(3):
            for m in range(own):
                first, second = result[m, i, k], result[m, j, k]
                result[m, i, k] = cos * first - sin * second
                result[m, j, k] = sin * first + cos * second
            result[own, i, k] = -rate * result[0, j, k]
            result[own, j, k] = rate * result[0, i, k]
    if reverse:
        for m in range(len(result)):
            for i in range(3):
                for j in range(i):
                    result[m, i, j], result[m, j, i] = result[m, j, i], result[m, i, j]
    for k in range(dimensions):
        result[0, k, 3] = q[k]
        result[1 + k, k, 3] = 1.0
    return result


@inlined
def _locate(x: float, size: int) -> tuple[int, float, float]:
    """Give the first of three nodes, the offset from the middle one, and 0 if beyond the edge."""
    held = min(x, size - 2.0) if x > 1.0 else 1.0
    middle = int(held + 0.5)
    return middle - 1, held - middle, 1.0 if held == x else 0.0


@inlined
def _blend(before: float, middle: float, after: float, t: float) -> tuple[float, float]:
    """The value and the slope of a quadratic B-spline."""
    rise, next_rise, behind, ahead = middle - before, after - middle, 0.5 - t, 0.5 + t
    value = middle + (0.5 * ahead * ahead) * next_rise - (0.5 * behind * behind) * rise
    return value, ahead * next_rise + behind * rise


@inlined
def _line(nodes: Floats, at: int, t: float) -> tuple[float, float]:
    """The value and the slope along x, from three nodes that start `at`."""
    first, one = np.uint64(at), np.uint64(1)  # unsigned, to skip the test for negative indices
    return _blend(nodes[first], nodes[first + one], nodes[first + one + one], t)


@inlined
def _plane(nodes: Floats, at: int, row: int, s: float, t: float) -> tuple[float, float, float]:
    """The value and the slopes along x and y, from 3 x 3 nodes in rows that are `row` apart."""
    a, da = _line(nodes, at, s)
    b, db = _line(nodes, at + row, s)
    c, dc = _line(nodes, at + 2 * row, s)
    value, dy = _blend(a, b, c, t)
    return value, _blend(da, db, dc, t)[0], dy


@compiled
def read_spline(nodes: Floats, nx: int, ny: int, nz: int, positions: Floats) -> Floats:
    """Give the value and the gradient (4, point) at `positions` (3, point), counted in nodes.

    Nodes are stored x fastest. Each step is a loop of its own, so that most run on vectors.
    """
    count, flat, stride = positions.shape[1], nz == 1, 1
    at, offsets, inside = np.zeros(count, np.int64), np.zeros((3, count)), np.zeros((3, count))
    for i in range(2 if flat else 3):
        size, position, offset, free = (nx, ny, nz)[i], positions[i], offsets[i], inside[i]
        for p in range(count):
            first, offset[p], free[p] = _locate(position[p], size)
            at[p] += stride * first
        stride *= size
    planes = np.zeros((3, 4, count))
    for k in range(1 if flat else 3):
        s, t, value, dx, dy = offsets[0], offsets[1], planes[k, 0], planes[k, 1], planes[k, 2]
        for p in range(count):
            value[p], dx[p], dy[p] = _plane(nodes, at[p] + k * nx * ny, nx, s[p], t[p])
    if not flat:
        for i in range(2, -1, -1):  # the value comes last, as its slope is the one to keep
            below, middle, above, dz = planes[0, i], planes[1, i], planes[2, i], planes[0, 3]
            u = offsets[2]
            for p in range(count):
                below[p], dz[p] = _blend(below[p], middle[p], above[p], u[p])
    for i in range(3):
        slope, free = planes[0, 1 + i], inside[i]
        for p in range(count):
            slope[p] *= free[p]
    return planes[0]


@inlined
def compose(outer: Floats, inner: Floats) -> Floats:
    """Give the 3 x 4 affine matrix that applies `inner`, then the one that starts `outer`, flat."""
    result = np.zeros((3, 4))
    for i in range(3):
        result[i, 3] = outer[4 * i + 3]
        for j in range(4):
            for k in range(3):
                result[i, j] += outer[4 * i + k] * inner[k, j]
    return result


@inlined
def read_moved(nodes: Floats, shape: Floats, m: Floats, points: Floats, count: int) -> Floats:
    """Read the spline (4, point) where `m` carries `points`, which hold all x, then y, then z."""
    x, y, z = points, points[count:], points[2 * count :]
    positions = np.empty((3, count))
    for i in range(3):
        by_x, by_y, by_z, shift, position = m[i, 0], m[i, 1], m[i, 2], m[i, 3], positions[i]
        for p in range(count):
            position[p] = by_x * x[p] + by_y * y[p] + by_z * z[p] + shift
    return read_spline(nodes, int(shape[0]), int(shape[1]), int(shape[2]), positions)


@inlined
def by_matrix(weights: Floats, read: Floats, points: Floats, axes: int) -> Floats:
    """Differentiate a weighted sum of what `read_moved` gave by the first `axes` rows of its m."""
    count, result = read.shape[1], np.zeros((3, 4))
    x, y, z = points, points[count:], points[2 * count :]
    for i in range(axes):
        by_x = by_y = by_z = total = 0.0
        for p in range(count):
            term = weights[p] * read[1 + i, p]
            by_x += term * x[p]
            by_y += term * y[p]
            by_z += term * z[p]
            total += term
        result[i, 0], result[i, 1], result[i, 2], result[i, 3] = by_x, by_y, by_z, total
    return result


@compiled
def _squares(block: Floats, m: Floats, b: float, residuals: Floats) -> tuple[float, float, Floats]:
    """Sum e^2, e Y and e grad(Y) s' for e = R - b Y(m s), where m leads to nodes."""
    count, points = int(block[COUNT]), block[POINTS:]
    values, nodes = points[3 * count :], points[4 * count :]
    read = read_moved(nodes, block[SHAPE:], m, points, count)
    squares = cross = 0.0
    for p in range(count):
        residuals[p] = error = values[p] - b * read[0, p]
        squares += error * error
        cross += error * read[0, p]
    return squares, cross, by_matrix(residuals, read, points, 3)


@compiled
def loss(
    block: Floats, q: Floats, dimensions: int, reverse: bool, gradient: Floats, residuals: Floats
) -> float:
    """Give one direction's terms of Eq. 13, times -2 phi^2; fill their gradient and residuals."""
    affine = matrices(q, dimensions, reverse)
    last = len(affine) - 1
    b, apart = math.exp(q[last]), q[last] - block[LOG_B]
    total, cross, pull = _squares(block, compose(block[TO_NODES:], affine[0]), b, residuals)
    total += block[WEIGHT_B] * apart * apart
    gradient[last] = 2 * (block[WEIGHT_B] * apart - b * cross)
    for k in range(last):
        gradient[k] = 0.0
    for i in range(dimensions):
        for j in range(4):
            spring = slope = 0.0
            for k in range(4):
                spring += (affine[0, i, k] - block[PRIOR + 4 * i + k]) * block[MOMENTS + 4 * k + j]
            for k in range(3):
                slope += block[TO_NODES + 4 * k + i] * pull[k, j]
            total += block[WEIGHT_T] * spring * (affine[0, i, j] - block[PRIOR + 4 * i + j])
            for k in range(last):
                gradient[k] += 2 * (block[WEIGHT_T] * spring - b * slope) * affine[1 + k, i, j]
    return total


@compiled
def log_density(data: Floats, q: Floats, gradient: Floats, residuals: Floats) -> float:
    """Eq. 13 at q = (forward, reverse, log phi), with the Jacobians of the unbounded scale."""
    dimensions, half = int(data[DIMENSIONS]), len(q) // 2
    total, done = data[FLOOR], 0
    for side in range(2):
        block, at = data[int(data[SECOND]) if side else HEADER :], side * half
        total += loss(block, q[at:], dimensions, side == 1, gradient[at:], residuals[done:])
        done += int(block[COUNT])
    precision = math.exp(-2 * q[-1])
    value = (1 - data[POWER]) * q[-1] - 0.5 * precision * total
    gradient[-1] = 1 - data[POWER] + precision * total
    check = 0.0
    for k in range(2 * half):
        gradient[k] *= -0.5 * precision
        if dimensions <= k % half < 2 * dimensions:
            value += q[k]
            gradient[k] += 1
        elif 2 * dimensions <= k % half < half - 1:
            unit = math.tanh(q[k] / 2)
            value += math.log((1 - unit * unit) * math.pi / 4)
            gradient[k] -= unit
        check += abs(gradient[k])
    return value if math.isfinite(value) and check < 1e250 else -math.inf


@compiled
def residuals_at(data: Floats, draws: Floats, count: int) -> Floats:
    """Give the residuals (draw, voxel) of both directions."""
    result, gradient = np.empty((len(draws), count)), np.empty(draws.shape[1])
    for i in range(len(draws)):
        log_density(data, draws[i], gradient, result[i])
    return result


@compiled
def from_sampler(data: Floats, position: Any, size: int) -> Floats:
    """Carry the sampler's whitened coordinates to the parameters q."""
    q = np.empty(size)
    for i in range(size):
        q[i] = data[MODE + i]
        for j in range(size):
            q[i] += data[WHITENING + size * i + j] * position[j]
    return q


@compiled
def to_sampler(data: Floats, gradient: Floats, slope: Any) -> None:
    """Fill `slope` with the gradient by the sampler's coordinates."""
    size = len(gradient)
    for j in range(size):
        slope[j] = 0.0
        for i in range(size):
            slope[j] += data[WHITENING + size * i + j] * gradient[i]


def _whitened_density(size: int, position: Any, slope: Any, pointer: Any) -> float:
    length = int(numba.carray(pointer, 1, np.float64)[LENGTH])
    data, gradient = numba.carray(pointer, length, np.float64), np.empty(size)
    count = int(data[HEADER + COUNT] + data[int(data[SECOND]) + COUNT])
    value = log_density(data, from_sampler(data, position, size), gradient, np.empty(count))
    to_sampler(data, gradient, slope)
    return value


def as_callback(density: Any) -> Any:
    """Compile a density in the sampler's coordinates to a C function that holds no Python lock."""
    doubles = numba.types.CPointer(numba.float64)
    signature = numba.float64(numba.intp, doubles, doubles, numba.types.voidptr)
    return c_function(density, signature)


@cache
def callback() -> Any:
    """Give the paper's density as the C function that the sampler calls."""
    return as_callback(_whitened_density)
