"""A group's joint BrainSync template (Akrami et al. 2019), and how well a participant fits it.

A participant is a matrix (time, location) of series of unit length, as `standardise` gives. They
are asked for one at a time, so a sequence that reads them from disk keeps memory from growing.
"""

from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods import _procrustes as core
from bidsapp.methods._procrustes import Method
from bidsapp.methods.arrays import Bools, Floats, Progress
from bidsapp.methods.errors import MethodError

__all__ = ["Match", "Template", "correlate_after", "correlate_held_out", "joint_template", "match"]


@dataclass(frozen=True, eq=False)
class Template:
    """A joint template, and the transforms that make it.

    Attributes
    ----------
    total : array (time, location)
        The sum of the synchronised participants. Divided by their number, it is the template.
    transforms : mapping of int to array (time, time)
        Each participant's transform, by their place in the input.
    history : tuple of float
        The mean correlation between pairs of participants after each pass.
    converged : bool
        Whether a pass after the first added less than the tolerance.
    """

    total: Floats
    transforms: MutableMapping[int, Floats]
    history: tuple[float, ...]
    converged: bool


@dataclass(frozen=True, eq=False)
class Match:
    """One scan's transform to a target.

    Attributes
    ----------
    transform : array (time, time)
        An orthogonal or permutation matrix, for which `transform @ moving` is synchronised.
    singular_values : array (time,)
        Those of `target @ moving.T` within the mask, largest first.
    score : float
        The mean inner product of the target's and the synchronised series within the mask. For
        series of unit length it is their mean correlation.
    """

    transform: Floats
    singular_values: Floats
    score: float


def _turns(
    series: Sequence[Floats],
    shape: tuple[int, ...],
    flags: Bools,
    grams: MutableMapping[int, Floats],
    threads: int,
) -> list[int]:
    """Keep each participant's X X', and order them by its norm, which no rotation changes."""
    sizes = []
    for i in range(len(series)):
        data = core.as_matrix(series[i])
        core.require_alike(shape, data.shape)
        grams[i] = gram = core.cross_product(data, data, flags, threads)
        if not abs(np.trace(gram) / flags.sum() - 1) < 1e-3:
            raise MethodError(
                f"The series of participant {i} are not all of unit length. Pass them through "
                "standardise, and leave those that are not usable out of the mask."
            )
        sizes.append(np.linalg.norm(gram))
    return np.argsort(sizes, kind="stable").tolist()


def joint_template(
    people: Sequence[Floats],
    mask: ArrayLike | None = None,
    *,
    method: Method = "orthogonal",
    passes: int = 50,
    tolerance: float = 1e-4,
    transforms: MutableMapping[int, Floats] | None = None,
    scratch: MutableMapping[int, Floats] | None = None,
    threads: int = 1,
    progress: Progress | None = None,
) -> Template:
    """Find the transforms that maximise the mean correlation between all pairs of participants.

    Parameters
    ----------
    people : sequence of array (time, location)
        Each participant's series, of unit length within the mask.
    mask : array (location,), optional
        Where to fit. The transforms are applied at every location.
    method : {"orthogonal", "permutation"}
        Whether a transform may mix time points, or only reorder them.
    passes : int
        The most passes through the participants.
    tolerance : float
        The passes stop once one adds less than this to the mean correlation.
    transforms, scratch : mutable mapping, optional
        Each receives a (time, time) matrix for each participant, and may keep them on disk.
    threads : int
        How many to use. The result is the same for any number.
    progress : callable, optional
        Called with 1 after each participant's turn in each pass.

    Returns
    -------
    Template
        It holds up to one transform that is common to all participants.

    Notes
    -----
    For the series X and transforms Q, the aim is the greatest sum of `trace(Qi Xi Xj' Qj')` over
    all pairs i, j. In each pass, every participant in turn is synchronised to the sum of the
    others, which never lowers that aim. The data decide the turns, so the order of the input
    changes nothing.

    References
    ----------
    Akrami H, Joshi AA, Li J, Leahy RM (2019). Group-wise alignment of resting fMRI in space and
    time. SPIE Medical Imaging: Image Processing.

    Examples
    --------
    >>> from bidsapp.methods.brainsync import standardise
    >>> scan = standardise([np.random.default_rng(0).standard_normal((5, 30))]).series
    >>> round(joint_template([scan, -scan, scan[::-1]]).history[-1], 6)
    1.0
    """
    if len(people) < 2 or passes < 1:
        raise MethodError(f"Give 2 or more participants and a pass, not {len(people)}, {passes}.")
    total = np.zeros_like(core.as_matrix(people[0]))
    flags = core.as_flags(mask, total.shape[1])
    if not flags.any():
        raise MethodError("The mask is empty. Give one with the locations to fit.")
    transforms = {} if transforms is None else transforms
    grams = {} if scratch is None else scratch
    turns = _turns(people, total.shape, flags, grams, threads)
    pairs = flags.sum() * len(people) * (len(people) - 1) / 2
    history: list[float] = []
    converged = False
    while len(history) < passes and not converged:
        gain = 0.0
        for i in turns:
            data = core.as_matrix(people[i])
            old = transforms[i] if history else np.zeros((len(data), len(data)))
            # The product with the others alone: the total holds `old @ data` too.
            cross = core.cross_product(total, data, flags, threads) - old @ grams[i]
            first = not history and i == turns[0]
            new = np.eye(len(data)) if first else core.solve(cross, method, data.dtype)
            transforms[i] = new
            gain += float(np.vdot(new - old, cross) / pairs)
            core.add_product(total, new - old, data, threads)
            if progress:
                progress(1)
        converged = bool(history) and gain < tolerance
        history.append(gain + (history[-1] if history else 0))
    return Template(total, transforms, tuple(history), converged)


def match(
    target: Floats,
    moving: Floats,
    mask: ArrayLike | None = None,
    *,
    method: Method = "orthogonal",
    share: Floats | None = None,
) -> Match:
    """Synchronise one scan to a target, with no scaling or cleaning of either.

    Parameters
    ----------
    target, moving : array (time, location)
        Finite within the mask.
    mask : array (location,), optional
        Where to fit.
    method : {"orthogonal", "permutation"}
        Whether the transform may mix time points, or only reorder them.
    share : array (time, time), optional
        If `target` is a sum that includes `share @ moving`, that term is taken out first.

    Returns
    -------
    Match
        The transform Q of that kind with the least `|target - Q moving|²`.

    References
    ----------
    Joshi AA, Chong M, Li J, Choi S, Leahy RM (2018). Are you thinking what I'm thinking?
    Synchronization of resting fMRI time-series across subjects. NeuroImage 172:740-752.
    """
    target, moving = core.as_matrix(target), core.as_matrix(moving)
    core.require_alike(target.shape, moving.shape)
    flags = core.as_flags(mask, moving.shape[1])
    cross = core.cross_product(target, moving, flags)
    if share is not None:
        cross -= share @ core.cross_product(moving, moving, flags)
    if not flags.any() or not np.isfinite(cross).all():
        raise MethodError("Give a mask of locations at which all values are finite.")
    transform, singular = core.nearest_rotation(cross, moving.dtype)
    if method != "orthogonal":
        transform = core.solve(cross, method)
    return Match(transform, singular, float(np.vdot(transform, cross) / flags.sum()))


def correlate_after(
    target: Floats, moving: Floats, transform: Floats, *, share: Floats | None = None
) -> Floats:
    """Correlate each series of a scan, once transformed, with the target's.

    Parameters
    ----------
    target, moving : array (time, location)
        On the same locations.
    transform : array (time, time)
        What to apply to `moving`.
    share : array (time, time), optional
        If `target` is a sum that includes `share @ moving`, that term is taken out first.

    Returns
    -------
    array (location,)
        The correlations, or NaN where either series is all zero.

    Notes
    -----
    The correlation of x and y is taken about zero, as `r = x'y / (|x| |y|)`, which is Pearson's
    for series with no mean. The squared distance between series of unit length is `2 - 2 r`.
    """
    target, moving = core.as_matrix(target), core.as_matrix(moving)
    core.require_alike(target.shape, moving.shape)
    r = np.empty(moving.shape[1], moving.dtype)
    matrix = transform.astype(moving.dtype)

    def correlate(block: slice) -> None:
        moved, others = matrix @ moving[:, block], target[:, block]
        if share is not None:
            own = moved if share is transform else share.astype(moving.dtype) @ moving[:, block]
            others = others - own
        r[block] = core.cosines(others, moved)

    core.each_block(correlate, len(r))
    return r


def correlate_held_out(
    target: Floats, moving: Floats, folds: ArrayLike, *, method: Method = "orthogonal"
) -> Floats:
    """Correlate two participants in each fold, under a transform fitted to the other folds.

    Parameters
    ----------
    target, moving : array (time, location)
        Series of unit length.
    folds : array (location,) of int
        Each location's fold, as `spatial_folds` gives. Locations with a negative fold are never
        fitted, and get the transform that is fitted to all folds.
    method : {"orthogonal", "permutation"}
        Whether the transform may mix time points, or only reorder them.

    Returns
    -------
    array (location,)
        The cross-validated correlations; see `correlate_after`.
    """
    target, moving = core.as_matrix(target), core.as_matrix(moving)
    core.require_alike(target.shape, moving.shape)
    labels = core.as_folds(folds, moving.shape[1])
    fitted = np.unique(labels[labels >= 0])
    crosses = {k: core.cross_product(target, moving, labels == k) for k in fitted}
    r = np.empty(len(labels), moving.dtype)
    for k in np.unique(labels):
        training = np.sum([cross for other, cross in crosses.items() if other != k], axis=0)
        if not np.isfinite(training).all():
            raise MethodError("Some values are not finite. Give those locations a negative fold.")
        at = core.columns(labels == k)
        transform = core.solve(training, method, moving.dtype)
        r[at] = correlate_after(target[:, at], moving[:, at], transform)
    return r
