"""Finding and reading each participant's maps and their reference, for any kind of transform."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bidsapp.dataset.companions import NIFTI, REGISTERED, Run
from bidsapp.dataset.filenames import sidecar_path
from bidsapp.dataset.geometry import require_same_grid
from bidsapp.dataset.images import Image, open_image
from bidsapp.dataset.layout import BidsFile, common_entities, comparable
from bidsapp.dataset.lineage import content_mark, from_registered_runs
from bidsapp.dataset.maps import EffectMap, MapSet, find_map_sets, read_combined
from bidsapp.dataset.masks import read_mask
from bidsapp.dataset.runs import find_run_sets
from bidsapp.dataset.study import Study, open_study
from bidsapp.dataset.text import read_json
from bidsapp.dataset.timing import read_timing
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import describe_dataset
from bidsapp.errors import (
    DataError,
    MissingInputError,
    NothingSelectedError,
    UsageError,
    listing,
    suggestion,
)
from bidsapp.messages import inform, warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.options.stage import own_values
from bidsapp.options.values import path as given_path
from bidsapp.stages.common.wording import command_for, none_found
from bidsapp.stages.register.dependence import design_path
from bidsapp.stages.register.domain import Domain
from bidsapp.stages.register.options import TEMPLATE, RegisterOptions

# The runs that estimate each participant's transform, by their label.
FittedRuns = Mapping[str, tuple[BidsFile, ...]]


@dataclass(frozen=True)
class Reference:
    """What participants are registered to: an image, one participant's map, or a template.

    Attributes
    ----------
    description : str
        What the sidecars call it. A group test requires that of all its maps to be the same.
    participants : mapping of str to tuple of EffectMap
        The maps that it is made of, by participant. Empty for an image.
    path : Path or None
        The image.
    template : bool
        Whether it is a template, which leaves out the participant who is being registered.
    stale : mapping of str to str
        Why a participant's maps were kept out of the template.
    sources : sequence of str
        The URIs of the images in a saved template, or of a warp's partner, once they are read.
    of_others : bool
        Whether that template was made without the participant, who came later.
    """

    description: str
    participants: Mapping[str, tuple[EffectMap, ...]]
    path: Path | None = None
    template: bool = False
    stale: Mapping[str, str] = field(default_factory=dict)
    sources: Sequence[str] = ()
    of_others: bool = False


@dataclass(frozen=True)
class ParticipantMaps:
    """The files of one participant's job.

    Attributes
    ----------
    entities : dict
        Those that the `sources` share, which name the transform.
    sources : tuple of EffectMap
        The maps that estimate the transform, once they are combined by fixed effects.
    targets, runs : tuple of EffectMap, tuple of Run
        What the transform is applied to.
    reference : Reference
        What the `sources` are registered to.
    mask : Path or None
        `--mask`, outside which all maps count as missing.
    fitted_runs : tuple of BidsFile
        The runs that estimate the transform, where no maps do.
    """

    entities: dict[str, str]
    sources: tuple[EffectMap, ...]
    targets: tuple[EffectMap, ...]
    runs: tuple[Run, ...]
    reference: Reference
    mask: Path | None
    fitted_runs: tuple[BidsFile, ...] = ()

    @property
    def is_reference(self) -> bool:
        """Whether `--reference` names this participant, whose transform is then the identity."""
        return not self.reference.template and self.entities["sub"] in self.reference.participants

    @property
    def others(self) -> dict[str, tuple[EffectMap, ...]]:
        """The reference's maps, by participant, without this one's."""
        members = self.reference.participants
        return {label: maps for label, maps in members.items() if label != self.entities["sub"]}

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that is read for these."""
        others = [each for maps in self.others.values() for each in maps]
        files: list[EffectMap | Run] = [*self.sources, *self.targets, *others, *self.runs]
        paths = [path for each in files for path in each.paths]
        paths += filter(Path.is_file, map(design_path, self.targets))
        paths += filter(None, [self.reference.path, self.mask])
        if self.reference.path:
            paths.append(sidecar_path(self.reference.path))
        return tuple(dict.fromkeys(paths))


def effect_map_sets(study: Study) -> list[MapSet]:
    """Find the effect maps, of which there must be some, and all of them volumes."""
    sets = find_map_sets(study)
    if not sets:
        raise none_found(study, "effect maps", command_for(study, "glm"))
    for file in (each.effect for contrast in sets for each in contrast.maps):
        if file.extension not in NIFTI:
            raise DataError(f"register needs volumes, unlike {file.path}. Choose with --space.")
    return sets


def map_sets_if_any(study: Study) -> list[MapSet]:
    """Find the selected effect maps, of which there may be none."""
    try:
        return effect_map_sets(study) if find_map_sets(study) else []
    except NothingSelectedError:
        return []


def note_idle_cleaning(options: RegisterOptions) -> None:
    """Where maps are fitted, say that the flags on cleaning are left to the stages on BOLD."""
    if names := sorted(options.given & own_values(options.cleaning).keys()):
        flags = listing(f"--{name.replace('_', '-')}" for name in names)
        inform(f"register fits maps here, and not runs, so it does not use {flags}")


def open_source_study(study: Study, options: RegisterOptions) -> Study:
    """Open the study as `--register-from` and `--register-on` select the estimating maps."""
    selection, folder = study.selection, options.register_from
    if not (options.reference or "").endswith(NIFTI):  # it may need participants not selected
        selection = replace(selection, participant_label=())
    if folder:
        if not folder.is_dir():
            raise MissingInputError(f"--register-from {folder} is not a folder. Check the path.")
        selection = replace(selection, derivatives=(*selection.derivatives, folder))
        if not options.running.dry_run:  # name it for the sidecars, after the other datasets
            describe_dataset(study)
            describe_dataset(open_study(selection))
    wide = open_study(selection)
    datasets, filters = wide.datasets, dict(study.filters)
    if folder:
        datasets = tuple(each for each in datasets if folder in (each.root, each.root.parent))
        filters.pop("run", None)  # that dataset is meant to hold other runs
    wanted = defaultdict(list)
    for item in options.register_on:
        key, _, label = item.partition("-")
        wanted[key].append(comparable(key, label))
    filters |= {key: tuple(labels) for key, labels in wanted.items()}
    participants = tuple(sorted({*wide.participants, *study.participants}))
    return replace(wide, datasets=datasets, participants=participants, filters=filters)


def _named_set(sets: Sequence[MapSet], contrast: str) -> MapSet | None:
    """Find a contrast's maps, by its name or its file label."""
    matching = [each for each in sets if contrast == each.contrast]
    if not matching:
        matching = [each for each in sets if contrast == each.maps[0].effect.entities["contrast"]]
    if len(matching) > 1:
        tasks = [f"task-{each.entities.get('task')}" for each in matching]
        raise UsageError(
            f"{listing(tasks)} all have the contrast {matching[0].contrast!r}. Choose the one that "
            f"estimates the transform, as with --register-on {tasks[0]}."
        )
    return matching[0] if matching else None


def choose_sources(
    study: Study,
    source_study: Study,
    sets: Sequence[MapSet],
    contrasts: Sequence[str],
    may_lack: bool = False,
) -> list[MapSet]:
    """Choose the `sets` that estimate the transforms: the `contrasts`, or else the only one.

    With `may_lack`, a contrast that nobody has is given as an empty set, unless all are.
    """
    names = sorted({each.contrast for each in sets})
    if not contrasts and len(names) > 1:
        raise UsageError(
            "Choose the contrast that estimates the transform with --register-contrast: "
            f"{listing(names)}. It should be independent of those that you will test."
        )
    found = {contrast: _named_set(sets, contrast) for contrast in contrasts or names}
    chosen = {}
    for contrast, source in found.items():
        if source is None and not (may_lack and any(found.values())):
            raise UsageError(
                f"No map has the contrast {contrast!r}{suggestion(contrast, names)}. "
                f"Give --register-contrast one of {listing(names)}."
            )
        source = source or MapSet(contrast, {}, {})
        chosen[source.contrast] = source
    having = {label for each in chosen.values() for label in each.participants}
    remedy = f"make theirs with: {command_for(study, 'glm')}"
    named = replace(source_study, named=study.named)
    named.require_named(having, f"map of {listing(map(repr, chosen))}", remedy)
    return list(chosen.values())


def find_source(study: Study, source_study: Study, contrasts: Sequence[str]) -> MapSet:
    """Find the maps of the one contrast that estimates the affine transforms."""
    if len(set(contrasts)) > 1:
        raise UsageError(
            f"--roi fits one contrast, and --register-contrast names {listing(contrasts)}. Choose "
            "one, or leave out --roi to warp the whole mask to all of them."
        )
    return choose_sources(study, source_study, effect_map_sets(source_study), contrasts)[0]


def _template(source: MapSet, study: Study) -> Reference:
    members = dict(sorted(source.participants.items()))
    if len(members) < 3:
        raise UsageError(
            f"A leave-one-out template needs 3 participants, and {len(members)} have a map of "
            f"{source.contrast!r}. Make everyone's maps first, or give --reference a "
            "participant or an image."
        )
    if lacking := [f"sub-{label}" for label in study.participants if label not in members]:
        warn(
            f"The template is made without {listing(lacking)}, who have no map of "
            f"{source.contrast!r}. If their maps are still to come, register everyone after that."
        )
    group = hashlib.sha256(" ".join(members).encode()).hexdigest()[:6]
    # Group tests compare this text with that in stored sidecars, so its wording must stay.
    about = f"leave-one-out template of {source.contrast} in {len(members)} people (group {group})"
    stale = {label: why for label, why in study.stale.items() if label not in members}
    return Reference(about, members, template=True, stale=stale)


def find_reference(text: str, source: MapSet, source_study: Study) -> Reference:
    """Resolve `--reference`: the keyword for a template, a NIfTI file, or a participant's label."""
    if text == TEMPLATE:
        return _template(source, source_study)
    if text.endswith(NIFTI):
        path = given_path(text)
        open_image(path)
        return Reference(f"image {path.name} (content {content_mark(path)})", {}, path)
    label = text.removeprefix("sub-")
    if label not in source.participants:
        raise UsageError(
            f"--reference {text!r}{suggestion(text, [TEMPLATE])} is not {TEMPLATE}, a NIfTI file, "
            f"or a participant with a map of {source.contrast!r}: {listing(source.participants)}."
        )
    return Reference(f"{source.contrast} map of sub-{label}", {label: source.participants[label]})


def _protect_fits(targets: Sequence[EffectMap], root: Path) -> None:
    """Refuse to resample a map over the one that `glm --registered` has fitted."""
    for each in targets:
        path = root / sidecar_path(output_path("statmap", each.effect.entities, desc=REGISTERED))
        if path.is_file() and from_registered_runs(read_json(path)):
            raise UsageError(
                f"{path.stem} was fitted to the registered runs, and a resampled map would replace "
                "it. Delete that fit's files, or leave its task out with --task."
            )


def find_maps(
    study: Study,
    source: MapSet,
    reference: Reference,
    with_runs: bool,
    fitted_runs: FittedRuns | None = None,
) -> list[ParticipantMaps]:
    """Gather the files of each selected participant in `source`, who has maps or `fitted_runs`."""
    of_runs = {key: labels for key, labels in study.filters.items() if key != "node"}
    run_sets = find_run_sets(replace(study, filters=of_runs)) if with_runs else []
    if fitted_runs:
        sets = map_sets_if_any(study)
    else:
        sets = find_map_sets(study) if run_sets else effect_map_sets(study)  # runs alone are enough
    gathered, lacking, mask = [], [], study.selection.mask
    for label in study.participants:
        if label not in source.participants:
            lacking.append(label)
            continue
        own, fitted = source.participants[label], fitted_runs[label] if fitted_runs else ()
        files = [*(each.effect for each in own), *fitted]
        entities = common_entities(files, without=("contrast", "stat", "desc"))
        targets = tuple(each for maps in sets for each in maps.participants.get(label, ()))
        runs = tuple(run for each in run_sets if each.entities["sub"] == label for run in each.runs)
        _protect_fits(targets, study.selection.output_dir)
        gathered.append(ParticipantMaps(entities, own, targets, runs, reference, mask, fitted))
    names = listing(f"sub-{label}" for label in lacking)
    if fitted_runs and not gathered:
        raise MissingInputError(f"There is no run of {source.contrast} for {names}.")
    if not gathered:
        raise MissingInputError(
            f"There is no map of {source.contrast!r} for {names}. "
            f"Make it with: {command_for(study, 'glm')}"
        )
    if lacking:
        what = f"run of {source.contrast}" if fitted_runs else f"map of {source.contrast!r}"
        warn(f"{names} have no {what} and are not registered.", about=lacking)
    return gathered


@dataclass(frozen=True, eq=False)
class MapReader:
    """Reads maps on the grid of `like` into the domain's array, with NaN outside `mask`."""

    like: Image
    domain: Domain
    mask: Bools

    def take(self, flat: Floats) -> Floats:
        """Cut the domain's array out of a flat image."""
        return np.where(self.mask, self.domain.take(flat), np.nan)

    def combined(self, maps: Sequence[EffectMap]) -> Floats:
        """Give one participant's map, by fixed effects if they have several."""
        return self.take(read_combined(maps, self.like)[0])


def open_reader(maps: ParticipantMaps, like: Image, domain: Domain) -> MapReader:
    """Read the mask, and check the targets and runs, so that no fault waits for the fit's end."""
    inside = read_mask(maps.mask, like) if maps.mask else np.ones(like.grid.size, dtype=bool)
    remedy = "Choose one space and resolution with --space."
    for file in (*(each.effect for each in maps.targets), *(run.bold for run in maps.runs)):
        require_same_grid(open_image(file.path).grid, like.grid, (file.path, like.path), remedy)
    for run in maps.runs:
        read_timing(run, open_image(run.bold.path))
    return MapReader(like, domain, domain.take(inside))
