"""Who enters the null-edge test, with their traits, covariates and exchangeability blocks."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.dataset.matrices import MatrixSet
from bidsapp.dataset.participants import Traits
from bidsapp.dataset.study import Study
from bidsapp.errors import DataError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.stages.common.sample import GroupSample, choose_sample
from bidsapp.stages.nulledge.options import NullEdgeOptions

_FEWEST_PEOPLE = 5


@dataclass(frozen=True, eq=False)
class Design:
    """`blocks` holds each participant's exchangeability block, or nothing."""

    sample: GroupSample
    traits: dict[str, Floats]
    covariates: Floats
    covariate_names: list[str]
    source: str
    blocks: tuple[str, ...]
    whole_blocks: bool

    @property
    def people(self) -> Sequence[str]:
        return self.sample.participants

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
        self.sample.warn_of_left_out()
        if alone := [f"sub-{label}" for label in self.alone]:
            warn(
                f"{len(alone)} participants are alone in their blocks, and add nothing to a test "
                f"within blocks: {listing(alone, 10)}. If blocks are families, pass --whole-blocks."
            )


def sample_of(study: Study, matrices: MatrixSet, traits: Traits) -> GroupSample:
    """Say who can enter. Without a selection, those who are only listed are accounted for too."""

    def lacks_matrix(label: str) -> str | None:
        return None if label in matrices.participants else "has no matrix"

    selected = study.selection.participant_label or study.selection.bids_filter_file
    return choose_sample(study, lacks_matrix, traits, others=() if selected else traits.rows)


def _blocks(traits: Traits, people: Sequence[str], column: str | None) -> tuple[str, ...]:
    if not column:
        return ()
    cells = traits.table.texts(column)
    return tuple(str(cells[traits.rows[label]]) for label in people)


def make_design(traits: Traits, sample: GroupSample, options: NullEdgeOptions) -> Design:
    sample.require(_FEWEST_PEOPLE, "The null-edge test")
    people = sample.participants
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
    return Design(sample, chosen, matrix, list(covariates), traits.uri, blocks, whole)
