"""The glm stage's choices."""

from dataclasses import dataclass
from typing import Literal

from bidsapp.options import values
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.options.flags import flag
from bidsapp.options.regression import RegressionOptions
from bidsapp.options.stage import StageOptions


@dataclass(frozen=True, kw_only=True)
class GlmOptions(StageOptions):
    """The cleaning, the model, and what is made from the fit."""

    cleaning: CleaningOptions
    regression: RegressionOptions
    contrast: tuple[str, ...] = flag(
        (),
        "as in 'places=house -face', with a backslash between the rows of an F test; "
        "repeatable (default: each condition)",
        action="append",
        metavar="NAME=ROWS",
    )
    save: tuple[str, ...] = flag(
        (),
        "also write these; 'fit' is what --reuse-fit reads",
        choices=("fit", "coefficients", "fitted", "residuals", "curves", "noise"),
    )
    synthesize: tuple[str, ...] = flag(
        (),
        "write the series of a part of the model, as in 'faces=baseline face'; repeatable",
        action="append",
        metavar="NAME=PARTS",
    )
    cenfill: Literal["model", "zero", "nbhr", "none"] = flag(
        "model", "what fitted and synthesised series hold at censored volumes (default: model)"
    )
    curve_step: float | None = flag(
        None,
        "the sampling of saved response curves (default: the TR)",
        type=values.number(0, above=True),
        metavar="SECONDS",
    )
    single_trials: tuple[str, ...] = flag(
        (),
        "also estimate every trial from its own run (a beta series): all in one model (im), "
        "or each in its own (lss). im-concat and lss-concat fit the runs together as AFNI does, "
        "which does not suit decoding across runs",
        type=str.lower,
        choices=("im", "lss", "im-concat", "lss-concat"),
        metavar="METHOD",
    )
    reuse_fit: bool = flag(
        False, "test --contrast on the fit that '--save fit' stored, without reading any BOLD"
    )
    registered: bool = False  # the secondlevel stage declares it
