"""Runs made ready for any stage that reads BOLD: their volumes, censoring and baseline."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bidsapp.dataset.companions import Run, is_preprocessed
from bidsapp.dataset.confounds import PRESETS, Confounds
from bidsapp.dataset.filenames import name_entities
from bidsapp.dataset.gaps import Gaps, open_run
from bidsapp.dataset.geometry import require_same_grid
from bidsapp.dataset.images import Image
from bidsapp.dataset.runs import RunSet
from bidsapp.dataset.timing import Timing, read_timing
from bidsapp.errors import DataError, MissingInputError, counted, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.censoring import parse_censoring
from bidsapp.methods.design import Term, automatic_polort, drift_term, make_term
from bidsapp.options.cleaning import CleaningOptions

_DISPLACEMENT = "framewise_displacement"
_FEWEST_VOLUMES = 2
_FEWEST_DOF = 3  # a run must have this many volumes beyond its own nuisance regressors
_USUALLY_KEPT = 0.75  # a run that keeps a smaller share of its volumes gets a warning


class TooFewVolumesError(DataError):
    """Runs have too few usable volumes for their model. Other runs may be used without them."""


class AllCensoredError(TooFewVolumesError):
    """Censoring leaves a participant no run."""


@dataclass(frozen=True, eq=False)
class Scan:
    """A run as a stage uses it: everything but its voxels.

    Attributes
    ----------
    run : Run
        Its files.
    image : Image
        The BOLD image, opened but not read, at the length at which it was acquired.
    timing : Timing
        Its TR, and the time of its first volume.
    window : range
        The volumes that `--volumes` and `--dummy-scans` leave, counted from 0 in the image.
    keep : array of bool (time,)
        For each volume in `window`, False if it is censored (scrubbed).
    table : Confounds or None
        Its confounds files, joined.
    confounds : dict of str to array (time,)
        The nuisance regressors chosen for it, over `window`.
    gaps : Gaps
        What an earlier tool did to its volumes. `window` and `keep` allow for that.
    """

    run: Run
    image: Image
    timing: Timing
    window: range
    keep: Bools
    table: Confounds | None
    confounds: dict[str, Floats] = field(default_factory=dict)
    gaps: Gaps = field(default_factory=Gaps)

    @property
    def displacement(self) -> Floats | None:
        """Framewise displacement (time,) in mm, if the confounds file has it."""
        if not (self.table and self.table.matching(_DISPLACEMENT)):
            return None
        return self.table.values(_DISPLACEMENT)[self.window.start : self.window.stop]

    def confound(self, name: str, remedy: str = "") -> Floats:
        """Read a column (time,) of the confounds file. `remedy` ends the error if it cannot be."""
        table = _require_table(self.table, self.image, f"The confound {name}")
        return table.complete(name, self.window, remedy, self.keep)

    @property
    def name(self) -> str:
        """The image's file name, for messages."""
        return self.image.path.name

    @property
    def times(self) -> Floats:
        """Each volume's time, in seconds on the events' clock. Dropped volumes do not move it."""
        return self.timing.start + self.timing.tr * np.array(self.window, dtype=float)

    def describe(self) -> dict[str, object]:
        """This run's entry in a sidecar. Volumes count from 0, as they were acquired."""
        return {
            "Source": self.run.bold.uri,
            "RepetitionTime": self.timing.tr,
            "StartTime": self.timing.start,
            "Volumes": [self.window.start, self.window.stop],
            "CensoredVolumes": (np.flatnonzero(~self.keep) + self.window.start).tolist(),
            "Confounds": list(self.confounds),
        }

    def describe_rows(self) -> dict[str, object]:
        """The timing of a table that has a row for each volume in `window`, for its sidecar."""
        return {"StartTime": float(self.times[0]), "SamplingFrequency": 1 / self.timing.tr}


def _with_fitting_confounds(run: Run, gaps: Gaps) -> Run:
    """Take its confounds from a run whose volumes cannot be matched to their rows."""
    if not gaps.unplaced:
        return run
    warn(
        f"{run.bold.path.name} had {counted(gaps.unplaced, 'volume')} cut out, and nothing records "
        "which. The others are taken for consecutive, and no confounds file can be used with them."
    )
    return replace(run, confounds=(), study_has_confounds=False)


def _open_confounds(run: Run, image: Image, may_lack: bool) -> Confounds | None:
    """Join the run's confounds. If it `may_lack` them, a file that does not fit is passed over."""
    paths = [file.path for file in run.confounds]
    return Confounds(paths, image, None if may_lack else run.main_confounds) if paths else None


def _require_table(table: Confounds | None, image: Image, flag: str) -> Confounds:
    if table is None:
        raise MissingInputError(
            f"{flag} needs a confounds file, and {image.path} has none. Give the dataset that has "
            "it with --derivatives, or do without that option."
        )
    return table


def _window(image: Image, gaps: Gaps, table: Confounds | None, cleaning: CleaningOptions) -> range:
    dummies = cleaning.dummy_scans
    if dummies == "auto":
        flagging = table if table and table.main else None  # a further tool's series flag none
        dummies = _require_table(flagging, image, "--dummy-scans auto").non_steady()
    selected = range(image.count)[slice(*cleaning.volumes)]
    window = range(max(selected.start, dummies, gaps.dropped), selected.stop)
    if len(window) < _FEWEST_VOLUMES:
        raise TooFewVolumesError(
            f"{image.path} has {counted(image.count, 'volume')}, of which {len(window)} would be "
            "used. Give a time series, and check --volumes and --dummy-scans."
        )
    if (cleaning.volumes[1] or 0) > image.count:
        warn(f"--volumes reaches past the {image.count} volumes of {image.path.name}.")
    return window


def warn_of_lacking(pattern: str, scans: Sequence[Scan], matches: Sequence[list[str]]) -> None:
    """Name the runs that lack a confound which others have. `matches` are each run's columns."""
    lacking = [scan.name for scan, names in zip(scans, matches, strict=True) if not names]
    # A run that has no outliers has no columns for them.
    if lacking and any(matches) and not ("outlier" in pattern and "*" in pattern):
        warn(f"The confound {pattern} is not there for {listing(lacking)}.")


def _matching_columns(patterns: Sequence[str], scans: Sequence[Scan], flag: str) -> list[list[str]]:
    """List, for each run, the columns of its confounds file that these names and globs match."""
    columns: list[list[str]] = [[] for _ in scans]
    for pattern in patterns:
        asker = f"{flag} {pattern}"
        present = [_require_table(scan.table, scan.image, asker) for scan in scans]
        matches = [table.matching(pattern) for table in present]
        is_glob = bool(set(pattern) & set("*?["))
        if is_glob and not any(matches):
            warn(f"{flag} {pattern} matches no column of the confounds.")
        elif not any(matches):  # reading the column raises the error that suggests a name
            present[0].values(pattern, f"The presets are {listing(PRESETS)}.")
        warn_of_lacking(pattern, scans, matches)
        for names, more in zip(columns, matches, strict=True):
            names += more
    return columns


def _is_derived(run: Run, gaps: Gaps) -> bool:
    """Whether a further tool has made the run from the BOLD that its confounds describe."""
    return gaps.denoised or run.bold.suffix != "bold"


def _choose_confounds(scans: Sequence[Scan], requested: Sequence[str] | None) -> list[list[str]]:
    """List each run's confounds: those of `--confounds`, or by default the motion parameters."""
    if requested is None:
        lacking = [scan for scan in scans if not scan.run.main_confounds]
        if unusual := [scan.name for scan in lacking if scan.run.study_has_confounds]:
            warn(
                f"These runs have no confounds file, and so no motion terms: {listing(unusual)}. "
                "Give the dataset that has it with --derivatives, or clean all runs alike with "
                "'--confounds none'."
            )
        if any(_is_derived(scan.run, scan.gaps) for scan in scans if scan not in lacking):
            warn(
                "Motion confounds are removed from series that another tool made. If those are "
                "denoised already, this puts noise back: pass '--confounds none'."
            )
        return [[] if scan in lacking else list(PRESETS["motion6"]) for scan in scans]
    words = list(filter(None, ",".join(requested).split(",")))
    from_presets = [name for word in words for name in PRESETS.get(word, ())]
    if from_presets:
        for scan in scans:
            _require_table(scan.table, scan.image, "--confounds")
    patterns = [word for word in words if word not in PRESETS]
    matched = _matching_columns(patterns, scans, "--confounds")
    return [list(dict.fromkeys([*from_presets, *names])) for names in matched]


def _is_volume_list(item: str) -> bool:
    """Whether an item of `--censor` lists volumes. Any other names confounds."""
    return bool(re.fullmatch(r"[\d*:.,\s-]+", item))


def _unlisted_volumes(images: Sequence[Image], cleaning: CleaningOptions) -> list[Bools]:
    """Mark the volumes of each whole image that `--censor` does not list."""
    volume_lists = " ".join(filter(_is_volume_list, cleaning.censor))
    counts = [image.count for image in images]
    censoring = parse_censoring(volume_lists, counts)
    for message in censoring.warnings:
        warn(message)
    for run in set(map(int, re.findall(r"(\d+):", volume_lists))):
        name = images[run - 1].path.name
        label = name_entities(name).get("run", "")
        if label.isdecimal() and int(label) != run:
            warn(f"--censor counts the selected runs from 1, so its run {run} is {name}.")
    return np.split(censoring.keep, np.cumsum(counts)[:-1])


def _censored_by_confounds(scans: Sequence[Scan], cleaning: CleaningOptions) -> list[Scan]:
    """Censor, too, the volumes that the columns of `--censor` mark, and by `--fd-threshold`."""
    patterns = [item for item in cleaning.censor if not _is_volume_list(item)]
    censored = []
    for scan, names in zip(scans, _matching_columns(patterns, scans, "--censor"), strict=True):
        keep = scan.keep.copy()
        for name in names:
            table = _require_table(scan.table, scan.image, "--censor")
            keep &= table.complete(name, scan.window) == 0
        if cleaning.fd_threshold:
            table = _require_table(scan.table, scan.image, "--fd-threshold")
            keep &= table.displacement(scan.window) <= cleaning.fd_threshold
        censored.append(replace(scan, keep=keep))
    return censored


def _with_data(image: Image, gaps: Gaps, window: range) -> Bools:
    """Mark the volumes of a window that an earlier tool has not censored, and report the others."""
    name = image.path.name
    if gaps.dropped:
        lacking = counted(gaps.dropped, "volume")
        warn(f"{name} lacks the run's first {lacking}. The others keep their times.")
    for volumes, fate in ((gaps.cut, "cut out"), (gaps.interpolated, "interpolated")):
        if volumes:
            warn(f"{name}: censoring {counted(len(volumes), 'volume')} that XCP-D {fate}.")
    keep = gaps.measured(window)
    if image.grid.layout and image.grid.layout.kind == "table":
        blank = keep & np.isnan(image.matrix()[window.start : window.stop]).all(axis=1)
        if blank.any():
            warn(f"{name}: {blank.sum()} rows that are n/a throughout are censored.")
        keep &= ~blank
    return keep


def with_confounds(scan: Scan, columns: dict[str, Floats]) -> Scan:
    """Give the run these confounds (time,), less the constant ones and the exact copies."""
    flagged = scan.table.non_steady() if scan.table else 0
    unsteady = scan.keep[: max(flagged - scan.window.start, 0)].any()
    if unsteady and not any(name.startswith("non_steady_state") for name in columns):
        warn("Volumes flagged as not in a steady state are used. '--dummy-scans auto' drops them.")
    first_names: dict[bytes, str] = {}
    for name, values in columns.items():
        if np.ptp(values[scan.keep]):
            first_names.setdefault(values[scan.keep].tobytes(), name)
    useful = {name: columns[name] for name in first_names.values()}
    absent = [name for name in columns if scan.table and scan.table.is_beyond(name)]
    if idle := [name for name in columns if name not in (*useful, *absent)]:
        warn(f"{scan.name}: constant or repeated confounds are left out: {listing(idle)}.")
    return replace(scan, confounds=useful)


def _flag_needing_confounds(cleaning: CleaningOptions) -> str | None:
    """Name a flag that cannot be followed for a run with no confounds file, if one is given."""
    needs = {
        "--confounds": cleaning.confounds not in (None, ("none",)),
        "--censor": not all(map(_is_volume_list, cleaning.censor)),
        "--fd-threshold": cleaning.fd_threshold,
        "--dummy-scans auto": cleaning.dummy_scans == "auto",
    }
    return next((flag for flag, needed in needs.items() if needed), None)


def _open_scan(
    run: Run, image: Image, gaps: Gaps, unlisted: Bools, cleaning: CleaningOptions
) -> Scan:
    may_lack = _is_derived(run, gaps) and cleaning.confounds == ("none",)
    table = _open_confounds(run, image, may_lack)
    window = _window(image, gaps, table, cleaning)
    keep = unlisted[window.start : window.stop] & _with_data(image, gaps, window)
    return Scan(run, image, read_timing(run, image), window, keep, table, gaps=gaps)


def _without_wholly_censored(scans: Sequence[Scan]) -> list[Scan]:
    kept = []
    for scan in scans:
        if scan.keep.sum() < _FEWEST_VOLUMES:
            warn(f"{scan.name} is left out: all but {scan.keep.sum()} of its volumes are censored.")
            continue
        if scan.keep.mean() < _USUALLY_KEPT:
            warn(f"{scan.name}: {(~scan.keep).sum()} of {len(scan.keep)} volumes are censored.")
        kept.append(scan)
    if not kept:
        raise AllCensoredError(
            f"Every run like {scans[0].image.path} is censored whole. Censor less."
        )
    return kept


def open_scans(run_set: RunSet, cleaning: CleaningOptions) -> list[Scan]:
    """Read the runs' timing and censoring, but choose no confounds yet.

    A run that is too short, or cannot be cleaned as the others are, is left out with a warning.
    """
    run_set.runs[0].require_sound()
    images, gaps = zip(*map(open_run, run_set.runs), strict=True)
    runs = list(map(_with_fitting_confounds, run_set.runs, gaps))
    for image in images[1:]:
        remedy = "Choose a common --space, or fit them apart with --session-label."
        require_same_grid(images[0].grid, image.grid, (images[0].path, image.path), remedy)
    if not all(is_preprocessed(run.bold) for run in runs):
        warn(
            "These images are raw: they are not corrected for motion or aligned to a template. "
            "Give preprocessed ones with --derivatives."
        )
    # --censor counts all selected runs, also those that are left out here.
    unlisted = _unlisted_volumes(images, cleaning)
    flag = _flag_needing_confounds(cleaning)
    others_have_confounds = any(run.main_confounds for run in runs)
    scans, too_short = [], {}
    for i, run in enumerate(runs):
        name = run.bold.path.name
        if flag and others_have_confounds and not run.main_confounds:
            warn(f"{name} is left out: it has no confounds file, which {flag} needs.")
            continue
        try:
            scans.append(_open_scan(run, images[i], gaps[i], unlisted[i], cleaning))
        except TooFewVolumesError as error:
            too_short[name] = error
    for name, reason in too_short.items():
        if not scans:
            raise reason
        warn(f"{name} is left out. {reason}")
    return _without_wholly_censored(_censored_by_confounds(scans, cleaning))


def with_events(scans: Sequence[Scan]) -> list[Scan]:
    """Leave out the runs that have no events file, with a warning. If none has one, all stay."""
    having = [scan for scan in scans if scan.run.events]
    for scan in scans:
        if having and not scan.run.events:
            warn(f"{scan.name} is left out: no events.tsv applies to it.")
    return having or list(scans)


def prepare_scans(
    run_set: RunSet, cleaning: CleaningOptions, *, for_events: bool = False
) -> list[Scan]:
    """Read everything about the runs but their voxels. `for_events` takes only `with_events`."""
    scans = open_scans(run_set, cleaning)
    if for_events:
        scans = with_events(scans)
    remedy = "Choose others with --confounds, or pass '--confounds none'."
    prepared = []
    for scan, names in zip(scans, _choose_confounds(scans, cleaning.confounds), strict=True):
        columns = {name: scan.confound(name, remedy) for name in names}
        prepared.append(with_confounds(scan, columns))
    return usable_scans(prepared, cleaning)


def usable_scans(
    scans: Sequence[Scan], cleaning: CleaningOptions, filters: Sequence[int] | None = None
) -> list[Scan]:
    """Leave out the runs whose own nuisance regressors use up the volumes that they keep.

    `filters` gives each run's number of regressors other than drift and confounds.
    """
    drift = polynomial_order(scans, cleaning) + 1
    short = {}
    for scan, further in zip(scans, filters or [0] * len(scans), strict=True):
        kept, size = scan.keep.sum(), drift + len(scan.confounds) + further
        if kept < size + _FEWEST_DOF:
            short[scan] = (
                f"keeps {kept} of {len(scan.keep)} volumes, too few for its {size} nuisance "
                "regressors"
            )
    if len(short) == len(scans):
        if all(scan.keep.all() for scan in scans):
            return list(scans)  # the model is at fault, and each stage says how
        raise AllCensoredError(
            f"No run is left: {scans[0].image.path} {short[scans[0]]}. Censor less, or use "
            "fewer confounds."
        )
    for scan, why in short.items():
        warn(f"{scan.name} is left out: it {why}.")
    return [scan for scan in scans if scan not in short]


def polynomial_order(scans: Sequence[Scan], cleaning: CleaningOptions) -> int:
    """Give the order of the drift polynomials. Under `--polort A` the longest run sets it."""
    if cleaning.polort == "A":
        return automatic_polort(max(len(scan.window) * scan.timing.tr for scan in scans))
    return cleaning.polort


def confound_names(scans: Sequence[Scan]) -> list[str]:
    """List the confounds that any of the runs has."""
    return list(dict.fromkeys(name for scan in scans for name in scan.confounds))


def baseline_terms(scans: Sequence[Scan], cleaning: CleaningOptions) -> list[Term]:
    """Each run's drift polynomials and centred confounds, over the runs laid end to end."""
    lengths = [len(scan.window) for scan in scans]
    starts = np.cumsum([0, *lengths])
    terms = [drift_term(lengths, polynomial_order(scans, cleaning))]
    for name in confound_names(scans):
        # A confound gets a column of its own in each run that has it.
        having = [i for i, scan in enumerate(scans) if name in scan.confounds]
        columns = np.zeros((starts[-1], len(having)))
        for column, i in enumerate(having):
            values = scans[i].confounds[name]
            columns[starts[i] : starts[i + 1], column] = values - values[scans[i].keep].mean()
        terms.append(make_term(name, columns, "nuisance", [f"run{i + 1}_{name}" for i in having]))
    return terms


def scan_sources(scans: Sequence[Scan], *, events: bool = False) -> list[str]:
    """The BIDS URIs of the images, their confounds and, if asked, their events."""
    files = []
    for scan in scans:
        run = scan.run
        files += [run.bold, *run.confounds, run.outliers, run.events if events else None]
    return list(dict.fromkeys(file.uri for file in files if file))
