"""Whether a tested variable goes with the quality of the data, which also changes distances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bidsapp.errors import DataError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.stages.sync.inputs import Cohort, Person

_FEWEST = 4
# A correlation counts if it is significant, or large in a sample too small to show that.
_ALPHA, _LARGE = 0.05, 0.5
_MOTION = "motion (mean framewise displacement)"
_ADVICE = (
    "The template test cannot tell a noisier group from a different one, and the pairwise test "
    "cannot where the noise has a spatial pattern."
)


@dataclass(frozen=True)
class Check:
    """A term's correlation with one measure, over the `participants` (a count) who have it.

    `r` and `p` are None where the check could not be made, or the measure is the same for all.
    """

    measure: str
    participants: int
    r: float | None
    p: float | None
    outcome: str

    @property
    def confounded(self) -> bool:
        return self.outcome == "goes with the term"


def _mean_displacement(person: Person) -> float:
    """In mm, over the selected volumes, censored or not. NaN unless every run has it."""
    try:
        runs = [scan.displacement for scan in person.offered]
    except DataError:  # a column that is not numeric is no reason to stop the analysis
        return np.nan
    known = [run[np.isfinite(run)] for run in runs if run is not None and np.isfinite(run).any()]
    return float(np.concatenate(known).mean()) if len(known) == len(runs) else np.nan


def _censored_share(person: Person) -> float:
    return 1 - person.available / sum(len(scan.keep) for scan in person.offered)


def quality_measures(cohort: Cohort, held_out: Floats) -> dict[str, Floats]:
    """Each participant's value of each measure, or NaN. `held_out` is their mean correlation."""
    motion = np.array([_mean_displacement(each) for each in cohort.people])
    if lacking := [x.name for x, mm in zip(cohort.people, motion, strict=True) if np.isnan(mm)]:
        whom = "any participant" if len(lacking) == len(motion) else listing(lacking, 5)
        warn(
            f"Could not check whether the tested variable goes with motion for {whom}: that needs "
            "numbers in the column framewise_displacement of every run's confounds."
        )
    return {
        _MOTION: motion,
        "censoring (share of volumes)": np.array([_censored_share(x) for x in cohort.people]),
        "the degrees of freedom that cleaning leaves": np.array(cohort.dofs, dtype=float),
        "overall fit (mean held-out r)": held_out,
    }


def _ranks(values: Floats) -> Floats:
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[inverse]


def _check(measure: str, variable: Floats, values: Floats) -> Check:
    """Take the stronger of Pearson's r and Spearman's: motion is skewed, and either may miss it."""
    known = np.isfinite(values)
    variable, values, count = variable[known], values[known], int(known.sum())
    if count < _FEWEST or not np.ptp(variable):
        return Check(measure, count, None, None, "could not be checked")
    if np.ptp(values) <= 1e-9 * np.abs(values).max():
        return Check(measure, count, None, None, "the same for everyone")
    pearson = np.corrcoef(variable, values)[0, 1]
    spearman = np.corrcoef(_ranks(variable), _ranks(values))[0, 1]
    r = float(max(pearson, spearman, key=abs))
    p = float(special.betainc(count / 2 - 1, 0.5, 1 - r**2))  # of the two-sided t test
    confounded = p <= _ALPHA or abs(r) >= _LARGE
    return Check(measure, count, r, p, "goes with the term" if confounded else "no clear link")


def check_term(
    term: str, variable: Floats, members: Sequence[int], measures: dict[str, Floats]
) -> list[Check]:
    """Relate `variable`, of the participants numbered in `members`, to each measure, and warn."""
    checks = [_check(name, variable, values[list(members)]) for name, values in measures.items()]
    for each in checks:
        if each.confounded:
            warn(f"{term!r} goes with {each.measure}: r = {each.r:.2f}. {_ADVICE}")
        elif each.outcome == "could not be checked" and np.isfinite(measures[each.measure]).any():
            warn(
                f"Could not check whether {term!r} goes with {each.measure}: the "
                f"{each.participants} participants who have it are too few, or alike in the term."
            )
    return checks
