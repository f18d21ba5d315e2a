"""Finding an analysis' maps, checking them against each other, and reading them into a matrix."""

import math
import mmap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from bidsapp.dataset.atlases import atlas_file, read_atlas
from bidsapp.dataset.geometry import Locations
from bidsapp.dataset.images import Image, open_image
from bidsapp.dataset.labels import Atlas
from bidsapp.dataset.lineage import from_registered_runs
from bidsapp.dataset.maps import EffectMap, MapSet, find_map_sets, read_combined
from bidsapp.dataset.masks import read_mask
from bidsapp.dataset.runs import NATIVE_SPACES
from bidsapp.dataset.study import Study
from bidsapp.dataset.surfaces import open_data
from bidsapp.dataset.templateflow import cached_atlas, find_atlas
from bidsapp.errors import AppError, DataError, MissingInputError, UsageError, counted, listing
from bidsapp.messages import progress, warn
from bidsapp.methods.arrays import Bools, Floats, Ints, Mapper
from bidsapp.stages.common.room import Footprint
from bidsapp.stages.common.wording import command_for, none_found
from bidsapp.stages.secondlevel.analysis import Row, SecondLevelAnalysis, owners_of
from bidsapp.stages.secondlevel.registered import can_mirror, registered_null

# How many of effect, variance and degrees of freedom an estimator uses.
_QUANTITIES = {"ols": 1, "mixed": 2, "fixed": 3}
# Of each location, for a test's maps and for a thread's batch of draws.
_RESULT_BYTES, _DRAWING_BYTES = 200, 400
# Of each row and quantity, for a thread's block of locations and its working copies.
_FITTING_BYTES = 130_000


@dataclass(frozen=True, eq=False)
class RowData:
    """The values that a design is fitted to.

    Attributes
    ----------
    locations : Locations
        Those that are analysed.
    effects : ndarray, shape (rows, locations)
        NaN where a row has no data. Maps that are used as they were stored keep their precision.
    variances, dof : ndarray of the same shape, or None
        The effects' variances and their degrees of freedom, if the estimator uses them.
    count : ndarray of int, shape (locations,)
        How many sampling units have data.
    minimum : int
        The least count at which a location is analysed.
    """

    locations: Locations
    effects: Floats
    variances: Floats | None
    dof: Floats | None
    count: Ints
    minimum: int


def find_maps(study: Study, registered: bool) -> list[MapSet]:
    """Find the effect maps, or the registered ones. If there are none, say how to make them."""
    sets = find_map_sets(study, "registered" if registered else None)
    kind, stage = ("registered", "register") if registered else ("effect", "glm")
    command = command_for(study, stage)
    if not sets:
        raise none_found(study, f"{kind} maps", command)
    having = {label for each in sets for label in each.participants}
    study.require_named(having, f"{kind} map", f"make theirs with: {command}")
    return sets


def unregistered_rows(rows: Sequence[Row], twins: Mapping[Path, EffectMap]) -> tuple[Row, ...]:
    """Give the rows as they were before functional registration, or none if that is not known.

    `twins` holds each registered map's unregistered one, by the registered map's path.
    """
    maps = [each for row in rows for each in row.maps]
    if not all(each.registered for each in maps):
        return ()
    if lone := [each.effect.path for each in maps if each.effect.path not in twins]:
        warn(f"{lone[0]} has no unregistered map to go with it, so the report compares none.")
        return ()
    refitted = [each for each in maps if from_registered_runs(each.metadata)]
    if any(each.made_with != twins[each.effect.path].made_with for each in refitted):
        warn("The unregistered maps were fitted with other options, so the report compares none.")
        return ()
    outdated = owners_of(
        each
        for each in maps
        if each.metadata.get("ModelID") != twins[each.effect.path].metadata.get("ModelID")
        if not from_registered_runs(each.metadata)
    )
    if outdated:
        warn(
            f"The registered maps of {listing(outdated)} come from an earlier model than their "
            "unregistered ones. Run the register stage again."
        )
        return ()
    return tuple(
        replace(row, maps=tuple(twins[each.effect.path] for each in row.maps)) for row in rows
    )


def choose_atlas(name: str | None, space: str | None, fewest: int = 2) -> Atlas | None:
    """Find the named atlas, of `fewest` labels or more, or else one in TemplateFlow's cache."""
    if name == "none" or not (name or space):
        return None
    if name and (path := atlas_file(name)):
        return read_atlas(path, fewest)
    if not space:
        raise UsageError(f"The maps name no space to find the atlas {name!r} in. Give its image.")
    if name:
        return find_atlas(space, name)
    try:
        return cached_atlas(space)
    except AppError as error:
        warn(f"Peaks are not labelled. {error}")
        return None


def region_names(atlas: Atlas | None, points: Floats) -> list[str | None]:
    """Name the atlas' region at each of `points` (n, 3) in mm, or give None outside all."""
    if atlas is None or not len(points):
        return [None] * len(points)
    image = open_image(atlas.path)
    image.require_one_volume()
    inverse = np.linalg.inv(image.grid.affine)
    voxels = inverse[:3, :3] @ points.T + inverse[:3, 3:]
    volume = np.nan_to_num(image.grid.volume(image.first()))
    labels = ndimage.map_coordinates(volume, voxels, order=0, mode="grid-constant")
    return [atlas.name_of(x) if x else None for x in labels.round().astype(int).tolist()]


def _require_same(first: EffectMap, other: EffectMap, key: str) -> None:
    if first.metadata.get(key) != other.metadata.get(key):
        raise DataError(
            f"{first.effect.path} and {other.effect.path} differ in {key}: "
            f"{first.metadata.get(key)!r} and {other.metadata.get(key)!r}. "
            "Make them again with the same options."
        )


def _check_registration(analysis: SecondLevelAnalysis) -> None:
    # Registration fails mostly for weak responders, so leaving them out would inflate the test.
    if unmoved := analysis.at_identity:
        warn(
            f"The registration of {listing(unmoved, len(unmoved))} was doubtful and fell back to "
            "the identity. They are kept, with their maps where anatomy put them."
        )
    if moved := analysis.doubtfully_moved:
        warn(
            f"The maps of {listing(moved, len(moved))} were moved by a registration that is not "
            "known to have converged. They are kept. Run the register stage again, which replaces "
            "a doubtful transform by the identity."
        )
    for test in analysis.tests:
        if null := registered_null(analysis, test, can_mirror(analysis, test)):
            null.warn_if_invalid()
    for key in ("Region", "Reference", "RegistrationContrast"):
        values = dict.fromkeys(str(each.metadata.get(key)) for each in analysis.maps if each.moved)
        if len(values) > 1:
            warn(f"The maps were not all registered with one {key}: {listing(values, 3)}.")


def check_maps(analysis: SecondLevelAnalysis) -> None:
    """From their sidecars, refuse maps that cannot be analysed together; warn of doubtful ones."""
    maps = analysis.maps
    firsts: dict[tuple[str | None, str], EffectMap] = {}  # of each task and contrast
    for each in maps:
        _require_same(maps[0], each, "Units")
        first = firsts.setdefault((each.effect.entities.get("task"), each.contrast), each)
        _require_same(first, each, "ContrastExpression")
        for name, expression in each.expressions.items():
            if first.expressions.get(name, expression) != expression:
                _require_same(first, each, "SourceExpressions")
        if each.made_with != first.made_with:
            warn("The maps were not all made with the same options and model.")
        if analysis.estimator in ("mixed", "fixed") and not each.variance:
            raise MissingInputError(
                f"{each.effect.path} has no stat-variance map beside it, and {analysis.estimator} "
                "effects weight each map by its variance. Add them, or use least squares."
            )
    space = maps[0].effect.entities.get("space", "T1w")
    if space in NATIVE_SPACES and not analysis.within_participant:
        warn("The maps are not named as being in a template space. Check that they are aligned.")
    _check_registration(analysis)


def read_row(row: Row, like: Image, quantities: int) -> Floats:
    """Read one row's values (quantities, locations), as `read_combined` does one level's.

    A location that any level lacks is NaN.
    """
    levels = [(weight, read_combined(maps, like, quantities)) for weight, maps in row.parts]
    if row.weights == (1,):
        return levels[0][1]
    # Effects add with their weights, variances with their squares, and degrees of freedom plainly.
    powers = np.array([[1], [2], [0]])[:quantities]
    return np.sum([weight**powers * values for weight, values in levels], axis=0)


def _minimum(analysis: SecondLevelAnalysis) -> int:
    """Give how many sampling units a location needs to be analysed."""
    if analysis.within_participant:
        return 1
    least, size = analysis.inference.min_participants, analysis.size
    if isinstance(least, float):
        least = math.ceil(least * size - 1e-9)
    elif least > size:
        raise DataError(f"--min-participants is {least}, but there are {size}. Lower it.")
    return max(least, 1 if analysis.estimator == "fixed" else min(2, size))


def count_units(units: Sequence[str], present: Iterable[Bools]) -> Ints:
    """Count, in each location, the sampling units that have data in any of their rows."""
    last_row = {unit: i for i, unit in enumerate(units)}
    unfinished: dict[str, Bools] = {}
    count: Any = 0
    for i, (unit, has_data) in enumerate(zip(units, present, strict=True)):
        unfinished[unit] = unfinished.get(unit, has_data) | has_data
        if i == last_row[unit]:
            count += unfinished.pop(unit)
    return np.asarray(count)


def _covered(analysis: SecondLevelAnalysis, count: Ints, minimum: int, like: Image) -> Bools:
    """Mark the locations to analyse, and warn of those where some data are missing."""
    covered, units = count >= minimum, analysis.unit_name
    if not covered.any():
        raise DataError(
            f"No location has data from {minimum} {units} in the maps like {like.path}. Check "
            "their alignment and --mask, or lower --min-participants."
        )
    kind = "location" if like.grid.layout else "voxel"
    if lacking := int((covered & (count < analysis.size)).sum()):
        where = counted(lacking, kind)
        warn(f"Some {units} lack {where}, where the others are analysed; see the n map.")
    if sparse := int((~covered & (count > 0)).sum()):
        warn(f"Left out (NaN): {counted(sparse, kind)} that fewer than {minimum} {units} have.")
    return covered


@dataclass(frozen=True, eq=False)
class _CompactRow:
    """A row's `values` (quantities, its own locations), since most of a grid is outside the brain.

    `bits` marks those locations among the `size` of the grid.
    """

    values: Floats
    bits: NDArray[np.uint8]
    size: int

    @property
    def present(self) -> Bools:
        return np.unpackbits(self.bits, count=self.size).view(bool)


def _read_compact(like: Image, inside: Bools, quantities: int, row: Row) -> _CompactRow:
    values = read_row(row, like, quantities)
    has_data = inside & np.isfinite(values[0])
    if not has_data.any():
        raise DataError(
            f"{row.maps[0].effect.path} gives {row.label} no data to analyse: all is NaN, "
            "0 or outside --mask, or its variance map is nowhere positive. Make it again, "
            "or leave it out with --participant-label."
        )
    return _CompactRow(values.compress(has_data, axis=1), np.packbits(has_data), len(has_data))


def _releasable(values: Floats) -> Floats:
    """Copy into memory that returns to the system when it is freed, as numpy's may not."""
    pages = mmap.mmap(-1, values.nbytes, access=mmap.ACCESS_COPY)
    copy = np.frombuffer(pages, values.dtype).reshape(values.shape)
    copy[:] = values
    return copy


def footprint(analysis: SecondLevelAnalysis, with_report: bool) -> Footprint:
    """Estimate what a group's analysis needs, from the locations that its first row has."""
    like, mask = open_data(analysis.maps[0].effect.path), analysis.inference.mask
    quantities, rows = _QUANTITIES[analysis.estimator], len(analysis.rows)
    first = read_row(analysis.rows[0], like, quantities)
    locations = int((np.isfinite(first[0]) & (read_mask(mask, like) if mask else True)).sum())
    matrices = quantities + any(can_mirror(analysis, test) for test in analysis.tests)
    if analysis.unregistered and with_report:  # as read, stacked, and given the same gaps
        matrices = max(matrices, 4 * quantities)
    itemsize = 8 if analysis.combined_maps else first.itemsize
    # A permutation test also marks each value as present or not, in a byte.
    of_location = rows * (matrices * itemsize + 1) + _RESULT_BYTES * len(analysis.tests)
    per_thread = rows * _FITTING_BYTES * quantities + locations * _DRAWING_BYTES
    return Footprint(held=locations * of_location, per_thread=per_thread)


def read_rows(analysis: SecondLevelAnalysis, mapper: Mapper = map) -> RowData:
    """Read every row, at the locations inside the mask where enough of them have data."""
    like = open_data(analysis.maps[0].effect.path)
    minimum = _minimum(analysis)
    mask = analysis.inference.mask
    inside = read_mask(mask, like) if mask else np.ones(like.grid.size, dtype=bool)
    quantities = _QUANTITIES[analysis.estimator]
    stored: list[_CompactRow] = []
    with progress("reading", len(analysis.rows), "rows") as advance:
        for row in mapper(partial(_read_compact, like, inside, quantities), analysis.rows):
            stored.append(replace(row, values=_releasable(row.values)))
            advance(1)
    count = count_units(analysis.units, (row.present for row in stored))
    covered = _covered(analysis, count, minimum, like)
    precision = np.result_type(*{row.values.dtype for row in stored})
    # The matrix takes up memory only as it is filled, and each stored row is freed in turn.
    matrix = np.empty((quantities, len(stored), covered.sum()), precision)
    for i in reversed(range(len(stored))):
        row = stored.pop()
        present = row.present
        for target, values in zip(matrix[:, i], row.values, strict=True):
            target[:] = np.nan
            target[present[covered]] = values[covered[present]]
    variances = matrix[1] if quantities > 1 else None
    dof = matrix[2] if quantities > 2 else None
    locations = Locations(like.grid, np.flatnonzero(covered))
    return RowData(locations, matrix[0], variances, dof, count[covered], minimum)


def read_unregistered(analysis: SecondLevelAnalysis, data: RowData) -> RowData:
    """Read the unregistered rows at the locations of `data`, and with the same gaps."""
    like = open_data(analysis.maps[0].effect.path)
    quantities = 1 if data.variances is None else 2
    indices = data.locations.indices
    rows = [read_row(row, like, quantities)[:, indices] for row in analysis.unregistered]
    values = np.where(np.isnan(data.effects), np.nan, np.stack(rows, axis=1))
    return replace(data, effects=values[0], variances=values[1] if quantities == 2 else None)


def read_mirrored(analysis: SecondLevelAnalysis, data: RowData) -> Floats:
    """Read the rows' mirrored effects (rows, locations) at the locations of `data`."""
    like, effects = open_data(analysis.maps[0].effect.path), np.empty_like(data.effects)
    for i, row in enumerate(analysis.rows):
        maps = tuple(replace(each, effect=each.mirrored or each.effect) for each in row.maps)
        values = read_row(replace(row, maps=maps), like, 1)[0, data.locations.indices]
        effects = effects.astype(np.result_type(effects, values), copy=False)
        effects[i] = values
    return effects
