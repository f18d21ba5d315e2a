"""BOLD streamed into one time-by-location matrix: masked, smoothed and scaled."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from bidsapp.dataset.companions import is_registered
from bidsapp.dataset.geometry import Locations
from bidsapp.dataset.masks import file_and_twin, file_for, read_mask
from bidsapp.dataset.runs import RunSet
from bidsapp.dataset.structures import is_dense, medial_wall
from bidsapp.dataset.surfaces import open_data
from bidsapp.errors import AppError, DataError, counted, listing
from bidsapp.messages import progress, warn
from bidsapp.methods.arrays import Bools, Floats, Matrix
from bidsapp.methods.preparation import Levels, automatic_mask, gaussian_smoother, measure_levels
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.stages.common.scans import Scan
from bidsapp.stages.common.stored import editing, split_runs, view
from bidsapp.stages.common.turns import take_turns

PERCENT, ARBITRARY = "percent signal change", "arbitrary"
_VOLUMES_FOR_MASK = 10
_ON_WALL = "on the medial wall"


@dataclass(frozen=True, eq=False)
class Mask:
    """The voxels to analyse.

    Attributes
    ----------
    inside : array of bool (voxel,)
        A flag for each place of the flattened grid.
    origin : str
        How the mask was obtained, for its sidecar.
    sources : tuple of str
        The URIs of the files that it came from.
    """

    inside: Bools
    origin: str
    sources: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Series:
    """The runs end to end, at the locations that are usable in all of them.

    Attributes
    ----------
    matrix : array (time, location)
        In single precision, censored volumes included. It may be in a scratch file, so take only
        a part of it at a time.
    lengths : tuple of int
        Each run's count of rows.
    locations : Locations
        Where in the image each column is from.
    units : str
        `PERCENT` if each voxel was scaled to a mean of 100 in each run, or else `ARBITRARY`.
    mean : array (location,)
        The first run's mean before scaling.
    mask : Mask
        The mask that was read, of which `locations` are the usable part.
    left_out : dict of str to int
        The count of its other voxels, by the reason why they are not usable.
    digest : str
        Tells these data from others under the same file names, alike on every machine.
    tsnr : tuple of float
        Each run's median temporal signal-to-noise ratio, after smoothing. NaN for centred data.
    meshes : sequence of Path
        The files of the surfaces along which the series were smoothed.
    """

    matrix: Matrix
    lengths: tuple[int, ...]
    locations: Locations
    units: str
    mean: Floats
    mask: Mask
    left_out: dict[str, int]
    digest: str
    tsnr: tuple[float, ...]
    meshes: Sequence[Path] = ()

    @property
    def runs(self) -> list[Matrix]:
        """A view of each run's rows."""
        return split_runs(self.matrix, self.lengths)


def _threshold_mask(scan: Scan) -> Bools:
    """Find the head in the run's first uncensored volumes."""
    kept = np.flatnonzero(scan.keep)[:_VOLUMES_FOR_MASK]
    first, grid = scan.window.start, scan.image.grid
    frames = scan.image.frames(first, first + int(kept[-1]) + 1, verify=False)
    volumes = [grid.volume(frame) for i, frame in enumerate(frames) if scan.keep[i]]
    if scan.gaps.denoised:  # it has no mean left, and is 0 outside the mask that was used
        return np.nan_to_num(volumes).any(axis=0).ravel(order="F")
    return automatic_mask(volumes).ravel(order="F")


def find_mask(scans: Sequence[Scan], given: Path | None) -> Mask:
    """Use the user's mask, or intersect the runs' own, making one for a run that has none."""
    if given:
        given = file_for(given, scans[0].image)
        return Mask(read_mask(given, scans[0].image), "given", (given.as_uri(),))
    if scans[0].image.grid.layout:
        return Mask(np.ones(scans[0].image.grid.size, dtype=bool), "all locations", ())
    files = {scan.run.mask: scan.image for scan in scans if scan.run.mask}
    masks = [read_mask(file.path, image) for file, image in files.items()]
    moved = [scan for scan in scans if is_registered(scan.run.bold)]
    masks += [np.isfinite(next(scan.image.frames(0, 1, verify=False))) for scan in moved]
    if bare := [scan for scan in scans if not scan.run.mask and scan not in moved]:
        how = (
            "from the voxels that are not 0"
            if bare[0].gaps.denoised
            else "by intensity thresholding"
        )
        warn(f"There is no brain mask for {counted(len(bare), 'run')}: one was computed {how}.")
        masks += [_threshold_mask(scan) for scan in bare]
    inside = np.all(masks, axis=0)
    anywhere = np.any(masks, axis=0).sum()
    if not inside.any():
        raise DataError(
            f"No voxel is in the masks of all of {listing(scan.name for scan in scans)}. "
            "Check that the runs are aligned, or give --mask."
        )
    if inside.sum() < 0.9 * anywhere:
        warn(f"The runs' masks share only {inside.sum()} of the {anywhere} voxels in any of them.")
    origin = "automatic" if bare else "intersection of the runs' masks"
    return Mask(inside, origin, tuple(file.uri for file in files))


def _smoother(locations: Locations, fwhm: float) -> Callable[[Floats], Floats]:
    """Make a function from a whole flat volume to its smoothed values at the locations."""
    shape, spacing = locations.grid.shape[::-1], locations.grid.spacing[::-1].tolist()
    voxels = np.array(np.unravel_index(locations.indices, shape))
    low, high = voxels.min(axis=1), voxels.max(axis=1) + 1
    smooth = gaussian_smoother(shape, spacing, fwhm, list(map(slice, low, high)))
    in_box = np.ravel_multi_index(tuple(voxels - low[:, None]), tuple(high - low))
    return lambda frame: smooth(frame.reshape(shape)).take(in_box)


def _read(
    scans: Sequence[Scan],
    matrix: Matrix,
    locations: Locations,
    fwhm: float,
    threads: int,
    meanwhile: Callable[[], object] | None,
) -> str:
    """Fill the matrix. Give a digest of the locations and of each run's first volume as read."""
    grid, lengths = locations.grid, [len(scan.window) for scan in scans]
    smooth = None
    if fwhm and not grid.layout:
        smooth = _smoother(locations, fwhm)

    marks = dict.fromkeys(scans, b"")

    def read(scan: Scan, run: Matrix) -> Iterator[None]:
        indices = None if smooth else locations.indices  # smoothing needs the whole volume
        frames = scan.image.frames(scan.window.start, scan.window.stop, indices, transient=True)
        for frame, row in zip(frames, chain.from_iterable(editing(run)), strict=True):
            marks[scan] = marks[scan] or hashlib.sha256(frame.astype("<f4").data).digest()
            row[:] = smooth(frame) if smooth else frame
            advance(1)
            yield

    with progress("reading", len(matrix), "volumes") as advance:
        readings = map(read, scans, split_runs(matrix, lengths))
        take_turns(readings, threads, meanwhile if is_dense(grid) or not grid.layout else None)
    places = locations.indices.astype("<i8").tobytes()
    return hashlib.sha256(b"".join([*marks.values(), places])).hexdigest()


def _can_scale(scans: Sequence[Scan], levels: Sequence[Levels]) -> bool:
    centred = [scan.name for scan, level in zip(scans, levels, strict=True) if level.centred]
    if len(centred) == len(scans):
        warn(
            "The data are centred or z-scored, so they have no mean to take a percentage of. "
            "They are not scaled, and effects are in the data's own units."
        )
    elif centred:
        raise DataError(
            f"{listing(centred)} are centred or z-scored, and the other runs are not, so they "
            "cannot share a scale. Preprocess all runs alike, or pass '--scaling none'."
        )
    return not centred


def _usable(
    levels: Sequence[Levels], scaling: bool, on_wall: Bools
) -> tuple[Bools, dict[str, int]]:
    """Mark the locations that are usable in all runs, and count the others by their first fault."""
    tests = {
        _ON_WALL: [~on_wall],
        "not finite": [np.isfinite(level.deviation) for level in levels],
        "constant in a run": [level.varies for level in levels],
        "mean too near zero to scale": [level.scalable | (not scaling) for level in levels],
    }
    usable = np.ones(len(levels[0].mean), dtype=bool)
    counts = {}
    for why, passed in tests.items():
        failing = usable & ~np.all(passed, axis=0)
        if failing.any():
            counts[why] = int(failing.sum())
        usable &= ~failing
    return usable, counts


def _keep_and_scale(usable: Bools, run: Matrix, mean: Floats | None) -> Iterator[None]:
    """Move the usable columns to the left in place, and give them as a percentage of `mean`."""
    count = int(usable.sum())
    scale = None if mean is None else (100 / mean[usable]).astype(np.float32)
    for rows in editing(run):
        if count < len(usable):
            for row in rows:
                row[:count] = row[usable]
        if scale is not None:
            rows[:, :count] *= scale
        yield


def load_series(
    scans: Sequence[Scan],
    cleaning: CleaningOptions,
    threads: int,
    mask: Mask | Path | None,
    allocate: Callable[[tuple[int, int]], Matrix] | None = None,
    meanwhile: Callable[[], object] | None = None,
) -> Series:
    """Read the runs within `mask` or, if it is None, their own; then smooth and scale them.

    The matrix is in memory, unless `allocate` is the `matrix` of a `Room` that has too little.
    `meanwhile` is called while several threads read, unless they read parcels, which take no time.
    It is for loading libraries, which would otherwise keep all cores but one waiting later on.
    """
    if not isinstance(mask, Mask):
        mask = find_mask(scans, mask)
    locations = Locations(scans[0].image.grid, np.flatnonzero(mask.inside))
    lengths = tuple(len(scan.window) for scan in scans)
    shape = sum(lengths), len(locations)
    matrix = allocate(shape) if allocate else np.empty(shape, dtype=np.float32)
    digest = _read(scans, matrix, locations, cleaning.smoothing, threads, meanwhile)
    on_wall = np.zeros(len(locations), dtype=bool)
    meshes: list[Path] = []
    if cleaning.smoothing and locations.grid.layout:
        from bidsapp.stages.common.smoothing import smooth_structures  # numba is slow to import

        on_wall, meshes = smooth_structures(matrix, scans, locations, cleaning.smoothing, threads)
    runs = split_runs(matrix, lengths)
    levels = [measure_levels(runs[i], scan.keep, threads=threads) for i, scan in enumerate(scans)]
    scaling = cleaning.scaling == "percent" and _can_scale(scans, levels)
    usable, left_out = _usable(levels, scaling, on_wall)
    if left_out.keys() - {_ON_WALL}:  # a wall that holds no data is no fault of the run
        on_wall |= ~usable & medial_wall(locations, scans[0].run.meshes)
        usable, left_out = _usable(levels, scaling, on_wall)
    summary = listing(f"{count} {why}" for why, count in left_out.items())
    if not usable.any():
        raise DataError(f"No voxel of {scans[0].image.path} is usable ({summary}). Check the mask.")
    if left_out.keys() - {_ON_WALL}:
        kind = "locations" if locations.grid.layout else "voxels"
        warn(f"Of {len(usable)} {kind} in the mask, these are left out (NaN): {summary}.")
    if left_out or scaling:
        means = [level.mean if scaling else None for level in levels]
        take_turns(map(partial(_keep_and_scale, usable), runs, means), threads)
    return Series(
        view(matrix, slice(None), int(usable.sum())),
        lengths,
        Locations(locations.grid, locations.indices[usable]),
        PERCENT if scaling else ARBITRARY,
        levels[0].mean[usable],
        mask,
        left_out,
        digest,
        tuple(level.median_tsnr(usable) for level in levels),
        meshes,
    )


def series_bytes(run_set: RunSet, mask: Path | None) -> int:
    """Estimate the size of the runs' matrix. A fault in a file is left for the job to report."""
    first = run_set.runs[0]
    mask = mask or (first.mask.path if first.mask else None)
    try:
        images = [open_data(run.bold.path) for run in run_set.runs]
        voxels = read_mask(mask, images[0]).sum() if mask else images[0].grid.size
    except (AppError, OSError):
        return 0
    return 4 * int(voxels) * sum(image.count for image in images)


def run_inputs(run_set: RunSet, mask: Path | None) -> tuple[Path, ...]:
    """The files that a job on these runs reads."""
    return (*run_set.paths, *file_and_twin(mask))


def spatial_metadata(scan: Scan) -> dict[str, object]:
    """What BIDS wants in the sidecar of an image on this run's grid."""
    bold, given = scan.run.bold, scan.timing.metadata
    metadata: dict[str, object] = {"SpatialReference": given.get("SpatialReference", bold.uri)}
    if "res" in bold.entities:
        size = " x ".join(f"{step:.3g}" for step in scan.image.grid.spacing)
        metadata["Resolution"] = given.get("Resolution", f"{size} mm")
    return metadata


def series_metadata(scan: Scan) -> dict[str, object]:
    """What BIDS wants in the sidecar of a time series made from this run."""
    given = scan.timing.metadata
    return {
        "TaskName": given.get("TaskName", scan.run.bold.entities["task"]),
        "RepetitionTime": scan.timing.tr,
        "StartTime": float(scan.times[0]),
        "SkullStripped": True,
        **spatial_metadata(scan),
    }
