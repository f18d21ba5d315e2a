"""Regressors from events, at their exact times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods._kernels import EDGE
from bidsapp.methods.arrays import Bools, Floats, Ints, unmasked
from bidsapp.methods.design import Term, make_term
from bidsapp.methods.errors import MethodError
from bidsapp.methods.responses import Response

__all__ = [
    "Events",
    "boxcar_column",
    "curve_weights",
    "event_columns",
    "event_term",
    "make_events",
    "trial_columns",
]


@dataclass(frozen=True, eq=False)
class Events:
    """One condition's events: onsets and durations in seconds, heights, and runs from 0."""

    onsets: Floats
    durations: Floats
    amplitudes: Floats
    runs: Ints

    def __len__(self) -> int:
        return len(self.onsets)

    @property
    def empty(self) -> Bools:
        """Mark the events that last 0 s while others last longer, as missed responses do.

        An HRF that is convolved with the durations gives them no response, which is the limit of
        ever shorter events. Only when all durations are 0 are the events impulses.
        """
        return np.asarray((self.durations == 0) & self.durations.any())

    def modulated(self, values: ArrayLike, *, centre: bool = True) -> "Events":
        """Set the heights to `values`: less their mean as in AM2, or as they are as in AM1."""
        heights = np.asarray(unmasked(values), dtype=float)
        if centre and heights.size:
            heights = heights - heights.mean() if np.ptp(heights) else np.zeros_like(heights)
        return make_events(self.onsets, self.durations, heights, self.runs)


def make_events(
    onsets: ArrayLike, durations: ArrayLike = 0.0, amplitudes: ArrayLike = 1.0, runs: ArrayLike = 0
) -> Events:
    """Collect events. Each onset is on its own run's clock; a single value serves all events."""
    times = np.atleast_1d(np.asarray(onsets, dtype=float))
    try:
        lengths, heights, owners = (
            np.broadcast_to(np.asarray(value, dtype=float), times.shape)
            for value in (durations, amplitudes, runs)
        )
    except ValueError:
        raise MethodError(
            f"There are {times.size} onsets; give one duration, amplitude and run, or one for each."
        ) from None
    if times.ndim != 1 or not np.isfinite([times, lengths, heights, owners]).all():
        raise MethodError("Onsets, durations and amplitudes must be lists of finite numbers.")
    if (lengths < 0).any():
        raise MethodError(f"An event lasts {lengths.min():g} s; durations cannot be negative.")
    return Events(times, lengths, heights, owners.astype(int))


def _responses(
    events: Events, response: Response, times: Sequence[ArrayLike]
) -> tuple[int, Ints, Ints, Floats]:
    """Give the count of time points, and the row, event and bases of each nonzero pairing."""
    if len(events) and not 0 <= events.runs.min() <= events.runs.max() < len(times):
        raise MethodError(f"Events must lie in runs 0 to {len(times) - 1}; check their runs.")
    ends = events.onsets + response.stop + events.durations * response.uses_duration
    responding = ~(events.empty & response.uses_duration)
    rows, owners, values, offset = [], [], [], 0
    for run, run_times in enumerate(times):
        clock = np.asarray(run_times, dtype=float)[:, None]
        mine = np.flatnonzero(responding & (events.runs == run))
        started = clock >= events.onsets[mine] + response.start - EDGE
        row, which = np.nonzero(started & (clock <= ends[mine] + EDGE))
        which = mine[which]
        bases = response.evaluate(clock[row, 0] - events.onsets[which], events.durations[which])
        rows.append(row + offset)
        owners.append(which)
        values.append(bases * events.amplitudes[which, None])
        offset += len(clock)
    return offset, np.concatenate(rows), np.concatenate(owners), np.vstack(values)


def event_columns(events: Events, response: Response, times: Sequence[ArrayLike]) -> Floats:
    """Sum the events' responses (time, size). `times` holds each run's acquisition times.

    A response never reaches into the next run. If it depends on duration, events that last 0 s
    among longer ones have none: see `Events.empty`.

    >>> from bidsapp.methods.responses import parse_response
    >>> event_columns(make_events([0.5]), parse_response("TENT(0,2,2)"), [[0, 1, 2]]).tolist()
    [[0.0, 0.0], [0.75, 0.25], [0.25, 0.75]]
    """
    count, rows, _, values = _responses(events, response, times)
    columns = np.zeros((count, response.size))
    np.add.at(columns, rows, values)
    return columns


def trial_columns(events: Events, response: Response, times: Sequence[ArrayLike]) -> Floats:
    """Keep each event's response apart (time, event, size), as `-stim_times_IM` does."""
    count, rows, owners, values = _responses(events, response, times)
    columns = np.zeros((count, len(events), response.size))
    columns[rows, owners] = values
    return columns


def boxcar_column(events: Events, times: Sequence[ArrayLike], step: float) -> Floats:
    """Give the events' mean height (time,) over the `step` seconds from each time, unconvolved.

    An event with no duration fills the step that holds its onset, so leave out those that
    `Events.empty` marks unless they are meant to.

    >>> boxcar_column(make_events([1.0, 4.5], [2.0, 0.0]), [[0, 2, 4]], 2.0).tolist()
    [0.5, 0.5, 1.0]
    """
    parts = []
    for run, run_times in enumerate(times):
        mine = events.runs == run
        since = events.onsets[mine] - np.asarray(run_times, dtype=float)[:, None]
        overlap = np.clip(since + events.durations[mine], 0, step) - np.clip(since, 0, step)
        holds = (since >= -EDGE) & (since < step - EDGE)
        parts.append(
            np.where(events.durations[mine] > 0, overlap / step, holds) @ events.amplitudes[mine]
        )
    return np.hstack(parts)


def _mixing(columns: Floats, response: Response) -> Floats:
    """The unit triangular matrix that makes each column orthogonal to those before it."""
    mixing = np.eye(response.size)
    for k in range(1, response.size if response.orthogonal else 0):
        mixing[:k, k] = -np.linalg.lstsq(columns[:, :k], columns[:, k])[0]
    return mixing


def event_term(name: str, events: Events, response: Response, times: Sequence[ArrayLike]) -> Term:
    """Make a condition's term.

    In a contrast its bare name is the first basis of a response with derivatives, and otherwise
    the sum of the bases.
    """
    columns = event_columns(events, response, times)
    term = make_term(name, columns @ _mixing(columns, response))
    return replace(term, summary=np.eye(response.size)[0]) if response.has_derivatives else term


def curve_weights(
    events: Events, response: Response, times: Sequence[ArrayLike], lags: ArrayLike
) -> Floats:
    """Give weights (lag, size) that turn `event_term`'s coefficients into the response curve.

    The curve is that of one event of unit height and of the events' median duration.
    """
    mixing = _mixing(event_columns(events, response, times), response)
    return response.evaluate(lags, float(np.median(events.durations[~events.empty]))) @ mixing
