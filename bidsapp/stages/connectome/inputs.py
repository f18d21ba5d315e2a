"""What the connectome stage starts from: BOLD and an atlas, or tables of parcel series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from bidsapp.dataset.atlases import atlas_file, atlas_label, label_table, read_atlas
from bidsapp.dataset.companions import SCAN
from bidsapp.dataset.layout import BidsFile, name_entities
from bidsapp.dataset.matrices import atlas_of, correlation_files, without_concatenated
from bidsapp.dataset.runs import RunSet, find_run_sets
from bidsapp.dataset.staleness import stale_reasons
from bidsapp.dataset.study import Study
from bidsapp.dataset.templateflow import Atlas, find_atlas, template_space
from bidsapp.errors import MissingInputError, NothingSelectedError, UsageError, listing
from bidsapp.messages import warn
from bidsapp.stages.connectome.options import ConnectomeOptions


@dataclass(frozen=True)
class Source:
    """One person's runs of a task. With no `atlas` they are parcel series.

    Those may have XCP-D's tables of `outliers` and `coverage`, which are kept by the series' path.
    """

    run_set: RunSet
    label: str
    atlas: Atlas | None = None
    outliers: dict[Path, BidsFile] = field(default_factory=dict)
    coverage: dict[Path, BidsFile] = field(default_factory=dict)

    @property
    def paths(self) -> list[Path]:
        tables = [file.path for file in (*self.outliers.values(), *self.coverage.values())]
        own = [self.atlas.path, label_table(self.atlas.path)] if self.atlas else []
        return [*tables, *filter(None, own)]

    @property
    def entities(self) -> dict[str, str]:
        return self.renamed(self.run_set.entities)

    def renamed(self, entities: Mapping[str, str]) -> dict[str, str]:
        """An input's entities, as its outputs carry them."""
        kept = {
            key: value
            for key, value in entities.items()
            if key not in ("seg", "stat") and (key, value) != ("desc", "preproc")
        }
        return {**kept, "atlas": self.label}


def _beside(study: Study, run_set: RunSet, suffix: str, **wanted: str) -> dict[Path, BidsFile]:
    """For each run, the table with this suffix that was made with it."""
    return {
        run.bold.path: file
        for run in run_set.runs
        for file in study.files(run.bold.dataset, run.bold.entities["sub"], suffix)
        if file.extension == ".tsv" and wanted.items() <= file.entities.items()
        if file.agrees_with(run.bold, {*file.entities, "run", "dir"} - set(wanted))
    }


def _series_source(study: Study, run_set: RunSet) -> Source:
    kept = without_concatenated([run.bold for run in run_set.runs])
    run_set = replace(run_set, runs=tuple(run for run in run_set.runs if run.bold in kept))
    outliers = _beside(study, run_set, "outliers")
    coverage = _beside(study, run_set, "bold", stat="coverage")
    return Source(run_set, atlas_of(kept[0]), None, outliers, coverage)


def _offered_series(study: Study) -> list[BidsFile]:
    return [
        file
        for dataset in study.datasets
        for participant in study.participants
        for file in study.files(dataset, participant, "timeseries")
        if file.extension == ".tsv" and atlas_of(file) and "sub" in file.entities
    ]


def _series_sources(
    study: Study, files: list[BidsFile], options: ConnectomeOptions
) -> list[Source]:
    if given := [x for x in ("mask", "smoothing", "scaling") if x in options.given]:
        warn(f"{listing(f'--{name}' for name in given)} cannot apply to existing parcel series.")
    sources: dict[tuple[str, ...], Source] = {}
    for atlas, seg in dict.fromkeys((file.value("atlas"), file.value("seg")) for file in files):
        filters = {**study.filters, "atlas": (atlas,), "seg": (seg,)}
        narrowed = replace(study, filters=filters, named=())  # someone may lack just this atlas
        for run_set in find_run_sets(narrowed, parcels=True):
            source = _series_source(study, run_set)
            # XCP-D has called its atlases both atlas and seg, and both give one name here.
            key = tuple(source.entities.get(x, "") for x in ("sub", "task", "hemi", "atlas"))
            sources.setdefault(key, source)
    having = {each.entities["sub"] for each in sources.values()}
    study.require_named(
        having, "parcel series", "give the dataset that has theirs with --derivatives."
    )
    return list(sources.values())


def _space_of(run_set: RunSet, given: Atlas | None) -> str:
    """Give the runs' space as TemplateFlow names it, and check a given atlas against it."""
    bold = run_set.runs[0].bold
    space = bold.entities.get("space")
    if given:
        named = name_entities(given.path.name)
        if (own := named.get("space") or named.get("tpl")) and own != space:
            warn(
                f"The atlas is named as being in the space {own}, and the BOLD in "
                f"{space or 'its own'}. Nothing is warped: check that they are aligned."
            )
    elif space is None or not bold.extension.startswith(".nii"):
        raise UsageError(
            f"{bold.path} is no volume in a template's space, so TemplateFlow has no atlas for "
            "it. Choose other images with --space, or give --atlas the path of an existing file."
        )
    return template_space(bold.entities) or ""


def _bold_sources(study: Study, name: str, given: Atlas | None) -> list[Source]:
    run_sets = find_run_sets(study)
    usable = [each for each in run_sets if each.runs[0].bold.extension != ".func.gii"]
    if not usable:
        raise UsageError(
            f"connectome needs volumes or CIFTI, and {run_sets[0].runs[0].bold.path} is GIFTI. "
            "Choose other images with --space."
        )
    having = {each.entities["sub"] for each in usable}
    study.require_named(having, "volume or CIFTI image", "choose other images with --space.")
    scans = [{(x.entities["sub"], x.entities["task"]) for x in sets} for sets in (run_sets, usable)]
    if lost := sorted(scans[0] - scans[1]):
        names = (f"sub-{person} task-{task}" for person, task in lost)
        warn(
            f"These have only GIFTI, which connectome cannot read: {listing(names)}.",
            about=[label for label, _ in lost],
        )
    named, sources = cache(find_atlas), []
    for each in usable:
        space = _space_of(each, given)
        atlas = given or named(space, name)
        sources.append(Source(each, atlas_label(atlas.name), atlas))
    return sources


def warn_of_orphans(study: Study, sources: Sequence[Source]) -> None:
    """Name earlier matrices that the selection covers, but whose runs are no longer there."""

    def scan(file: BidsFile) -> tuple[str | None, ...]:
        return tuple(map(file.value, SCAN))

    runs = [(each.label, run.bold) for each in sources for run in each.run_set.runs]
    renewed = {(label, scan(bold)) for label, bold in runs}
    tasks = {(label, bold.value("task")) for label, bold in runs}
    earlier = [
        x for label in study.participants for x in correlation_files(study.datasets[0], label)
    ]
    selected = [x for x in earlier if study.passes(x) and (atlas_of(x), x.value("task")) in tasks]
    orphans = [file for file in selected if (atlas_of(file), scan(file)) not in renewed]
    stale = stale_reasons(study, earlier) if orphans else {}
    for file in orphans:
        fate = "It is stale, so nulledge leaves it out."
        if file not in stale:
            fate = "Delete it, or nulledge will use it."
        warn(
            f"The output still holds {file.path}, whose run is not among the inputs. {fate}",
            about=[file.path],
        )


def find_sources(study: Study, options: ConnectomeOptions) -> list[Source]:
    """`--atlas` is a file, or else the label of existing series, or else a TemplateFlow name."""
    name = options.atlas
    if name and (path := atlas_file(name)):
        return _bold_sources(study, name, read_atlas(path))
    # This stage's own series are cleaned already, and are never its input.
    inputs = replace(study, datasets=tuple(each for each in study.datasets if each.name))
    offered = _offered_series(inputs)
    files = [f for f in offered if study.passes(f) and name in (None, atlas_of(f))]
    if files:
        return _series_sources(inputs, files, options)
    if offered and not name:
        keys = {f"{key}-{f.entities.get(key, 'none')}" for f in offered for key in study.filters}
        raise NothingSelectedError(
            f"No parcel series{study.of_whom} match {study.describe_filters()}. "
            f"They have {listing(sorted(keys))}."
        )
    if not name:
        raise MissingInputError(
            "There are no parcel series (*_atlas-*_timeseries.tsv or *_seg-*_timeseries.tsv)"
            f"{study.of_whom} in {listing(each.root for each in inputs.datasets)}. To make them "
            "from BOLD, give --atlas a label image, a .dlabel.nii file or a TemplateFlow name."
        )
    try:
        return _bold_sources(study, name, None)
    except (MissingInputError, UsageError) as error:
        labels = sorted({atlas_of(file) for file in offered})
        hint = f" The existing parcel series have the atlases {listing(labels)}." if labels else ""
        raise type(error)(f"{error}{hint}") from None
