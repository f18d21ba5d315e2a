"""What is analysed of each person: a contrast's maps, or comparisons of their levels."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from scipy.linalg import helmert

from bidsapp.dataset.layout import common_entities
from bidsapp.dataset.maps import EffectMap, MapSet
from bidsapp.dataset.runs import VARIANTS, require_one_variant
from bidsapp.errors import UsageError, listing, suggestion
from bidsapp.messages import warn
from bidsapp.stages.secondlevel.analysis import Row
from bidsapp.stages.secondlevel.options import WITHIN


@dataclass(frozen=True)
class Comparison:
    """Each of `weights` makes a row of a person's `levels`. Their mean has no `name`."""

    name: str
    levels: tuple[str, ...]
    weights: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Family:
    """Each person's maps by level. Without a factor there is one level, with an empty name."""

    contrast: str
    entities: Mapping[str, str]
    people: Mapping[str, Mapping[str, Sequence[EffectMap]]]
    factor: str = ""
    levels: tuple[str, ...] = ("",)

    def lacks(self, person: str) -> str | None:
        if person not in self.people:
            return "has no map"
        absent = [level for level in self.levels if level not in self.people[person]]
        return f"has no map for the {self.factor} {listing(absent)}" if absent else None

    def maps(self, person: str) -> list[EffectMap]:
        return [each for own in self.people[person].values() for each in own]

    def comparisons(self) -> list[Comparison]:
        """The mean, each pair's difference and, among three or more levels, any difference."""
        count = len(self.levels)
        found = [Comparison("", self.levels, ((1 / count,) * count,))]
        for pair in itertools.combinations(self.levels, 2):
            found.append(Comparison(" minus ".join(pair), pair, ((1.0, -1.0),)))
        if count > 2:
            rows = tuple(map(tuple, helmert(count).tolist()))
            found.append(Comparison(self.factor, self.levels, rows))
        return found

    def rows(self, person: str, comparison: Comparison) -> list[Row]:
        own = [self.people[person][level] for level in comparison.levels]
        maps = tuple(each for level in own for each in level)
        levels = tuple(i for i, level in enumerate(own) for _ in level)
        return [Row(f"sub-{person}", maps, levels, weights) for weights in comparison.weights]


def _level(each: EffectMap, entity: str) -> str | None:
    return each.contrast if entity == "contrast" else each.effect.entities.get(entity)


def _family(maps: Sequence[EffectMap], factor: str, levels: Sequence[str]) -> Family:
    entity = WITHIN[factor]
    people: dict[str, dict[str, list[EffectMap]]] = {}
    for each in maps:
        own = people.setdefault(each.effect.entities["sub"], {})
        own.setdefault(str(_level(each, entity)), []).append(each)
    files = [each.effect for each in maps]
    require_one_variant(files, {**VARIANTS, "node": "--bids-filter-file"})
    entities = common_entities(files, without=("sub", "run", "contrast", "stat"))
    contrast = " and ".join(levels) if entity == "contrast" else maps[0].contrast
    return Family(contrast, entities, people, factor, tuple(levels))


def _by_factor(sets: Sequence[MapSet], factor: str, wanted: Sequence[str]) -> list[Family]:
    entity, groups = WITHIN[factor], defaultdict(list)
    maps = [each for one in sets for each in one.maps]
    offered = sorted({level for each in maps if (level := _level(each, entity))})
    wanted = [x if x in offered else x.removeprefix(f"{entity}-") for x in wanted]
    if unknown := [level for level in wanted if level not in offered]:
        raise UsageError(
            f"--within: no map has the {factor} {unknown[0]!r}{suggestion(unknown[0], offered)}. "
            f"Choose among: {listing(offered)}."
        )
    for each in maps:
        if _level(each, entity) in (wanted or offered):
            others = (key for key in ("task", "hemi", "contrast") if key != entity)
            groups[tuple(_level(each, key) or "" for key in others)].append(each)
    found, passed = [], []
    for key, members in groups.items():
        present = sorted({str(_level(each, entity)) for each in members})
        levels = list(dict.fromkeys(wanted)) or present
        if len(levels) > 1 and len(levels) == len(present):
            found.append(_family(members, factor, levels))
        else:
            passed.append(" ".join(filter(None, key)))
    if not found:
        raise UsageError(
            f"--within {factor} needs maps that differ in their {factor} alone, with two or more "
            f"of them. The maps have: {listing(offered)}. A glm of one --session-label at a time "
            "gives each session its own maps."
        )
    if passed:
        warn(f"{listing(passed)}: not tested, for lack of maps of each {factor}.")
    return found


def families(sets: Sequence[MapSet], within: Sequence[str]) -> list[Family]:
    """`within` is nothing, or a factor and perhaps its levels."""
    if not within:
        return [
            Family(x.contrast, x.entities, {key: {"": own} for key, own in x.participants.items()})
            for x in sets
        ]
    factor = "session" if within[0] == "ses" else within[0]
    if factor not in WITHIN:
        raise UsageError(
            f"--within starts with one of {listing(WITHIN)}, not {factor!r}"
            f"{suggestion(factor, WITHIN)}. Write, for example, --within session post pre."
        )
    return _by_factor(sets, factor, within[1:])
