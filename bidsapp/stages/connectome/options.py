"""The connectome stage's choices."""

from argparse import ArgumentParser
from dataclasses import dataclass

from bidsapp.options import values
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.options.stage import StageOptions


@dataclass(frozen=True, kw_only=True)
class ConnectomeOptions(StageOptions):
    """`band_pass` is empty, or the lowest and highest frequencies to keep, in Hz."""

    cleaning: CleaningOptions
    atlas: str | None = None
    band_pass: tuple[float, ...] = ()
    min_coverage: float = 0.5
    registered: bool = False  # the secondlevel stage declares it


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags that only this stage reads."""
    add = parser.add_argument_group("connectome").add_argument
    add(
        "--atlas",
        metavar="FILE_OR_NAME",
        help="a label image, a .dlabel.nii file, or a TemplateFlow atlas such as "
        "Schaefer2018:100Parcels7Networks; or the atlas label of existing parcel series or "
        "matrices (default: those of every atlas)",
    )
    add(
        "--band-pass",
        nargs=2,
        type=values.number(0),
        metavar=("LOW", "HIGH"),
        help="keep these frequencies, in Hz, as in 0.01 0.1 (default: all)",
    )
    add(
        "--min-coverage",
        type=values.fraction,
        metavar="FRACTION",
        help="a parcel with data in less than this share of it is n/a (default: 0.5)",
    )
