"""The sync stage's choices."""

from argparse import ArgumentParser
from dataclasses import dataclass
from typing import Literal

from bidsapp.options import values
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.options.group import GroupOptions
from bidsapp.options.stage import StageOptions

# What --reference takes, besides a participant's label.
TEMPLATE, REPRESENTATIVE = "template", "representative"


@dataclass(frozen=True, kw_only=True)
class SyncOptions(StageOptions):
    """The sync stage's flags, and the shared ones that it reads."""

    cleaning: CleaningOptions
    group: GroupOptions
    sync_method: Literal["orthogonal", "permutation"] = "orthogonal"
    sync_input: Literal["auto", "bold", "parcels"] = "auto"
    sync_variable: tuple[str, ...] = ()
    sync_tests: tuple[str, ...] = ("template", "pairwise")
    sync_partners: int = 40
    sync_levels: Literal["multiplicative", "additive"] = "multiplicative"
    reference: str | None = None
    registered: bool = False  # the secondlevel stage declares it


def add_flags(parser: ArgumentParser) -> None:
    """Add the stage's own flags."""
    add = parser.add_argument_group("sync").add_argument
    add(
        "--sync-method",
        choices=("orthogonal", "permutation"),
        help="mix the volumes by an orthogonal matrix, or only reorder them (default: orthogonal)",
    )
    add(
        "--sync-input",
        choices=("auto", "bold", "parcels"),
        help="synchronise images or tables of parcel series (default: auto, which takes the "
        "tables where there are no images)",
    )
    add(
        "--sync-variable",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="columns of participants.tsv to relate to the distances, each adjusted for the "
        "others and for --covariates (default: each of --covariates)",
    )
    add(
        "--sync-tests",
        nargs="+",
        action="extend",
        choices=("template", "pairwise"),
        help="test distances from the reference, between pairs of participants, or both "
        "(default: both)",
    )
    add(
        "--sync-partners",
        type=values.whole(4),
        metavar="N",
        help="pair each participant with N others, drawn at random, for the pairwise test and to "
        "find the representative; N is 4 or more, and rounded up if odd (default: 40)",
    )
    add(
        "--sync-levels",
        choices=("multiplicative", "additive"),
        help="how the pairwise test removes each participant's own level; with additive, a "
        "noisier group passes for a different one (default: multiplicative)",
    )
