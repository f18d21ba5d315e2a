"""Finding participants' effect maps, this app's or another tool's, and reading them."""

import re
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
from bidsapp.dataset.surfaces import open_data
from bidsapp.errors import DataError, NothingSelectedError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.group import combine_effects

_FORMATS = (*NIFTI, ".dscalar.nii", ".pscalar.nii", ".func.gii", ".shape.gii", ".gii")
# Maps that differ in these entities are never analysed together.
SEPARATING = ("hemi", "feature")

# Noise that correlates less than this hardly raises false positives; see docs/registration.md.
_NEGLIGIBLE = 0.05


def _beside(effect: Path, statistic: str) -> Path:
    return effect.with_name(effect.name.replace("_stat-effect_", f"_stat-{statistic}_"))


@dataclass(frozen=True)
class EffectMap:
    """One participant's map of a contrast's effect.

    Attributes
    ----------
    effect : BidsFile
        The `stat-effect` file.
    variance : BidsFile or None
        The `stat-variance` file beside it.
    sidecars : tuple of BidsFile
        The JSON files that it inherits.
    metadata : mapping
        Their merged content. Only this app's maps have a `ModelID`.
    mirrored : BidsFile or None
        Beside a registered map, the `stat-mirrored` file, which stands in for it in sign flips.
    """

    effect: BidsFile
    variance: BidsFile | None
    sidecars: tuple[BidsFile, ...]
    metadata: Mapping[str, Any]
    mirrored: BidsFile | None = None

    @property
    def participant(self) -> str:
        """The participant's label."""
        return self.effect.entities["sub"]

    @property
    def made_with(self) -> dict[str, Any]:
        """The sidecar entries that are equal in maps of the same options and model."""
        return {key: self.metadata.get(key) for key in ("Parameters", "NodeID")}

    @property
    def contrast(self) -> str:
        """The contrast's name as the user wrote it, which the file's label may only resemble."""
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
        """Whether the register stage wrote it."""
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
    def fell_back(self) -> bool:
        """Whether the identity replaced its registration's doubtful transform."""
        return self.metadata.get("FellBackToIdentity") is True

    @property
    def circular(self) -> bool:
        """Whether its own data estimated the transform that moved it."""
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
        """Every file that it is read from."""
        files = (self.effect, self.variance, self.mirrored, *self.sidecars)
        paths = tuple(file.path for file in files if file)
        return (*paths, self._dof_map) if self._dof_map else paths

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
    values = np.array([combined.effect, combined.variance, combined.dof][:quantities])
    if variances and len(maps) == 1 and quantities == 2:  # as stored, which may halve the memory
        return values.astype(np.result_type(*effects, *variances))
    return values


@dataclass(frozen=True)
class MapSet:
    """One contrast of one task: each participant's maps, and the entities that all share."""

    contrast: str
    entities: dict[str, str]
    participants: dict[str, tuple[EffectMap, ...]]

    @property
    def maps(self) -> list[EffectMap]:
        """All the participants' maps."""
        return [each for maps in self.participants.values() for each in maps]


def _why_passed_over(file: BidsFile, images: Mapping[Path, BidsFile], study: Study) -> str | None:
    """Say why another tool's `stat-effect` file is not one estimate of an effect, if it is not."""
    if "contrast" not in file.entities:
        return "they name no contrast"
    if _beside(file.path, "F") in images and open_data(file.path).count > 1:
        return "they hold the several rows of an F contrast"
    if {"feature", "model"} <= file.entities.keys() and "model" not in study.filters:
        parts = (x for x in images.values() if "model" not in x.entities)
        if any(file.agrees_with(x, ["feature", "contrast"]) for x in parts):
            return "HALFpipe combined them from runs' maps, which are used in their place"
    return None


def _effect_maps(study: Study, dataset: Dataset, participant: str) -> list[EffectMap]:
    by_name = {
        file.path: file
        for file in study.files(dataset, participant, "statmap")
        if file.extension in _FORMATS and "sub" in file.entities
    }
    maps = []
    for file in by_name.values():
        if file.entities.get("stat") != "effect":
            continue
        if why := _why_passed_over(file, by_name, study):
            pattern = re.sub(r"(^sub|_ses|_run)-[^_]+", r"\1-*", file.path.name)
            if study.passes(file):
                warn(f"The maps {pattern} are passed over: {why}.")
            continue
        if file.entities["sub"] != participant:
            raise DataError(f"{file.path} is in another participant's folder. Move or rename it.")
        sidecars = study.sidecars(file)
        if dataset.tool == THIS_TOOL:  # each is whole, and a shorter name is another fit's
            sidecars = tuple(each for each in sidecars if each.agrees_with(file, file.entities))
        variance = by_name.get(_beside(file.path, "variance"))
        metadata = read_metadata(sidecars)
        # A release that knows no mirrored maps may have replaced the effect and left one behind.
        mirrored = by_name.get(_beside(file.path, "mirrored")) if metadata.get("Mirrored") else None
        maps.append(EffectMap(file, variance, sidecars, metadata, mirrored))
    return maps


def unregistered_twins(study: Study, maps: Sequence[EffectMap]) -> dict[Path, EffectMap]:
    """Find, by each registered map's path, the map that has its entities apart from desc."""

    def key(file: BidsFile) -> frozenset[tuple[str, str | None]]:
        return frozenset((name, file.value(name)) for name in file.entities if name != "desc")

    registered = {key(each.effect): each for each in maps if each.registered}
    twins = {}
    for participant in {each.participant for each in registered.values()}:
        for dataset in reversed(study.datasets):  # so that the first dataset has the last word
            for each in _effect_maps(study, dataset, participant):
                if not each.registered and key(each.effect) in registered:
                    twins[registered[key(each.effect)].effect.path] = each
    return twins


def runs_of(effect_map: EffectMap) -> list[str]:
    """List the BIDS URIs of the BOLD runs that a map comes from, if its sidecar tells."""
    return bold_sources(effect_map.metadata)


def scans_of(maps: Sequence[EffectMap]) -> list[Mapping[str, str | None]]:
    """Give the entities of the scans behind some maps: their runs', or else their own."""
    scans: list[Mapping[str, str | None]] = []
    for each in maps:
        named = each.effect.entities
        scans += [{**named, **scan_of(run)} for run in runs_of(each)] or [named]
    return scans


def require_current(study: Study, maps: Sequence[EffectMap]) -> None:
    """Refuse registered maps whose own sources have changed since."""
    for each in maps:
        if "SourceMark" not in each.metadata:
            continue
        sources = locate(each.metadata["Sources"][0], each.effect.dataset, study)
        if sources and each.metadata["SourceMark"] not in map(content_mark, sources):
            raise DataError(
                f"{sources[0]} has changed since it was registered. Run the register stage again."
            )


def shared_noise(maps: Sequence[EffectMap]) -> float | None:
    """Give how far registered maps' noise correlates with that of their transforms' maps.

    Participants' correlations average out in a group test. Those of two levels may not, as in
    a - b. So this is the largest absolute mean of any level, or None if a correlation is unknown.
    """
    by_level = defaultdict(list)
    for each in maps:
        if each.registered:
            correlation = each.metadata.get("NoiseCorrelation", 0)
            if type(correlation) not in (int, float):
                return None
            entities = each.effect.entities
            by_level[each.contrast, entities.get("task"), entities.get("ses")].append(correlation)
    return max((abs(float(np.mean(level))) for level in by_level.values()), default=0.0)


def is_negligible(correlation: float | None) -> bool:
    """Tell whether a correlation from `shared_noise` is known to be too small to matter."""
    return correlation is not None and abs(correlation) < _NEGLIGIBLE


def _named_apart(first: BidsFile, second: BidsFile) -> bool:
    """Whether the names are those of different scans. One with no run may hold every run."""
    numbered = [key for key in ("ses", "run") if key in first.entities and key in second.entities]
    return not first.agrees_with(second, [*numbered, "acq", "ce", "dir"])


def check_independent(maps: Sequence[EffectMap]) -> None:
    """Refuse maps of one participant that share a run, which would count twice."""
    seen: dict[str, EffectMap] = {}  # by scan, since a dataset may have been renamed
    for each in maps:
        for run in runs_of(each):
            first = seen.setdefault(repr(scan_of(run) or run), each)
            if first is not each:
                raise DataError(
                    f"{first.effect.path} and {each.effect.path} both come from {run}. Delete "
                    "the outdated one, or choose with --session-label or --bids-filter-file."
                )
    # Of other tools' maps that name no runs, only the file names can tell.
    unknown = [each.effect for each in maps if "ModelID" not in each.metadata and not runs_of(each)]
    for one, other in combinations(unknown, 2):
        if not _named_apart(one, other):
            raise DataError(
                f"{one.path} and {other.path} are not named as different runs or sessions, so "
                "the same data would count twice. Keep one, or choose with --bids-filter-file, "
                'where {"run": null} takes the maps that have no run.'
            )


def _selected(study: Study, maps: Sequence[EffectMap]) -> list[EffectMap]:
    """Apply the filters to the maps' names or, failing that, to their runs.

    If no name of a participant's task passes, a filter such as `run: [1, 2]` selects a multi-run
    map, but only if it selects every run in it.
    """

    def owner(file: BidsFile) -> tuple[str | None, str | None]:
        return file.value("sub"), file.value("task")

    def run_passes(file: BidsFile, run: str) -> bool:
        entities = {key: value for key, value in scan_of(run).items() if value}
        return study.passes(replace(file, entities={**entities, **file.entities}))

    def passes(each: EffectMap) -> bool:
        if owner(each.effect) in pass_by_name:
            return study.passes(each.effect)
        return bool(runs_of(each)) and all(run_passes(each.effect, run) for run in runs_of(each))

    pass_by_name = {owner(each.effect) for each in maps if study.passes(each.effect)}
    return list(filter(passes, maps))


def find_map_sets(
    study: Study, desc: str | None = None, *, keep_stale: bool = False
) -> list[MapSet]:
    """Group the effect maps by task and contrast; give none if no dataset has any.

    Without a `desc`, or a filter on it, maps that this app registered are passed over. Stale
    maps are left out and listed, unless the caller will deal with them.
    """
    seen: dict[BidsFile, EffectMap] = {}
    study = study.of_results()

    def is_wanted(file: BidsFile) -> bool:
        if desc:
            return file.value("desc") == desc
        return "desc" in study.filters or file.value("desc") != "registered"

    def offers(dataset: Dataset) -> list[BidsFile]:
        offered = [
            each
            for participant in study.participants
            for each in _effect_maps(study, dataset, participant)
            if is_wanted(each.effect)
        ]
        seen.update({each.effect: each for each in offered})
        return [each.effect for each in _selected(study, offered)]

    if files := pool(study, offers):
        current = files if keep_stale else without_stale(study, files)
        return _grouped([seen[file] for file in current])
    if seen:
        raise NothingSelectedError(
            f"No effect map{study.of_whom} matches {study.describe_filters()}. "
            f"They have {study.describe_offers(seen)}."
        )
    return []


def shared_entities(maps: Sequence[EffectMap]) -> dict[str, str]:
    """Give the entities of a group result of these maps. Refuse a mix of spaces or the like."""
    files = [each.effect for each in maps]
    require_one_variant(files, {**VARIANTS, "node": "--bids-filter-file"})
    return common_entities(files, without=("sub", "run", "contrast", "stat"))


def _grouped(maps: Sequence[EffectMap]) -> list[MapSet]:
    groups: dict[tuple[str, ...], list[EffectMap]] = defaultdict(list)
    for each in maps:
        named = (each.effect.entities.get(key, "") for key in ("task", *SEPARATING))
        groups[*named, each.contrast].append(each)
    sets = []
    for (*_, contrast), members in sorted(groups.items()):
        shared = shared_entities(members)
        participants: dict[str, tuple[EffectMap, ...]] = defaultdict(tuple)
        for each in members:
            participants[each.participant] += (each,)
        for own in participants.values():
            check_independent(own)
        sets.append(MapSet(contrast, shared, dict(participants)))
    return sets
