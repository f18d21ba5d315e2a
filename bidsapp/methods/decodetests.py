"""Chance levels and p values for decoded time courses, from circular shifts of the design.

A shift keeps the autocorrelation of both the time course and the regressor, which a shuffle of
volumes or of a block's events would destroy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special

from bidsapp.methods.arrays import Bools, Floats, Ints, as_floats
from bidsapp.methods.decoding import score_decoding
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import decompose

__all__ = ["MeanScores", "Scores", "average_runs", "combine_runs", "shift_test", "without_null"]

# A shifted regressor that correlates this well with the true one is no new arrangement.
_ALIKE = 0.99
# What a projection leaves is rounding if it is this small a share of the series.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Scores:
    """One run's decoding scores.

    Each array is (k + 1,): a value for each condition, and last one for their mean. All are NaN
    for a condition whose time course or regressor is constant, and the mean leaves it out.

    Attributes
    ----------
    r : array
        The correlation of the decoded time course with its regressor.
    r_detrended : array
        The same, after the baseline is regressed out of both.
    chance : array
        The mean of `r` under the null hypothesis.
    chance_detrended : array
        The mean of `r_detrended` under the null hypothesis.
    p : array
        The one-sided p value of both scores. It is never below `1 / rearrangements`.
    rearrangements : array
        The number of distinct circular shifts. A periodic design has few.
    """

    r: Floats
    r_detrended: Floats
    chance: Floats
    chance_detrended: Floats
    p: Floats
    rearrangements: Floats


@dataclass(frozen=True, eq=False)
class MeanScores:
    """The decoding scores of several runs. Each array is (k + 1,), as in `Scores`.

    Attributes
    ----------
    r, r_detrended, chance, chance_detrended : array
        The means over the runs that have each.
    lowest_r, highest_r : array
        The range of the runs' r.
    p : array
        The runs' one-sided p values, combined by `combine_runs`.
    smallest_p : array
        The p that a perfect decoder would get from these runs.
    runs : array of int
        The count of runs that have a p.
    """

    r: Floats
    r_detrended: Floats
    chance: Floats
    chance_detrended: Floats
    lowest_r: Floats
    highest_r: Floats
    p: Floats
    smallest_p: Floats
    runs: Ints


@dataclass(frozen=True, eq=False)
class _Shifts:
    """The partial correlations (shift,) of a regressor's circular shifts, from a shift of 0.

    `with_course` are those with the time course, and `with_truth` those with the unshifted
    regressor. `size` turns the former back into sums of products.
    """

    with_course: Floats
    with_truth: Floats
    size: float


def _shifted_products(regressor: Floats, columns: Floats, keep: Bools) -> Floats:
    """Multiply `columns` (kept time, m) by every circular shift of `regressor`: (shift, m)."""
    filled = np.zeros((len(keep), columns.shape[1]))
    filled[keep] = columns
    spectrum = fft.rfft(filled, axis=0) * fft.rfft(regressor).conj()[:, None]
    return np.asarray(fft.irfft(spectrum, len(keep), axis=0))


def _is_left(rest: Floats, whole: Floats) -> bool:
    """Tell whether the `rest` that a projection leaves of a series is more than rounding."""
    return bool(np.linalg.norm(rest) > _ROUNDING * np.linalg.norm(whole))


def _shifts(course: Floats, regressor: Floats, task: Floats, drift: Floats, keep: Bools) -> _Shifts:
    """Shift what sets the regressor apart from the task, with the task and the drift held fixed."""
    fixed = decompose(np.column_stack([task[keep], drift]))
    if _is_left(fixed.residuals(regressor[keep]), regressor[keep]):
        regressor = regressor - task * (fixed.pseudoinverse()[0] @ regressor[keep])
    else:  # the run's only condition has no other to be told from
        fixed = decompose(drift)
    own_course, own_truth = fixed.residuals(course), fixed.residuals(regressor[keep])
    course_norm, truth_norm = np.linalg.norm(own_course), np.linalg.norm(own_truth)
    if not _is_left(own_course, course):
        course_norm = np.float64(np.inf)

    # The length of each shifted regressor, once the fixed columns are projected out of it.
    squares = _shifted_products(regressor**2, np.ones((len(course), 1)), keep)[:, 0]
    squares -= (_shifted_products(regressor, fixed.basis, keep) ** 2).sum(axis=1)
    norms = np.sqrt(np.where(squares > _ROUNDING**2 * (regressor @ regressor), squares, np.inf))

    units = np.column_stack([own_course / course_norm, own_truth / truth_norm])
    with_course, with_truth = _shifted_products(regressor, units, keep).T / norms
    return _Shifts(with_course, with_truth, float(np.linalg.norm(own_course) * truth_norm))


def _p_value(with_course: Floats, with_truth: Floats) -> tuple[float, int]:
    """Give the share of shifts that do as well as none, and the count of distinct shifts."""
    distinct = len(with_truth) // max(int((with_truth >= _ALIKE).sum()), 1)
    p = float(np.mean(with_course >= with_course[0] - 1e-10))
    return max(p, 1 / distinct), distinct


def shift_test(
    courses: ArrayLike,
    truth: ArrayLike,
    baseline: ArrayLike | None = None,
    *,
    task: ArrayLike | None = None,
    keep: ArrayLike | None = None,
) -> Scores:
    """Score one run's decoded time courses, and test the scores against circular shifts.

    The null hypothesis is that a time course follows its own condition no more than it follows the
    task as a whole. So the part of it that the task and the baseline explain stays in place, as in
    Freedman and Lane's scheme, and only the rest is set against the shifts. The statistic is the
    partial correlation. A condition that is the whole task is tested against noise alone.

    The test takes the noise to be stationary within the run, and the maps not to have seen it.

    Parameters
    ----------
    courses : array (time, k)
        The decoded time courses. Censored rows are ignored, and may be NaN.
    truth : array (time, k)
        Each one's regressor, censored rows included.
    baseline : array (time, q), optional
        The drift and confounds that were removed in decoding.
    task : array (time,), optional
        The regressor of all conditions' events together. The default is the sum of `truth`.
    keep : array of bool (time,), optional
        False at censored volumes.

    Returns
    -------
    Scores
        The correlations, their chance levels and their p values.

    References
    ----------
    - Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels.
      Journal of Business and Economic Statistics 1:292-298.

    Examples
    --------
    Four identical cycles of ten volumes can be arranged in ten ways only:

    >>> blocks = np.tile([0.0] * 5 + [1.0] * 5, 4)[:, None]
    >>> scores = shift_test(blocks, blocks)
    >>> scores.r.round(6).tolist(), scores.p.tolist(), scores.rearrangements.tolist()
    ([1.0, 1.0], [0.1, 0.1], [10.0, 10.0])
    """
    decoded, regressors = as_floats(courses), as_floats(truth)
    if decoded.ndim != 2 or decoded.shape != regressors.shape:
        raise MethodError(
            f"The time courses have shape {decoded.shape} and the regressors {regressors.shape}; "
            "give both as time points by conditions."
        )
    count, size = decoded.shape
    kept = np.ones(count, dtype=bool) if keep is None else np.asarray(keep, dtype=bool)
    whole = regressors.sum(axis=1) if task is None else np.asarray(task, dtype=float)
    drift = np.zeros((count, 0)) if baseline is None else np.asarray(baseline, dtype=float)
    if not kept.shape == whole.shape == drift.shape[:-1] == (count,) or not kept.any():
        raise MethodError(
            f"The baseline, the task and keep need a row for each of the {count} time points, "
            "censored or not, and some must be kept."
        )
    decoded, drift = decoded[kept], np.column_stack([np.ones(count), drift])[kept]
    if not all(np.isfinite(values).all() for values in (decoded, regressors, whole)):
        raise MethodError("The regressors, and the time courses where kept, must be finite.")

    r, chance = np.full((2, 2, size + 1), np.nan)  # each as it is, then detrended
    p, rearrangements = np.full((2, size + 1), np.nan)
    r[0, :size] = score_decoding(decoded, regressors[kept])
    r[1, :size] = score_decoding(decoded, regressors[kept], drift)
    scored = np.flatnonzero(np.isfinite(r[:, :size]).all(axis=0))
    removals = decompose(drift[:, :1]), decompose(drift)  # the mean alone, and the whole baseline
    tests = []
    for j in scored:
        shifts = _shifts(decoded[:, j], regressors[:, j], whole, drift, kept)
        tests.append([shifts.with_course, shifts.with_truth])
        p[j], rearrangements[j] = _p_value(shifts.with_course, shifts.with_truth)
        # A shift changes only the part of the score that comes from the partial correlation.
        excess = shifts.size * (shifts.with_course[0] - shifts.with_course.mean())
        pair = np.column_stack([decoded[:, j], regressors[kept, j]])
        for i, removed in enumerate(removals):
            chance[i, j] = r[i, j] - excess / np.linalg.norm(removed.residuals(pair), axis=0).prod()
    if tests:  # the mean over conditions is tested by shifting them all together
        r[:, size], chance[:, size] = r[:, scored].mean(axis=1), chance[:, scored].mean(axis=1)
        p[size], rearrangements[size] = _p_value(*np.mean(tests, axis=0))
    return Scores(r[0], r[1], chance[0], chance[1], p, rearrangements)


def without_null(scores: Scores) -> Scores:
    """Withhold the chance levels and p values of a run that its own maps were estimated from.

    No shift of the design shows what chance gives to such maps.

    Parameters
    ----------
    scores : Scores
        From `shift_test`.

    Returns
    -------
    Scores
        The same correlations, with NaN for all else.
    """
    unknown = np.full_like(scores.p, np.nan)
    return replace(
        scores, chance=unknown, chance_detrended=unknown, p=unknown, rearrangements=unknown
    )


def combine_runs(p: ArrayLike, rearrangements: ArrayLike, *, cross_validated: bool) -> float:
    """Combine the runs' p values of one score, by Stouffer's sum of z.

    With R runs, Z = sum(z) / sqrt(R) if the maps came from elsewhere. If each run was decoded with
    the others' maps, a chance likeness of two runs raises the scores of both. Every pair then
    counts twice, which doubles the sum's variance, so Z = sum(z) / sqrt(2 R).

    Parameters
    ----------
    p, rearrangements : array (run,)
        From `shift_test`. Runs with NaN are passed over.
    cross_validated : bool
        Whether the runs were trained on each other.

    Returns
    -------
    float
        The one-sided p, or NaN if no run has one.

    References
    ----------
    - Stouffer SA, Suchman EA, DeVinney LC, Star SA, Williams RM (1949). The American Soldier,
      volume 1. Princeton University Press.

    Examples
    --------
    Two runs that decode each other are worth one:

    >>> round(combine_runs([0.04, 0.04], [100, 100], cross_validated=True), 6)
    0.04
    """
    values, counts = np.asarray(p, dtype=float), np.asarray(rearrangements, dtype=float)
    if values.ndim != 1 or values.shape != counts.shape or ((values <= 0) | (values > 1)).any():
        raise MethodError("Give one p above 0 and up to 1, and one count, for each run.")
    known = np.isfinite(values)
    values, counts = values[known], counts[known]
    if len(values) < 2:
        return float(values[0]) if len(values) else np.nan
    # A p of 1 has no finite z. It gets the opposite of the largest z that its run could give.
    z = -special.ndtri(np.minimum(values, np.maximum(1 - 1 / counts, 0.5)))
    variance = len(z) * (2 if cross_validated else 1)
    return float(special.ndtr(-z.sum() / np.sqrt(variance)))


def _over_runs(values: Sequence[Floats], statistic: Callable[[Floats], float] = np.mean) -> Floats:
    """Take a statistic of each column of `values` (run, k) over the runs that are not NaN there."""
    known = [column[np.isfinite(column)] for column in np.transpose(values)]
    return np.array([statistic(column) if column.size else np.nan for column in known])


def average_runs(runs: Sequence[Scores], *, cross_validated: bool) -> MeanScores:
    """Average the runs' scores, and combine their p values.

    Parameters
    ----------
    runs : sequence of Scores
        Each run's scores, for the same conditions.
    cross_validated : bool
        Whether the runs were trained on each other. See `combine_runs`.

    Returns
    -------
    MeanScores
        A run is passed over where it is NaN.
    """
    if len({run.r.shape for run in runs}) != 1:
        raise MethodError("Give the scores of one run or more, all for the same conditions.")
    r = [run.r for run in runs]
    p = np.transpose([run.p for run in runs])
    counts = np.transpose([run.rearrangements for run in runs])
    combine = partial(combine_runs, cross_validated=cross_validated)
    return MeanScores(
        r=_over_runs(r),
        r_detrended=_over_runs([run.r_detrended for run in runs]),
        chance=_over_runs([run.chance for run in runs]),
        chance_detrended=_over_runs([run.chance_detrended for run in runs]),
        lowest_r=_over_runs(r, np.min),
        highest_r=_over_runs(r, np.max),
        p=np.array(list(map(combine, p, counts))),
        smallest_p=np.array(list(map(combine, 1 / counts, counts))),
        runs=np.isfinite(p).sum(axis=1),
    )
