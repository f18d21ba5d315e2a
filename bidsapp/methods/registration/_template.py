"""A group template, built by registering each map to the mean of the others, in rounds."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from bidsapp.methods.arrays import Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration._geometry import move
from bidsapp.methods.registration._matching import Follower
from bidsapp.methods.registration._pair import Pair, make_frame
from bidsapp.methods.registration._photometry import polish
from bidsapp.methods.registration._settings import Settings
from bidsapp.methods.registration._surface import Surface, plain_surface

# With no prior to hold them, the paper's members are aligned within this share of the bounds.
_SHARE = 0.5


def _warp(surface: Surface, matrix: Floats, points: Floats) -> Floats:
    """Read a map where `matrix` carries `points`; NaN where it has no data."""
    moved = move(matrix, points)
    return np.where(np.isfinite(surface.nearest(moved)[1]), surface.read(moved)[0], np.nan)


def _sums(warped: Floats) -> tuple[Floats, Floats]:
    """Sum the members' maps (member, voxel), and count those that have data."""
    return np.nansum(warped, axis=0), np.isfinite(warped).sum(axis=0)


def _mean(total: Floats, count: Floats, members: int) -> Floats:
    """Average where at least half of the members have data."""
    return np.where(2 * count >= members, total / np.maximum(count, 1), np.nan)


def build_template(
    maps: Iterable[ArrayLike],
    region: ArrayLike,
    affine: ArrayLike,
    settings: Settings | None = None,
    *,
    rounds: int = 3,
    anchor: ArrayLike | None = None,
) -> Floats:
    """Average participants' maps, each scaled in a region and aligned there to the others.

    Parameters
    ----------
    maps : iterable of array (x, y) or (x, y, z)
        Two or more, on one grid. NaN marks missing data.
    region : array of bool (x, y) or (x, y, z)
        The voxels in which the maps are scaled and aligned.
    affine : array (3, 3) or (4, 4)
        From the grid's voxels to millimetres.
    settings : Settings, optional
        Those of the registrations that the template is for. Nothing is sampled.
    rounds : int
        How often all the maps are aligned.
    anchor : array (x, y) or (x, y, z), optional
        To register one participant without bias, leave their map out of `maps` and give it here. It
        counts in where the template lies but not in its values, so everyone's templates lie alike.

    Returns
    -------
    array (x, y) or (x, y, z)
        The mean of the maps, each scaled to a root mean square of 1 in the region. It is NaN where
        fewer than half have data, and beyond the reach of a registration with these `settings`.

    Raises
    ------
    MethodError
        If there are fewer than two maps, or one is on another grid, is constant in the region or
        has too few voxels there.

    Notes
    -----
    Each round finds each map's transform to the mean of the others: the nearby mode of the
    anatomical posterior or, for the paper's posteriors, the best match. It then removes the mean
    transform, so the template stays where the group is.
    """
    settings = settings or Settings()
    frame = make_frame(region, affine, settings.max_shift)
    scaled = (frame.scaled(x, f"template's map {i + 1}")[0] for i, x in enumerate(maps))
    surfaces = [plain_surface(*frame.cut(values)) for values in scaled]
    if len(surfaces) < 2:
        raise MethodError(
            f"A template needs 2 maps or more, not {len(surfaces)}. Add participants."
        )
    bounds = Settings(
        max_shift=_SHARE * settings.max_shift,
        max_scale=settings.max_scale**_SHARE,
        max_deformation=_SHARE**2 * settings.max_deformation,
        criterion=settings.criterion,
    )
    # Where each voxel of the cropped grid lies in the whole one; NaN in the padding.
    index = frame.cut(np.arange(float(frame.region.size)).reshape(frame.region.shape))[0]
    box, grid = np.isfinite(index), surfaces[0].affine
    mask, points = frame.cut_region, surfaces[0].voxels(box)
    warped, identity = np.array([surface.values[box] for surface in surfaces]), np.eye(len(grid))
    transforms = np.array([identity] * len(surfaces))
    followers: dict[Surface, Follower] = {}

    def align(surface: Surface, start: Floats, mean: Floats, bounds: Settings) -> Floats:
        rest = np.full(box.shape, np.nan)
        rest[box] = mean
        if not np.isfinite(rest[mask]).any():
            return start
        if settings.posterior == "anatomical":
            follower = followers.setdefault(surface, Follower(settings))
            return follower.align(Pair(plain_surface(rest, grid), surface, mask))
        # Only the reference's voxels are read, so it needs no spline.
        pair = Pair(Surface(rest, grid, rest, 1, np.nan), surface, mask)
        return polish(pair, start, pair.query[0], bounds)

    def warp_all(matrices: Floats) -> Floats:
        return np.array([_warp(*x, points) for x in zip(surfaces, matrices, strict=True)])

    with threadpool_limits(1):
        centred = transforms
        for _ in range(rounds):
            total, count = _sums(warped)
            for i, (surface, own) in enumerate(zip(surfaces, warped, strict=True)):
                others = total - np.nan_to_num(own), count - np.isfinite(own)
                transforms[i] = align(
                    surface, transforms[i], _mean(*others, len(surfaces) - 1), bounds
                )
            # Take the mean transform out, so that the template does not drift.
            centred = transforms @ np.linalg.inv(transforms.mean(axis=0))
            warped = warp_all(centred)
        if anchor is not None:
            surface = plain_surface(*frame.cut(frame.scaled(anchor, "floating map")[0]))
            mean = _mean(*_sums(warped), len(surfaces))
            everyone = np.array([*centred, align(surface, identity, mean, settings)])
            warped = warp_all(centred @ np.linalg.inv(everyone.mean(axis=0)))
    result = np.full(frame.region.size, np.nan)
    result[index[box].astype(int)] = _mean(*_sums(warped), len(surfaces))
    return result.reshape(frame.region.shape)
