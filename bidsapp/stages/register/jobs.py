"""The register stage: each person's effect maps, aligned by function to a reference."""

import hashlib
from collections import defaultdict
from dataclasses import fields, replace
from functools import partial

from bidsapp.dataset.companions import NIFTI
from bidsapp.dataset.images import open_image
from bidsapp.dataset.layout import common_entities, comparable
from bidsapp.dataset.lineage import content_mark
from bidsapp.dataset.maps import MapSet, find_map_sets
from bidsapp.dataset.runs import find_run_sets
from bidsapp.dataset.study import Study, open_study
from bidsapp.derivatives.writer import describe_dataset
from bidsapp.engine.jobs import Job
from bidsapp.errors import DataError, MissingInputError, UsageError, listing, suggestion
from bidsapp.messages import warn
from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration import Settings
from bidsapp.methods.registration._stan import compiled_program
from bidsapp.options.values import path as given_path
from bidsapp.stages.common.wording import command_for
from bidsapp.stages.register import compute
from bidsapp.stages.register.domain import read_roi
from bidsapp.stages.register.inputs import Reference, Task
from bidsapp.stages.register.options import RegisterOptions

TEMPLATE = "template"
_BYTES = 300 * 2**20


def _settings(options: RegisterOptions) -> Settings:
    given = {k.removeprefix("register_"): v for k, v in vars(options).items()}
    chosen = {x.name: given[x.name] for x in fields(Settings) if given.get(x.name) is not None}
    settings = Settings(**chosen, seed=options.running.random_seed)
    lambdas = [f"--register-{name.replace('_', '-')}" for name in chosen if "lambda" in name]
    if lambdas and settings.posterior == "anatomical":
        warn(
            f"The anatomical posterior has no lambdas, so it ignores {listing(lambdas)}. For the "
            "paper's prior, add --register-posterior calibrated."
        )
    if settings.sampler == "cmdstan" and not options.running.dry_run:
        try:
            compiled_program(settings.posterior)  # once, before the jobs
        except MethodError as error:
            raise MissingInputError(str(error)) from None
    return settings


def _maps(study: Study) -> list[MapSet]:
    sets = find_map_sets(study)
    if not sets:
        raise MissingInputError(
            f"There are no effect maps{study.of_whom} in "
            f"{listing(each.root for each in study.datasets)}. "
            f"Make them with: {command_for(study, 'participant', 'glm')}"
        )
    for each in (x for one in sets for x in one.maps if x.effect.extension not in NIFTI):
        raise DataError(f"register needs volumes, unlike {each.effect.path}. Choose with --space.")
    return sets


def _source_study(study: Study, options: RegisterOptions) -> Study:
    """The study whose maps estimate transforms. A reference needs people beyond those selected."""
    chosen, selection = options, study.selection
    if not (options.reference or "").endswith(NIFTI):
        selection = replace(selection, participant_label=())
    if folder := chosen.register_from:
        if not folder.is_dir():
            raise MissingInputError(f"--register-from {folder} is not a folder. Check the path.")
        selection = replace(selection, derivatives=(*selection.derivatives, folder))
        if not options.running.dry_run:  # name it for the sidecars, after the other datasets
            describe_dataset(study)
            describe_dataset(open_study(selection))
    wide, filters = open_study(selection), defaultdict(list)
    for key, _, label in (item.partition("-") for item in chosen.register_on):
        filters[key].append(comparable(key, label))
    shared = {k: v for k, v in study.filters.items() if not (folder and k == "run")}
    return replace(
        wide,
        datasets=tuple(x for x in wide.datasets if not folder or folder in (x.root, x.root.parent)),
        participants=tuple(sorted({*wide.participants, *study.participants})),
        filters={**shared, **{key: tuple(labels) for key, labels in filters.items()}},
    )


def _source(sets: list[MapSet], chosen: RegisterOptions) -> MapSet:
    names, wanted = sorted({each.contrast for each in sets}), chosen.register_contrast
    if wanted is None and len(names) > 1:
        raise UsageError(
            "Choose the contrast that estimates the transform with --register-contrast: "
            f"{listing(names)}. It should be independent of those that you will test."
        )
    found = [x for x in sets if wanted in (None, x.contrast)] or [
        x for x in sets if wanted == x.maps[0].effect.entities["contrast"]
    ]
    if not found:
        raise UsageError(
            f"No map has the contrast {wanted!r}{suggestion(wanted or '', names)}. "
            f"Give --register-contrast one of {listing(names)}."
        )
    if len(found) > 1:
        tasks = [f"task-{each.entities.get('task')}" for each in found]
        raise UsageError(
            f"{listing(tasks)} all have the contrast {found[0].contrast!r}. Choose the one that "
            f"estimates the transform, as with --register-on {tasks[0]}."
        )
    return found[0]


def _template(source: MapSet, everyone: tuple[str, ...]) -> Reference:
    people = dict(sorted(source.participants.items()))
    if len(people) < 3:
        raise UsageError(
            f"A template that leaves each person out needs 3 people, and {len(people)} have a map "
            f"of {source.contrast!r}. Make everyone's maps first, or give --reference a "
            "participant or an image."
        )
    if lacking := [f"sub-{label}" for label in everyone if label not in people]:
        warn(
            f"The template is made without {listing(lacking)}, who have no map of "
            f"{source.contrast!r}. If their maps are still to come, register everyone after that."
        )
    group = hashlib.sha256(" ".join(people).encode()).hexdigest()[:6]
    about = f"leave-one-out template of {source.contrast} in {len(people)} people (group {group})"
    return Reference(about, people, template=True)


def _reference(text: str, source: MapSet, everyone: tuple[str, ...]) -> Reference:
    if text == TEMPLATE:
        return _template(source, everyone)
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


def plan(study: Study, options: RegisterOptions) -> list[Job]:
    chosen, wide = options, _source_study(study, options)
    source = _source(_maps(wide), chosen)
    remedy = f"make theirs with: {command_for(study, 'participant', 'glm')}"
    replace(wide, named=study.named).require_named(
        source.participants, f"map of {source.contrast!r}", remedy
    )
    roi, settings = read_roi(chosen.roi, source.entities), _settings(options)
    reference = _reference(options.reference or TEMPLATE, source, wide.participants)
    if reference.template:
        stale = {
            label: why for label, why in wide.stale.items() if label not in source.participants
        }
        reference = replace(reference, stale=stale)
    of_runs = replace(study, filters={k: v for k, v in study.filters.items() if k != "node"})
    run_sets = find_run_sets(of_runs) if chosen.register_bold else []
    sets = find_map_sets(study) if run_sets else _maps(study)
    jobs, lacking = [], []
    for label in study.participants:
        if label not in source.participants:
            lacking.append(f"sub-{label}")
            continue
        own = source.participants[label]
        entities = common_entities([x.effect for x in own], without=("contrast", "stat", "desc"))
        targets = tuple(x for each in sets for x in each.participants.get(label, ()))
        runs = tuple(x for each in run_sets if each.entities["sub"] == label for x in each.runs)
        task = Task(entities, own, targets, runs, reference, roi, settings, study.selection.mask)
        jobs.append(Job("register", entities, partial(compute.work, task), task.paths, _BYTES))
    if not jobs:
        raise MissingInputError(
            f"There is no map of {source.contrast!r} for {listing(lacking)}. "
            f"Make it with: {command_for(study, 'participant', 'glm')}"
        )
    if lacking:
        warn(
            f"{listing(lacking)} have no map of {source.contrast!r} and are not registered.",
            about=[x.removeprefix("sub-") for x in lacking],
        )
    return jobs
