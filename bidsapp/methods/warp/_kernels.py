"""The inner loops of the warp. Positions are in voxels."""

import numpy as np

from bidsapp.methods._compiled import compiled
from bidsapp.methods.arrays import Floats


@compiled
def mismatch(template: Floats, at: Floats, maps: Floats, weights: Floats, slopes: Floats) -> float:
    """Give half the weighted sum of squares of `maps` (point, map) less the template at `at`.

    `template` (x, y, z, map) is read through a quadratic B-spline, whose derivative is continuous
    and which blurs about equally wherever a point falls. The derivatives of the sum by the
    positions `at` (point, 3) are written into `slopes` (point, 3).
    """
    count = maps.shape[1]
    flat = template.reshape(-1, count)
    _, size_y, size_z, _ = template.shape
    spline, tilt = np.empty((3, 3), np.float32), np.empty((3, 3), np.float32)
    first, inside = np.empty(3, np.int64), np.empty(3, np.float32)
    value, along_x = np.empty(count, np.float32), np.empty(count, np.float32)
    along_y, along_z = np.empty(count, np.float32), np.empty(count, np.float32)
    total = 0.0
    for point in range(len(at)):
        for axis in range(3):
            position = min(max(at[point, axis], 1.0), template.shape[axis] - 2.0)
            inside[axis] = position == at[point, axis]  # beyond the edge, the template is flat
            nearest = int(position + 0.5)
            t = position - nearest
            first[axis] = nearest - 1
            spline[axis, 0], tilt[axis, 0] = 0.5 * (0.5 - t) ** 2, t - 0.5
            spline[axis, 1], tilt[axis, 1] = 0.75 - t * t, -2 * t
            spline[axis, 2], tilt[axis, 2] = 0.5 * (0.5 + t) ** 2, t + 0.5
        for k in range(count):
            value[k] = along_x[k] = along_y[k] = along_z[k] = 0
        for i in range(3):
            for j in range(3):
                row = ((first[0] + i) * size_y + first[1] + j) * size_z + first[2]
                plain = spline[0, i] * spline[1, j]
                by_x, by_y = tilt[0, i] * spline[1, j], spline[0, i] * tilt[1, j]
                for k in range(count):
                    a, b, c = flat[row, k], flat[row + 1, k], flat[row + 2, k]
                    line = spline[2, 0] * a + spline[2, 1] * b + spline[2, 2] * c
                    value[k] += plain * line
                    along_x[k] += by_x * line
                    along_y[k] += by_y * line
                    along_z[k] += plain * (tilt[2, 0] * a + tilt[2, 1] * b + tilt[2, 2] * c)
        squares = slope_x = slope_y = slope_z = np.float32(0)
        for k in range(count):
            residual = value[k] - maps[point, k]
            squares += residual * residual
            slope_x += residual * along_x[k]
            slope_y += residual * along_y[k]
            slope_z += residual * along_z[k]
        weight = weights[point]
        total += 0.5 * weight * squares
        slopes[point, 0] = weight * inside[0] * slope_x
        slopes[point, 1] = weight * inside[1] * slope_y
        slopes[point, 2] = weight * inside[2] * slope_z
    return total


@compiled
def composed(first: Floats, field: Floats) -> Floats:
    """Give the displacement (x, y, z, 3) by `first` and then by `field`, which is interpolated."""
    size_x, size_y, size_z, _ = field.shape
    result = np.empty_like(field)
    for x in range(size_x):
        for y in range(size_y):
            for z in range(size_z):
                to_x = min(max(x + first[x, y, z, 0], 0.0), size_x - 1.0)
                to_y = min(max(y + first[x, y, z, 1], 0.0), size_y - 1.0)
                to_z = min(max(z + first[x, y, z, 2], 0.0), size_z - 1.0)
                x0, y0, z0 = int(to_x), int(to_y), int(to_z)
                x1, y1 = min(x0 + 1, size_x - 1), min(y0 + 1, size_y - 1)
                z1 = min(z0 + 1, size_z - 1)
                a, b, c = to_x - x0, to_y - y0, to_z - z0
                for k in range(3):
                    low = (1 - b) * ((1 - c) * field[x0, y0, z0, k] + c * field[x0, y0, z1, k])
                    low += b * ((1 - c) * field[x0, y1, z0, k] + c * field[x0, y1, z1, k])
                    high = (1 - b) * ((1 - c) * field[x1, y0, z0, k] + c * field[x1, y0, z1, k])
                    high += b * ((1 - c) * field[x1, y1, z0, k] + c * field[x1, y1, z1, k])
                    result[x, y, z, k] = first[x, y, z, k] + (1 - a) * low + a * high
    return result
