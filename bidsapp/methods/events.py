"""Regressors from events: onsets convolved with an HRF at their exact times.

There is no oversampled grid. The functions take `times`, a list with an array for each run: the
acquisition time of each volume, in seconds on the clock of that run's onsets. For slice-time
corrected data that is `StartTime + TR * np.arange(volumes)`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.methods._kernels import EDGE
from bidsapp.methods.arrays import Bools, Floats, Ints, as_floats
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
    "visible_shares",
]


@dataclass(frozen=True, eq=False)
class Events:
    """One condition's events. Make them with `make_events`; `len` gives their number.

    Attributes
    ----------
    onsets : array (event,)
        Seconds, each on the clock of its own run.
    durations : array (event,)
        Seconds.
    amplitudes : array (event,)
        The factor that scales each event's response.
    runs : array of int (event,)
        Each event's run, counted from 0.
    """

    onsets: Floats
    durations: Floats
    amplitudes: Floats
    runs: Ints

    def __len__(self) -> int:
        return len(self.onsets)

    @property
    def empty(self) -> Bools:
        """True (event,) for events of 0 s among longer ones, such as trials with no button press.

        An HRF that is convolved with the durations gives them no response, which is the limit of
        ever shorter events. Only when all durations are 0 are the events impulses.
        """
        return np.asarray((self.durations == 0) & self.durations.any())

    def modulated(self, values: ArrayLike, *, centre: bool = True) -> "Events":
        """Replace the amplitudes, for parametric modulation (amplitude modulation).

        Parameters
        ----------
        values : array (event,)
            The modulator, such as a rating for each event.
        centre : bool
            Subtract its mean over all the events, as AFNI's AM2 does. AM1 does not.

        Returns
        -------
        Events
            The same onsets, durations and runs, with the new amplitudes.

        Examples
        --------
        >>> make_events([10, 30, 50]).modulated([1, 2, 6]).amplitudes.tolist()
        [-2.0, -1.0, 3.0]
        """
        heights = as_floats(values)
        if centre and heights.size:  # a constant must leave zeros, and not rounding errors
            heights = heights - heights.mean() if np.ptp(heights) else np.zeros_like(heights)
        return make_events(self.onsets, self.durations, heights, self.runs)


def make_events(
    onsets: ArrayLike, durations: ArrayLike = 0.0, amplitudes: ArrayLike = 1.0, runs: ArrayLike = 0
) -> Events:
    """Check and collect one condition's events.

    Parameters
    ----------
    onsets : array (event,)
        Seconds, each on the clock of its own run. They may be negative, and in any order.
    durations : float or array (event,)
        Seconds, 0 or more. Here and below, a single value serves all events.
    amplitudes : float or array (event,)
        The factor that scales each event's response.
    runs : int or array of int (event,)
        Each event's run, counted from 0.

    Returns
    -------
    Events
        The events, in the order given.

    Examples
    --------
    >>> make_events([10, 50, 10], durations=20, runs=[0, 0, 1]).durations.tolist()
    [20.0, 20.0, 20.0]
    """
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
    """Pair each event with the time points that its response reaches.

    Give the number of time points, and each pair's time point, event and basis values.
    """
    if len(events) and not 0 <= events.runs.min() <= events.runs.max() < len(times):
        raise MethodError(f"Events must lie in runs 0 to {len(times) - 1}; check their runs.")
    starts = events.onsets + response.start - EDGE
    ends = events.onsets + response.stop + events.durations * response.uses_duration + EDGE
    responding = ~(events.empty & response.uses_duration)
    rows, owners, values, offset = [], [], [], 0
    for run, run_times in enumerate(times):
        clock = np.asarray(run_times, dtype=float)[:, None]
        in_run = np.flatnonzero(responding & (events.runs == run))
        row, position = np.nonzero((clock >= starts[in_run]) & (clock <= ends[in_run]))
        event = in_run[position]
        bases = response.evaluate(clock[row, 0] - events.onsets[event], events.durations[event])
        rows.append(row + offset)
        owners.append(event)
        values.append(bases * events.amplitudes[event, None])
        offset += len(clock)
    return offset, np.concatenate(rows), np.concatenate(owners), np.vstack(values)


def event_columns(events: Events, response: Response, times: Sequence[ArrayLike]) -> Floats:
    """Convolve a condition's events with each basis function of an HRF.

    Parameters
    ----------
    events : Events
        The condition's events.
    response : Response
        The HRF model.
    times : sequence of array
        Each run's acquisition times, in seconds.

    Returns
    -------
    array (time, response.size)
        The regressors, with the runs end to end.

    Notes
    -----
    With h_k the k-th basis function, and the sum over the events of the same run:

        x_k(t) = sum_i amplitude_i h_k(t - onset_i, duration_i)

    So a response never reaches into the next run. If the HRF depends on duration, events of 0 s
    among longer ones have no response: see `Events.empty`.

    Examples
    --------
    >>> from bidsapp.methods.responses import parse_response
    >>> event_columns(make_events([0.5]), parse_response("TENT(0,2,2)"), [[0, 1, 2]]).tolist()
    [[0.0, 0.0], [0.75, 0.25], [0.25, 0.75]]
    """
    count, rows, _, values = _responses(events, response, times)
    columns = np.zeros((count, response.size))
    np.add.at(columns, rows, values)
    return columns


def trial_columns(events: Events, response: Response, times: Sequence[ArrayLike]) -> Floats:
    """Give each event regressors of its own, as 3dDeconvolve's `-stim_times_IM` does.

    Parameters
    ----------
    events : Events
        The condition's events.
    response : Response
        The HRF model.
    times : sequence of array
        Each run's acquisition times, in seconds.

    Returns
    -------
    array (time, event, response.size)
        The single-trial regressors. Their sum over events is `event_columns`.
    """
    count, rows, owners, values = _responses(events, response, times)
    columns = np.zeros((count, len(events), response.size))
    columns[rows, owners] = values
    return columns


def visible_shares(columns: Floats, keep: Bools) -> Floats:
    """Measure how much of each trial's response the uncensored volumes show.

    Parameters
    ----------
    columns : array (time, event, size)
        One condition's `trial_columns`.
    keep : array of bool (time,)
        False at censored volumes.

    Returns
    -------
    array (event, size)
        Each regressor's norm over the kept volumes, divided by the largest such norm of its basis
        function. Under white noise, a trial's standard error grows about as the inverse of this.

    Examples
    --------
    >>> visible_shares(np.eye(2)[:, :, None], np.array([True, False])).tolist()
    [[1.0], [0.0]]
    """
    norms = np.linalg.norm(columns[keep], axis=0)
    return norms / np.maximum(norms.max(axis=0), 1e-300)


def boxcar_column(events: Events, times: Sequence[ArrayLike], step: float) -> Floats:
    """Give a condition's stimulus function, not convolved with an HRF.

    Parameters
    ----------
    events : Events
        The condition's events. One of 0 s fills the step that holds its onset, so leave out those
        that `Events.empty` marks unless they are meant to.
    times : sequence of array
        Each run's acquisition times, in seconds.
    step : float
        The seconds to average over, usually the TR.

    Returns
    -------
    array (time,)
        The events' mean amplitude over the `step` seconds that follow each time.

    Examples
    --------
    >>> boxcar_column(make_events([1.0, 4.5], [2.0, 0.0]), [[0, 2, 4]], 2.0).tolist()
    [0.5, 0.5, 1.0]
    """
    parts = []
    for run, run_times in enumerate(times):
        in_run = events.runs == run
        delay = events.onsets[in_run] - np.asarray(run_times, dtype=float)[:, None]
        overlap = np.clip(delay + events.durations[in_run], 0, step) - np.clip(delay, 0, step)
        holds_onset = (delay >= -EDGE) & (delay < step - EDGE)
        shares = np.where(events.durations[in_run] > 0, overlap / step, holds_onset)
        parts.append(shares @ events.amplitudes[in_run])
    return np.hstack(parts)


def _mixing(columns: Floats, response: Response) -> Floats:
    """The unit triangular matrix that makes each column orthogonal to those before it."""
    mixing = np.eye(response.size)
    for k in range(1, response.size if response.orthogonal else 0):
        mixing[:k, k] = -np.linalg.lstsq(columns[:, :k], columns[:, k])[0]
    return mixing


def event_term(name: str, events: Events, response: Response, times: Sequence[ArrayLike]) -> Term:
    """Make a condition's term of a design matrix.

    Parameters
    ----------
    name : str
        The condition's name in contrasts.
    events : Events
        Its events.
    response : Response
        The HRF model.
    times : sequence of array
        Each run's acquisition times, in seconds.

    Returns
    -------
    Term
        The columns of `event_columns`, each made orthogonal to the earlier ones if
        `response.orthogonal`. In a contrast the bare name stands for the first column if the HRF
        has derivatives, and otherwise for the sum of all.

    Examples
    --------
    >>> from bidsapp.methods.responses import parse_response
    >>> hrf = parse_response("spm + derivative")
    >>> face = event_term("face", make_events([10, 70], 20), hrf, [2.0 * np.arange(60)])
    >>> face.columns.shape, face.labels, face.summary.tolist()
    ((60, 2), ('face[0]', 'face[1]'), [1.0, 0.0])
    """
    columns = event_columns(events, response, times)
    term = make_term(name, columns @ _mixing(columns, response))
    return replace(term, summary=np.eye(response.size)[0]) if response.has_derivatives else term


def curve_weights(
    events: Events, response: Response, times: Sequence[ArrayLike], lags: ArrayLike
) -> Floats:
    """Give the weights that turn a condition's coefficients into its estimated HRF.

    Parameters
    ----------
    events : Events
        As given to `event_term`.
    response : Response
        As given to `event_term`.
    times : sequence of array
        As given to `event_term`.
    lags : array (lag,)
        Seconds since the onset, such as those of `Response.sample_times`.

    Returns
    -------
    array (lag, response.size)
        Multiplied by the term's coefficients, they give the response to one event of unit
        amplitude and of the median duration. They undo the orthogonalisation of derivatives.
    """
    mixing = _mixing(event_columns(events, response, times), response)
    return response.evaluate(lags, float(np.median(events.durations[~events.empty]))) @ mixing
