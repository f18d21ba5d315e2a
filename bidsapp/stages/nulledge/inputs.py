"""People's matrices streamed into one people-by-edge array of Fisher's z."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from bidsapp.dataset.filenames import sidecar_path
from bidsapp.dataset.layout import BidsFile
from bidsapp.dataset.matrices import Matrix, read_matrix
from bidsapp.dataset.text import read_json, require_file
from bidsapp.engine.jobs import Context
from bidsapp.errors import DataError, listing
from bidsapp.messages import progress, silenced, warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.connectome import mean_fisher_z

_FEWEST_EDGES = 3
# Larger arrays are held in single precision. The arithmetic is always in double.
_MOST_DOUBLES = 2**26
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Edges:
    """`values` (people, edge) are the edges that `used` marks in the upper triangle of `names`.

    `dropped` counts the others by reason. `other` and `weights` are the user's matrices.
    """

    values: Floats
    people: list[str]
    left_out: dict[str, str]
    names: tuple[str, ...]
    used: Bools
    dropped: dict[str, int]
    other: Floats | None
    weights: Floats | None

    def square(self, values: Floats) -> Floats:
        """Lay one value for each edge out as a matrix, NaN on the diagonal and where left out."""
        rows, columns = (each[self.used] for each in np.triu_indices(len(self.names), 1))
        matrix = np.full((len(self.names), len(self.names)), np.nan)
        matrix[rows, columns] = matrix[columns, rows] = values
        return matrix

    @property
    def lost_parcels(self) -> list[str]:
        blank = np.isnan(self.square(self.values[0])).all(axis=0)
        return [self.names[i] for i in np.flatnonzero(blank)]


def _require_comparable(matrix: Matrix, path: Path | str, names: Sequence[str]) -> None:
    numbered = tuple(names) == tuple(map(str, range(len(names))))
    if (matrix.numbered or numbered) and set(matrix.names) != set(names):
        raise DataError(
            f"{matrix.path} has {len(matrix.names)} parcels and {path} {len(names)}. Parcels that "
            "are only numbered from 0 cannot be aligned with others. Name them in each header."
        )
    if len(matrix.names) < _FEWEST_EDGES:
        raise DataError(f"{matrix.path} has too few parcels. Use {_FEWEST_EDGES} or more.")
    if len(set(matrix.names) & set(names)) < _FEWEST_EDGES:
        raise DataError(
            f"{matrix.path} has the parcels {listing(matrix.names, 3)}, and {path} "
            f"{listing(names, 3)}. They must share {_FEWEST_EDGES} or more: use one atlas."
        )


def parcel_names(paths: Sequence[Path]) -> tuple[str, ...]:
    """Every parcel, in the order first met. Of files with one header, only the first is read."""
    examples: dict[bytes, Path] = {}
    for path in paths:
        require_file(path)
        with path.open("rb") as stream:
            examples.setdefault(stream.readline(), path)
    first = read_matrix(paths[0]).names
    names = dict.fromkeys(first)
    for path in examples.values():
        matrix = read_matrix(path)
        _require_comparable(matrix, paths[0], first)
        names |= dict.fromkeys(matrix.names)
        if matrix.names != first:
            warn("The matrices do not all list the same parcels in one order; names align them.")
    return tuple(names)


def _correlations(path: Path, names: Sequence[str]) -> Floats:
    matrix = read_matrix(path)
    if not set(matrix.names) <= set(names):  # its first line was a title, like another file's
        raise DataError(f"{path} has parcels that other matrices lack. Remove its title line.")
    values = matrix.values
    np.fill_diagonal(values, 0)  # giga_connectome keeps another quantity there
    if (beyond := np.abs(values) > 1 + _ROUNDING).any():
        raise DataError(
            f"{path} holds {values[beyond][0]:g}, which is no correlation. Give matrices of "
            "Pearson's r; Fisher's z is taken here."
        )
    empty = ~(np.abs(values) > 0).any(axis=0)  # how some tools mark an uncovered parcel
    values[empty] = values[:, empty] = np.nan
    return np.clip(matrix.edges(names), -1, 1)


def _person(names: Sequence[str], single: bool, paths: Sequence[Path]) -> Floats:
    with silenced():
        z = mean_fisher_z([_correlations(path, names) for path in paths])
    return z.astype(np.float32) if single else z


def _given(path: Path | None, names: Sequence[str]) -> Floats | None:
    if path is None:
        return None
    matrix = read_matrix(path, triangle=True, parcels=names)
    _require_comparable(matrix, "the participants' matrices", names)
    if unknown := [name for name in matrix.names if name not in names]:
        warn(
            f"{path.name} has parcels that no participant has, which go unused: {listing(unknown)}."
        )
    return matrix.edges(names)


def _check_alike(paths: Sequence[Path]) -> None:
    sidecars = (read_json(path) for path in map(sidecar_path, paths) if path.is_file())
    if len({repr(each.get("Parameters")) for each in sidecars}) > 1:
        warn("The participants' matrices were not all made with the same options.")


def _read(people: Sequence[Sequence[Path]], names: Sequence[str], context: Context) -> Floats:
    shape = len(people), len(names) * (len(names) - 1) // 2
    single = shape[0] * shape[1] > _MOST_DOUBLES
    values = np.empty(shape, np.float32 if single else np.float64)
    with progress("reading", len(people), "people") as advance:
        for i, row in enumerate(context.map(partial(_person, names, single), people)):
            values[i] = row
            advance(1)
    return values


def _too_sparse(values: Floats, most: float) -> dict[int, str]:
    """Find the rows that lack too many of the edges that anyone has."""
    possible = np.count_nonzero(~np.isnan(np.fmax.reduce(values, axis=0)))
    lacking = (possible - np.count_nonzero(~np.isnan(row)) for row in values)
    return {
        i: f"lacks {count} of {possible} edges"
        for i, count in enumerate(lacking)
        if count > most * possible
    }


def _packed(values: Floats, rows: Sequence[int], used: Bools) -> Floats:
    """Keep some rows and columns in the array's own memory, so that it is never held twice."""
    packed = values.reshape(-1)[: len(rows) * used.sum()].reshape(len(rows), -1)
    for place, row in enumerate(rows):
        packed[place] = values[row, used]
    return packed


def read_edges(
    files: Mapping[str, Sequence[BidsFile]], names: tuple[str, ...], context: Context
) -> Edges:
    """Leave out people who lack too many edges, then every edge that anyone else lacks."""
    chosen, labels = context.options, list(files)
    other, weights = _given(chosen.edge_map, names), _given(chosen.edge_weights, names)
    if weights is not None and (weights < 0).any():
        raise DataError(
            f"{chosen.edge_weights} holds {np.nanmin(weights):g}. Weights are 0 or more."
        )
    paths = [[file.path for file in own] for own in files.values()]
    _check_alike([path for own in paths for path in own])
    values = _read(paths, names, context)
    sparse = _too_sparse(values, chosen.max_missing_edges)
    rows = [i for i in range(len(labels)) if i not in sparse]
    used = np.full(values.shape[1], bool(rows))
    for row in rows:
        used &= ~np.isnan(values[row])
    dropped = {"missing in someone": int((~used).sum())}
    for reason, given in (("missing in the edge map", other), ("without a weight", weights)):
        if given is not None:
            dropped[reason] = int((used & np.isnan(given)).sum())
            used &= ~np.isnan(given)
    dropped = {reason: count for reason, count in dropped.items() if count}
    counts = listing(f"{count} {reason}" for reason, count in dropped.items())
    if used.sum() < _FEWEST_EDGES:
        raise DataError(
            f"Only {used.sum()} of the {len(used)} edges in files like {paths[0][0]} are usable "
            f"({counts}). Change --max-missing-edges, or leave out the people who lack most."
        )
    edges = Edges(
        _packed(values, rows, used),
        [labels[i] for i in rows],
        {labels[i]: why for i, why in sparse.items()},
        names,
        used,
        dropped,
        None if other is None else other[used],
        None if weights is None else weights[used],
    )
    if dropped:
        warn(
            f"Of {len(used)} edges, these are left out: {counts}. "
            f"Parcels with no edge left: {listing(edges.lost_parcels)}."
        )
    return edges
