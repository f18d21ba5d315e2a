"""The toy stage's choices."""

from dataclasses import dataclass

from bidsapp.options import values
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.options.flags import flag
from bidsapp.options.stage import StageOptions


@dataclass(frozen=True, kw_only=True)
class ToyOptions(StageOptions):
    """The shared flags on cleaning, and one of its own."""

    cleaning: CleaningOptions
    toy_factor: float = flag(
        1.0, "multiplies the mean (default: 1)", type=values.number(), metavar="X"
    )
