"""The regression model of the stages that fit a task."""

from dataclasses import dataclass
from typing import Literal

from bidsapp.options import values
from bidsapp.options.flags import flag


@dataclass(frozen=True)
class RegressionOptions:
    """How events become regressors, and how those are fitted."""

    heading = "model (glm and decode)"

    hrf: tuple[str, ...] = flag(
        (),
        "the hemodynamic response function: spm or glover, with '+ derivative' or "
        "'+ derivative + dispersion', or one of AFNI's, such as GAM, 'BLOCK(20,1)' or "
        "'TENT(0,14,8)'; repeatable (default: spm)",
        action="append",
        metavar="[CONDITION=]MODEL",
    )
    basis_normall: float | None = flag(
        None,
        "scale every basis function to this peak",
        type=values.number(0, above=True),
        metavar="PEAK",
    )
    condition_column: str = flag(
        "trial_type",
        "the events' column of conditions, or 'none' for all rows alike (default: trial_type)",
        metavar="COLUMN",
    )
    ignore_condition: tuple[str, ...] = flag(
        (), "leave these conditions out of the model", metavar="NAME"
    )
    modulate: tuple[str, ...] = flag(
        (),
        "parametric modulation: scale the events by these columns; repeatable",
        action="append",
        metavar="[CONDITION=]COLUMN[,COLUMN]",
    )
    modulation: Literal["AM1", "AM2"] = flag(
        "AM2",
        "AM2 adds a centred regressor CONDITION:COLUMN; AM1 scales the condition's own "
        "(default: AM2)",
        type=str.upper,
    )
    onset_shift: float = flag(
        0.0, "add this to every onset", type=values.number(), metavar="SECONDS"
    )
    noise: Literal["spectral", "arma", "ar1", "ols"] = flag(
        "spectral",
        "each voxel's noise model: spectral prewhitens, then takes each contrast's variance "
        "from the residuals' spectrum; arma is 3dREMLfit's ARMA(1,1) (default: spectral)",
    )
    goforit: bool = flag(False, "fit a design that has zero or collinear columns")
