"""How well a transform makes two maps agree: the criterion of Eq. 16, and its local minimum."""

import numpy as np

from bidsapp.methods.arrays import Bools, Floats, slices
from bidsapp.methods.registration import _geometry
from bidsapp.methods.registration._geometry import deformation, from_matrix, move, to_matrix
from bidsapp.methods.registration._pair import Pair
from bidsapp.methods.registration._settings import Settings

LEAST_OVERLAP = 0.5
_DEGREES = 4  # of the robust criterion's Student t
_CELLS = 2**18
_TINY = 1e-12


def _student_weights(errors: Floats, variance: Floats) -> Floats:
    return (_DEGREES + 1) / (_DEGREES + errors**2 / (variance + _TINY))


def regress(target: Floats, source: Floats, used: Bools, robust: bool) -> tuple[Floats, Floats]:
    """Regress along the last axis with no intercept. Give the error, and b, which is not below 0.

    The error is the residual variance as a share of the target's mean square, over the share of
    the voxels that are `used`, so that neither a faint area nor a small overlap wins.
    """
    x, y = np.where(used, source, 0.0), np.where(used, target, 0.0)
    count = np.maximum(used.sum(axis=-1, keepdims=True), 1)
    weights: Floats = np.ones(1)
    for step in range(8 if robust else 1):
        b = (weights * x * y).sum(axis=-1, keepdims=True)
        b = np.maximum(b, 0) / ((weights * x * x).sum(axis=-1, keepdims=True) + _TINY)
        variance = (weights * (y - b * x) ** 2).sum(axis=-1, keepdims=True) / count
        if robust and step < 7:
            weights = _student_weights(y - b * x, variance)
    share = used.mean(axis=-1)
    error = (variance * count + _TINY)[..., 0] / ((y * y).sum(axis=-1) + _TINY)
    return np.where(share >= LEAST_OVERLAP, error / np.maximum(share, _TINY), np.inf), b[..., 0]


def forward_error(pair: Pair, matrices: Floats, points: Floats, robust: bool) -> Floats:
    """The first term of Eq. 16 for each of a stack of matrices, on some of the query's `points`."""
    values, step = pair.reference.nearest(points)[1], max(1, _CELLS // len(points))
    errors: list[Floats] = [np.empty(0)]
    for at in slices(len(matrices), step):
        moved = move(matrices[at], points)
        source, used = pair.floating.read(moved)[0], pair.floating.surrounds(moved)
        errors.append(regress(values, source, used, robust)[0])
    return np.concatenate(errors)


def criterion(pair: Pair, matrices: Floats, points: Floats, robust: bool) -> Floats:
    """Eq. 16. Its second region is the floating map's voxels that the moved `points` fall in."""
    errors, step = forward_error(pair, matrices, points, robust), max(1, _CELLS // len(points))
    for at in slices(len(matrices), step):
        centres, values = pair.floating.nearest(move(matrices[at], points))
        back = move(np.linalg.inv(matrices[at]), centres)
        used = np.isfinite(values) & pair.reference.surrounds(back)
        source = pair.reference.read(back)[0]
        errors[at] += regress(values, source, used, robust)[0]
    return errors


def within(matrices: Floats, settings: Settings, slack: float = 1.0) -> Bools:
    """Whether transforms keep to the bounds of the search, widened by the factor `slack`."""
    near = np.linalg.norm(matrices[..., :-1, -1], axis=-1) <= slack * settings.max_shift
    upright = (np.diagonal(matrices, axis1=-2, axis2=-1) > 0).all(axis=-1)
    scales = np.abs(np.log(np.linalg.norm(matrices[..., :-1, :-1], axis=-2))).max(axis=-1)
    sized = scales <= slack * np.log(settings.max_scale)
    return near & upright & sized & (deformation(matrices) < slack**2 * settings.max_deformation)


def limits(dimensions: int, settings: Settings) -> Floats:
    """Give about how far each unbounded geometric parameter may go on its own."""
    turn = np.sqrt(settings.max_deformation) * 2 / np.pi
    bounds = [settings.max_shift, np.log(settings.max_scale), turn]
    return np.repeat(bounds, [dimensions, dimensions, 2 * dimensions - 3])


def _stiffness(dimensions: int, settings: Settings) -> Floats:
    return 0.5 / limits(dimensions, settings) ** 2


def handicap(matrix: Floats, settings: Settings) -> float:
    """The factor on the photometric error that favours mild transforms among those that fit alike.

    Unrelated smooth maps match best when the region shrinks onto one blob. As a factor, this
    holds that back, and does not move a match that is exact.
    """
    return float(np.exp(_stiffness(len(matrix) - 1, settings) @ from_matrix(matrix) ** 2))


def _linearise(
    pair: Pair, q: Floats, points: Floats, values: Floats, settings: Settings
) -> tuple[float, Floats, Floats]:
    """Give the handicapped error, and the normal equations of a Gauss-Newton step in (q, b)."""
    affine, robust = _geometry.derivatives(q, pair.dimensions), settings.criterion == "robust"
    moved = points @ affine[0, :, :-1].T + affine[0, :, -1]
    (source, slopes), used = pair.floating.read(moved), pair.floating.surrounds(moved)
    error, b = regress(values, source, used, robust)
    design = np.column_stack([b * _geometry.jacobian(slopes, points, affine[1:]), source])
    residuals, weights = values - b * source, used.astype(float)
    if robust and np.isfinite(error):
        weights *= _student_weights(residuals, error * np.mean(values**2))
    stiffness = _stiffness(pair.dimensions, settings)
    spring = np.r_[stiffness, 0] * (weights @ residuals**2)
    curvature = (design.T * weights) @ design + np.diag(spring)
    slope = (design.T * weights) @ residuals - spring * np.r_[q, 0]
    return float(error * np.exp(stiffness @ q**2)), curvature, slope


def polish(pair: Pair, matrix: Floats, points: Floats, settings: Settings) -> Floats:
    """Descend from `matrix` by damped Gauss-Newton steps that keep to the bounds of the search."""
    q, damping, values = from_matrix(matrix), 0.01, pair.reference.nearest(points)[1]
    error, curvature, slope = _linearise(pair, q, points, values, settings)
    for _ in range(40):
        damped = curvature + np.diag(damping * np.diag(curvature) + _TINY)
        trial = q + np.linalg.solve(damped, slope)[:-1]
        modest = np.abs(trial - q)[pair.dimensions :].max() < 1
        allowed = modest and within(to_matrix(trial, pair.dimensions), settings)
        there = _linearise(pair, trial, points, values, settings) if allowed else None
        if there and there[0] < error:
            gain = 1 - there[0] / error
            q, damping = trial, damping / 4
            error, curvature, slope = there
            if gain < 1e-3:
                break
        else:
            damping *= 8
            if damping > 100:
                break
    return to_matrix(q, pair.dimensions)
