"""What a second-level analysis is. Flags and model files both become this."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bidsapp.dataset.atlases import label_table
from bidsapp.dataset.labels import Atlas
from bidsapp.dataset.maps import EffectMap
from bidsapp.methods.arrays import Floats
from bidsapp.methods.group import Alternative, Estimator
from bidsapp.stages.common.sample import GroupSample
from bidsapp.stages.secondlevel.options import PERMUTATIONS, SecondLevelOptions
from bidsapp.stages.secondlevel.variances import VarianceGroups


def _fell_back(each: EffectMap) -> bool:
    return each.metadata.get("FellBackToIdentity") is True


def _participants(maps: Iterable[EffectMap]) -> list[str]:
    return list(dict.fromkeys(f"sub-{x.effect.entities.get('sub', 'n/a')}" for x in maps))


@dataclass(frozen=True)
class Row:
    """One row of the design: its maps, combined by fixed effects.

    For a contrast within a person, `levels` numbers each map's level. Each level's maps are
    combined, and the row is the levels' sum with `weights`.
    """

    label: str
    maps: tuple[EffectMap, ...]
    levels: tuple[int, ...] = ()
    weights: tuple[float, ...] = (1.0,)

    @property
    def participant(self) -> str:
        return self.maps[0].effect.entities.get("sub", self.label)

    @property
    def parts(self) -> list[tuple[float, list[EffectMap]]]:
        pairs = list(zip(self.maps, self.levels or [0] * len(self.maps), strict=True))
        return [(x, [one for one, at in pairs if at == i]) for i, x in enumerate(self.weights)]


@dataclass(frozen=True, eq=False)
class PlannedTest:
    """Weights (p,) make a t test, and weights (q, p) an F test.

    `name` is for people, and `contrast` is the sidecars' Contrast, by which later nodes know the
    maps. `entities` are all of the files' entities but stat. `per` ends the effect's units.
    `groups` says which rows share a variance.
    """

    name: str
    weights: Floats
    entities: Mapping[str, str]
    contrast: str
    per: str = ""
    groups: VarianceGroups = field(default_factory=VarianceGroups)


@dataclass(frozen=True)
class Inference:
    """`blocks` holds each row's exchangeability block, or nothing.

    `min_people` is a number of people or, as a float, a share of them. Analyses within a person
    use only the `mask`, and fixed effects are not permuted. The report draws on the `template`.
    """

    permutations: int = PERMUTATIONS
    corrections: tuple[str, ...] = SecondLevelOptions.corrections
    cluster_p: float = SecondLevelOptions.cluster_p
    connectivity: int = SecondLevelOptions.connectivity
    min_people: int | float = SecondLevelOptions.min_people
    blocks: tuple[str, ...] = ()
    whole_blocks: bool = False
    atlas: Atlas | None = None
    template: Path | None = None
    mask: Path | None = None
    alternative: Alternative = "two-sided"


@dataclass(frozen=True, eq=False)
class SecondLevelAnalysis:
    """`design` (row, column) is fitted to the `rows`. `entities` name the files that tests share.

    The `estimator` is ols, mixed or fixed; each test adds its own variance groups. `repeats` is as
    in `fit_group`. `sample` says who has rows and who not, and `tables` gives the path of each
    table that the design came from, by its BIDS URI. `unregistered` are the same rows before
    functional registration, for the report. `parameters` go into the sidecars, and `equivalent` is
    a model file to write. `definition` is the digest of the model's node, if one describes the
    analysis.
    """

    entities: Mapping[str, str]
    rows: tuple[Row, ...]
    design: Floats
    columns: tuple[str, ...]
    tests: tuple[PlannedTest, ...]
    estimator: Estimator = "ols"
    inference: Inference = Inference()
    repeats: int = 1
    sample: GroupSample = field(default_factory=GroupSample)
    tables: Mapping[str, Path] = field(default_factory=dict)
    unregistered: tuple[Row, ...] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    equivalent: Mapping[str, Any] | None = None
    definition: str | None = None

    @property
    def within_participant(self) -> bool:
        return "sub" in self.entities

    def estimator_of(self, test: PlannedTest) -> Estimator:
        return "unequal" if test.groups.labels and self.estimator == "ols" else self.estimator

    @property
    def maps(self) -> list[EffectMap]:
        return list({each.effect.path: each for row in self.rows for each in row.maps}.values())

    @property
    def effective_dof(self) -> bool:
        """Whether these are fixed effects that must allow for the error of their weights."""
        return self.estimator == "fixed" and any(each.effective_dof for each in self.maps)

    @property
    def at_identity(self) -> list[str]:
        """The participants whose doubtful registration was replaced by the identity."""
        return _participants(x for x in self.maps if x.unconverged and _fell_back(x))

    @property
    def doubtfully_moved(self) -> list[str]:
        """The participants whose maps were moved by a fit that is not known to have converged."""
        return _participants(x for x in self.maps if x.unconverged and not _fell_back(x))

    @property
    def units(self) -> list[str]:
        """What is counted in n, for each row: its person or, within a person, the row itself."""
        return [
            str(i) if self.within_participant else row.participant
            for i, row in enumerate(self.rows)
        ]

    @property
    def inputs(self) -> tuple[Path, ...]:
        """Every file that is read."""
        rows, atlas = (*self.rows, *self.unregistered), self.inference.atlas
        images = [path for row in rows for each in row.maps for path in each.paths]
        others = [
            self.inference.template,
            self.inference.mask,
            *([atlas.path, label_table(atlas.path)] if atlas else []),
        ]
        return tuple(dict.fromkeys([*images, *self.tables.values(), *filter(None, others)]))
