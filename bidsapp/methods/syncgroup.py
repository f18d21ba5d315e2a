"""BrainSync of a whole group, with correlations that are cross-validated over locations.

A participant is a matrix (time, location) of series of unit length, as `standardise` gives. With a
`Workspace` that stores arrays on disk, memory does not grow with the number of participants.
"""

from collections.abc import Callable, Collection, MutableMapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods import _procrustes as core
from bidsapp.methods._procrustes import Method
from bidsapp.methods.arrays import Bools, Floats, Ints, Mapper, Progress
from bidsapp.methods.brainsync import transform_series
from bidsapp.methods.errors import MethodError
from bidsapp.methods.synctemplate import correlate_after, correlate_held_out, joint_template, match

__all__ = ["GroupSync", "Workspace", "correlate_pairs", "most_representative", "synchronise_group"]

_Store: TypeAlias = MutableMapping[int, Floats]
_Reporter: TypeAlias = Callable[[str, int, str], AbstractContextManager[Progress]]


@dataclass(frozen=True)
class Workspace:
    """Where a group's arrays are kept, and how its work is shared out. No result depends on it.

    The default keeps everything in memory, and works on one thread.

    Attributes
    ----------
    store : callable
        Given a name, it gives a mutable mapping from numbers to arrays. Workers write to it, so
        with a `mapper` that uses other processes it must keep the arrays in shared files.
    mapper : callable
        Like `map`. It may work on the items side by side, and gives the results in order.
    threads : int
        How many to use while building a template, which takes participants one after another.
    progress : callable
        Given a step's name, its number of items and their unit, it gives a context manager. That
        yields a function, which is called with the number of items just done.
    """

    store: Callable[[str], _Store] = lambda name: {}
    mapper: Mapper = map
    threads: int = 1
    progress: _Reporter = lambda step, total, unit: nullcontext(lambda count: None)

    def run(
        self,
        step: str,
        work: Callable[..., Any],
        items: Collection[Any],
        unit: str = "participants",
    ) -> list[Any]:
        """Apply `work` to each item through `mapper`, and report the progress.

        Parameters
        ----------
        step : str
            What the progress is called.
        work : callable
            It takes one item.
        items : collection
            Independent items.
        unit : str
            What the items are called.

        Returns
        -------
        list
            The results, in the items' order.
        """
        results = []
        with self.progress(step, len(items), unit) as advance:
            for result in self.mapper(work, items):
                results.append(result)
                advance(1)
        return results


_IN_MEMORY = Workspace()


@dataclass(frozen=True, eq=False)
class GroupSync:
    """A synchronised group. The mappings hold an array for each participant, counted from 0.

    Correlations are with the reference participant or, for a template, with the mean of the other
    participants.

    Attributes
    ----------
    series, folds, method, reference
        As given to `synchronise_group`.
    transforms : mapping of int to array (time, time)
        `transforms[i] @ series[i]` is synchronised.
    singular_values : mapping of int to array (time,)
        Of the product of a participant's series with those that they are correlated with.
    before : mapping of int to array (location,)
        The correlations with no transform, between the same volumes as acquired.
    after : mapping of int to array (location,)
        The correlations under `transforms`. They are optimistic at the fitted locations.
    held_out : mapping of int to array (location,)
        The correlations under transforms, and a template, made without the location's fold.
    history : tuple of float
        For a template, the mean correlation between pairs of participants after each pass.
    converged : bool
        False if the template was still improving at the last pass.
    """

    series: Sequence[Floats]
    folds: Ints
    method: Method
    reference: int | None
    transforms: _Store
    singular_values: _Store
    before: _Store
    after: _Store
    held_out: _Store
    _target: _Store
    history: tuple[float, ...] = ()
    converged: bool = True

    @property
    def target(self) -> Floats:
        """The reference's series (time, location), or the sum of all the synchronised series."""
        return self._target[0]


def _timeline(volumes: ArrayLike | None, participants: int, times: int) -> Ints:
    """Number the volumes that anyone has, in order. Give each participant's (participant, time)."""
    labels = np.tile(np.arange(times), (participants, 1)) if volumes is None else np.array(volumes)
    if labels.shape[:2] != (participants, times):
        raise MethodError(f"volumes has the shape {labels.shape}. Give {participants, times}.")
    _, rows = np.unique(labels.reshape(participants * times, -1), axis=0, return_inverse=True)
    rows = rows.reshape(participants, times)
    if (np.diff(rows) <= 0).any():
        raise MethodError("A participant's volumes repeat, or are out of order. Give rising ones.")
    return rows


def _correlate_before(sync: GroupSync, timeline: Ints) -> Floats:
    """Fill in `before`. Give the unsynchronised target, at the volumes that most participants have.

    Series meet on the common timeline, so that a censored volume shifts nobody's later volumes.
    """
    total = np.zeros((timeline.max() + 1, len(sync.folds)), sync.series[0].dtype)
    for i in range(len(timeline)) if sync.reference is None else [sync.reference]:
        for row, values in zip(timeline[i], sync.series[i], strict=True):
            total[row] += values
    del values  # a view, which would keep a whole scan in memory
    for i, rows in enumerate(timeline):
        data = sync.series[i]
        if sync.reference is None:
            others = total[rows]
            others -= data
            sync.before[i] = core.cosines(others, data)
        else:
            shared = np.isin(rows, timeline[sync.reference])
            sync.before[i] = core.cosines(total[rows[shared]], data[core.columns(shared)])
    commonest = np.argsort(-np.bincount(timeline.ravel()), kind="stable")[: timeline.shape[1]]
    return total[core.columns(np.isin(range(len(total)), commonest))]


def _fit_to_reference(sync: GroupSync, i: int) -> None:
    target, data = sync.target, sync.series[i]
    best = match(target, data, sync.folds >= 0, method=sync.method)
    sync.singular_values[i] = best.singular_values
    sync.transforms[i] = np.eye(len(data)) if i == sync.reference else best.transform
    sync.after[i] = correlate_after(target, data, sync.transforms[i])
    sync.held_out[i] = correlate_held_out(target, data, sync.folds, method=sync.method)


def _score_in_template(sync: GroupSync, i: int) -> None:
    total, data, transform = sync.target, sync.series[i], sync.transforms[i]
    to_others = match(total, data, sync.folds >= 0, share=transform)
    sync.singular_values[i] = to_others.singular_values / (len(sync.series) - 1)
    # Outside the folds nothing was fitted, so there these are the held-out values too.
    sync.after[i] = sync.held_out[i] = correlate_after(total, data, transform, share=transform)


def _score_fold(sync: GroupSync, fold: int, trial: _Store, i: int) -> None:
    """Fill in one fold of `held_out`, from the `trial` template that was built without it."""
    total, share, data = trial[-1], trial[i], sync.series[i]
    training = (sync.folds >= 0) & (sync.folds != fold)
    transform = match(total, data, training, method=sync.method, share=share).transform
    r, at = sync.held_out[i].copy(), core.columns(sync.folds == fold)
    r[at] = correlate_after(total[:, at], data[:, at], transform, share=share)
    sync.held_out[i] = r


def _fit_template(sync: GroupSync, timeline: Ints, passes: int, workspace: Workspace) -> GroupSync:
    fitted, everyone = sync.folds >= 0, range(len(sync.series))
    trial = workspace.store("trial")

    def build(step: str, mask: Bools, passes: int) -> tuple[tuple[float, ...], bool]:
        """Put each participant's transform into `trial`, and at -1 the synchronised sum."""
        with workspace.progress(step, passes * len(everyone), "turns at most") as advance:
            template = joint_template(
                sync.series,
                mask,
                method=sync.method,
                passes=passes,
                transforms=trial,
                scratch=workspace.store("grams"),
                threads=workspace.threads,
                progress=advance,
            )
        trial[-1] = template.total
        return template.history, template.converged

    history, converged = build("building the template", fitted, passes)
    # Any common transform is as good. This one is nearest to the time in which the data were taken.
    turn = match(_correlate_before(sync, timeline), trial[-1], fitted, method=sync.method).transform
    sync._target[0] = transform_series(turn, trial[-1], threads=workspace.threads)
    for i in everyone:
        sync.transforms[i] = turn @ trial[i]
    workspace.run("scoring", partial(_score_in_template, sync), everyone)
    for fold in np.unique(sync.folds[fitted]).tolist():
        step = f"holding out fold {fold + 1}"
        build(step, fitted & (sync.folds != fold), 1)
        workspace.run(step, partial(_score_fold, sync, fold, trial), everyone)
    return replace(sync, history=history, converged=converged)


def synchronise_group(
    series: Sequence[Floats],
    folds: ArrayLike,
    reference: int | None = None,
    *,
    volumes: ArrayLike | None = None,
    method: Method = "orthogonal",
    passes: int = 50,
    workspace: Workspace = _IN_MEMORY,
) -> GroupSync:
    """Synchronise every participant to one of them, or to their joint template.

    Parameters
    ----------
    series : sequence of array (time, location)
        Each participant's series, of unit length at the fitted locations.
    folds : array (location,) of int
        Each location's fold, as `spatial_folds` gives. Locations with a negative fold are
        transformed and correlated, but never fitted.
    reference : int, optional
        The participant to synchronise to. By default a template is built.
    volumes : array (participant, time) or (participant, time, 2) of int, optional
        When each time point was acquired, in rising order: its volume, or its run and volume.
        Give this if censoring left participants with different volumes.
    method : {"orthogonal", "permutation"}
        Whether a transform may mix time points, or only reorder them.
    passes : int
        The most passes of `joint_template`.
    workspace : Workspace
        Where the results are kept, and how the work is shared out.

    Returns
    -------
    GroupSync
        The transforms, and the correlations before, after and held out.

    Notes
    -----
    The template is that of `joint_template`, turned as a whole to lie nearest to the sum of the
    unsynchronised series. For a film it thus follows the film.

    Taking a participant out of the template does not make their correlation with it unbiased,
    since the others' transforms were fitted to that participant at every location. So each fold
    gets a template of its own, from one pass over the other folds. The participant is taken out
    of that, synchronised to the rest on the other folds, and correlated with it in the fold.

    References
    ----------
    Joshi AA, Chong M, Li J, Choi S, Leahy RM (2018). Are you thinking what I'm thinking?
    Synchronization of resting fMRI time-series across subjects. NeuroImage 172:740-752.

    Akrami H, Joshi AA, Li J, Leahy RM (2019). Group-wise alignment of resting fMRI in space and
    time. SPIE Medical Imaging: Image Processing.

    Examples
    --------
    >>> from bidsapp.methods.brainsync import standardise
    >>> scan = standardise([np.random.default_rng(0).standard_normal((5, 40))]).series
    >>> sync = synchronise_group([scan, -scan, scan[::-1]], np.arange(40) % 2)
    >>> float(sync.held_out[2].min().round(6))
    1.0
    """
    count = len(series)
    if count < 2 or reference not in (None, *range(count)):
        raise MethodError(f"Give 2 or more participants, and a reference from 0 to {count - 1}.")
    shape = core.as_matrix(series[0]).shape
    for i in range(count):
        core.require_alike(shape, core.as_matrix(series[i]).shape)
    timeline = _timeline(volumes, count, shape[0])
    names = "transforms", "singular_values", "before", "after", "held_out", "_target"
    stores: dict[str, Any] = {name: workspace.store(name) for name in names}
    sync = GroupSync(series, core.as_folds(folds, shape[1]), method, reference, **stores)
    if reference is None:
        return _fit_template(sync, timeline, passes, workspace)
    sync._target[0] = series[reference]
    _correlate_before(sync, timeline)
    workspace.run("synchronising", partial(_fit_to_reference, sync), range(count))
    return sync


def _pair_score(series: Sequence[Floats], mask: Any, method: Method, pair: Ints) -> float:
    return match(series[pair[0]], series[pair[1]], mask, method=method).score


def most_representative(
    series: Sequence[Floats],
    pairs: Ints,
    mask: ArrayLike | None = None,
    *,
    method: Method = "orthogonal",
    workspace: Workspace = _IN_MEMORY,
) -> int:
    """Find the participant who correlates best with their partners, once synchronised to them.

    Parameters
    ----------
    series : sequence of array (time, location)
        Each participant's series, of unit length within the mask.
    pairs : array (pair, 2) of int
        The partners, as `choose_pairs` gives. Every participant must have equally many.
    mask : array (location,), optional
        Where to fit and correlate.
    method : {"orthogonal", "permutation"}
        Whether a transform may mix time points, or only reorder them.
    workspace : Workspace
        How the work is shared out.

    Returns
    -------
    int
        The participant with the greatest sum of `match` scores, counted from 0.
    """
    work = partial(_pair_score, series, mask, method)
    scores = workspace.run("finding the representative", work, pairs, "pairs")
    totals = np.zeros(len(series))
    for pair, score in zip(pairs, scores, strict=True):
        totals[pair] += score
    return int(totals.argmax())


def _correlate_pair(sync: GroupSync, pairs: Ints, correlations: _Store, row: int) -> None:
    first, second = (sync.series[i] for i in pairs[row])
    correlations[row] = correlate_held_out(first, second, sync.folds, method=sync.method)


def correlate_pairs(sync: GroupSync, pairs: Ints, workspace: Workspace = _IN_MEMORY) -> _Store:
    """Synchronise pairs of a group's participants directly, and correlate them held out.

    Parameters
    ----------
    sync : GroupSync
        It gives the series, the folds and the method. Its reference plays no part.
    pairs : array (pair, 2) of int
        The two participants of each pair, as `choose_pairs` gives.
    workspace : Workspace
        Where the results are kept, and how the work is shared out.

    Returns
    -------
    mapping of int to array (location,)
        The result r of `correlate_held_out` for each row of `pairs`. The distances that
        `pairwise_test` takes are `2 - 2 r`.
    """
    correlations = workspace.store("pairs")
    work = partial(_correlate_pair, sync, pairs, correlations)
    workspace.run("synchronising pairs", work, range(len(pairs)), "pairs")
    return correlations
