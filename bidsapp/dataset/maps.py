"""Finding people's effect maps, this app's or another tool's, and reading them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.dataset.companions import NIFTI
from bidsapp.dataset.images import Image
from bidsapp.dataset.layout import THIS_TOOL, BidsFile, Dataset, common_entities, read_metadata
from bidsapp.dataset.lineage import bold_sources, content_mark, locate, scan_of
from bidsapp.dataset.masks import read_map
from bidsapp.dataset.pooling import pool
from bidsapp.dataset.runs import VARIANTS, require_one_variant
from bidsapp.dataset.staleness import without_stale
from bidsapp.dataset.study import Study
from bidsapp.errors import DataError, NothingSelectedError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.group import combine_effects

_FORMATS = (*NIFTI, ".dscalar.nii", ".pscalar.nii", ".func.gii", ".shape.gii")

# Noise that correlates less than this hardly raises false positives; see docs/registration.md.
_NEGLIGIBLE = 0.05


def _beside(effect: Path, statistic: str) -> Path:
    return effect.with_name(effect.name.replace("_stat-effect_", f"_stat-{statistic}_"))


@dataclass(frozen=True)
class EffectMap:
    """`contrast` is its name as the user wrote it, which its file's label may only resemble."""

    effect: BidsFile
    variance: BidsFile | None
    sidecars: tuple[BidsFile, ...]
    metadata: Mapping[str, Any]

    @property
    def contrast(self) -> str:
        name = self.metadata.get("Contrast") if "ModelID" in self.metadata else None
        return str(name or self.effect.entities["contrast"])

    @property
    def expressions(self) -> dict[str, Any]:
        """How the contrasts of runs behind it were defined, by their names."""
        if own := self.metadata.get("ContrastExpression"):
            return {self.contrast: own}
        carried = self.metadata.get("SourceExpressions")
        return carried if isinstance(carried, dict) else {}

    @property
    def registered(self) -> bool:
        return self.effect.entities.get("desc") == "registered"

    @property
    def moved(self) -> bool:
        """Whether it is registered, or was made from maps or runs that are."""
        return self.registered or {"Converged", "Circular"} <= set(self.metadata)

    @property
    def unconverged(self) -> bool:
        """Whether it was moved by a fit that is not known to have converged."""
        return self.moved and self.metadata.get("Converged") is not True

    @property
    def circular(self) -> bool:
        return self.moved and bool(self.metadata.get("Circular"))

    @property
    def effective_dof(self) -> bool:
        """Whether its degrees of freedom say how uncertain its variance is."""
        return self.metadata.get("DegreesOfFreedomEffective") is True

    @property
    def _dof_map(self) -> Path | None:
        varies = self.metadata.get("DegreesOfFreedomVary") and not self.registered
        return _beside(self.effect.path, "dof") if varies else None

    @property
    def paths(self) -> tuple[Path, ...]:
        files = (self.effect, self.variance, *self.sidecars)
        found = tuple(file.path for file in files if file)
        return (*found, self._dof_map) if self._dof_map else found

    def read_dof(self, like: Image) -> Floats:
        """Give each location's degrees of freedom, which are infinite where nothing states them."""
        if self._dof_map:
            return read_map(self._dof_map, like, "Make the maps again.")
        stated = self.metadata.get("DegreesOfFreedom")
        if stated is not None and not (type(stated) in (int, float) and stated > 0):
            raise DataError(
                f"The sidecar of {self.effect.path} gives DegreesOfFreedom as {stated!r}. "
                "Write a positive number."
            )
        return np.full(like.grid.size, np.inf if stated is None else float(stated))

    def read(self, like: Image, *, variance: bool = False) -> Floats:
        """Give the flat map, with NaN where it has no data.

        Other tools write 0 outside their masks, so in their maps an exact 0 is no data.
        """
        file = self.variance if variance else self.effect
        assert file
        values = read_map(file.path, like, "Use maps in one template space, chosen with --space.")
        missing = ~np.isfinite(values) | ((values == 0) & ("ModelID" not in self.metadata))
        return np.where(missing, np.nan, values)


def read_combined(maps: Sequence[EffectMap], like: Image, quantities: int = 1) -> Floats:
    """Read one participant's maps of a contrast, and combine them by fixed effects.

    Parameters
    ----------
    maps : sequence of EffectMap
        One or more. Unless all have variance maps, they are averaged with equal weights.
    like : Image
        An image on the grid that they must share.
    quantities : {1, 2, 3}
        How many to give of effect, variance and degrees of freedom, in that order. More than
        one needs the variance maps.

    Returns
    -------
    ndarray, shape (quantities, locations)
        The effect is NaN where no map has data.
    """
    effects = [each.read(like) for each in maps]
    if len(maps) == 1 and quantities == 1:
        return np.array(effects)
    variances = None
    if all(each.variance for each in maps):
        variances = [each.read(like, variance=True) for each in maps]
    else:
        warn("A participant's maps were averaged with equal weights, for lack of variance maps.")
    dof = [each.read_dof(like) for each in maps] if quantities == 3 else None
    effective = any(each.effective_dof for each in maps)
    combined = combine_effects(effects, variances, dof, effective_dof=effective)
    return np.array([combined.effect, combined.variance, combined.dof][:quantities])


@dataclass(frozen=True)
class MapSet:
    """One contrast of one task: each participant's maps, and the entities that all share."""

    contrast: str
    entities: dict[str, str]
    participants: dict[str, tuple[EffectMap, ...]]

    @property
    def maps(self) -> list[EffectMap]:
        return [each for maps in self.participants.values() for each in maps]


def _effect_maps(study: Study, dataset: Dataset, participant: str) -> list[EffectMap]:
    images = [
        file
        for file in study.files(dataset, participant, "statmap")
        if file.extension in _FORMATS and "contrast" in file.entities and "sub" in file.entities
    ]
    by_name = {file.path: file for file in images}
    found = []
    for file in images:
        if file.entities.get("stat") == "effect":
            if file.entities["sub"] != participant:
                raise DataError(f"{file.path} is in another person's folder. Move or rename it.")
            variance, sidecars = by_name.get(_beside(file.path, "variance")), study.sidecars(file)
            if dataset.tool == THIS_TOOL:  # each is whole, and a shorter name is another fit's
                sidecars = tuple(x for x in sidecars if x.agrees_with(file, file.entities))
            found.append(EffectMap(file, variance, sidecars, read_metadata(sidecars)))
    return found


def unregistered_twins(study: Study, maps: Sequence[EffectMap]) -> dict[Path, EffectMap]:
    """Find, by each registered map's path, the map that has its entities apart from desc."""

    def key(each: EffectMap) -> frozenset[tuple[str, str | None]]:
        return frozenset((x, each.effect.value(x)) for x in each.effect.entities if x != "desc")

    wanted = {key(each): each for each in maps if each.registered}
    people, found = {each.effect.entities["sub"] for each in wanted.values()}, {}
    for dataset in reversed(study.datasets):
        for each in (x for person in people for x in _effect_maps(study, dataset, person)):
            if not each.registered and key(each) in wanted:
                found[wanted[key(each)].effect.path] = each
    return found


def runs_of(each: EffectMap) -> list[str]:
    return bold_sources(each.metadata)


def require_current(study: Study, maps: Sequence[EffectMap]) -> None:
    """Refuse registered maps whose own sources have changed since."""
    for each in (x for x in maps if "SourceMark" in x.metadata):
        sources = locate(each.metadata["Sources"][0], each.effect.dataset, study)
        if sources and each.metadata["SourceMark"] not in map(content_mark, sources):
            raise DataError(
                f"{sources[0]} has changed since it was registered. Run the register stage again."
            )


def shared_noise(maps: Sequence[EffectMap]) -> float | None:
    """How far registered maps' noise correlates with that of their transforms' maps, if known.

    People's correlations average out in a group test. Those of two levels may not, as in a - b.
    """
    levels = defaultdict(list)
    for each in (x for x in maps if x.registered):
        level = (each.contrast, *(each.effect.entities.get(key) for key in ("task", "ses")))
        levels[level].append(each.metadata.get("NoiseCorrelation", 0))
    if any(type(r) not in (int, float) for own in levels.values() for r in own):
        return None
    return max((abs(float(np.mean(own))) for own in levels.values()), default=0.0)


def is_negligible(correlation: float | None) -> bool:
    return correlation is not None and abs(correlation) < _NEGLIGIBLE


def _named_apart(first: BidsFile, second: BidsFile) -> bool:
    """Whether the names are those of different scans. One with no run may hold every run."""
    numbered = [x for x in ("ses", "run") if x in first.entities and x in second.entities]
    return not first.agrees_with(second, [*numbered, "acq", "ce", "dir"])


def check_independent(maps: Sequence[EffectMap]) -> None:
    """One person's maps must not share a run, or it would count twice."""
    seen: dict[str, EffectMap] = {}  # by scan, since a dataset may have been renamed
    for each in maps:
        for run in runs_of(each):
            if (first := seen.setdefault(repr(scan_of(run) or run), each)) is not each:
                raise DataError(
                    f"{first.effect.path} and {each.effect.path} both come from {run}. Delete "
                    "the outdated one, or choose with --session-label or --bids-filter-file."
                )
    unknown = [x.effect for x in maps if "ModelID" not in x.metadata and not runs_of(x)]
    for one, other in combinations(unknown, 2):
        if not _named_apart(one, other):
            raise DataError(
                f"{one.path} and {other.path} are not named as different runs or sessions, so "
                "the same data would count twice. Keep one, or choose with --bids-filter-file, "
                'where {"run": null} takes the maps that have no run.'
            )


def _selected(study: Study, maps: Sequence[EffectMap]) -> list[EffectMap]:
    """Apply the filters. Failing its name, a map of several runs passes if each of them does."""

    def owner(each: EffectMap) -> tuple[str | None, str | None]:
        return each.effect.value("sub"), each.effect.value("task")

    def runs_pass(each: EffectMap) -> bool:
        scans = ({k: v for k, v in scan_of(x).items() if v} for x in runs_of(each))
        named = (replace(each.effect, entities={**x, **each.effect.entities}) for x in scans)
        return bool(runs_of(each)) and all(map(study.passes, named))

    served = {owner(each) for each in maps if study.passes(each.effect)}
    return [x for x in maps if (study.passes(x.effect) if owner(x) in served else runs_pass(x))]


def find_map_sets(
    study: Study, desc: str | None = None, *, keep_stale: bool = False
) -> list[MapSet]:
    """Group the effect maps by task and contrast; give none if no dataset has any.

    Without a `desc`, or a filter on it, maps that this app registered are passed over. Stale
    maps are left out and listed, unless the caller will deal with them.
    """
    seen: list[EffectMap] = []
    study = study.of_results()

    def offers(dataset: Dataset) -> list[EffectMap]:
        offered = [
            each
            for participant in study.participants
            for each in _effect_maps(study, dataset, participant)
            if (
                each.effect.value("desc") == desc
                if desc
                else "desc" in study.filters or each.effect.value("desc") != "registered"
            )
        ]
        seen.extend(offered)
        return _selected(study, offered)

    if chosen := pool(study, offers, lambda each: each.effect):
        return _grouped(chosen if keep_stale else without_stale(study, chosen, lambda x: x.effect))
    if seen:
        found = {f"{k}-{x.effect.entities.get(k, 'none')}" for x in seen for k in study.filters}
        raise NothingSelectedError(
            f"No effect map{study.of_whom} matches {study.describe_filters()}. "
            f"They have {listing(sorted(found))}."
        )
    return []


def _grouped(maps: Sequence[EffectMap]) -> list[MapSet]:
    groups: dict[tuple[str, str, str], list[EffectMap]] = defaultdict(list)
    for each in maps:
        task, hemisphere = (each.effect.entities.get(key, "") for key in ("task", "hemi"))
        groups[task, hemisphere, each.contrast].append(each)
    sets = []
    for (*_, contrast), members in sorted(groups.items()):
        files = [each.effect for each in members]
        require_one_variant(files, {**VARIANTS, "node": "--bids-filter-file"})
        people = defaultdict(list)
        for each in members:
            people[each.effect.entities["sub"]].append(each)
        for own in people.values():
            check_independent(own)
        entities = common_entities(files, without=("sub", "run", "contrast", "stat"))
        sets.append(MapSet(contrast, entities, {key: tuple(own) for key, own in people.items()}))
    return sets
