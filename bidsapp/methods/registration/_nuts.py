"""Sampling a posterior from about its mode. This is the one place that knows the NUTS library."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import optimize

from bidsapp.methods.arrays import Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration import _kernels


class Density(Protocol):
    """A posterior as the sampler needs it."""

    @property
    def data(self) -> Floats:
        """The buffer that `callback` reads."""

    def callback(self) -> Any:
        """Give the log density and its gradient as a C function."""

    def density(self, q: Floats) -> tuple[float, Floats]:
        """Give the log density at the unbounded parameters `q`, and its gradient."""

    def approximate(self) -> tuple[Floats, Floats]:
        """Give the mode, and a root of the covariance around it."""


@dataclass(frozen=True)
class Schedule:
    """How many chains to run, each one's `draws` and `warmup`, and the greatest tree `depth`."""

    chains: int
    draws: int
    warmup: int = 150
    depth: int = 6
    seed: int = 0

    def seeded(self, *key: int) -> "Schedule":
        """The same, with a seed of its own for each `key`."""
        return replace(self, seed=int(np.random.default_rng(key).integers(2**31)))


@dataclass(frozen=True, eq=False)
class Chains:
    """Unbounded draws (chain, draw, parameter), and the gradients that they and warm-up took."""

    draws: Floats
    divergences: int
    gradients: int

    @property
    def pooled(self) -> Floats:
        """The draws (draw, parameter) of all chains, one after another."""
        return self.draws.reshape(-1, self.draws.shape[-1])


def climb(target: Density, q: Floats, root: Floats) -> Floats:
    """Climb from `q` towards a mode, in coordinates that `root` of the covariance whitens."""

    def objective(z: Floats) -> tuple[float, Floats]:
        value, gradient = target.density(q + root @ z)
        return (-value, -root.T @ gradient) if np.isfinite(value) else (1e30, z)

    options = {"gtol": 0.01, "ftol": 0, "maxiter": 60}
    best = optimize.minimize(objective, 0 * q, jac=True, method="L-BFGS-B", options=options)
    return q + root @ best.x


def starts(schedule: Schedule, size: int) -> Floats:
    """Spread the chains twice as widely as the normal approximation."""
    return 2 * np.random.default_rng(schedule.seed).standard_normal((schedule.chains, size))


def sample(target: Density, schedule: Schedule) -> Chains:
    """Sample by NUTS (Hoffman and Gelman 2014), whitened by the normal approximation."""
    try:
        import owalnuts  # type: ignore[import-untyped, unused-ignore]
    except (ImportError, OSError) as error:
        raise MethodError(
            f"The builtin sampler needs the library owalnuts, which does not load: {error}. "
            "Install boldalign with its 'nuts' extra, or use the cmdstan sampler."
        ) from None

    mode, root = target.approximate()
    data, size = target.data, len(mode)
    data[_kernels.MODE :][:size] = mode
    data[_kernels.WHITENING :][: size * size] = root.ravel()
    try:
        result = owalnuts.sample(
            owalnuts.from_cfunc(target.callback(), size, user_data=data.ctypes.data),
            init=starts(schedule, size),
            chains=schedule.chains,
            warmup=schedule.warmup,
            draws=schedule.draws,
            seed=schedule.seed,
            # With one level of step size, this sampler is NUTS.
            tuning=owalnuts.Tuning(max_depth=schedule.depth, max_refinement_levels=1),
            adaptation=owalnuts.Adaptation(adapt_mass=False),
        )
    except RuntimeError as error:
        raise MethodError(
            f"The sampler failed: {error}. Choose a region where both maps have a pattern or, if "
            "the posterior has lambdas, larger ones."
        ) from None
    draws = mode + result.samples @ root.T
    return Chains(draws, result.health()["divergences"], result.target_calls)
