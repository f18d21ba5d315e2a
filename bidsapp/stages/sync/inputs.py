"""Everyone's runs, cut to one length, cleaned, and put on disk on the locations that all share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from bidsapp.dataset.geometry import Locations, require_same_grid
from bidsapp.dataset.masks import read_mask
from bidsapp.dataset.runs import RunSet
from bidsapp.engine.jobs import Context
from bidsapp.errors import DataError, listing
from bidsapp.messages import progress, silenced, warn
from bidsapp.methods._procrustes import precision, require_locations
from bidsapp.methods.arrays import Bools, Floats, Ints
from bidsapp.methods.brainsync import spatial_folds, standardise
from bidsapp.methods.errors import MethodError
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.stages.common.scans import (
    AllCensoredError,
    Scan,
    baseline_terms,
    polynomial_order,
    prepare_scans,
)
from bidsapp.stages.common.series import ARBITRARY, Mask, find_mask, load_series
from bidsapp.stages.sync.options import SyncOptions
from bidsapp.stages.sync.scratch import Listed, Shelf

# With this many locations for each volume, half of them fit well: two folds save half the time.
_PLENTY = 200


@dataclass(frozen=True, eq=False)
class Person:
    """`offered` are the runs as selected, and `scans` those that are used, cut to length."""

    label: str
    entities: dict[str, str]
    offered: Sequence[Scan]
    scans: Sequence[Scan]

    @property
    def name(self) -> str:
        return f"sub-{self.label}"

    @property
    def available(self) -> int:
        return sum(int(scan.keep.sum()) for scan in self.offered)

    @property
    def volumes(self) -> list[tuple[int, int]]:
        """Each used volume's run, from 1, and its place in that image, from 0."""
        return [
            (run + 1, scan.window.start + int(i))
            for run, scan in enumerate(self.scans)
            for i in np.flatnonzero(scan.keep)
        ]


@dataclass(frozen=True, eq=False)
class Region:
    """The scratch matrices' columns, sorted by fold. Those outside the fit have the fold -1."""

    locations: Locations
    folds: Ints
    sources: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Cohort:
    """The people on disk: their `series` of unit length, and the `lengths` that those had."""

    people: Sequence[Person]
    region: Region
    usable: Bools
    series: Listed
    lengths: Shelf
    dofs: Sequence[int]
    units: Sequence[str]
    folder: Path

    @property
    def folds(self) -> Ints:
        return np.where(self.usable, self.region.folds, -1)

    @property
    def fitted(self) -> Bools:
        return self.folds >= 0

    @property
    def locations(self) -> Locations:
        """The usable locations, which are what is written."""
        return Locations(self.region.locations.grid, self.region.locations.indices[self.usable])

    @property
    def times(self) -> int:
        return len(self.people[0].volumes)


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


def _warn_of_differences(people: Sequence[Person], count: int) -> None:
    if longer := [each for each in people if each.available > count]:
        shortest = listing((each.name for each in people if each.available == count), 5)
        warn(
            f"Everyone is cut to their first {count} uncensored volumes, which is all that "
            f"{shortest} can give. {len(longer)} of {len(people)} people lose up to "
            f"{max(each.available for each in longer) - count}. To keep more, leave out the "
            "shortest with --participant-label."
        )
    if any(len(each.scans) > 1 for each in people):
        warn("Each person's runs are cleaned one by one and joined, and share one transform.")
    if len(steps := {f"{scan.timing.tr:g}" for each in people for scan in each.scans}) > 1:
        warn(
            f"The runs differ in TR ({listing(sorted(steps))} s), and are not resampled. "
            "Allow for that with --covariates."
        )


def _check_censored(censored: Sequence[str], left: int, reference: str) -> None:
    said = f"Every run of {listing(censored)} is censored whole"
    if left < 2:
        raise DataError(f"{said}, and sync needs two people. Censor less.")
    if (name := f"sub-{reference.removeprefix('sub-')}") in censored:
        raise DataError(f"{said}, so {name} cannot be the --reference. Choose another person.")
    warn(f"{said}, so they are left out.")


def gather(run_sets: Sequence[RunSet], cleaning: CleaningOptions, reference: str) -> list[Person]:
    """Read everything but the voxels, and cut everyone to the fewest volumes that anyone has."""
    people: list[Person] = []
    censored = []
    for each in run_sets:
        try:
            scans = prepare_scans(each, cleaning)
        except AllCensoredError:
            censored.append(f"sub-{each.entities['sub']}")
            continue
        first, own = (people[0].scans if people else scans)[0].image, scans[0].image
        require_same_grid(first.grid, own.grid, (first.path, own.path), "Choose a common --space.")
        # One grid serves all, since a CIFTI file's takes megabytes.
        scans = [replace(scan, image=replace(scan.image, grid=first.grid)) for scan in scans]
        people.append(Person(each.entities["sub"], each.entities, scans, scans))
    if censored:
        _check_censored(censored, len(people), reference)
    count = min(each.available for each in people)
    people = [replace(each, scans=_cut(each.offered, count)) for each in people]
    _warn_of_differences(people, count)
    return people


def _require_enough(fitted: int, times: int) -> None:
    require_locations(
        fitted,
        times,
        f"Use at most {fitted // 2} volumes of each person, as with '--volumes 0:{fitted // 2}' "
        "for a single run, or fit more locations with a larger --mask or a finer atlas.",
    )


def _shared_mask(people: Sequence[Person]) -> tuple[Bools, list[str]]:
    """Intersect the brain masks, holding one person's at a time."""
    size = people[0].scans[0].image.grid.size
    everywhere, counts = np.ones(size, dtype=bool), {}
    sources: list[str] = []
    for each in people:
        mask = find_mask(each.scans, None)
        everywhere &= mask.inside
        counts[each.name] = int(mask.inside.sum())
        sources += mask.sources
    if everywhere.sum() < 0.9 * np.median(list(counts.values())):
        warn(
            f"The people's masks share only {everywhere.sum()} voxels, of typically "
            f"{np.median(list(counts.values())):.0f}. The smallest is that of "
            f"{min(counts, key=counts.__getitem__)}."
        )
    return everywhere, sources


def find_region(people: Sequence[Person], given: Path | None) -> Region:
    """The brain that all share, and the user's mask, which only says where to fit."""
    image = people[0].scans[0].image
    brain, sources = _shared_mask(people)
    fit = read_mask(given, image) if given else brain
    times = len(people[0].volumes)
    _require_enough(int(fit.sum()), times)
    inside, grid = np.flatnonzero(fit), image.grid
    positions = np.column_stack(np.unravel_index(inside, grid.shape, order="F")) * grid.spacing
    folds = spatial_folds(positions) % (2 if len(inside) >= _PLENTY * times else 4)
    order, rest = np.argsort(folds, kind="stable"), np.flatnonzero(brain & ~fit)
    return Region(
        Locations(grid, np.concatenate([inside[order], rest])),
        np.concatenate([folds[order], np.full(len(rest), -1)]),
        (*sources, *([given.as_uri()] if given else [])),
    )


def _baseline(scan: Scan, cleaning: CleaningOptions) -> Floats:
    return np.hstack([term.columns for term in baseline_terms([scan], cleaning)])[scan.keep]


def _store(
    options: SyncOptions, region: Region, series: Shelf, lengths: Shelf, task: tuple[int, Person]
) -> tuple[int, str, bool]:
    """Clean one person. Give the rank that is left, the units, and whether a mean is left."""
    (i, person), locations = task, region.locations
    mask = Mask(locations.frame(np.array(True), False, bool), "shared", ())
    with silenced():  # what is left out is counted once, for the whole group
        loaded = load_series(person.offered[: len(person.scans)], options.cleaning, 1, mask)
    runs = [
        run[: len(scan.keep)] if scan.keep.all() else run[: len(scan.keep)][scan.keep]
        for run, scan in zip(loaded.runs, person.scans, strict=True)
    ]
    baselines = [_baseline(scan, options.cleaning) for scan in person.scans]
    try:
        clean = standardise(runs, baselines, dtype=precision(len(person.volumes) * len(locations)))
    except MethodError as error:
        raise DataError(f"{person.scans[0].image.path}: {error}") from None
    column = loaded.locations.frame(np.arange(len(loaded.locations)), -1, int)[locations.indices]
    units = loaded.units
    del runs, loaded
    lengths[i] = np.where(column < 0, 0, clean.lengths[column])
    series[i] = clean.series.take(column, axis=1)  # a column that is not usable is never looked at
    return clean.dof, units, bool(np.median(clean.series.sum(axis=0) ** 2) > len(clean.series) / 2)


def _usable(people: Sequence[Person], lengths: Shelf) -> Bools:
    usable, lacking = np.ones(len(lengths[0]), dtype=bool), {}
    for i, each in enumerate(people):
        usable &= lengths[i] > 0
        if count := int((lengths[i] == 0).sum()):
            lacking[each.name] = count
    if lacking:
        worst = (f"{x} ({lacking[x]})" for x in sorted(lacking, key=lambda name: -lacking[name]))
        warn(
            f"{(~usable).sum()} of {len(usable)} locations are left out (NaN), being constant, not "
            f"finite or too near zero to scale in {listing(worst, 5)}."
        )
    return usable


def _warn_of_centred(people: Sequence[Person], units: Sequence[str]) -> None:
    names = [each.name for each, unit in zip(people, units, strict=True) if unit == ARBITRARY]
    whose = "The data" if len(names) == len(people) else f"The data of {listing(names, 5)}"
    warn(f"{whose} are centred or z-scored, so they keep their own units and are not in percent.")


def load_cohort(people: Sequence[Person], region: Region, folder: Path, context: Context) -> Cohort:
    """Clean everyone with the same order of drift, and keep them in `folder`."""
    options = context.options
    order = polynomial_order([scan for each in people for scan in each.scans], options.cleaning)
    options = replace(options, cleaning=replace(options.cleaning, polort=order))
    series, lengths, found = Shelf(folder, "series"), Shelf(folder, "lengths"), []
    with progress("cleaning", len(people), "people") as advance:
        for each in context.map(
            partial(_store, options, region, series, lengths), enumerate(people)
        ):
            found.append(each)
            advance(1)
    dofs, units, uncentred = zip(*found, strict=True)
    if any(uncentred):
        warn("'--polort -1' leaves the series' means, which swamp the fit. Pass '--polort 0'.")
    if options.cleaning.scaling == "percent" and ARBITRARY in units:
        _warn_of_centred(people, units)
    usable = _usable(people, lengths)
    cohort = Cohort(
        people, region, usable, Listed(series, len(people)), lengths, dofs, units, folder
    )
    _require_enough(int(cohort.fitted.sum()), cohort.times)
    if len(np.unique(cohort.folds[cohort.fitted])) < 2:
        raise DataError("The usable locations all lie in one fold. Give them as --mask.")
    if min(dofs) < 0.9 * max(dofs):
        least = people[dofs.index(min(dofs))].name
        warn(
            f"Cleaning leaves {least} {min(dofs)} degrees of freedom and "
            f"others up to {max(dofs)}. People with fewer can be matched less closely."
        )
    return cohort
