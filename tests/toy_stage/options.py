"""The toy stage's choices."""

from argparse import ArgumentParser
from dataclasses import dataclass

from bidsapp.options import values
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.options.stage import StageOptions


@dataclass(frozen=True, kw_only=True)
class ToyOptions(StageOptions):
    """The shared flags on cleaning, and one of its own."""

    cleaning: CleaningOptions
    toy_factor: float = 1.0


def add_flags(parser: ArgumentParser) -> None:
    """Add the stage's own flags."""
    add = parser.add_argument_group("toy").add_argument
    add("--toy-factor", type=values.number(), metavar="X", help="multiplies the mean (default: 1)")
