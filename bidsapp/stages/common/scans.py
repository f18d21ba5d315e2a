"""Runs made ready for any stage that reads BOLD: their volumes, censoring and baseline."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bidsapp.dataset.companions import Run, is_preprocessed
from bidsapp.dataset.confounds import PRESETS, Confounds
from bidsapp.dataset.geometry import require_same_grid
from bidsapp.dataset.images import Image
from bidsapp.dataset.runs import RunSet
from bidsapp.dataset.surfaces import open_data
from bidsapp.dataset.timing import Timing, read_timing
from bidsapp.errors import DataError, MissingInputError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.censoring import parse_censoring
from bidsapp.methods.design import Term, automatic_polort, drift_term, make_term
from bidsapp.options.cleaning import CleaningOptions

_DISPLACEMENT = "framewise_displacement"
_FEWEST_VOLUMES = 2


class AllCensoredError(DataError):
    """Censoring leaves a person no run."""


@dataclass(frozen=True, eq=False)
class Scan:
    """A run's volumes in `window`. `keep`, `confounds` and `displacement` cover those volumes."""

    run: Run
    image: Image
    timing: Timing
    window: range
    keep: Bools
    table: Confounds | None
    confounds: dict[str, Floats] = field(default_factory=dict)

    @property
    def displacement(self) -> Floats | None:
        if not (self.table and self.table.matching(_DISPLACEMENT)):
            return None
        return self.table.values(_DISPLACEMENT)[self.window.start : self.window.stop]

    def confound(self, name: str, remedy: str = "") -> Floats:
        table = _needed(self.table, self.image, f"The confound {name}")
        return table.complete(name, self.window, remedy, self.keep)

    @property
    def name(self) -> str:
        return self.image.path.name

    @property
    def times(self) -> Floats:
        """The volumes' times on the events' clock, which dropped volumes do not move."""
        return self.timing.start + self.timing.tr * np.array(self.window, dtype=float)

    def describe(self) -> dict[str, object]:
        """This run's entry in a sidecar. Volumes count from 0 in the source image."""
        return {
            "Source": self.run.bold.uri,
            "RepetitionTime": self.timing.tr,
            "StartTime": self.timing.start,
            "Volumes": [self.window.start, self.window.stop],
            "CensoredVolumes": (np.flatnonzero(~self.keep) + self.window.start).tolist(),
            "Confounds": list(self.confounds),
        }


def _needed(table: Confounds | None, image: Image, flag: str) -> Confounds:
    if table is None:
        raise MissingInputError(
            f"{flag} needs a confounds file, and {image.path} has none. Give the dataset that has "
            "it with --derivatives, or do without that option."
        )
    return table


def _window(image: Image, table: Confounds | None, cleaning: CleaningOptions) -> range:
    dummies = cleaning.dummy_scans
    if dummies == "auto":
        dummies = _needed(table, image, "--dummy-scans auto").non_steady()
    chosen = range(image.count)[slice(*cleaning.volumes)]
    window = range(max(chosen.start, dummies), chosen.stop)
    if len(window) < _FEWEST_VOLUMES:
        raise DataError(
            f"{image.path} has {image.count} volume(s), of which {len(window)} would be used. "
            "Give a time series, and check --volumes and --dummy-scans."
        )
    if (cleaning.volumes[1] or 0) > image.count:
        warn(f"--volumes reaches past the {image.count} volumes of {image.path.name}.")
    return window


def _resolve(
    patterns: Sequence[str], tables: Sequence[Confounds | None], images: Sequence[Image], flag: str
) -> list[list[str]]:
    """Find names and globs in each run's own table."""
    chosen: list[list[str]] = [[] for _ in images]
    for pattern in patterns:
        present = [_needed(*pair, f"{flag} {pattern}") for pair in zip(tables, images, strict=True)]
        found = [table.matching(pattern) for table in present]
        if not set(pattern) & set("*?["):
            if not any(found):
                present[0].values(pattern, f"The presets are {listing(PRESETS)}.")
            if lacking := [
                x.path.name for x, names in zip(images, found, strict=True) if not names
            ]:
                warn(f"The confound {pattern} is not there for {listing(lacking)}.")
        elif not any(found):
            warn(f"{flag} {pattern} matches no column of the confounds.")
        for names, more in zip(chosen, found, strict=True):
            names += more
    return chosen


def _confound_names(
    tables: Sequence[Confounds | None], images: Sequence[Image], cleaning: CleaningOptions
) -> list[list[str]]:
    if cleaning.confounds is None:
        lacking = [x.path.name for x, table in zip(images, tables, strict=True) if not table]
        if 0 < len(lacking) < len(images):
            warn(f"These runs have no confounds file, and so no motion terms: {listing(lacking)}.")
        return [list(PRESETS["motion6"]) if table else [] for table in tables]
    words = [word for item in cleaning.confounds for word in item.split(",") if word]
    preset = [name for word in words for name in PRESETS.get(word, ())]
    for table, image in zip(tables, images, strict=True):
        if preset:
            _needed(table, image, "--confounds")
    others = _resolve([x for x in words if x not in PRESETS], tables, images, "--confounds")
    return [list(dict.fromkeys([*preset, *names])) for names in others]


def _censored(
    tables: Sequence[Confounds | None],
    images: Sequence[Image],
    windows: Sequence[range],
    cleaning: CleaningOptions,
) -> list[Bools]:
    """Mark the volumes to keep in each window. Censor lists count the files' own volumes."""
    listed = [item for item in cleaning.censor if re.fullmatch(r"[\d*:.,\s-]+", item)]
    counts = [image.count for image in images]
    censoring = parse_censoring(" ".join(listed), counts)
    for message in censoring.warnings:
        warn(message)
    for run in {int(x) for x in re.findall(r"(\d+):", " ".join(listed))}:
        name = images[run - 1].path.name
        if (label := re.search(r"_run-(\d+)", name)) and int(label[1]) != run:
            warn(f"--censor counts the selected runs from 1, so its run {run} is {name}.")
    columns = _resolve([x for x in cleaning.censor if x not in listed], tables, images, "--censor")
    keeps = []
    for i, whole in enumerate(np.split(censoring.keep, np.cumsum(counts)[:-1])):
        keep = whole[windows[i].start : windows[i].stop]
        for name in columns[i]:
            keep &= _needed(tables[i], images[i], "--censor").complete(name, windows[i]) == 0
        if cleaning.fd_threshold:
            table = _needed(tables[i], images[i], "--fd-threshold")
            keep &= table.displacement(windows[i]) <= cleaning.fd_threshold
        keeps.append(keep)
    return keeps


def _useful(columns: dict[str, Floats], keep: Bools, name: str) -> dict[str, Floats]:
    """Leave out confounds that cannot change the fit: constant ones, and exact copies."""
    seen: dict[bytes, str] = {}
    for column, values in columns.items():
        if np.ptp(values[keep]):
            seen.setdefault(values[keep].tobytes(), column)
    if idle := [column for column in columns if column not in seen.values()]:
        warn(f"{name}: constant or repeated confounds are left out: {listing(idle)}.")
    return {column: columns[column] for column in seen.values()}


def with_confounds(scan: Scan, columns: dict[str, Floats]) -> Scan:
    flagged = scan.table.non_steady() if scan.table else 0
    unsteady = scan.keep[: max(flagged - scan.window.start, 0)].any()
    if unsteady and not any(name.startswith("non_steady_state") for name in columns):
        warn("Volumes flagged as not in a steady state are used. '--dummy-scans auto' drops them.")
    return replace(scan, confounds=_useful(columns, scan.keep, scan.name))


def open_scans(run_set: RunSet, cleaning: CleaningOptions) -> list[Scan]:
    """Read the runs' timing and censoring, but choose no confounds yet."""
    runs = run_set.runs
    runs[0].require_sound()
    images = [open_data(run.bold.path) for run in runs]
    for image in images[1:]:
        remedy = "Choose a common --space, or fit them apart with --session-label."
        require_same_grid(images[0].grid, image.grid, (images[0].path, image.path), remedy)
    if not all(is_preprocessed(run.bold) for run in runs):
        warn(
            "These images are raw: they are not corrected for motion or aligned to a template. "
            "Give preprocessed ones with --derivatives."
        )
    tables = [
        Confounds(run.confounds.path, image) if run.confounds else None
        for run, image in zip(runs, images, strict=True)
    ]
    windows = [_window(*pair, cleaning) for pair in zip(images, tables, strict=True)]
    keeps = _censored(tables, images, windows, cleaning)
    scans = []
    for i, (run, image) in enumerate(zip(runs, images, strict=True)):
        scan = Scan(run, image, read_timing(run, image), windows[i], keeps[i], tables[i])
        if scan.keep.sum() < _FEWEST_VOLUMES:
            warn(f"{scan.name} is left out: all but {scan.keep.sum()} of its volumes are censored.")
            continue
        if scan.keep.mean() < 0.75:
            warn(f"{scan.name}: {(~scan.keep).sum()} of {len(scan.keep)} volumes are censored.")
        scans.append(scan)
    if not scans:
        raise AllCensoredError(f"Every run like {images[0].path} is censored whole. Censor less.")
    return scans


def prepare_scans(run_set: RunSet, cleaning: CleaningOptions) -> list[Scan]:
    """Read everything about the runs but their voxels."""
    scans = open_scans(run_set, cleaning)
    chosen = _confound_names([x.table for x in scans], [x.image for x in scans], cleaning)
    remedy = "Choose others with --confounds, or pass '--confounds none'."
    return [
        with_confounds(scan, {name: scan.confound(name, remedy) for name in names})
        for scan, names in zip(scans, chosen, strict=True)
    ]


def polynomial_order(scans: Sequence[Scan], cleaning: CleaningOptions) -> int:
    if cleaning.polort == "A":
        return automatic_polort(max(len(scan.window) * scan.timing.tr for scan in scans))
    return cleaning.polort


def baseline_terms(scans: Sequence[Scan], cleaning: CleaningOptions) -> list[Term]:
    """Each run's drift polynomials and centred confounds, over the runs laid end to end."""
    lengths = [len(scan.window) for scan in scans]
    starts = np.cumsum([0, *lengths])
    terms = [drift_term(lengths, polynomial_order(scans, cleaning))]
    for name in dict.fromkeys(name for scan in scans for name in scan.confounds):
        having = [i for i, scan in enumerate(scans) if name in scan.confounds]
        columns = np.zeros((starts[-1], len(having)))
        for column, i in enumerate(having):
            values = scans[i].confounds[name]
            columns[starts[i] : starts[i + 1], column] = values - values[scans[i].keep].mean()
        terms.append(make_term(name, columns, "nuisance", [f"run{i + 1}_{name}" for i in having]))
    return terms


def scan_sources(scans: Sequence[Scan], *, events: bool = False) -> list[str]:
    """The BIDS URIs of the images, their confounds and, if asked, their events."""
    files = (
        file
        for scan in scans
        for file in (scan.run.bold, scan.run.confounds, scan.run.events if events else None)
    )
    return list(dict.fromkeys(file.uri for file in files if file))
