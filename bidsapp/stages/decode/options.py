"""The decode stage's flags.

`--help` loads this file, so it imports nothing heavy.
"""

from dataclasses import dataclass
from typing import Literal

from bidsapp.options import values
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.options.flags import flag
from bidsapp.options.regression import RegressionOptions
from bidsapp.options.stage import StageOptions

PRECISION = "precision"  # what --decode-weights takes in place of a file


@dataclass(frozen=True, kw_only=True)
class DecodeOptions(StageOptions):
    """The shared flags that the stage reads, and a field with the default of each of its own."""

    cleaning: CleaningOptions
    regression: RegressionOptions
    decode_method: Literal["C", "K"] = flag(
        "C", "least squares on the data (C) or on the maps (K) (default: C)", type=str.upper
    )
    decode_alpha: float = flag(
        0.0, "ridge penalty (default: 0)", type=values.number(0), metavar="ALPHA"
    )
    decode_filter: Literal["none", "fir5", "median5"] = flag(
        "none", "smooth the time courses (default: none)"
    )
    decode_maps: tuple[str, ...] = flag(
        (),
        "decode with these maps, one name for each volume, in place of training on the "
        "other runs; {sub} in FILE stands for the participant's label",
        metavar="NAME[,NAME]=FILE",
    )
    decode_weights: str | None = flag(
        None,
        "voxel weights: one volume, or one for each map; or 'precision' for the inverse of "
        "the training runs' noise variance",
        metavar="FILE",
    )
