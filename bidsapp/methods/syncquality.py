"""Quality control of a synchronised group: who fits badly, and what may confound a test."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bidsapp.methods._procrustes import as_flags
from bidsapp.methods.arrays import Bools, Floats, as_floats, mid_ranks
from bidsapp.methods.errors import MethodError
from bidsapp.methods.syncgroup import GroupSync

__all__ = ["ConfoundCheck", "MeanCorrelations", "check_confound", "mean_correlations"]

# A participant fits badly if below the median by this many robust SDs, and by this much in r.
_DEVIATIONS, _LEAST_SHORTFALL = 3, 0.02
_MAD_TO_SD = 1.4826
_FEWEST = 4
# A correlation counts if it is significant, or large in a sample too small to show that.
_ALPHA, _LARGE = 0.05, 0.5


@dataclass(frozen=True, eq=False)
class MeanCorrelations:
    """A group's mean correlations, each before synchronising, after it, and held out.

    Attributes
    ----------
    maps : array (3, location)
        The means over participants, without one who is the reference.
    participants : array (participant, 3)
        The means over the fitted locations. They are NaN for the reference.
    poor : array (participant,) of bool
        Who synchronises badly.
    """

    maps: Floats
    participants: Floats
    poor: Bools


@dataclass(frozen=True)
class ConfoundCheck:
    """Whether a tested term goes with a measure of data quality.

    Attributes
    ----------
    outcome : str
        "goes with the term", "no clear link", "the same for everyone" or "could not be checked".
    count : int
        How many participants have the measure.
    r, p : float or None
        The correlation and its two-sided p. They are None for the last two outcomes.
    """

    outcome: str
    count: int
    r: float | None = None
    p: float | None = None


def _mean(total: Floats, count: Floats) -> Floats:
    return total / np.where(count > 0, count, np.nan)


def mean_correlations(sync: GroupSync, mask: ArrayLike | None = None) -> MeanCorrelations:
    """Average a group's correlations, and find the participants who synchronise badly.

    Parameters
    ----------
    sync : GroupSync
        The result of `synchronise_group`. Correlations that are NaN count in no mean.
    mask : array (location,), optional
        The locations to use. The maps have only these.

    Returns
    -------
    MeanCorrelations
        The means by location and by participant.

    Notes
    -----
    A participant synchronises badly if their mean held-out r is below the median by more than
    0.02, and by more than 3 robust standard deviations (1.4826 median absolute deviations each).
    """
    used = as_flags(mask, len(sync.folds))
    fitted = sync.folds[used] >= 0
    totals, counts = np.zeros((2, 3, len(fitted)))
    means = np.full((len(sync.series), 3), np.nan)
    for i in range(len(means)):
        if i != sync.reference:
            r = np.array(
                [step[i][used] for step in (sync.before, sync.after, sync.held_out)], float
            )
            known, r = np.isfinite(r), np.nan_to_num(r)
            totals, counts = totals + r, counts + known
            means[i] = _mean(r[:, fitted].sum(axis=1), known[:, fitted].sum(axis=1))
    shortfall = np.nanmedian(means[:, 2]) - means[:, 2]
    limit = max(_DEVIATIONS * _MAD_TO_SD * np.nanmedian(np.abs(shortfall)), _LEAST_SHORTFALL)
    return MeanCorrelations(_mean(totals, counts), means, shortfall > limit)


def check_confound(term: ArrayLike, measure: ArrayLike) -> ConfoundCheck:
    """Correlate a tested term with a measure of data quality, such as head motion.

    Parameters
    ----------
    term : array (participant,)
        The values that a group test relates to the distances.
    measure : array (participant,)
        NaN for participants who lack it. Four must have it, and differ in the term.

    Returns
    -------
    ConfoundCheck
        The measure goes with the term if p is 0.05 or less, or the size of r is 0.5 or more.

    Notes
    -----
    r is the stronger of Pearson's and Spearman's correlation: motion is skewed, and either may
    miss it. p is that of `t = r sqrt((n - 2) / (1 - r²))` on n - 2 degrees of freedom. It makes
    no allowance for taking the stronger, and so errs towards a warning.
    """
    term, measure = as_floats(term), as_floats(measure)
    if term.ndim != 1 or term.shape != measure.shape or not np.isfinite(term).all():
        raise MethodError("Give a finite term, and a measure, with one value for each participant.")
    known = np.isfinite(measure)
    term, measure, count = term[known], measure[known], int(known.sum())
    if count < _FEWEST or not np.ptp(term):
        return ConfoundCheck("could not be checked", count)
    if np.ptp(measure) <= 1e-9 * np.abs(measure).max():
        return ConfoundCheck("the same for everyone", count)
    pearson = np.corrcoef(term, measure)[0, 1]
    spearman = np.corrcoef(mid_ranks(term), mid_ranks(measure))[0, 1]
    r = float(max(pearson, spearman, key=abs))
    p = float(special.betainc(count / 2 - 1, 0.5, 1 - r**2))
    confounded = p <= _ALPHA or abs(r) >= _LARGE
    return ConfoundCheck("goes with the term" if confounded else "no clear link", count, r, p)
