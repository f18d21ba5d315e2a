"""What the group stages share: columns of participants.tsv, and permutations."""

from argparse import ArgumentParser
from dataclasses import dataclass

from bidsapp.options import values


@dataclass(frozen=True)
class GroupOptions:
    """With `permutations` None, each stage uses its own default."""

    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    permutations: int | None = None


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("group stages").add_argument
    add(
        "--covariates",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="columns of participants.tsv to adjust for; text columns are categories",
    )
    add(
        "--categorical",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="treat these columns as categories although they hold numbers",
    )
    add(
        "--permutations",
        type=values.whole(0),
        metavar="N",
        help="permutations or null draws; 0 for none (default: each stage's own)",
    )
