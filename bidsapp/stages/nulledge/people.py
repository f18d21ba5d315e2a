"""Who enters the null-edge test, with their traits, covariates and exchangeability blocks."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.dataset.matrices import MatrixSet
from bidsapp.dataset.participants import Traits
from bidsapp.dataset.study import Study
from bidsapp.errors import DataError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.stages.nulledge.options import NullEdgeOptions

_FEWEST_PEOPLE = 5


@dataclass(frozen=True, eq=False)
class Design:
    """`left_out` gives the reason for each person who is not among `people`.

    `blocks` holds each participant's exchangeability block, or nothing.
    """

    people: Sequence[str]
    left_out: Mapping[str, str]
    traits: dict[str, Floats]
    covariates: Floats
    covariate_names: list[str]
    source: str
    blocks: tuple[str, ...]
    whole_blocks: bool

    @property
    def adjusts_for_blocks(self) -> bool:
        return bool(self.blocks) and not self.whole_blocks

    @property
    def alone(self) -> list[str]:
        """Those who tell nothing about the effects, since their block's mean is fitted."""
        if not self.adjusts_for_blocks:
            return []
        sizes = Counter(self.blocks)
        return [who for who, own in zip(self.people, self.blocks, strict=True) if sizes[own] == 1]

    def announce(self) -> None:
        if self.left_out:
            warn(f"{len(self.left_out)} people are left out: {_reasons(self.left_out)}.")
        if alone := [f"sub-{label}" for label in self.alone]:
            warn(
                f"{len(alone)} participants are alone in their blocks, and add nothing to a test "
                f"within blocks: {listing(alone, 10)}. If blocks are families, pass --whole-blocks."
            )


def _reasons(left_out: Mapping[str, str]) -> str:
    """By reason, so that a common one does not crowd out the others."""
    people: dict[str, list[str]] = {}
    for label, why in left_out.items():
        people.setdefault(why, []).append(f"sub-{label}")
    return listing(f"{listing(who, 10)} ({why})" for why, who in people.items())


def exclusions(study: Study, matrices: MatrixSet, traits: Traits) -> dict[str, str]:
    """Say why people cannot enter. Without a selection, those who are only listed count too."""
    columns = [traits.table.texts(name) for name in traits.names]
    selected = study.selection.participant_label or study.selection.bids_filter_file
    left_out = {}
    for label in dict.fromkeys([*study.participants, *(() if selected else traits.rows)]):
        row = traits.rows.get(label)
        if label not in matrices.people:
            left_out[label] = study.explain(label, "has no matrix")
        elif row is None or any(column[row] is None for column in columns):
            left_out[label] = str(traits.lacks(label))
    return left_out


def _blocks(traits: Traits, people: Sequence[str], column: str | None) -> tuple[str, ...]:
    if not column:
        return ()
    cells = traits.table.texts(column)
    return tuple(str(cells[traits.rows[label]]) for label in people)


def make_design(
    traits: Traits, people: Sequence[str], left_out: Mapping[str, str], options: NullEdgeOptions
) -> Design:
    if len(people) < _FEWEST_PEOPLE:
        raise DataError(
            f"The test needs {_FEWEST_PEOPLE} people or more with a matrix and every column, and "
            f"has {len(people)}. Left out: {_reasons(left_out)}."
        )
    chosen: dict[str, Floats] = {}
    for name in options.traits:
        columns = replace(traits, names=(name,)).columns(people)
        if len(columns) > 1:
            raise DataError(
                f"{traits.table.path}: the trait {name!r} has {len(columns) + 1} categories, and "
                "so no single effect. Use a column of numbers or of two categories."
            )
        chosen |= columns
    covariates = replace(traits, names=options.group.covariates).columns(people)
    matrix = np.column_stack([np.empty((len(people), 0)), *covariates.values()])
    column, whole = options.blocks, options.whole_blocks
    blocks = _blocks(traits, people, column)
    for name, values in chosen.items() if blocks and not whole else ():
        if len(set(zip(blocks, values, strict=True))) == len(set(blocks)):
            raise DataError(
                f"{traits.table.path}: the trait {name!r} is the same throughout each {column!r}, "
                "so shuffling within --blocks cannot test it. Pass --whole-blocks."
            )
    return Design(people, left_out, chosen, matrix, list(covariates), traits.uri, blocks, whole)
