"""Which volumes are used, and what is done to them, in every stage that reads BOLD."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal

from bidsapp.options import values


@dataclass(frozen=True)
class CleaningOptions:
    """The flags on cleaning. `add_flags` describes each.

    `volumes` is the start and the stop of a slice, `fd_threshold` and `smoothing` are in mm, and
    `confounds` is None unless the user chose some.
    """

    volumes: tuple[int | None, int | None] = (None, None)
    dummy_scans: int | Literal["auto"] = 0
    confounds: tuple[str, ...] | None = None
    polort: int | Literal["A"] = "A"
    censor: tuple[str, ...] = ()
    fd_threshold: float | None = None
    smoothing: float = 0.0
    scaling: Literal["percent", "none"] = "percent"

    def unscaled_by_default(self, given: Collection[str]) -> "CleaningOptions":
        """Turn scaling off, unless it is among the flags that the user has `given`."""
        return self if "scaling" in given else replace(self, scaling="none")


def _volumes(text: str) -> tuple[int | None, int | None]:
    match = re.fullmatch(r"(-?\d{1,9})?:(-?\d{1,9})?", text, re.ASCII)
    if not match:
        raise ArgumentTypeError(f"{text!r} is not START:STOP, as in 0:200, 5: or :-10")
    return int(match[1]) if match[1] else None, int(match[2]) if match[2] else None


def add_flags(parser: ArgumentParser) -> None:
    """Add a flag for each field of `CleaningOptions`."""
    add = parser.add_argument_group("cleaning (glm, decode, connectome and sync)").add_argument
    add(
        "--volumes",
        type=_volumes,
        metavar="START:STOP",
        help="use these volumes of each run, as a Python slice; the events' clock does not move",
    )
    add(
        "--dummy-scans",
        type=values.whole(0, "auto"),
        metavar="N",
        help="drop each run's first N volumes, or with 'auto' those that fMRIPrep flagged",
    )
    add(
        "--confounds",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="columns, globs, or the presets none, motion6, motion12, motion24, wmcsf and "
        "acompcor6 (default: motion6 where there is a confounds file)",
    )
    add(
        "--polort",
        type=values.whole(-1, "A"),
        metavar="N",
        help="the order of each run's drift polynomials; -1 for none (default: A, which is 1 "
        "plus 1 for every 150 s)",
    )
    add(
        "--censor",
        nargs="+",
        action="extend",
        metavar="ITEM",
        help="volumes to censor (scrub): 3dDeconvolve's items, such as 2:37..41 or '*:0', or "
        "confound columns and globs that are not zero there",
    )
    add(
        "--fd-threshold",
        type=values.number(0, above=True),
        metavar="MM",
        help="censor volumes whose framewise displacement exceeds this",
    )
    add(
        "--smoothing",
        type=values.number(0, 100),
        metavar="FWHM",
        help="smooth by a Gaussian of this width in mm (default: 0)",
    )
    add(
        "--scaling",
        choices=("percent", "none"),
        help="scale each voxel's mean in each run to 100 (default: percent in glm and sync)",
    )
