"""The runs' scores as rows of tables, their means over the runs, and the words for their null."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.errors import listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.decodetests import Scores, combine_runs

ALL_CONDITIONS = "all conditions"
NULL = (
    "A time course follows its own condition no more than it follows the task as a whole. The "
    "regressor is shifted circularly within its run, with the task and the baseline held fixed."
)
RUN_COLUMNS = {
    "run": "The run's place among this participant's runs, from 1.",
    "source": "The run's image.",
    "condition": "The condition, or the name of the given map.",
    "r": "Correlation of the decoded time course with the condition's regressor.",
    "r_detrended": "The same, with the baseline projected out of both.",
    "chance": "The mean of r under the null.",
    "chance_detrended": "The mean of r_detrended under the null.",
    "p": "One-sided, uncorrected p of both scores. It is n/a where decoding is circular.",
    "rearrangements": "The count of distinct shifts. p is never below its inverse.",
}
MEAN_COLUMNS = {
    "condition": "The condition. The last row is the mean of all conditions.",
    "r": "The mean of the runs' r.",
    "r_detrended": "The mean of the runs' r_detrended.",
    "chance": "The mean of r under the null.",
    "chance_detrended": "The mean of r_detrended under the null.",
    "p": "The runs' p values, combined by Stouffer's method. One-sided and uncorrected.",
    "smallest_p": "The p that a perfect decoder would get from these runs and this design.",
    "runs": "The count of runs that have a p, and so enter p and the chance levels.",
}
_FREEDMAN_1983 = (
    "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels. "
    "Journal of Business and Economic Statistics 1:292-298."
)
_STOUFFER_1949 = (
    "Stouffer SA, Suchman EA, DeVinney LC, Star SA, Williams RM (1949). The American Soldier, "
    "vol. 1: Adjustment during Army Life. Princeton University Press."
)
_USUAL_LEVEL = 0.05


@dataclass(frozen=True)
class Mean:
    """One condition's scores over the runs. `MEAN_COLUMNS` describes them."""

    condition: str
    r: float
    lowest_r: float
    highest_r: float
    r_detrended: float
    chance: float
    chance_detrended: float
    p: float
    smallest_p: float
    runs: int


def without_null(scores: Scores) -> Scores:
    """No shift of the design shows what chance gives to maps that have seen the run."""
    unknown = np.full_like(scores.p, np.nan)
    return replace(
        scores, chance=unknown, chance_detrended=unknown, p=unknown, rearrangements=unknown
    )


def cells(scores: Scores, condition: int) -> list[float]:
    """One condition's numbers in the order of `RUN_COLUMNS`."""
    return [getattr(scores, column)[condition] for column in list(RUN_COLUMNS)[3:]]


def _known(values: Sequence[float]) -> Floats:
    """The runs' values that are not NaN, or one NaN if there are none."""
    known = [value for value in values if np.isfinite(value)]
    return np.array(known or [np.nan])


def summarise(names: Sequence[str], runs: Sequence[Scores], *, cross_validated: bool) -> list[Mean]:
    """Give a row for each condition, and last one for the runs' means over the conditions."""
    means = []
    for j, name in enumerate([*names, ALL_CONDITIONS]):
        r = _known([run.r[j] for run in runs])
        p = np.array([run.p[j] for run in runs])
        counts = np.array([run.rearrangements[j] for run in runs])
        mean = Mean(
            condition=name,
            r=float(r.mean()),
            lowest_r=float(r.min()),
            highest_r=float(r.max()),
            r_detrended=float(_known([run.r_detrended[j] for run in runs]).mean()),
            chance=float(_known([run.chance[j] for run in runs]).mean()),
            chance_detrended=float(_known([run.chance_detrended[j] for run in runs]).mean()),
            p=combine_runs(p, counts, cross_validated=cross_validated),
            smallest_p=combine_runs(1 / counts, counts, cross_validated=cross_validated),
            runs=int(np.isfinite(p).sum()),
        )
        means.append(mean)
    return means


def warn_of_few_rearrangements(means: Sequence[Mean]) -> None:
    if few := [mean.condition for mean in means[:-1] if mean.smallest_p > _USUAL_LEVEL]:
        warn(
            f"The design has so few distinct shifts that even perfect decoding of {listing(few)} "
            f"would not reach a p of {_USUAL_LEVEL} over these runs. That takes more runs, or a "
            "design that repeats less regularly."
        )


def null_sentences(runs: int, *, cross_validated: bool) -> tuple[str, list[str]]:
    """Say how the scores were tested, with the references."""
    text = (
        "Each run's correlations were tested against all circular shifts of the regressors, with "
        "the baseline and, where a run had several conditions, their common response held fixed "
        "(Freedman and Lane 1983)."
    )
    if runs < 2:
        return text, [_FREEDMAN_1983]
    text += " The runs' one-sided p values were combined as z scores (Stouffer et al. 1949)"
    if cross_validated:
        text += ", with the variance of their sum doubled because the runs trained each other"
    return f"{text}.", [_FREEDMAN_1983, _STOUFFER_1949]
