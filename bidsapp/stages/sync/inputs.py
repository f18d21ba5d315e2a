"""Finding the runs, cutting them to one length, and cleaning them on the locations all share."""

from collections import Counter, defaultdict
from collections.abc import Mapping, MutableMapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from bidsapp.dataset.geometry import Locations, require_same_grid
from bidsapp.dataset.layout import common_entities
from bidsapp.dataset.masks import file_for, read_mask
from bidsapp.dataset.runs import NATIVE_SPACES, VARIANTS, RunSet, find_run_sets, require_one_variant
from bidsapp.dataset.structures import medial_wall
from bidsapp.dataset.study import Study
from bidsapp.errors import DataError, MissingInputError, UsageError, listing, suggestion
from bidsapp.messages import silenced, warn
from bidsapp.methods import brainsync
from bidsapp.methods.arrays import Bools, Floats, Ints
from bidsapp.methods.syncgroup import Workspace
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.stages.common.faults import explained
from bidsapp.stages.common.scans import (
    AllCensoredError,
    Scan,
    baseline_terms,
    polynomial_order,
    prepare_scans,
)
from bidsapp.stages.common.series import ARBITRARY, Mask, find_mask, load_series
from bidsapp.stages.sync.folds import find_folds
from bidsapp.stages.sync.options import REPRESENTATIVE, TEMPLATE
from bidsapp.stages.sync.scratch import StoredSequence

# With this many locations for each volume, half of them fit well: two folds save half the time.
_PLENTY = 200


@dataclass(frozen=True, eq=False)
class Participant:
    """One participant's runs of the task.

    Attributes
    ----------
    label : str
        Without `sub-`.
    entities : dict
        Those that the runs share, which name the outputs.
    selected : sequence of Scan
        The runs as the flags select and censor them.
    scans : sequence of Scan
        The first of those, cut to the number of volumes that every participant has.
    """

    label: str
    entities: dict[str, str]
    selected: Sequence[Scan]
    scans: Sequence[Scan]

    @property
    def name(self) -> str:
        """The label with `sub-`."""
        return f"sub-{self.label}"

    @property
    def available(self) -> int:
        """The number of uncensored volumes before cutting."""
        return sum(int(scan.keep.sum()) for scan in self.selected)

    @property
    def uncut(self) -> Sequence[Scan]:
        """The runs of `scans` at their full length, which is how they are read."""
        return self.selected[: len(self.scans)]

    @property
    def volumes(self) -> list[tuple[int, int]]:
        """Each used volume's run, from 1, and its place in that image, from 0."""
        return [
            (run + 1, scan.window.start + int(i))
            for run, scan in enumerate(self.scans)
            for i in np.flatnonzero(scan.keep)
        ]


@dataclass(frozen=True, eq=False)
class SharedRegion:
    """The locations that are synchronised, which are the columns of all stored arrays.

    Attributes
    ----------
    locations : Locations
        Sorted by fold, so that a fold is read without a copy.
    folds : array (location,) of int
        Each location's cross-validation fold, or -1 outside `--mask`.
    sources : tuple of str
        The URIs of the masks.
    """

    locations: Locations
    folds: Ints
    sources: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class CleanedGroup:
    """Every participant's cleaned series, in scratch files.

    Attributes
    ----------
    participants : sequence of Participant
        In the order of all else.
    region : SharedRegion
        The columns of `series` and `lengths`.
    usable : array (location,) of bool
        Where every participant has a series that varies. Other columns hold no meaningful values.
    series : sequence of array (time, location)
        Of unit length.
    lengths : mapping of int to array (location,)
        The lengths that the series had before scaling, in the participant's `units`.
    dofs : sequence of int
        The degrees of freedom that cleaning leaves each participant.
    units : sequence of str
        Those of each participant's data, such as percent of the mean.
    tsnr : sequence of sequence of float
        The temporal signal-to-noise ratio of each of each participant's `uncut` runs.
    """

    participants: Sequence[Participant]
    region: SharedRegion
    usable: Bools
    series: Sequence[Floats]
    lengths: Mapping[int, Floats]
    dofs: Sequence[int]
    units: Sequence[str]
    tsnr: Sequence[Sequence[float]]

    @property
    def folds(self) -> Ints:
        """The region's folds (location,), with -1 also where not usable."""
        return np.where(self.usable, self.region.folds, -1)

    @property
    def fitted(self) -> Bools:
        """Where (location,) the transforms are fitted."""
        return self.folds >= 0

    @property
    def locations(self) -> Locations:
        """The usable locations, which are what is written."""
        return Locations(self.region.locations.grid, self.region.locations.indices[self.usable])

    @property
    def times(self) -> int:
        """The number of volumes, which is the same for every participant."""
        return len(self.participants[0].volumes)


def _find_run_sets(study: Study, sync_input: str) -> list[RunSet]:
    try:
        return find_run_sets(study, parcels=sync_input == "parcels", for_group=True)
    except MissingInputError:
        if sync_input == "auto":
            with suppress(MissingInputError):
                return find_run_sets(study, parcels=True, for_group=True)
        raise


def find_groups(study: Study, sync_input: str) -> list[list[RunSet]]:
    """List the participants' runs for each task and hemisphere, whatever the flags' order."""
    by_task = defaultdict(list)
    for runs in sorted(_find_run_sets(study, sync_input), key=lambda runs: runs.entities["sub"]):
        by_task[runs.entities["task"], runs.entities.get("hemi", "")].append(runs)
    groups = [by_task[key] for key in sorted(by_task) if len(by_task[key]) > 1]
    lone = sorted({task for (task, _), run_sets in by_task.items() if len(run_sets) < 2})
    if lone and not groups:
        raise DataError(
            f"sync needs two participants, and task {listing(lone)} has one. Select more."
        )
    if lone:
        warn(f"Only one participant has task {listing(lone)}, so it is not synchronised.")
    labels = {runs.entities["sub"] for group in groups for runs in group}
    study.require_named(labels, "run of a task that others have too", "select more participants.")
    if any(hemisphere for _, hemisphere in by_task):
        warn("Each hemisphere gets its own transform, so their synchronised times differ.")
    return groups


def check_reference(reference: str, run_sets: Sequence[RunSet]) -> None:
    """Refuse a `--reference` that is neither a keyword nor one of these participants."""
    keywords, labels = [TEMPLATE, REPRESENTATIVE], [runs.entities["sub"] for runs in run_sets]
    if reference not in keywords and reference.removeprefix("sub-") not in labels:
        raise UsageError(
            f"--reference {reference!r}{suggestion(reference, keywords)} is none of the selected "
            f"participants with task {run_sets[0].entities['task']}. "
            f"Use {listing([*keywords, *labels])}."
        )


def shared_entities(run_sets: Sequence[RunSet]) -> dict[str, str]:
    """Give the entities of the group's files, after checking that the runs share one space."""
    files = [run.bold for runs in run_sets for run in runs.runs]
    require_one_variant(files, VARIANTS)
    entities = common_entities(files, without=("run", "desc"))
    if entities.get("space", "T1w") in NATIVE_SPACES and files[0].extension != ".tsv":
        warn("The images are not named as being in a template space. Check their alignment.")
    return entities


def _cut(scans: Sequence[Scan], count: int) -> list[Scan]:
    """Keep the first `count` uncensored volumes."""
    used = []
    for scan in scans:
        if kept := np.flatnonzero(scan.keep)[:count].tolist():
            stop = kept[-1] + 1 if len(kept) < scan.keep.sum() else len(scan.keep)
            confounds = {name: values[:stop] for name, values in scan.confounds.items()}
            window, keep = scan.window[:stop], scan.keep[:stop]
            used.append(replace(scan, window=window, keep=keep, confounds=confounds))
            count -= len(kept)
    return used


def _warn_of_differences(participants: Sequence[Participant], count: int) -> None:
    if losses := [each.available - count for each in participants if each.available > count]:
        shortest = listing((each.name for each in participants if each.available == count), 5)
        warn(
            f"Every participant is cut to their first {count} uncensored volumes, which is all "
            f"that {shortest} can give. {len(losses)} of {len(participants)} participants lose up "
            f"to {max(losses)}. To keep more, leave out the shortest with --participant-label."
        )
    if any(len(each.scans) > 1 for each in participants):
        warn("Each participant's runs are cleaned one by one and joined, and share one transform.")
    trs = {f"{scan.timing.tr:g}" for each in participants for scan in each.scans}
    if len(trs) > 1:
        warn(
            f"The runs differ in TR ({listing(sorted(trs))} s), and are not resampled. "
            "Allow for that with --covariates."
        )


def _check_censored(censored: Sequence[str], left: int, reference: str) -> None:
    said = f"Every run of {listing(censored)} is censored whole or nearly"
    if left < 2:
        raise DataError(f"{said}, and sync needs two participants. Censor less.")
    name = f"sub-{reference.removeprefix('sub-')}"
    if name in censored:
        raise DataError(f"{said}, so {name} cannot be the --reference. Choose another.")
    warn(f"{said}, so they are left out.")


def read_participants(
    run_sets: Sequence[RunSet], cleaning: CleaningOptions, reference: str
) -> list[Participant]:
    """Read all but the voxels, and cut every participant to the fewest volumes that any has."""
    participants: list[Participant] = []
    censored = []
    for runs in run_sets:
        try:
            scans = prepare_scans(runs, cleaning)
        except AllCensoredError:
            censored.append(f"sub-{runs.entities['sub']}")
            continue
        own = scans[0].image
        first = participants[0].scans[0].image if participants else own
        require_same_grid(first.grid, own.grid, (first.path, own.path), "Choose a common --space.")
        # One grid serves all, since a CIFTI file's takes megabytes.
        scans = [replace(scan, image=replace(scan.image, grid=first.grid)) for scan in scans]
        participants.append(Participant(runs.entities["sub"], runs.entities, scans, scans))
    if censored:
        _check_censored(censored, len(participants), reference)
    count = min(each.available for each in participants)
    participants = [replace(each, scans=_cut(each.selected, count)) for each in participants]
    _warn_of_differences(participants, count)
    return participants


def warn_of_circularity(participants: Sequence[Participant]) -> None:
    """Say if these very runs estimated the transforms that registered them."""
    if any(scan.timing.metadata.get("Circular") for each in participants for scan in each.scans):
        warn(
            "These runs also estimated their registration, which fitted each to the others. So "
            "their correlations are optimistic, also on held-out locations. Register on other runs."
        )


def _require_enough(fitted: int, times: int) -> None:
    brainsync.require_locations(
        fitted,
        times,
        f"Use at most {fitted // 2} volumes per participant, as with '--volumes 0:{fitted // 2}' "
        "for a single run, or fit more locations with a larger --mask or a finer atlas.",
    )


def _shared_mask(participants: Sequence[Participant]) -> tuple[Bools, list[str]]:
    """Intersect the brain masks, holding one participant's at a time."""
    size = participants[0].scans[0].image.grid.size
    everywhere, counts = np.ones(size, dtype=bool), {}
    sources: list[str] = []
    for each in participants:
        mask = find_mask(each.scans, None)
        everywhere &= mask.inside
        counts[each.name] = int(mask.inside.sum())
        sources += mask.sources
    typical = np.median(list(counts.values()))
    if everywhere.sum() < 0.9 * typical:
        warn(
            f"The participants' masks share only {everywhere.sum()} voxels, of typically "
            f"{typical:.0f}. The smallest is that of {min(counts, key=counts.__getitem__)}."
        )
    return everywhere, sources


def find_region(participants: Sequence[Participant], given: Path | None) -> SharedRegion:
    """Take the brain that all share. The `given` mask only says where to fit."""
    image = participants[0].scans[0].image
    brain, sources = _shared_mask(participants)
    given = given and file_for(given, image)
    fit = read_mask(given, image) if given else brain
    times = len(participants[0].volumes)
    _require_enough(int(fit.sum()), times)
    inside, grid = np.flatnonzero(fit), image.grid
    folds = find_folds(Locations(grid, inside), participants[0].scans[0].run.meshes)
    folds %= 2 if len(inside) >= _PLENTY * times else 4
    order = np.argsort(folds, kind="stable")
    rest = np.flatnonzero(brain & ~fit)
    return SharedRegion(
        Locations(grid, np.concatenate([inside[order], rest])),
        np.concatenate([folds[order], np.full(len(rest), -1)]),
        (*sources, *([given.as_uri()] if given else [])),
    )


def _baseline(scan: Scan, cleaning: CleaningOptions) -> Floats:
    return np.hstack([term.columns for term in baseline_terms([scan], cleaning)])[scan.keep]


def _clean(
    cleaning: CleaningOptions,
    locations: Locations,
    series: MutableMapping[int, Floats],
    lengths: MutableMapping[int, Floats],
    numbered: tuple[int, Participant],
) -> tuple[int, str, Sequence[float], bool]:
    """Clean and store one participant. Give their dof, units, tSNR, and whether a mean is left."""
    i, participant = numbered
    mask = Mask(locations.frame(np.array(True), False, bool), "shared", ())
    with silenced():  # what is left out is counted once, for the whole group
        loaded = load_series(participant.uncut, cleaning, 1, mask)
    runs = [  # a run with nothing censored is not copied
        run[: len(scan.keep)] if scan.keep.all() else run[: len(scan.keep)][scan.keep]
        for run, scan in zip(loaded.runs, participant.scans, strict=True)
    ]
    baselines = [_baseline(scan, cleaning) for scan in participant.scans]
    dtype = brainsync.working_precision(len(participant.volumes) * len(locations))
    with explained(f"{participant.scans[0].image.path}:"):
        clean = brainsync.standardise(runs, baselines, dtype=dtype)
    # Each location's column in what was loaded, or -1 if it was left out.
    column = loaded.locations.frame(np.arange(len(loaded.locations)), -1, int)[locations.indices]
    units, tsnr = loaded.units, loaded.tsnr
    del runs, loaded  # before the copy below, to bound memory
    lengths[i] = np.where(column < 0, 0, clean.lengths[column])
    series[i] = clean.series.take(column, axis=1)  # a column that is not usable is never looked at
    uncentred = bool(np.median(clean.series.sum(axis=0) ** 2) > len(clean.series) / 2)
    return clean.dof, units, tsnr, uncentred


def _usable(
    participants: Sequence[Participant], locations: Locations, lengths: Mapping[int, Floats]
) -> Bools:
    """Mark the locations that every participant has. Warn of the others, but for the wall."""
    usable = np.ones(len(lengths[0]), dtype=bool)
    for i in range(len(participants)):
        usable &= lengths[i] > 0
    if usable.all():  # the meshes need not be read
        return usable
    off_wall = ~medial_wall(locations, participants[0].scans[0].run.meshes)
    lacking = Counter[str]()
    for i, each in enumerate(participants):
        if count := int((lengths[i][off_wall] == 0).sum()):
            lacking[each.name] = count
    if lacking:
        worst = (f"{name} ({count})" for name, count in lacking.most_common())
        warn(
            f"{(~usable[off_wall]).sum()} of {off_wall.sum()} locations are left out (NaN), being "
            f"constant, not finite or too near zero to scale in {listing(worst, 5)}."
        )
    return usable


def _warn_of_centred(participants: Sequence[Participant], units: Sequence[str]) -> None:
    names = [each.name for each, unit in zip(participants, units, strict=True) if unit == ARBITRARY]
    whose = "The data" if len(names) == len(participants) else f"The data of {listing(names, 5)}"
    warn(f"{whose} are centred or z-scored, so they keep their own units and are not in percent.")


def clean_group(
    participants: Sequence[Participant],
    region: SharedRegion,
    cleaning: CleaningOptions,
    workspace: Workspace,
) -> CleanedGroup:
    """Clean every participant with the same order of drift, and store them in the workspace."""
    scans = [scan for each in participants for scan in each.scans]
    cleaning = replace(cleaning, polort=polynomial_order(scans, cleaning))
    store, lengths = workspace.store("series"), workspace.store("lengths")
    work = partial(_clean, cleaning, region.locations, store, lengths)
    results = workspace.run("cleaning", work, list(enumerate(participants)))
    dofs, units, tsnr, uncentred = zip(*results, strict=True)
    if any(uncentred):
        warn("'--polort -1' leaves the series' means, which swamp the fit. Pass '--polort 0'.")
    if cleaning.scaling == "percent" and ARBITRARY in units:
        _warn_of_centred(participants, units)
    usable = _usable(participants, region.locations, lengths)
    series = StoredSequence(store, len(participants))
    cleaned = CleanedGroup(participants, region, usable, series, lengths, dofs, units, tsnr)
    _require_enough(int(cleaned.fitted.sum()), cleaned.times)
    if len(np.unique(cleaned.folds[cleaned.fitted])) < 2:
        raise DataError("The usable locations all lie in one fold. Give them as --mask.")
    if min(dofs) < 0.9 * max(dofs):
        least = participants[dofs.index(min(dofs))].name
        warn(
            f"Cleaning leaves {least} {min(dofs)} degrees of freedom and "
            f"others up to {max(dofs)}. With fewer, a participant is matched less closely."
        )
    return cleaned
