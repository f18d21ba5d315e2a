"""What a user may choose about a registration."""

import math
from dataclasses import dataclass

from bidsapp.methods.errors import MethodError


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices of `register` and `build_template`, given by keyword.

    Attributes
    ----------
    max_shift : float
        How far the region's centre is sought from where it is, in millimetres.
    max_scale : float
        The factor, above 1, by which an axis may grow or shrink in that search.
    max_deformation : float
        The bound in that search on |I - A|^2 + |I - A^-1|^2, for the transform's linear part A. It
        is the paper's alpha max.
    criterion : {"plain", "robust"}
        The photometric error that ranks the matches: by least squares, or by Student's t.
    lambda_transform, lambda_intensity : tuple of float
        The weights to try for the priors of the transform and of the intensity factor; see
        `Lambdas`. Only the paper's posteriors use them.
    posterior : {"anatomical", "published", "calibrated"}
        `anatomical` centres the prior on the identity, and allows for smooth noise. `published` is
        the paper's Gibbs posterior (Eq. 13), centred on the best match, and `calibrated` is the
        same with wider intervals.
    sampler : {"builtin", "cmdstan"}
        Both run the no-U-turn sampler (NUTS). The second needs CmdStan.
    chains : int
        The number of chains in the final fit, 3 or more.
    draws : int
        Each chain's draws in the final fit, 100 or more.
    seed : int
        Fixes the draws.

    Raises
    ------
    MethodError
        If a value is out of its range.
    """

    max_shift: float = 30.0
    max_scale: float = 1.5
    max_deformation: float = 1.5
    criterion: str = "plain"
    lambda_transform: tuple[float, ...] = (1.0, 15.0, 40.0, 70.0, 110.0)
    lambda_intensity: tuple[float, ...] = (0.01, 1.0, 10.0, 20.0)
    posterior: str = "anatomical"
    sampler: str = "builtin"
    chains: int = 4
    draws: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        for name, choices in (
            ("criterion", ("plain", "robust")),
            ("posterior", ("anatomical", "calibrated", "published")),
            ("sampler", ("builtin", "cmdstan")),
        ):
            value = getattr(self, name)
            if value not in choices:
                raise MethodError(f"The {name} {value!r} is unknown. Use {' or '.join(choices)}.")
        for name in ("max_shift", "max_deformation", "lambda_transform", "lambda_intensity"):
            value = getattr(self, name)
            numbers = list(value) if name.startswith("lambda") else [value]
            if not numbers or not all(0 < x < math.inf for x in numbers):
                raise MethodError(f"{name} is {value!r}. Give finite numbers above 0.")
        if not 1 < self.max_scale < math.inf:
            raise MethodError(f"max_scale is {self.max_scale!r}. Give a finite factor above 1.")
        for name, least in (("chains", 3), ("draws", 100), ("seed", 0)):
            value = getattr(self, name)
            if value < least or value != int(value):
                raise MethodError(f"{name} is {value!r}. Give a whole number, {least} or more.")
