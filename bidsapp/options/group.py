"""What the group stages share: columns of participants.tsv, permutations and their blocks."""

from argparse import ArgumentParser
from dataclasses import dataclass

from bidsapp.errors import UsageError
from bidsapp.options import values


@dataclass(frozen=True)
class GroupOptions:
    """The flags that every group stage reads.

    Not all read `--blocks`, `--whole-blocks` and `--analysis-label`. A stage that does has fields
    of those names in its own options, and the others warn that the flags are idle.

    Attributes
    ----------
    covariates : tuple of str
        Columns of participants.tsv to adjust for.
    categorical : tuple of str
        Columns whose numbers name categories.
    permutations : int or None
        None stands for each stage's own default.
    """

    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    permutations: int | None = None


def check_blocks(blocks: str | None, whole_blocks: bool) -> None:
    """Refuse `--whole-blocks` without `--blocks`."""
    if whole_blocks and not blocks:
        raise UsageError("--whole-blocks needs --blocks COLUMN. Add it.")


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags that several group stages read."""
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
    add(
        "--blocks",
        metavar="COLUMN",
        help="secondlevel and nulledge: exchangeability blocks; shuffle only within them",
    )
    add("--whole-blocks", action="store_true", help="flip each block as one, as for families")
    add(
        "--analysis-label",
        type=values.label("model"),
        metavar="LABEL",
        help="secondlevel and nulledge: add model-LABEL to the group's file names, to keep "
        "several designs in one folder",
    )
