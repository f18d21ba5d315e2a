"""The correlation of the true effects: Pearson's r corrected for noise, with an interval.

Noise lengthens both estimated maps, which draws r towards 0, and the errors of correlated traits
are correlated, which moves it. With S = C - N, the effects' inner products less their noise, the
corrected r is S_12 / sqrt(S_11 S_22), as in Spearman's (1904) correction for attenuation. Its
standard error is that of a linearised jackknife over participants, or over blocks of relatives.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.special import stdtrit

from bidsapp.methods.arrays import Floats, Ints, slices
from bidsapp.methods.nulledge._noise import TraitFit
from bidsapp.methods.nulledge._space import without

_CONFIDENCE = 0.95
# The one-sided level at which an effect's size must exceed 0. It is strict since the size of no
# effect is skewed, as chi-squared is, and passes it more often than a t would.
_DETECTION = 0.01
_UNITS_AT_ONCE = 1024


@dataclass(frozen=True)
class CorrectedSimilarity:
    """Pearson's r of two effects, corrected for the noise in their estimates.

    Attributes
    ----------
    r : float
        An estimate of the correlation of the true effects over the edges, within -1 and 1.
    low, high : float
        Its 95% confidence interval, over samples of participants.
    reason : str or None
        Why the three numbers are NaN, where they are.

    Notes
    -----
    With C the inner products of the centred effects, and N the part of them that is noise:

        r = S_12 / sqrt(S_11 S_22),    S = C - N

    N comes from each participant's own residuals. The interval is that of a linearised jackknife
    over participants, or over whole blocks, on Satterthwaite's degrees of freedom.

    References
    ----------
    - Spearman C (1904). The proof and measurement of association between two things. American
      Journal of Psychology 15:72-101.
    - Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression with
      multi-stage samples. Survey Methodology 28:169-181.
    """

    r: float = np.nan
    low: float = np.nan
    high: float = np.nan
    reason: str | None = None


def _by_unit(values: Floats, units: Ints) -> Floats:
    """Sum (..., n) within each unit."""
    return np.apply_along_axis(lambda row: np.bincount(units, row), -1, values)


def _degrees_of_freedom(fit: TraitFit, units: Ints) -> float:
    """Satterthwaite's, which are few where a few participants carry a trait, as with motion."""
    weights = _by_unit(fit.influence**2, units)
    effective = (weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)).min()
    return float(np.clip(effective - 1, 1, len(fit.basis) - fit.basis.shape[1]))


def _chance_size(gram: Floats, fit: TraitFit, units: Ints, trait: int) -> float:
    """The standard error of S_kk for a trait with no effect.

    S_kk is then a sum over pairs of different units, of the inner products of their parts of the
    effect. Those are uncorrelated, so their squares add up to its variance.
    """
    mapped = gram @ fit.basis - fit.noise @ fit.basis
    either = mapped - fit.basis @ (fit.basis.T @ mapped) / 2  # of the two sides of M (G - W) M
    parts = csr_array((fit.influence[trait], (units, np.arange(len(units)))))
    basis, half, total = parts @ fit.basis, parts @ either, 0.0
    for some in slices(len(basis), _UNITS_AT_ONCE):
        inner = parts @ (parts[some] @ gram).T - basis @ half[some].T - half @ basis[some].T
        np.fill_diagonal(inner[some], 0)
        total += (inner**2).sum()
    return float(np.sqrt(2 * total))


def correct(
    gram: Floats, fit: TraitFit, units: Ints, map_scores: Floats | None = None
) -> CorrectedSimilarity:
    """Correct the r of two traits' effects, or of one and a map that is taken to be exact.

    `map_scores` (n,) are the inner products of the participants' edges with the standardised map.
    """
    if fit.unchecked:
        return CorrectedSimilarity(
            reason="an effect rests on one participant or block, whose noise cannot be estimated"
        )
    signal = fit.observed - fit.error
    dof = _degrees_of_freedom(fit, units)
    chance = [_chance_size(gram, fit, units, trait) for trait in range(len(signal))]
    undetected = np.flatnonzero(np.diag(signal) <= stdtrit(dof, 1 - _DETECTION) * np.array(chance))
    if len(undetected):
        one = f"the {('first', 'second')[undetected[0]]} trait has no"
        lacks = "neither trait has a" if len(undetected) == 2 else one
        return CorrectedSimilarity(reason=f"{lacks} detectable effect to correct by")

    influence, scores = fit.influence, fit.scores(fit.loadings, gram)
    if map_scores is not None:
        product = fit.loadings[0] @ map_scores
        signal = np.array([[signal[0, 0], product], [product, 1]])
        influence = np.vstack([influence, np.zeros(len(gram))])
        scores = np.vstack([scores, without(map_scores, fit.basis)])
    # How S (2, 2, unit) would change without each unit.
    halves = _by_unit(influence[:, None] * scores[None], units)
    changes = halves + halves.swapaxes(0, 1)

    sizes, size_changes = np.diag(signal), changes[[0, 1], [0, 1]]
    scale = np.sqrt(sizes.prod())
    r = float(np.clip(signal[0, 1] / scale, -1, 1))
    r_changes = changes[0, 1] / scale - r / 2 * (size_changes / sizes[:, None]).sum(axis=0)
    margin = float(stdtrit(dof, (1 + _CONFIDENCE) / 2) * np.linalg.norm(r_changes))
    return CorrectedSimilarity(r, max(r - margin, -1.0), min(r + margin, 1.0))
