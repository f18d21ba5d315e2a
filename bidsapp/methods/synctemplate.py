"""Synchronising a group: a joint template (Akrami et al. 2019), and how well each person fits.

People are matrices (time, location) of series of unit length, as `standardise` gives. They are
asked for one at a time, so a sequence that reads them from disk keeps memory from growing.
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
    """`total` (time, location) is the sum of the synchronised people; their mean is the template.

    `history` has the mean correlation between pairs of people after each pass.
    """

    total: Floats
    transforms: MutableMapping[int, Floats]
    history: tuple[float, ...]
    converged: bool


@dataclass(frozen=True, eq=False)
class Match:
    """A transform, the singular values behind it, and the mean correlation that it reaches."""

    transform: Floats
    singular_values: Floats
    score: float


def _checked(people: Sequence[Floats], i: int, shape: tuple[int, ...]) -> Floats:
    data = core.as_matrix(people[i])
    core.require_alike(shape, data.shape)
    return data


def _turns(
    people: Sequence[Floats],
    shape: tuple[int, ...],
    flags: Bools,
    grams: MutableMapping[int, Floats],
    threads: int,
) -> list[int]:
    """Keep each person's X X', and order people by its size, which no name or rotation changes."""
    sizes = []
    for i in range(len(people)):
        data = _checked(people, i, shape)
        grams[i] = gram = core.cross_product(data, data, flags, threads)
        if not abs(np.trace(gram) / flags.sum() - 1) < 1e-3:
            raise MethodError(
                f"The series of person {i} are not all of unit length. Pass them through "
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
    """Find the transforms that maximise the mean correlation between all pairs of people.

    In each pass, everyone in turn is synchronised to the sum of the others, within `mask`. That
    never lowers the mean, and stops once a pass adds less than `tolerance`. The turns are decided
    by the data, so the order of `people` changes nothing. The result holds up to one transform
    common to all. `transforms` and `scratch` receive a (time, time) matrix for each person, and
    may be kept on disk.

    >>> from bidsapp.methods.brainsync import standardise
    >>> scan = standardise([np.random.default_rng(0).standard_normal((5, 30))]).series
    >>> round(joint_template([scan, -scan, scan[::-1]]).history[-1], 6)
    1.0
    """
    if len(people) < 2 or passes < 1:
        raise MethodError(f"A template needs two people and a pass, not {len(people)}, {passes}.")
    total = np.zeros_like(core.as_matrix(people[0]))
    flags = core.as_flags(mask, total.shape[1])
    if not flags.any():
        raise MethodError("The mask is empty. Give one with the locations to fit.")
    found, grams = {} if transforms is None else transforms, {} if scratch is None else scratch
    turns = _turns(people, total.shape, flags, grams, threads)
    pairs = flags.sum() * len(people) * (len(people) - 1) / 2
    history: list[float] = []
    converged = False
    while len(history) < passes and not converged:
        gain = 0.0
        for i in turns:
            data = core.as_matrix(people[i])
            old = found[i] if history else np.zeros((len(data), len(data)))
            cross = core.cross_product(total, data, flags, threads) - old @ grams[i]
            first = not history and i == turns[0]
            found[i] = new = np.eye(len(data)) if first else core.solve(cross, method, data.dtype)
            gain += float(np.vdot(new - old, cross) / pairs)
            core.add_product(total, new - old, data, threads)
            if progress:
                progress(1)
        converged = bool(history) and gain < tolerance
        history.append(gain + (history[-1] if history else 0))
    return Template(total, found, tuple(history), converged)


def match(
    target: Floats,
    moving: Floats,
    mask: ArrayLike | None = None,
    *,
    method: Method = "orthogonal",
    share: Floats | None = None,
) -> Match:
    """Synchronise `moving` to `target` within `mask`, taking both as they are.

    If `target` is a sum that includes `moving` under the transform `share`, that is taken out.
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
    """Correlate each series of `moving`, once transformed, with that of `target`.

    `share` is as in `match`. The squared distance between unit series is 2 - 2 r.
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
    """Correlate two people in each fold of locations, under a transform fitted to the other folds.

    Locations whose fold is negative are never fitted, and get the transform of all the folds.
    """
    target, moving = core.as_matrix(target), core.as_matrix(moving)
    core.require_alike(target.shape, moving.shape)
    labels = np.asarray(folds)
    fitted = np.unique(labels[labels >= 0])
    if labels.shape != moving.shape[1:] or len(fitted) < 2:
        raise MethodError("Give a fold for each location, and two or more folds in all.")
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
