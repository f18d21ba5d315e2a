"""The one place that knows the NUTS library."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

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

    def approximate(self) -> tuple[Floats, Floats]:
        """Give the mode, and a root of the covariance around it."""


@dataclass(frozen=True)
class Run:
    chains: int
    warmup: int
    draws: int
    depth: int
    seed: int


@dataclass(frozen=True, eq=False)
class Chains:
    """Unbounded draws (chain, draw, parameter), and the gradients that they and warm-up took."""

    draws: Floats
    divergences: int
    gradients: int


def starts(run: Run, size: int) -> Floats:
    """Spread the chains twice as widely as the normal approximation."""
    return 2 * np.random.default_rng(run.seed).standard_normal((run.chains, size))


def sample(target: Density, run: Run) -> Chains:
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
            init=starts(run, size),
            chains=run.chains,
            warmup=run.warmup,
            draws=run.draws,
            seed=run.seed,
            # With one level of step size, this sampler is NUTS.
            tuning=owalnuts.Tuning(max_depth=run.depth, max_refinement_levels=1),
            adaptation=owalnuts.Adaptation(adapt_mass=False),
        )
    except RuntimeError as error:
        raise MethodError(
            f"The sampler failed: {error}. Choose a region where both maps have a pattern or, if "
            "the posterior has lambdas, larger ones."
        ) from None
    draws = mode + result.samples @ root.T
    return Chains(draws, result.health()["divergences"], result.target_calls)
