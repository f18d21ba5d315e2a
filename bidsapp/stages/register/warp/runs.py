"""BOLD as the warp's features: runs in which every participant's volumes correspond.

They are those of a shared film, or those that the sync stage wrote. A feature is the mean of a
stretch of cleaned, standardised volumes, so that memory does not grow with the runs' length.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from bidsapp.dataset.companions import NIFTI, SCAN, Run
from bidsapp.dataset.gaps import open_run
from bidsapp.dataset.geometry import require_same_grid
from bidsapp.dataset.images import Image, open_image
from bidsapp.dataset.layout import THIS_TOOL, BidsFile
from bidsapp.dataset.maps import EffectMap
from bidsapp.dataset.runs import VARIANTS, RunSet, find_run_sets, require_one_variant
from bidsapp.dataset.study import Study
from bidsapp.dataset.timing import read_timing
from bidsapp.errors import (
    AppError,
    DataError,
    MissingInputError,
    NothingSelectedError,
    UsageError,
    listing,
)
from bidsapp.messages import inform, silenced, warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.warp import stretch_means
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.stages.common.faults import explained
from bidsapp.stages.common.scans import Scan, baseline_terms, prepare_scans
from bidsapp.stages.common.series import Mask, find_mask, load_series, series_bytes

# More volumes than this are averaged in stretches. Fewer stretches would lose much of a film.
_MOST_FEATURES = 128
_SYNC = "sync"
_FEATURE_NAME = re.compile(r"(\S+) volumes (\d+):(\d+)")


@dataclass(frozen=True)
class Stretch:
    """The volumes from `start` to before `stop` of everyone's run that is named `scan`."""

    scan: str
    start: int
    stop: int

    @property
    def name(self) -> str:
        """What a saved template calls this feature."""
        return f"{self.scan} volumes {self.start}:{self.stop}"


def stretches_named(names: Sequence[object]) -> tuple[Stretch, ...]:
    """Read features' names as stretches. Give none if they are those of contrasts."""
    matches = list(filter(None, (_FEATURE_NAME.fullmatch(str(name)) for name in names)))
    if len(matches) < len(names):
        return ()
    return tuple(Stretch(match[1], int(match[2]), int(match[3])) for match in matches)


def short_names(names: Sequence[str]) -> tuple[str, ...]:
    """Name features for a reader: each contrast, or each run with all its stretches as one."""
    by_scan = [list(own) for _, own in groupby(stretches_named(names), key=lambda x: x.scan)]
    return tuple(replace(own[0], stop=own[-1].stop).name for own in by_scan) or tuple(names)


def _is_synced(file: BidsFile) -> bool:
    return file.dataset.tool == THIS_TOOL and file.value("desc") == _SYNC


def _scan_name(file: BidsFile) -> str:
    """Name a run alike for all participants, as in `task-film_run-1`."""
    if _is_synced(file):  # sync joins a participant's runs, whichever they are
        return f"task-{file.entities['task']}_desc-{_SYNC}"
    return "_".join(f"{key}-{file.value(key)}" for key in SCAN[1:] if key in file.entities)


@dataclass(frozen=True)
class RunFeatures:
    """One participant's runs, as the rows of a matrix. It serves in place of `MapFeatures`.

    Attributes
    ----------
    run_sets : tuple of RunSet
        The runs of each task.
    stretches : tuple of Stretch
        The rows, which are the same for everyone. One that is lacking or censored is NaN.
    cleaning : CleaningOptions
        The flags on cleaning.
    mask : Path or None
        `--mask`, which takes the place of the runs' own masks.
    """

    run_sets: tuple[RunSet, ...]
    stretches: tuple[Stretch, ...]
    cleaning: CleaningOptions
    mask: Path | None

    @property
    def maps(self) -> tuple[EffectMap, ...]:
        """No effect map is among these features."""
        return ()

    @property
    def files(self) -> tuple[BidsFile, ...]:
        """The images that are fitted, which all share one grid."""
        wanted = {stretch.scan for stretch in self.stretches}
        images = (run.bold for each in self.run_sets for run in each.runs)
        return tuple(file for file in images if _scan_name(file) in wanted)

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that is read."""
        return tuple(path for each in self.run_sets for path in each.paths)

    @property
    def run_bytes(self) -> int:
        """The size of the largest run's matrix, of which one is held at a time."""
        runs = [replace(each, runs=(run,)) for each in self.run_sets for run in each.runs]
        return max(series_bytes(run, self.mask) for run in runs)

    def _scans(self, like: Image) -> Iterator[tuple[Scan, CleaningOptions, Bools]]:
        """Give each fitted run, with its cleaning and the flat mask of its voxels."""
        for run_set in self.run_sets:
            # Each voxel is standardised, so scaling it first would change nothing.
            cleaning = replace(self.cleaning, scaling="none")
            if synced := _is_synced(run_set.runs[0].bold):
                cleaning = CleaningOptions(
                    volumes=cleaning.volumes, polort=0, smoothing=cleaning.smoothing, scaling="none"
                )
            for scan in prepare_scans(run_set, cleaning):
                if scan.run.bold not in self.files:
                    continue
                paths = scan.image.path, like.path
                require_same_grid(scan.image.grid, like.grid, paths, "Choose a common --space.")
                if synced and "Registration" in scan.timing.metadata:
                    raise DataError(
                        f"{scan.image.path} was synchronised from registered runs, so it has been "
                        "moved already. Run sync without --registered."
                    )
                if synced:
                    yield scan, cleaning, np.isfinite(next(scan.image.frames(0, 1, verify=False)))
                else:
                    yield scan, cleaning, find_mask([scan], self.mask).inside

    def coverage(self, like: Image) -> Bools:
        """Give the voxels (x, y, z) that are in any run's mask."""
        covered = np.zeros(like.grid.size, dtype=bool)
        for _, _, inside in self._scans(like):
            covered |= inside
        return like.grid.volume(covered)

    def read(self, like: Image, mask: Bools) -> tuple[Floats, None]:
        """Give the values (feature, voxel of `mask`), with NaN for no data, and no variances."""
        values = np.full((len(self.stretches), mask.sum()), np.nan, dtype=np.float32)
        columns = np.full(like.grid.size, -1)  # of `values`, for each place in the image
        like.grid.volume(columns)[mask] = np.arange(mask.sum())
        for scan, cleaning, inside in self._scans(like):
            if not (inside := inside & (columns >= 0)).any():
                continue
            rows = [i for i, x in enumerate(self.stretches) if x.scan == _scan_name(scan.run.bold)]
            ends = np.array([(self.stretches[i].start, self.stretches[i].stop) for i in rows])
            series = load_series([scan], cleaning, 1, Mask(inside, "fitted", ()))
            nuisance = np.hstack([term.columns for term in baseline_terms([scan], cleaning)])
            with explained(f"{scan.image.path}:"):
                means = stretch_means(series.matrix, ends - scan.window.start, nuisance, scan.keep)
            # A template knows its members by these values, so they must be alike on every machine.
            for row, mean in zip(rows, means, strict=True):
                values[row, columns[series.locations.indices]] = mean.round(3) + 0.0
            del series, means  # before the next run is read
        return values, None


def _find_run_sets(study: Study, synced: bool | None) -> list[RunSet]:
    """Find the runs. Unless `synced` or a filter says which, synchronised ones come first."""
    filters = {key: labels for key, labels in study.filters.items() if key != "node"}
    if synced and "desc" not in filters:
        filters["desc"] = (_SYNC,)
    study = replace(study, filters=filters, named=())
    run_sets = []
    if synced is None and "desc" not in filters:
        with silenced(), suppress(MissingInputError, NothingSelectedError):
            only_synced = replace(study, filters={**filters, "desc": (_SYNC,)})
            run_sets = find_run_sets(only_synced, for_group=True)
    done = {each.entities["task"] for each in run_sets}
    try:
        found = find_run_sets(study, for_group=filters.get("desc") == (_SYNC,))
        run_sets += [each for each in found if each.entities["task"] not in done]
    except (MissingInputError, NothingSelectedError):
        if not run_sets:
            raise
    # sync has cleaned its runs and mixed their volumes, so the originals' confounds do not apply.
    for i, each in enumerate(run_sets):
        if _is_synced(each.runs[0].bold):
            runs = (replace(run, confounds=(), study_has_confounds=False) for run in each.runs)
            run_sets[i] = replace(each, runs=tuple(runs))
    return run_sets


def _shared_volumes(scan: str, runs: Sequence[Run], cleaning: CleaningOptions) -> range:
    """Give the selected volumes that all of one scan's `runs` have, and check their timing."""
    windows, timings = {}, {}
    for run in runs:
        with silenced(), suppress(AppError):  # a faulty run is for its own job to report
            image, _ = open_run(run)
            timing = read_timing(run, image)
            windows[run.bold.path] = range(image.count)[slice(*cleaning.volumes)]
            timings[round(timing.tr, 3), round(timing.start, 3)] = run.bold.path.name
    if not windows:  # all are faulty, so let the first say how
        read_timing(runs[0], open_image(runs[0].bold.path))
    start, stop = max(x.start for x in windows.values()), min(x.stop for x in windows.values())
    shortest = min(windows, key=lambda path: windows[path].stop)
    if start >= stop:
        raise DataError(
            f"No selected volume of {scan} is in everyone's run. The shortest is {shortest}. Check "
            "--volumes, or leave that participant out in --bids-filter-file."
        )
    if len(set(windows.values())) > 1:
        warn(f"Everyone's {scan} is cut to volumes {start}:{stop}, where {shortest.name} ends.")
    if not _is_synced(runs[0].bold):
        _check_correspondence(scan, runs, timings)
    return range(start, stop)


def _check_correspondence(
    scan: str, runs: Sequence[Run], timings: Mapping[tuple[float, float], str]
) -> None:
    """Object where one volume is not the same moment for all. `timings` are TR and StartTime."""
    remedy = "Run the sync stage first, which makes the volumes correspond."
    examples = listing(f"{name} ({tr:g} s from {at:g} s)" for (tr, at), name in timings.items())
    if len({tr for tr, _ in timings}) > 1:
        raise DataError(f"The runs of {scan} differ in TR: {examples}. {remedy}")
    if len(timings) > 1:
        warn(f"The runs of {scan} differ in StartTime, and are not shifted: {examples}.")
    events = [run.events.path for run in runs if run.events and run.events.path.is_file()]
    if len({path.read_bytes() for path in events}) > 1:
        warn(
            f"The volumes of {scan} are taken to be the same moments for everyone, but their "
            "events differ. If the stimuli did, run glm first, and fit the warp to its maps."
        )
    elif runs[0].bold.entities["task"].lower().startswith("rest"):
        warn(f"At rest, the volumes of {scan} are not the same moments for everyone. {remedy}")


def _lay_out(runs: Sequence[Run], cleaning: CleaningOptions) -> tuple[Stretch, ...]:
    """Cut the runs that participants share into stretches of one length."""
    by_scan = defaultdict(list)
    for run in runs:
        by_scan[_scan_name(run.bold)].append(run)
    lone = sorted(scan for scan, own in by_scan.items() if len(own) < 2)
    said = f"Only one participant has a run named {listing(lone, 4)}"
    if len(lone) == len(by_scan):
        raise UsageError(
            f"{said}, and runs are matched by their names. Name them alike, or run sync first."
        )
    if lone:
        warn(f"{said}, so it does not estimate the warp.")
    shared = sorted(by_scan.keys() - lone)
    windows = {scan: _shared_volumes(scan, by_scan[scan], cleaning) for scan in shared}
    step = int(np.ceil(sum(map(len, windows.values())) / _MOST_FEATURES))
    return tuple(
        Stretch(scan, start, min(start + step, window.stop))
        for scan, window in windows.items()
        for start in window[::step]
    )


def find_fitting_runs(
    study: Study, source_study: Study, cleaning: CleaningOptions, given: Sequence[Stretch]
) -> dict[str, RunFeatures]:
    """Find each participant's runs that estimate the warp, by their label.

    `given` are the stretches of a saved template. Without any, they are laid out on these runs.
    """
    synced = any(x.scan.endswith(f"_desc-{_SYNC}") for x in given) if given else None
    run_sets = _find_run_sets(source_study, synced)
    runs = [run for each in run_sets for run in each.runs]
    for run in runs:
        if run.bold.extension not in NIFTI:
            raise DataError(f"register needs volumes, unlike {run.bold.path}. Choose with --space.")
    require_one_variant([x.bold for x in runs], {k: v for k, v in VARIANTS.items() if k != "desc"})
    stretches = tuple(given) or _lay_out(runs, cleaning)
    names = listing(short_names([each.name for each in stretches]))
    inform(f"the warp is fitted to {names}")
    if any(_is_synced(run.bold) for run in runs) and cleaning != CleaningOptions():
        warn(
            "sync has cleaned its runs, so only --volumes and --smoothing apply to them. Each of "
            "their volumes mixes all those that sync was given, so none of those is held out."
        )

    scans, everyone = {each.scan for each in stretches}, defaultdict(list)
    for each in run_sets:
        if any(_scan_name(run.bold) in scans for run in each.runs):
            everyone[each.entities["sub"]].append(each)
    if not everyone:
        offered = listing(sorted({_scan_name(run.bold) for run in runs}))
        raise UsageError(f"The template is of {names}, and the runs are {offered}. Rename them.")
    replace(source_study, named=study.named).require_named(
        everyone, "run to fit the warp to", "give the dataset that has theirs with --derivatives."
    )
    features = {
        label: RunFeatures(tuple(everyone[label]), stretches, cleaning, study.selection.mask)
        for label in sorted(everyone)
    }
    for label in sorted(set(study.participants) & features.keys()):
        if lacking := sorted(scans - set(map(_scan_name, features[label].files))):
            warn(f"sub-{label} has no {listing(lacking)}, and is fitted on the rest.", [label])
    return features
