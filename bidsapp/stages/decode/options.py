"""The decode stage's flags.

`--help` loads this file, so it imports nothing heavy.
"""

from argparse import ArgumentParser
from dataclasses import dataclass
from typing import Literal

from bidsapp.options import values
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.options.regression import RegressionOptions
from bidsapp.options.stage import StageOptions

PRECISION = "precision"  # what --decode-weights takes in place of a file


@dataclass(frozen=True, kw_only=True)
class DecodeOptions(StageOptions):
    """The shared flags that the stage reads, and a field with the default of each of its own.

    Attributes
    ----------
    cleaning : CleaningOptions
        Which volumes are used, and what is removed from them.
    regression : RegressionOptions
        The GLM that the maps are trained with, and whose regressors score the result.
    decode_method : {"C", "K"}
        Whether least squares fits the data or the maps.
    decode_alpha : float
        The ridge penalty.
    decode_filter : {"none", "fir5", "median5"}
        How the time courses are smoothed.
    decode_maps : tuple of str
        Items `NAME[,NAME]=FILE`. With none, the maps are trained on the other runs.
    decode_weights : str or None
        A file of voxel weights, or `PRECISION`.
    """

    cleaning: CleaningOptions
    regression: RegressionOptions
    decode_method: Literal["C", "K"] = "C"
    decode_alpha: float = 0.0
    decode_filter: Literal["none", "fir5", "median5"] = "none"
    decode_maps: tuple[str, ...] = ()
    decode_weights: str | None = None


def add_flags(parser: ArgumentParser) -> None:
    """Add a flag for each of the stage's own fields. The fields hold the defaults."""
    add = parser.add_argument_group("decode").add_argument
    add(
        "--decode-method",
        type=str.upper,
        choices=("C", "K"),
        help="least squares on the data (C) or on the maps (K) (default: C)",
    )
    add("--decode-alpha", type=values.number(0), metavar="ALPHA", help="ridge penalty (default: 0)")
    add(
        "--decode-filter",
        choices=("none", "fir5", "median5"),
        help="smooth the time courses (default: none)",
    )
    add(
        "--decode-maps",
        nargs="+",
        action="extend",
        metavar="NAME[,NAME]=FILE",
        help="decode with these maps, one name for each volume, in place of training on the "
        "other runs; {sub} in FILE stands for the participant's label",
    )
    add(
        "--decode-weights",
        metavar="FILE",
        help="voxel weights: one volume, or one for each map; or 'precision' for the inverse of "
        "the training runs' noise variance",
    )
