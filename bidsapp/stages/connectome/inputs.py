"""What the connectome stage starts from: BOLD and an atlas, or tables of parcel series."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np

from bidsapp.dataset import atlases
from bidsapp.dataset.companions import REGISTERED, SCAN, Run, is_registered, table_beside
from bidsapp.dataset.filenames import name_entities
from bidsapp.dataset.labels import Atlas
from bidsapp.dataset.layout import BidsFile
from bidsapp.dataset.masks import file_and_twin
from bidsapp.dataset.matrices import atlas_of, correlation_files
from bidsapp.dataset.runs import RunSet, find_run_sets
from bidsapp.dataset.staleness import stale_reasons
from bidsapp.dataset.study import Study
from bidsapp.dataset.tables import read_table, require_names
from bidsapp.dataset.templateflow import find_atlas, template_space
from bidsapp.engine.jobs import Context
from bidsapp.errors import DataError, MissingInputError, NothingSelectedError, UsageError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.connectome import ParcelMeans, average_parcels
from bidsapp.stages.common.room import make_room, series_footprint
from bidsapp.stages.common.scans import Scan
from bidsapp.stages.common.series import ARBITRARY, Series, find_mask, load_series
from bidsapp.stages.connectome.hemispheres import by_brain
from bidsapp.stages.connectome.options import ConnectomeOptions


@dataclass(frozen=True)
class ParcelSource:
    """One participant's runs of a task, for one atlas.

    Attributes
    ----------
    run_sets : tuple of RunSet
        One set of BOLD images or, with no `atlas`, of parcel series; or two of GIFTI hemispheres.
    label : str
        The atlas's label in the outputs' names.
    atlas : Atlas or None
        The parcels in which to average the BOLD.
    coverage : dict of Path to BidsFile
        XCP-D's tables of coverage, by the path of the series that they came with.
    """

    run_sets: tuple[RunSet, ...]
    label: str
    atlas: Atlas | None = None
    coverage: dict[Path, BidsFile] = field(default_factory=dict)

    @property
    def runs(self) -> tuple[Run, ...]:
        """One file's worth of each run: of two hemispheres, the left."""
        return self.run_sets[0].runs

    @property
    def atlas_files(self) -> tuple[Path, ...]:
        """The atlas's file, and that of its other hemisphere."""
        files = file_and_twin(self.atlas.path if self.atlas else None)
        return tuple(file for file in files if file.exists())

    @property
    def paths(self) -> list[Path]:
        """The files that are read beside the runs."""
        tables = [file.path for file in self.coverage.values()]
        labels = filter(None, map(atlases.label_table, self.atlas_files))
        return [*tables, *self.atlas_files, *labels]

    @property
    def entities(self) -> dict[str, str]:
        """The entities of its job."""
        kind = {"desc": REGISTERED} if is_registered(self.runs[0].bold) else {}
        return self.renamed(self.run_sets[0].entities | kind)

    def renamed(self, entities: Mapping[str, str]) -> dict[str, str]:
        """An input's entities, as its outputs carry them."""
        gone = ("seg", "stat", "hemi") if len(self.run_sets) > 1 else ("seg", "stat")
        kept = {
            key: value
            for key, value in entities.items()
            if key not in gone and (key, value) != ("desc", "preproc")
        }
        return {**kept, "atlas": self.label}


@dataclass(frozen=True, eq=False)
class ParcelSeries:
    """One run's mean series in each parcel.

    Attributes
    ----------
    scan : Scan
        The run.
    names : tuple of str
        The parcels' names.
    series : array (time, parcel)
        NaN for a parcel with less than `--min-coverage`.
    coverage : array (parcel,)
        The share of each parcel that has data.
    coverage_meaning : str
        How that was measured, for its sidecar.
    sources : tuple of str
        The URIs of the masks, tables and other hemisphere that were read beside the run.
    units : str
        The unit of `series`.
    resampled : bool
        Whether the atlas was resampled to the run's grid.
    tsnr : float
        The median temporal signal-to-noise ratio of the parcels' voxels, if those were read.
    """

    scan: Scan
    names: tuple[str, ...]
    series: Floats
    coverage: Floats
    coverage_meaning: str
    sources: tuple[str, ...]
    units: str = ARBITRARY
    resampled: bool = False
    tsnr: float = np.nan


def _series_source(study: Study, run_set: RunSet) -> ParcelSource:
    coverage = {}
    for run in run_set.runs:
        # Before 0.7 XCP-D had a suffix for it.
        earlier = table_beside(study, run.bold, "coverage")
        if table := table_beside(study, run.bold, "bold", stat="coverage") or earlier:
            coverage[run.bold.path] = table
    return ParcelSource((run_set,), atlas_of(run_set.runs[0].bold), None, coverage)


def _offered_series(study: Study) -> list[BidsFile]:
    files = []
    for dataset in study.datasets:
        for participant in study.participants:
            files += study.files(dataset, participant, "timeseries")
    return [
        file
        for file in files
        if file.extension == ".tsv" and atlas_of(file) and "sub" in file.entities
    ]


def _series_sources(study: Study, files: list[BidsFile]) -> list[ParcelSource]:
    sources: dict[tuple[str, ...], ParcelSource] = {}
    for atlas, seg in dict.fromkeys((file.value("atlas"), file.value("seg")) for file in files):
        filters = {**study.filters, "atlas": (atlas,), "seg": (seg,)}
        narrowed = replace(study, filters=filters, named=())  # someone may lack just this atlas
        for run_set in find_run_sets(narrowed, parcels=True):
            source = _series_source(study, run_set)
            # XCP-D has called its atlases both atlas and seg, and both give one name here.
            key = tuple(source.entities.get(name, "") for name in ("sub", "task", "hemi", "atlas"))
            sources.setdefault(key, source)
    having = {source.entities["sub"] for source in sources.values()}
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
        own = named.get("space") or named.get("tpl")
        if own and own != space:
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


def _bold_sources(study: Study, name: str, given: Atlas | None) -> list[ParcelSource]:
    is_gifti = bool(given and given.path.name.endswith(atlases.LABEL_GII))
    find_once = cache(find_atlas)
    sources = []
    for run_sets in by_brain(find_run_sets(study), prefer_gifti=is_gifti):
        first = run_sets[0]
        if len(run_sets) == 1 and "hemi" in first.entities and "hemi" not in study.filters:
            warn(
                f"{first.runs[0].bold.path} has no other hemisphere, so its matrix is of one.",
                about=[first.entities["sub"]],
            )
        space = _space_of(first, given)
        atlas = given or find_once(space, name)
        sources.append(ParcelSource(run_sets, atlases.atlas_label(atlas.name), atlas))
    return sources


def warn_of_orphans(study: Study, sources: Sequence[ParcelSource]) -> None:
    """Name earlier matrices that the selection covers, but whose runs are no longer there."""

    def scan(file: BidsFile) -> tuple[str | None, ...]:
        return tuple(map(file.value, SCAN))

    renewed, tasks = set(), set()
    for source in sources:
        renewed |= {(source.label, scan(run.bold)) for run in source.runs}
        tasks |= {(source.label, run.bold.value("task")) for run in source.runs}
    earlier: list[BidsFile] = []
    for participant in study.participants:
        earlier += correlation_files(study.datasets[0], participant)
    orphans = []
    for file in filter(study.passes, earlier):
        atlas = atlas_of(file)
        if (atlas, file.value("task")) in tasks and (atlas, scan(file)) not in renewed:
            orphans.append(file)
    stale = stale_reasons(study, earlier) if orphans else {}
    for file in orphans:
        fate = "It is stale, so nulledge leaves it out."
        if file not in stale and study.selection.exclude_runs:
            fate = "Delete it, or give nulledge the same --exclude-runs."
        elif file not in stale:
            fate = "Delete it, or nulledge will use it."
        warn(
            f"The output still holds {file.path}, whose run is not among the inputs. {fate}",
            about=[file.path],
        )


def find_sources(study: Study, name: str | None, given: Collection[str]) -> list[ParcelSource]:
    """Find each job's input.

    `name`, from `--atlas`, is a file, or else the label of existing parcel series, or else a name
    in TemplateFlow. None takes all existing series. `given` are the flags that the user set.
    """
    if name and (path := atlases.atlas_file(name)):
        atlas = atlases.read_atlas(path)
        if bilateral := atlases.bilateral_parcels(atlas):
            warn(
                f"These labels of {path.name} lie in both hemispheres, and each is averaged over "
                f"both as one parcel: {listing(bilateral, 5)}. To keep the sides apart, give the "
                "atlas as a pair of .label.gii files (wb_command -cifti-separate)."
            )
        return _bold_sources(study, name, atlas)
    # The output folder is the dataset with no name. Its series are cleaned, and are never input.
    inputs = replace(study, datasets=tuple(dataset for dataset in study.datasets if dataset.name))
    offered = _offered_series(inputs)
    files = [file for file in offered if study.passes(file) and name in (None, atlas_of(file))]
    if files:
        if idle := [f"--{flag}" for flag in ("mask", "smoothing", "scaling") if flag in given]:
            warn(f"{listing(idle)} cannot apply to existing parcel series.")
        return _series_sources(inputs, files)
    if offered and not name:
        raise NothingSelectedError(
            f"No parcel series{study.of_whom} match {study.describe_filters()}. "
            f"They have {study.describe_offers(offered)}."
        )
    if not name:
        raise MissingInputError(
            "There are no parcel series (*_atlas-*_timeseries.tsv or *_seg-*_timeseries.tsv)"
            f"{study.of_whom} in {listing(dataset.root for dataset in inputs.datasets)}. To make "
            "them from BOLD, give --atlas a label image, a surface atlas or a TemplateFlow name."
        )
    try:
        return _bold_sources(study, name, None)
    except (MissingInputError, UsageError) as error:
        labels = sorted({atlas_of(file) for file in offered})
        hint = f" The existing parcel series have the atlases {listing(labels)}." if labels else ""
        raise type(error)(f"{error}{hint}") from None


def _average(
    scan: Scan, atlas: atlases.Parcellation, options: ConnectomeOptions, context: Context
) -> tuple[ParcelMeans, Floats, Series]:
    """Give one image's means in the parcels, the share of each that they cover, and its series."""
    mask = find_mask([scan], options.selection.mask)
    labelled = atlas.parcels >= 0
    if not (mask.inside & labelled).any():
        raise DataError(
            f"No parcel lies in the mask of {scan.image.path}. Check the atlas's space."
        )
    if not (options.cleaning.smoothing and scan.image.grid.layout):  # a mask would bound the kernel
        mask = replace(mask, inside=mask.inside & labelled)
    need = series_footprint([scan], int(mask.inside.sum()), options.cleaning.smoothing)
    room = make_room(context, need)
    loaded = load_series([scan], options.cleaning, room.threads, mask, room.matrix)
    count = len(atlas.names)
    means = average_parcels(loaded.matrix, atlas.parcels[loaded.locations.indices], count)
    full_sizes = np.bincount(atlas.parcels[labelled], minlength=count)
    return means, atlas.in_view * means.sizes / np.maximum(full_sizes, 1), loaded


def series_from_bold(
    scans: Sequence[Scan],
    laid: Sequence[atlases.Parcellation],
    options: ConnectomeOptions,
    context: Context,
) -> ParcelSeries:
    """Average the voxels that are in the run's mask, finite and not constant.

    `scans` are one run's image, or its two hemispheres, and `laid` is the atlas on each.
    """
    names = laid[0].names
    sums = np.zeros((len(scans[0].window), len(names)))
    sizes, coverage = np.zeros(len(names)), np.zeros(len(names))
    sources = [scan.run.bold.uri for scan in scans[1:]]
    tsnr: list[float] = []
    for scan, atlas in zip(scans, laid, strict=True):
        means, covered, loaded = _average(scan, atlas, options, context)
        sums += np.nan_to_num(means.series) * means.sizes
        sizes += means.sizes
        coverage += covered
        sources += loaded.mask.sources
        tsnr += loaded.tsnr
    usable = (sizes > 0) & (coverage >= options.min_coverage)
    series = np.where(usable, sums / np.maximum(sizes, 1), np.nan)
    meaning = "The share of the parcel that is in the image and the mask, finite and not constant."
    about = tuple(sources), loaded.units, laid[0].resampled, float(np.mean(tsnr))
    return ParcelSeries(scans[0], names, series, coverage, meaning, *about)


def _recorded_coverage(path: Path, names: Sequence[str]) -> Floats:
    """Read XCP-D's table, which has a row for each parcel or, from CIFTI, a column for each."""
    table = read_table(path)
    if len(table) == 1 and table.find("coverage") is None:
        shares = {name: table.numbers(name)[0] for name in table.header}
    else:
        shares = dict(zip(map(str, table.texts("Node")), table.numbers("coverage"), strict=True))
    coverage = np.array([shares.get(name, np.nan) for name in names])
    if unknown := [names[i] for i in np.flatnonzero(np.isnan(coverage)).tolist()]:
        warn(f"{path.name} has no coverage for these, which are kept: {listing(unknown)}.")
    return coverage


def _parcel_names(scan: Scan) -> tuple[str, ...]:
    assert scan.image.grid.layout
    names: tuple[str, ...] = scan.image.grid.layout.detail
    require_names(scan.image.path, names)
    if len(names) > atlases.MAX_PARCELS:
        raise DataError(
            f"{scan.image.path} has {len(names)} parcels. Give {atlases.MAX_PARCELS} at most."
        )
    return names


def series_from_table(scan: Scan, source: ParcelSource, options: ConnectomeOptions) -> ParcelSeries:
    """Read existing parcel series, and the coverage that came with them."""
    names = _parcel_names(scan)
    series = scan.image.matrix()[scan.window.start : scan.window.stop]
    keep = scan.keep
    gaps = np.isnan(series[keep])
    if patchy := np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0)).tolist():
        warn(f"{scan.name}: some volumes are n/a for {listing(names[i] for i in patchy)}.")

    recorded = source.coverage.get(scan.image.path)
    coverage = (np.ptp(series[keep], axis=0) > 0).astype(float)
    meaning = "The source series record no coverage: 1 where a series is usable, and otherwise 0."
    if recorded:
        coverage = _recorded_coverage(recorded.path, names)
        meaning = "The coverage that came with the source series."
        series = np.where(coverage < options.min_coverage, np.nan, series)
    elif "min_coverage" in options.given:
        warn("--min-coverage cannot apply to parcel series that record no coverage.")
    sources = (recorded.uri,) if recorded else ()
    return ParcelSeries(scan, names, series, coverage, meaning, sources)
