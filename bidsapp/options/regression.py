"""The regression model of the stages that fit a task."""

from argparse import ArgumentParser
from dataclasses import dataclass
from typing import Literal

from bidsapp.options import values


@dataclass(frozen=True)
class RegressionOptions:
    """How events become regressors, and how those are fitted. `add_flags` describes each field."""

    hrf: tuple[str, ...] = ()
    basis_normall: float | None = None
    condition_column: str = "trial_type"
    ignore_condition: tuple[str, ...] = ()
    modulate: tuple[str, ...] = ()
    modulation: Literal["AM1", "AM2"] = "AM2"
    onset_shift: float = 0.0
    noise: Literal["spectral", "arma", "ar1", "ols"] = "spectral"
    goforit: bool = False


def add_flags(parser: ArgumentParser) -> None:
    """Add a flag for each field of `RegressionOptions`."""
    add = parser.add_argument_group("model (glm and decode)").add_argument
    add(
        "--hrf",
        action="append",
        metavar="[CONDITION=]MODEL",
        help="the hemodynamic response function: spm or glover, with '+ derivative' or "
        "'+ derivative + dispersion', or one of AFNI's, such as GAM, 'BLOCK(20,1)' or "
        "'TENT(0,14,8)'; repeatable (default: spm)",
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
        help="parametric modulation: scale the events by these columns; repeatable",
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
