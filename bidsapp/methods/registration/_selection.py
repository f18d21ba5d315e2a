"""Fits, their diagnostics, and the choice of the four lambdas by PSIS-LOO."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from bidsapp.methods.arrays import Floats, Progress
from bidsapp.methods.registration import _kernels, _nuts, _stan
from bidsapp.methods.registration._geometry import to_matrix
from bidsapp.methods.registration._model import Lambdas, PaperModel, Target
from bidsapp.methods.registration._nuts import Chains, Schedule
from bidsapp.methods.registration._photometry import within
from bidsapp.methods.registration._settings import Settings

RHAT_LIMIT = 1.01
DIVERGENCE_LIMIT = 0.01
# A posterior may lie this many times as far out as the search for its prior goes.
SLACK = 1.1
# The coordinates are whitened, so three leapfrog steps cross a posterior that is nearly normal.
_SHORT = Schedule(chains=3, warmup=50, draws=600, depth=2)
# A short fit that would win but for an R-hat below this is run again at length.
_HOPEFUL = 1.1
_RETRIES = 3
_LOO_DRAWS = 500
# Smoothing the tail changes nothing for a voxel none of whose weights is this many times the mean.
_HEAVY = 5.0
_BLOCK = 4096
_FINAL_TRIES = 3


@dataclass(frozen=True)
class Trial:
    """The diagnostics of one fit.

    Attributes
    ----------
    lambdas : Lambdas
        The priors' weights. They are NaN for the anatomical posterior, which has none to choose.
    rhat : float
        The largest R-hat of any parameter.
    ess : float
        The smallest bulk effective sample size of any parameter.
    divergences : int
        How many of the `draws` ended in a divergent transition.
    draws : int
        The number of draws in all chains.
    gradients : int
        How often the sampler evaluated the gradient, warm-up included.
    elpd : tuple of float
        The mean log predictive density of a voxel left out, by PSIS-LOO, for the forward and the
        reverse loss. NaN for the anatomical posterior.
    unreliable : int
        The number of voxels whose Pareto k is above 0.7, or cannot be estimated.
    in_bounds : bool
        Whether the mean transform keeps to the settings' bounds, widened by a tenth.

    References
    ----------
    - Vehtari A, Gelman A, Gabry J (2017). Practical Bayesian model evaluation using leave-one-out
      cross-validation and WAIC. Statistics and Computing 27:1413-1432.
    """

    lambdas: Lambdas
    rhat: float
    ess: float
    divergences: int
    draws: int
    gradients: int
    elpd: tuple[float, float]
    unreliable: int
    in_bounds: bool

    @property
    def problems(self) -> tuple[str, ...]:
        """Why the fit cannot be used; empty if it can."""
        checks = {
            f"R-hat is {self.rhat:.3f}, not below {RHAT_LIMIT}": self.rhat < RHAT_LIMIT,
            f"{self.divergences} of {self.draws} transitions diverged": (
                self.divergences <= DIVERGENCE_LIMIT * self.draws
            ),
            "the transform left the bounds on shift, scale and deformation": self.in_bounds,
        }
        return tuple(text for text, passed in checks.items() if not passed)


def _statistics() -> Any:
    return import_module("arviz_stats.base").array_stats


def pointwise_elpd(log_likelihood: Floats) -> tuple[Floats, int]:
    """PSIS-LOO from (voxel, draw): each voxel's elpd, and how many have a Pareto k above 0.7."""
    lowest = log_likelihood.min(axis=1, keepdims=True)
    means = np.exp(lowest - log_likelihood).mean(axis=1)
    result = lowest[:, 0] - np.log(means)
    heavy = np.flatnonzero(means * _HEAVY < 1)
    # A chain that stood still leaves a tail of equal weights, to which nothing can be fitted.
    fitted = heavy[[len(np.unique(row)) > 0.9 * len(row) for row in log_likelihood[heavy]]]
    unreliable = len(heavy) - len(fitted)
    if len(fitted):
        with np.errstate(all="ignore"):
            weights, shapes = _statistics().psislw(log_likelihood[fitted], axis=-1)
        result[fitted] = np.logaddexp.reduce(weights + log_likelihood[fitted], axis=1)
        unreliable += int((~(shapes <= 0.7)).sum())
    return result, unreliable


def _elpd(target: Target, draws: Floats) -> tuple[tuple[float, float], int]:
    """Give each direction's mean elpd, and how many voxels' estimates are unreliable."""
    kept = np.ascontiguousarray(draws[:: max(1, len(draws) // _LOO_DRAWS)])
    residuals = _kernels.residuals_at(target.data, kept, target.model.count).T
    log_phi = kept[:, -1]
    parts = [
        pointwise_elpd(-0.5 * (block / np.exp(log_phi)) ** 2 - log_phi - 0.5 * np.log(2 * np.pi))
        for block in np.split(residuals, range(_BLOCK, len(residuals), _BLOCK))
    ]
    elpds, unreliable = zip(*parts, strict=True)
    forward, reverse = np.split(np.concatenate(elpds), [len(target.model.sides[0].points)])
    return (float(forward.mean()), float(reverse.mean())), sum(unreliable)


def mixing(draws: Floats) -> tuple[float, float]:
    """Give the largest R-hat and the smallest effective size of draws (chain, draw, parameter)."""
    by_parameter = np.moveaxis(draws, -1, 0)
    with np.errstate(all="ignore"):
        rhat = np.nan_to_num(_statistics().rhat(by_parameter), nan=np.inf, posinf=np.inf).max()
        ess = np.nan_to_num(_statistics().ess(by_parameter)).min()
    return float(rhat), float(ess)


def fit(target: Target, schedule: Schedule, settings: Settings) -> tuple[Trial, Chains]:
    """Sample the paper's posterior for one choice of lambdas, and judge the draws."""
    sampler = _stan.sample if settings.sampler == "cmdstan" else _nuts.sample
    chains = sampler(target, schedule)
    rhat, ess = mixing(chains.draws)
    mean, count = chains.pooled.mean(axis=0), target.model.dimensions
    back = to_matrix(mean[len(mean) // 2 :], count, reverse=True)
    both = np.array([to_matrix(mean, count), np.linalg.inv(back)])
    elpd, unreliable = _elpd(target, chains.pooled)
    trial = Trial(
        lambdas=target.lambdas,
        rhat=rhat,
        ess=ess,
        divergences=chains.divergences,
        draws=len(chains.pooled),
        gradients=chains.gradients,
        elpd=elpd,
        unreliable=unreliable,
        in_bounds=bool(within(both, settings, SLACK).all()),
    )
    return trial, chains


def _candidates(trials: list[Trial], strongest: Lambdas) -> list[Lambdas]:
    """Order the choices to fit at length: each direction's best, then the best fits as they are."""
    usable = sorted((t for t in trials if not t.problems), key=lambda t: -sum(t.elpd))
    if not usable:
        return [strongest]
    forward, reverse = (max(usable, key=lambda t: t.elpd[i]).lambdas for i in (0, 1))
    ordered = [Lambdas(*forward[:2], *reverse[2:]), usable[0].lambdas]
    # A second failure suggests several modes, which a stronger prior keeps apart.
    ordered += [t.lambdas for t in usable if t.lambdas.transform > usable[0].lambdas.transform]
    return list(dict.fromkeys(ordered))[:_FINAL_TRIES]


def _worth_retrying(trials: list[Trial], done: set[int]) -> int | None:
    """Index a failed short fit that would be best in one direction, and may mix if run longer."""
    hopeful = [
        i
        for i, trial in enumerate(trials)
        if not trial.problems or (trial.in_bounds and trial.rhat < _HOPEFUL and i not in done)
    ]
    best = [max(hopeful, key=lambda i: trials[i].elpd[side]) for side in (0, 1) if hopeful]
    return next((i for i in best if trials[i].problems), None)


def select(
    model: PaperModel, settings: Settings, threads: int, progress: Progress | None
) -> tuple[list[Trial], Trial, Chains]:
    """Fit each pair of lambdas, then fit the chosen four at length.

    The two directions share only phi, so one fit of a pair scores it for both, and each direction
    takes the pair that predicts its own voxels best.
    """
    weights = (settings.lambda_transform, settings.lambda_intensity)
    pairs = itertools.product(*(sorted(set(map(float, x)), reverse=True) for x in weights))
    grid = [Lambdas(*pair, *pair) for pair in pairs]
    short = replace(_SHORT, draws=min(_SHORT.draws, settings.draws))
    long = Schedule(settings.chains, settings.draws)

    def attempt(lambdas: Lambdas, schedule: Schedule, *key: int) -> tuple[Trial, Chains]:
        return fit(Target(model, lambdas), schedule.seeded(settings.seed, *key), settings)

    trials: list[Trial] = []
    with ThreadPoolExecutor(threads) as pool:
        tried = range(len(grid) if len(grid) > 1 else 0)  # one pair leaves nothing to choose
        for trial, _ in pool.map(lambda i: attempt(grid[i], short, 1, i), tried):
            trials.append(trial)
            if progress:
                progress(1)
    # Short fits that might win are run again at length. Then the best choices are fitted for good.
    done: set[int] = set()
    while len(done) < _RETRIES and (i := _worth_retrying(trials, done)) is not None:
        trials[i] = attempt(grid[i], long, 2, i)[0]
        done.add(i)
    for i, lambdas in enumerate(_candidates(trials, grid[0])):
        final, chains = attempt(lambdas, long, 3, i)
        if not final.problems:
            break
    if progress:
        progress(1)
    return trials, final, chains
