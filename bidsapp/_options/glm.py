"""The regression model, and what the glm stage writes."""

from argparse import ArgumentParser
from dataclasses import dataclass
from typing import Literal

from bidsapp._options import values


@dataclass(frozen=True)
class Model:
    """How events become regressors, and how those are fitted."""

    hrf: tuple[str, ...] = ()
    basis_normall: float | None = None
    condition_column: str = "trial_type"
    ignore_condition: tuple[str, ...] = ()
    modulate: tuple[str, ...] = ()
    modulation: Literal["AM1", "AM2"] = "AM2"
    onset_shift: float = 0.0
    noise: Literal["spectral", "arma", "ar1", "ols"] = "spectral"
    goforit: bool = False


@dataclass(frozen=True)
class Extras:
    """What is made from the fit."""

    contrast: tuple[str, ...] = ()
    save: tuple[str, ...] = ()
    synthesize: tuple[str, ...] = ()
    cenfill: Literal["model", "zero", "nbhr", "none"] = "model"
    curve_step: float | None = None
    single_trials: tuple[str, ...] = ()
    reuse_fit: bool = False


def _add_model_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("model (glm and decode)").add_argument
    add(
        "--hrf",
        action="append",
        metavar="[CONDITION=]MODEL",
        help="the response: spm or glover, with '+ derivative' or '+ derivative + dispersion', or "
        "one of AFNI's, such as GAM, 'BLOCK(20,1)' or 'TENT(0,14,8)'; repeatable (default: spm)",
    )
    add(
        "--basis-normall",
        type=values.number(0, above=True),
        metavar="PEAK",
        help="scale every basis function to this peak",
    )
    add(
        "--condition-column",
        metavar="COLUMN",
        help="the events' column of conditions, or 'none' for all rows alike (default: trial_type)",
    )
    add(
        "--ignore-condition",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="leave these conditions out of the model",
    )
    add(
        "--modulate",
        action="append",
        metavar="[CONDITION=]COLUMN[,COLUMN]",
        help="modulate the events' amplitudes by these columns; repeatable",
    )
    add(
        "--modulation",
        type=str.upper,
        choices=("AM1", "AM2"),
        help="AM2 adds a centred regressor CONDITION:COLUMN; AM1 scales the condition's own "
        "(default: AM2)",
    )
    add("--onset-shift", type=values.number(), metavar="SECONDS", help="add this to every onset")
    add(
        "--noise",
        choices=("spectral", "arma", "ar1", "ols"),
        help="each voxel's noise model: spectral prewhitens, then takes each contrast's variance "
        "from the residuals' spectrum; arma is 3dREMLfit's ARMA(1,1) (default: spectral)",
    )
    add("--goforit", action="store_true", help="fit a design that has zero or collinear columns")


def add_flags(parser: ArgumentParser) -> None:
    _add_model_flags(parser)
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
        help="also estimate every trial from its own run: all in one model (im), or each in its "
        "own (lss). im-concat and lss-concat fit the runs together as AFNI does, which does not "
        "suit decoding across runs",
    )
    add(
        "--reuse-fit",
        action="store_true",
        help="test --contrast on the fit that '--save fit' stored, without reading any BOLD",
    )
