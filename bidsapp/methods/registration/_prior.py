"""The centre of the prior: Algorithm 1, checked against a search by intensity alone."""

import itertools
from dataclasses import dataclass

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration import _photometry
from bidsapp.methods.registration._geometry import move, to_matrix, unconstrain, voxel_size
from bidsapp.methods.registration._landmarks import MOST_LANDMARKS, find_landmarks, match_landmarks
from bidsapp.methods.registration._pair import Pair
from bidsapp.methods.registration._photometry import criterion, handicap, polish, within
from bidsapp.methods.registration._settings import Settings

_STARTS = 10
_SEARCH_POINTS = 250
_MOST_STEPS = {2: 16, 3: 6}  # of the coarse search, to each side
_TURN = np.pi / 10
# A match of landmarks is kept if, once polished, its criterion is within this factor of the best.
_TOLERANCE = 1.1
_ELSEWHERE = 3  # voxels between the centres of two matches


@dataclass(frozen=True, eq=False)
class Prior:
    """The centre of the transform's prior, T0, and where it came from, in millimetres.

    Attributes
    ----------
    transform : array (D + 1, D + 1)
        T0 as a homogeneous matrix, for maps of D dimensions.
    source : {"anatomy", "landmarks", "intensity"}
        `anatomy` is the identity, which the anatomical posterior takes. The paper's posteriors take
        a match of landmarks or, failing that, the best match of intensities.
    reason : str
        Why the source is `intensity`; otherwise empty.
    reference_landmarks, floating_landmarks : array (landmark, D)
        The peaks of the reference in the region, and those of the floating map within their reach.
    matches : array (match, 2, D)
        Each landmark of the reference that was used, and its partner.
    rival : float
        The error of the best match that lies elsewhere, as a multiple of the chosen one's. Near 1,
        the choice is doubtful in a way that the posterior does not show. It is infinite if there is
        no such match, and for `anatomy`.
    """

    transform: Floats
    source: str
    reason: str
    reference_landmarks: Floats
    floating_landmarks: Floats
    matches: Floats
    rival: float


def _sample(points: Floats, count: int) -> Floats:
    """Choose points that do not depend on the order in which voxels are stored."""
    order = np.lexsort(points.round(3).T)
    return points[order[np.random.default_rng(0).permutation(len(points))[:count]]]


def _coarse_search(pair: Pair, points: Floats, settings: Settings) -> Floats:
    """Try a grid of shifts and rotations, and give the best of each of the best shifts."""
    count = pair.dimensions
    step = max(voxel_size(pair.reference.affine), settings.max_shift / _MOST_STEPS[count])
    steps = range(-int(settings.max_shift / step), int(settings.max_shift / step) + 1)
    shifts = step * np.array(list(itertools.product(steps, repeat=count)))
    shifts = shifts[np.linalg.norm(shifts, axis=1) <= settings.max_shift]
    axes = np.eye(1 if count == 2 else 3) * _TURN
    turns = [np.r_[np.zeros(count), np.ones(count), x] for x in (0 * axes[0], *axes, *-axes)]
    linear = np.array([to_matrix(unconstrain(turn, count), count) for turn in turns])
    grid = np.repeat(linear[within(linear, settings)][None], len(shifts), axis=0)
    grid[:, :, :-1, -1] = shifts[:, None]
    flat = grid.reshape(-1, count + 1, count + 1)
    errors = _photometry.forward_error(pair, flat, points, settings.criterion == "robust")
    errors = errors.reshape(grid.shape[:2])
    chosen: list[int] = []  # the best shifts, no two of them neighbours on the grid
    for i in np.argsort(errors.min(axis=1), kind="stable"):
        if (np.linalg.norm(shifts[chosen] - shifts[i], axis=1) > 1.2 * step).all():
            chosen.append(int(i))
        if len(chosen) == _STARTS:
            break
    return grid[chosen, errors[chosen].argmin(axis=1)]


def _reachable(pair: Pair, settings: Settings) -> tuple[Floats, Floats]:
    """Give the reference's landmarks in the region, and the floating map's within reach of them."""
    query, floating = find_landmarks(pair.reference), find_landmarks(pair.floating)
    query = query[pair.holds(query)]
    reach = settings.max_shift + np.linalg.norm(pair.query[0], axis=1).max()
    return query, floating[np.linalg.norm(floating, axis=1) <= reach][:MOST_LANDMARKS]


def _reason(query: Floats, floating: Floats, matches: int) -> str:
    """Say why landmarks did not give the prior."""
    needed = query.shape[1] + 1
    if min(len(query), len(floating)) < needed:
        return (
            f"there are too few landmarks ({len(query)} in the reference's region and "
            f"{len(floating)} in the floating map; each needs {needed})"
        )
    if not matches:
        return "no set of landmarks corresponds within the bounds on shift and deformation"
    return "the landmarks that correspond fit the intensities less well"


def estimate_prior(pair: Pair, settings: Settings) -> tuple[Prior, Floats]:
    """Give the prior, and the local minimum of the photometric error that it leads to.

    Minimising the criterion over the transforms below the largest alpha is the same as minimising
    it for each alpha and then over alpha.
    """
    robust, count = settings.criterion == "robust", pair.dimensions
    few, many = (_sample(pair.query[0], n * _SEARCH_POINTS) for n in (1, 8))
    query, floating = _reachable(pair, settings)
    voxel = voxel_size(pair.reference.affine)
    # The best matches of landmarks, judged on a few points.
    matched, joined = match_landmarks(query, floating, voxel, settings.max_deformation)
    allowed = np.flatnonzero(within(matched, settings))
    errors = criterion(pair, matched[allowed], few, robust)
    ranked = allowed[np.argsort(errors, kind="stable")[:_STARTS]]
    # They compete with the identity and a coarse search, once each is polished.
    starts = [*matched[ranked], np.eye(count + 1), *_coarse_search(pair, few, settings)]
    polished = np.array([polish(pair, start, few, settings) for start in starts])
    errors = criterion(pair, polished, many, robust) * [handicap(x, settings) for x in polished]
    if not np.isfinite(errors).any():
        raise MethodError(
            "Under no transform do both maps have data around half of the region's voxels. "
            "Move the region further into the data, or register one slice of a thin slab."
        )
    # The first-ranked match of landmarks wins, unless all of them end up clearly worse.
    good = np.flatnonzero(errors[: len(ranked)] <= _TOLERANCE * errors.min())
    chosen = good[0] if len(good) else errors.argmin()
    best = polish(pair, polished[chosen], many, settings)
    apart = np.linalg.norm((polished - polished[chosen])[:, :-1, -1], axis=1)
    rival = float(errors[apart > _ELSEWHERE * voxel].min(initial=np.inf) / errors[chosen])
    if len(good):
        matrix, matches = matched[ranked[chosen]], np.stack(joined[ranked[chosen]], axis=1)
        return Prior(matrix, "landmarks", "", query, floating, matches, rival), best
    reason = _reason(query, floating, len(ranked))
    return Prior(best, "intensity", reason, query, floating, np.empty((0, 2, count)), rival), best


def similarity(pair: Pair, matrix: Floats) -> float:
    """Pearson's r between the reference in the region and the floating map carried onto it."""
    points, values = pair.query
    moved = move(matrix, points)
    used = np.isfinite(pair.floating.nearest(moved)[1])
    source = pair.floating.read(moved)[0][used]
    if used.sum() < 3 or not np.ptp(source) or not np.ptp(values[used]):
        return np.nan
    return float(np.corrcoef(values[used], source)[0, 1])
