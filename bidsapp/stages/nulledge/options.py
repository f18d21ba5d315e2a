"""The nulledge stage's flags."""

from argparse import ArgumentParser
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bidsapp.options import values
from bidsapp.options.group import GroupOptions
from bidsapp.options.stage import StageOptions

_DEFAULT_DRAWS = 10_000


@dataclass(frozen=True, kw_only=True)
class NullEdgeOptions(StageOptions):
    """Each field holds the flag of its name, as `add_flags` describes it."""

    group: GroupOptions
    traits: tuple[str, ...] = ()
    edge_map: Path | None = None
    edge_similarity: Literal["pearson", "spearman"] = "pearson"
    edge_weights: Path | None = None
    max_missing_edges: float = 0.5
    edge_null: Literal["matched", "joint"] = "matched"
    # The connectome stage adds --atlas, and `options.group` the others.
    atlas: str | None = None
    analysis_label: str | None = None
    blocks: str | None = None
    whole_blocks: bool = False

    @property
    def draws(self) -> int:
        """The number of draws of each null."""
        return _DEFAULT_DRAWS if self.group.permutations is None else self.group.permutations


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags that only this stage reads."""
    add = parser.add_argument_group("nulledge").add_argument
    add(
        "--traits",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="columns of participants.tsv whose effects on the edges are compared, in all pairs, "
        f"against {_DEFAULT_DRAWS} null draws unless --permutations is given",
    )
    add(
        "--edge-map",
        type=values.path,
        metavar="FILE",
        help="a matrix of effects from other participants, to compare with each trait's",
    )
    add(
        "--edge-null",
        choices=("matched", "joint"),
        help="matched holds each effect in turn and redraws the other; joint redraws both at once, "
        "and rejects too often if a trait has a real effect (default: matched)",
    )
    add(
        "--edge-similarity",
        choices=("pearson", "spearman"),
        help="how two matrices of effects are compared (default: pearson)",
    )
    add(
        "--edge-weights",
        type=values.path,
        metavar="FILE",
        help="a matrix of weights, for a weighted Pearson correlation",
    )
    add(
        "--max-missing-edges",
        type=values.fraction,
        metavar="FRACTION",
        help="leave out a participant who lacks more than this share of the edges; any edge that "
        "another participant lacks is then left out (default: 0.5)",
    )
