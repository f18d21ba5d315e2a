"""What decode reads: the runs and their events, and any maps, weights and mask from the user.

It also traces which runs the user's files were estimated from. To decode one of those is circular.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp.dataset.filenames import sidecar_path
from bidsapp.dataset.geometry import require_same_grid
from bidsapp.dataset.lineage import scan_of
from bidsapp.dataset.masks import file_and_twin
from bidsapp.dataset.runs import RunSet
from bidsapp.dataset.study import DESCRIPTION
from bidsapp.dataset.surfaces import open_data
from bidsapp.dataset.text import listed, read_sidecar
from bidsapp.errors import DataError, UsageError, counted, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.options.regression import RegressionOptions
from bidsapp.stages.common.conditions import Condition, read_conditions
from bidsapp.stages.common.room import Room
from bidsapp.stages.common.scans import Scan, prepare_scans
from bidsapp.stages.common.series import PERCENT, Mask, Series, load_series
from bidsapp.stages.decode.options import PRECISION, DecodeOptions

_MOST_STEPS = 3  # from a group's map to a participant's, a session's and a run's
_VOXELS_PER_VOLUME = 5  # the fewest with which method K gets no warning


@dataclass(frozen=True)
class UserFiles:
    """The files that the flags name for one participant.

    Attributes
    ----------
    maps : dict of tuple of str to Path
        Each file of `--decode-maps`, by the names of its volumes.
    weights, mask : Path or None
        The files of `--decode-weights` and `--mask`.
    """

    maps: dict[tuple[str, ...], Path]
    weights: Path | None
    mask: Path | None

    @property
    def paths(self) -> list[Path]:
        """All of the files, and their sidecars."""
        images = [*self.maps.values(), *filter(None, [self.weights]), *file_and_twin(self.mask)]
        return [*images, *map(sidecar_path, images)]


@dataclass(frozen=True, eq=False)
class TaskRuns:
    """A participant's runs of a task, before any voxel is read.

    Attributes
    ----------
    scans : sequence of Scan
        The runs.
    conditions : sequence of Condition
        Their events. Empty if maps are given and a run has no events file.
    names : sequence of str
        The time courses to decode: one for each given map, or else for each condition.
    """

    scans: Sequence[Scan]
    conditions: Sequence[Condition]
    names: Sequence[str]


@dataclass(frozen=True, eq=False)
class DecodingMaps:
    """The activation maps that decode a run.

    Attributes
    ----------
    names : sequence of str
        What each map stands for.
    values : array (map, location)
        The maps, in the units of the data.
    weights : array (1, location) or (map, location), or None
        How much each location counts.
    sources : sequence of str
        The URIs of the files that they were read or estimated from.
    """

    names: Sequence[str]
    values: Floats
    weights: Floats | None
    sources: Sequence[str]


@dataclass(frozen=True, eq=False)
class DecodeImages:
    """The voxels of the runs, and of the user's files.

    Attributes
    ----------
    series : Series
        The runs' BOLD.
    weights : array (1, location) or (map, location), or None
        The user's weights.
    maps : sequence of DecodingMaps
        The user's maps, once for each run. Without any, each run's are trained on the others.
    origins : sequence of str
        The URIs of all that the user's maps, weights and mask are known to be estimated from.
    """

    series: Series
    weights: Floats | None
    maps: Sequence[DecodingMaps]
    origins: Sequence[str]


def find_user_files(options: DecodeOptions, participant: str) -> UserFiles:
    """Parse the flags that name files, with the participant's label in place of `{sub}`."""

    def resolve(text: str) -> Path:
        return Path(text.replace("{sub}", participant)).expanduser().absolute()

    maps = {}
    all_names: list[str] = []
    for item in options.decode_maps:
        before, equals, after = item.partition("=")
        names = tuple(name.strip() for name in before.split(","))
        all_names += names
        if not equals or not all(names) or len(set(all_names)) < len(all_names):
            raise UsageError(
                f"--decode-maps {item!r} needs a name of its own for each volume, as in "
                "face=face.nii.gz or face,house=both.nii.gz."
            )
        maps[names] = resolve(after)
    weights = None
    if options.decode_weights and options.decode_weights != PRECISION:
        weights = resolve(options.decode_weights)
    return UserFiles(maps, weights, options.selection.mask)


def with_scaling(options: DecodeOptions, files: UserFiles) -> DecodeOptions:
    """Leave the data unscaled unless the user, or the units of the given maps, ask otherwise.

    The decoders take the noise to be equal in all voxels, and percent scaling would blow it up in
    the dim ones at the edge of the brain.
    """
    units = [read_sidecar(path).get("Units") for path in files.maps.values()]
    if PERCENT in units:
        return options
    return replace(options, cleaning=options.cleaning.unscaled_by_default(options.given))


def read_runs(
    run_set: RunSet, files: UserFiles, cleaning: CleaningOptions, regression: RegressionOptions
) -> TaskRuns:
    """Read the runs' timing, confounds and events, and check that they can be decoded."""
    scans = prepare_scans(run_set, cleaning, for_events=not files.maps)
    conditions = []
    if not files.maps or all(scan.run.events for scan in scans):
        conditions = read_conditions(scans, regression)
    for condition in conditions:
        hrf = condition.response
        if hrf.size > 1 and not hrf.has_derivatives:
            raise UsageError(
                f"decode needs one map for each condition, and {hrf.name} gives {hrf.size}. "
                "Use an --hrf of fixed shape, such as spm or BLOCK."
            )
    if files.maps:
        return TaskRuns(scans, conditions, [name for names in files.maps for name in names])
    if len(scans) < 2:
        raise DataError(
            f"decode trains on the other runs, and {scans[0].image.path} is the only one. "
            "Select more runs, or give maps with --decode-maps."
        )
    return TaskRuns(scans, conditions, [condition.name for condition in conditions])


def read_images(
    runs: TaskRuns, files: UserFiles, mask: Mask, options: DecodeOptions, room: Room
) -> DecodeImages:
    """Read the BOLD within the mask, and the user's weights and maps at the same locations."""
    series = load_series(runs.scans, options.cleaning, room.threads, mask, room.matrix)
    weights = _read_weights(files.weights, runs, series) if files.weights else None
    few_voxels = len(series.locations) < _VOXELS_PER_VOLUME * max(series.lengths)
    if options.decode_method == "K" and few_voxels:
        warn("Method K needs many more voxels than volumes. Use method C, or a large alpha.")
    maps = [_read_maps(files.maps, weights, runs, series)] * len(runs.scans) if files.maps else []
    return DecodeImages(series, weights, maps, _trace_user_files(files, runs.scans))


def _read_volumes(path: Path, counts: Collection[int], scan: Scan, series: Series) -> Floats:
    """Read an image (volume, location) on the run's grid, with one of these counts of volumes."""
    image = open_data(path)
    require_same_grid(image.grid, scan.image.grid, (path, scan.image.path), "Resample the map.")
    if image.count not in counts:
        wanted = " or ".join(map(str, sorted(counts)))
        raise DataError(
            f"{path} has {counted(image.count, 'volume')}. Give an image with {wanted}."
        )
    return image.matrix(series.locations.indices)


def _read_weights(path: Path, runs: TaskRuns, series: Series) -> Floats:
    weights = _read_volumes(path, {1, len(runs.names)}, runs.scans[0], series)
    if (weights < 0).any():
        raise DataError(f"{path} holds the weight {np.nanmin(weights):g}. None may be negative.")
    if lacking := (~np.isfinite(weights)).any(axis=0).sum():
        warn(f"Decoding leaves out {counted(lacking, 'voxel')} with no value in {path.name}.")
    return weights


def _read_maps(
    files: dict[tuple[str, ...], Path], weights: Floats | None, runs: TaskRuns, series: Series
) -> DecodingMaps:
    values = np.vstack(
        [_read_volumes(path, {len(names)}, runs.scans[0], series) for names, path in files.items()]
    )
    has_value = np.isfinite(values).all(axis=0)
    has_weight = weights is None or np.isfinite(weights).all(axis=0)
    if not np.any(has_value & has_weight):
        raise DataError(
            f"No voxel of the mask has a value in {listing(files.values())}. Check them."
        )
    if lacking := np.sum(~has_value):
        warn(f"Decoding leaves out {counted(lacking, 'voxel')} with no value in a given map.")
    return DecodingMaps(runs.names, values, weights, [path.as_uri() for path in files.values()])


def _origins(path: Path, depth: int = _MOST_STEPS) -> Iterator[str]:
    """Yield a map's sources, and in turn those of the maps among them that its dataset holds."""
    root = next((folder for folder in path.parents if (folder / DESCRIPTION).is_file()), None)
    for uri in map(str, listed(read_sidecar(path).get("Sources"))):
        yield uri
        if root and depth and uri.startswith("bids::") and "_statmap." in uri:
            yield from _origins(root / uri.removeprefix("bids::"), depth - 1)


def _trace_user_files(files: UserFiles, scans: Sequence[Scan]) -> list[str]:
    """List what the user's files were estimated from, and warn if these runs are among it."""
    of_maps = [uri for path in files.maps.values() for uri in _origins(path)]
    origins = [("The given maps were", of_maps)]
    if files.weights:
        origins.append((f"{files.weights.name} was", list(_origins(files.weights))))
    # A mask counts only if it came from a statistical map: a brain mask knows nothing of events.
    if files.mask and any("_statmap." in uri for uri in _origins(files.mask)):
        origins.append((f"{files.mask.name} was", list(_origins(files.mask))))
    for subject, uris in origins:
        if seen := [scan.name for scan in scans if includes_run(uris, scan)]:
            warn(
                f"{subject} estimated from {listing(seen, 3)}, so decoding those runs is circular: "
                "their correlations are too high, and get no p value."
            )
    return [uri for _, uris in origins for uri in uris]


def includes_run(uris: Collection[str], scan: Scan) -> bool:
    """Tell whether these sources include the run, in any space or version."""
    prefix = f"sub-{scan.run.bold.entities['sub']}_"
    for uri in uris:
        name = uri.rpartition("/")[2]
        is_own_bold = name.startswith(prefix) and "_bold." in name
        if name == scan.name or (is_own_bold and scan_of(name) == scan_of(scan.name)):
            return True
    return False
