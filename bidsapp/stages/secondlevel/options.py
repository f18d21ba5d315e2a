"""The secondlevel stage's flags."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from dataclasses import dataclass
from typing import Literal

from bidsapp.options import values
from bidsapp.options.group import GroupOptions
from bidsapp.options.stage import StageOptions

PERMUTATIONS = 1000


@dataclass(frozen=True, kw_only=True)
class SecondLevelOptions(StageOptions):
    """Each field holds the flag of its name, as `add_flags` here or in `options.group` has it.

    `min_people` is `--min-participants`: a number of participants or, as a float, a share of them.
    The fields' order is that of the sidecars' `Parameters`, and so enters their `ModelID`.
    """

    group: GroupOptions
    formula: str | None = None
    group_contrast: tuple[str, ...] = ()
    within: tuple[str, ...] = ()
    unequal_variances: str | None = None
    mixed_effects: bool = False
    min_people: int | float = 0.5
    corrections: tuple[str, ...] = ("voxel", "size", "mass", "tfce")
    cluster_p: float = 0.001
    connectivity: int = 6
    blocks: str | None = None
    whole_blocks: bool = False
    cluster_atlas: str | None = None
    registered: bool = False
    keep_unconverged: bool = False
    analysis_label: str | None = None
    equal_variances: bool = False
    alternative: Literal["two-sided", "greater", "less"] = "two-sided"


def _count_or_share(text: str) -> int | float:
    if re.fullmatch(r"[1-9]\d{0,8}", text, re.ASCII):
        return int(text)
    if re.fullmatch(r"\d{1,3}(\.\d+)?%", text, re.ASCII) and 0 < float(text[:-1]) <= 100:
        return float(text[:-1]) / 100
    raise ArgumentTypeError(f"{text!r} is neither a number of participants nor a share such as 80%")


def _probability(text: str) -> float:
    value = values.number(0, above=True)(text)
    if value >= 0.5:
        raise ArgumentTypeError(f"{text!r} is not a p value below 0.5, such as 0.001")
    return value


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags that only this stage reads."""
    add = parser.add_argument_group("secondlevel").add_argument
    add(
        "--formula",
        help="the design, from columns of participants.tsv, as in 'group * age + site'; the mean "
        "and each term are tested",
    )
    add(
        "--group-contrast",
        action="append",
        metavar="NAME=WEIGHTS",
        help="a further test of the design's levels and slopes, as in 'ill=patient -control'; a "
        "backslash separates the rows of an F test (repeatable)",
    )
    add(
        "--within",
        nargs="+",
        metavar=("{session,task,contrast}", "LEVEL"),
        help="compare these within each participant, as in 'session post pre' (default: all "
        "levels)",
    )
    add(
        "--alternative",
        choices=("two-sided", "greater", "less"),
        help="make every t test one-sided, for effects greater or less than 0; F tests stay as "
        "they are (default: two-sided)",
    )
    add(
        "--equal-variances",
        action="store_true",
        help="pool the groups' variances, as Student's t test does (default: each group that is "
        "compared has its own, as in Welch's)",
    )
    add(
        "--unequal-variances",
        metavar="COLUMN",
        help="give each group in this column its own variance in every test (default: the groups "
        "of the design)",
    )
    add(
        "--mixed-effects",
        action="store_true",
        help="weight participants by their first-level variance",
    )
    add(
        "--min-participants",
        "--min-people",
        dest="min_people",
        type=_count_or_share,
        metavar="N",
        help="analyse voxels where this many participants have data, or a share such as 80%% "
        "(default: 50%%)",
    )
    add(
        "--corrections",
        nargs="+",
        choices=SecondLevelOptions.corrections,
        help=f"the family-wise corrections (default: all, from {PERMUTATIONS} --permutations)",
    )
    add(
        "--cluster-p",
        type=_probability,
        metavar="P",
        help="the uncorrected p at which clusters form, in the test's tails (default: 0.001)",
    )
    add(
        "--connectivity",
        type=int,
        choices=(6, 18, 26),
        help="a voxel's neighbours in clusters and TFCE (default: 6)",
    )
    add(
        "--cluster-atlas",
        metavar="ATLAS",
        help="a TemplateFlow atlas or a label image that names peaks, or none (default: one that "
        "is in TemplateFlow's cache)",
    )
    add(
        "--registered",
        action="store_true",
        help="use the register stage's results: its maps in secondlevel, and its runs in glm, "
        "connectome and sync",
    )
    add(
        "--keep-unconverged",
        action="store_true",
        help="has no effect: every participant is kept, whatever their registration's outcome",
    )
