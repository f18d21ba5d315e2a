"""The glm stage's choices."""

from argparse import ArgumentParser
from dataclasses import dataclass
from typing import Literal

from bidsapp.options import values
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.options.regression import RegressionOptions
from bidsapp.options.stage import StageOptions


@dataclass(frozen=True, kw_only=True)
class GlmOptions(StageOptions):
    """The cleaning, the model, and what is made from the fit. `add_flags` describes each field."""

    cleaning: CleaningOptions
    regression: RegressionOptions
    contrast: tuple[str, ...] = ()
    save: tuple[str, ...] = ()
    synthesize: tuple[str, ...] = ()
    cenfill: Literal["model", "zero", "nbhr", "none"] = "model"
    curve_step: float | None = None
    single_trials: tuple[str, ...] = ()
    reuse_fit: bool = False
    registered: bool = False  # the secondlevel stage declares it


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags that only this stage reads."""
    add = parser.add_argument_group("glm").add_argument
    add(
        "--contrast",
        action="append",
        metavar="NAME=ROWS",
        help="as in 'places=house -face', with a backslash between the rows of an F test; "
        "repeatable (default: each condition)",
    )
    add(
        "--save",
        nargs="+",
        action="extend",
        choices=("fit", "coefficients", "fitted", "residuals", "curves", "noise"),
        help="also write these; 'fit' is what --reuse-fit reads",
    )
    add(
        "--synthesize",
        action="append",
        metavar="NAME=PARTS",
        help="write the series of a part of the model, as in 'faces=baseline face'; repeatable",
    )
    add(
        "--cenfill",
        choices=("model", "zero", "nbhr", "none"),
        help="what fitted and synthesised series hold at censored volumes (default: model)",
    )
    add(
        "--curve-step",
        type=values.number(0, above=True),
        metavar="SECONDS",
        help="the sampling of saved response curves (default: the TR)",
    )
    add(
        "--single-trials",
        nargs="+",
        action="extend",
        type=str.lower,
        choices=("im", "lss", "im-concat", "lss-concat"),
        metavar="METHOD",
        help="also estimate every trial from its own run (a beta series): all in one model (im), "
        "or each in its own (lss). im-concat and lss-concat fit the runs together as AFNI does, "
        "which does not suit decoding across runs",
    )
    add(
        "--reuse-fit",
        action="store_true",
        help="test --contrast on the fit that '--save fit' stored, without reading any BOLD",
    )
