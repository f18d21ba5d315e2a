"""CIFTI, GIFTI and parcel tables, opened as images whose grid is a list of locations."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers.expat import ExpatError

import nibabel as nb
import numpy as np
from nibabel.cifti2.parse_cifti2 import Cifti2Parser
from numpy.typing import NDArray

from bidsapp.dataset.filenames import name_entities
from bidsapp.dataset.geometry import Grid, Layout, listed_grid
from bidsapp.dataset.images import Image, open_image
from bidsapp.dataset.tables import read_table
from bidsapp.dataset.text import require_file
from bidsapp.errors import DataError, counted
from bidsapp.methods.arrays import Ints

CIFTI = (".dtseries.nii", ".dscalar.nii", ".dlabel.nii", ".ptseries.nii", ".pscalar.nii")
GIFTI = (".func.gii", ".shape.gii", ".label.gii", ".gii")
_VOLUMES_AT_ONCE, _NUMBERS_AT_ONCE = 128, 2**18
_CIFTI_CODE = 32  # of its extension to the NIfTI header
CORTICES = {"L": "CortexLeft", "R": "CortexRight"}
# What reading a damaged file may raise.
_FAULTS: Any = (
    nb.filebasedimages.ImageFileError,
    nb.spatialimages.HeaderDataError,
    nb.cifti2.Cifti2HeaderError,
    nb.wrapstruct.WrapStructError,
    *(ExpatError, ElementTree.ParseError, zlib.error),
    *(ValueError, KeyError, AttributeError, OSError, EOFError),
)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn what reading a damaged file raises into an error that names it."""
    try:
        yield
    except _FAULTS as error:
        raise DataError(
            f"{path} is truncated or is not a {kind} file ({error}). Copy or make it again."
        ) from None


@dataclass(frozen=True, eq=False)
class _Cifti(Image):
    def _stored(self, start: int, stop: int, verify: bool) -> Iterator[NDArray[Any]]:
        for first in range(start, stop, _VOLUMES_AT_ONCE):
            yield from self._volumes(first, min(first + _VOLUMES_AT_ONCE, stop))

    def _volumes(self, start: int, stop: int) -> NDArray[Any]:
        """Read (volume, location) from a file that is stored a location at a time."""
        volumes = np.empty((stop - start, self.grid.size), self.dtype)
        # A few locations are turned within the cache. Mapping the file would hold all of it.
        series = np.empty((max(_NUMBERS_AT_ONCE // self.count, 1), self.count), self.dtype)
        with reading(self.path, "CIFTI"), self.path.open("rb") as stream:
            stream.seek(self.offset)
            for first in range(0, self.grid.size, len(series)):
                part = series[: self.grid.size - first]
                if stream.readinto(part.view(np.uint8).data) != part.nbytes:
                    raise EOFError("it ends within its data")
                volumes[:, first : first + len(part)] = part[:, start:stop].T
        return volumes


@dataclass(frozen=True, eq=False)
class _Gifti(Image):
    def _stored(self, start: int, stop: int, verify: bool) -> Iterator[NDArray[Any]]:
        with reading(self.path, "GIFTI"):
            image: Any = nb.load(self.path)
            columns = [array.data.reshape(self.grid.size, -1).T for array in image.darrays]
            frames = [frame for each in columns for frame in each]
            if len(frames) != self.count:
                raise ValueError(f"it has {len(frames)} of its {self.count} volumes")
        yield from frames[start:stop]


@dataclass(frozen=True, eq=False)
class _Parcels(Image):
    values: NDArray[Any]

    def _stored(self, start: int, stop: int, verify: bool) -> Iterator[NDArray[Any]]:
        yield from self.values[start:stop]


@lru_cache(maxsize=4)
def _cifti_axes(xml: bytes) -> tuple[Any, Any]:
    """Parsing 91,282 locations is slow, and a study's files mostly have the same text."""
    parser: Any = Cifti2Parser()
    parser.parse(string=xml)
    return parser.header.get_axis(0), parser.header.get_axis(1)


def _open_cifti(path: Path) -> Image:
    with reading(path, "CIFTI"), path.open("rb") as stream:
        header: Any = nb.Nifti2Header.from_fileobj(stream, check=False)
        texts = [each.content for each in header.extensions if each.get_code() == _CIFTI_CODE]
        if header["sizeof_hdr"] != header.sizeof_hdr or not texts:
            raise ValueError("it has no CIFTI-2 header")
        rows, columns = _cifti_axes(texts[0])
        if not isinstance(columns, nb.cifti2.BrainModelAxis | nb.cifti2.ParcelsAxis):
            raise ValueError("its second axis is neither greyordinates nor parcels")
        if (shape := header.get_data_shape()[4:]) != (len(rows), len(columns)):
            raise ValueError(f"it describes {len(rows)} by {len(columns)} values, and has {shape}")
        proxy: Any = nb.arrayproxy.ArrayProxy(path, header)
    timed = isinstance(rows, nb.cifti2.SeriesAxis) and rows.unit == "SECOND"
    tr = rows.step if timed else 0.0
    grid = listed_grid(len(columns), Layout("cifti", columns))
    scaling = float(proxy.slope), float(proxy.inter)
    return _Cifti(path, grid, len(rows), tr, proxy.dtype, proxy.offset, *scaling)


def _open_gifti(path: Path) -> Image:
    """Read only as far as the first array's description."""
    with reading(path, "GIFTI"), path.open("rb") as stream:
        header: dict[str, str] = {}
        for event, element in ElementTree.iterparse(stream, ("start", "end")):
            if event == "start" and element.tag == "Data":
                break
            if event == "start":
                header |= element.attrib
            elif element.tag == "MD":
                header[element.findtext("Name", "")] = element.findtext("Value", "")
        if header.get("Intent") == "NIFTI_INTENT_NODE_INDEX":
            raise DataError(f"{path} lists only some vertices. Save it with a value for each.")
        count = int(header["NumberOfDataArrays"]) * int(header.get("Dim1", 1))
        side = CORTICES.get(name_entities(path.name).get("hemi", ""))
        layout = Layout("gifti", header.get("AnatomicalStructurePrimary") or side)
        grid = listed_grid(int(header["Dim0"]), layout)
    return _Gifti(path, grid, count, 0.0, np.dtype(np.float32), 0, 1.0, 0.0)


def _open_parcels(path: Path) -> Image:
    table = read_table(path)
    if not len(table):
        raise DataError(
            f"{path} has no rows. Give a column for each parcel and a row for each volume."
        )
    if table.gaps:
        raise DataError(
            f"{path} has {counted(len(table.gaps), 'empty row')}, first in line {table.gaps[0]}. "
            "If those are censored volumes, write n/a in their cells; otherwise delete them."
        )
    values = np.column_stack([table.numbers(name) for name in table.header])
    grid = listed_grid(len(table.header), Layout("table", table.header))
    return _Parcels(path, grid, len(values), 0.0, values.dtype, 0, 1.0, 0.0, values)


@dataclass(frozen=True, eq=False)
class Hemisphere:
    """The part of a grid that lies on one hemisphere's mesh.

    Attributes
    ----------
    indices, vertices : (location,) int array
        Each of its locations' index in the grid, and its vertex. CIFTI leaves the medial wall out.
    count : int
        The number of the mesh's vertices.
    """

    indices: Ints
    vertices: Ints
    count: int


def cortical_vertices(grid: Grid) -> dict[str, Hemisphere]:
    """Give the hemispheres, L or R, that a grid has. Volumes and parcels have none."""
    detail = grid.layout.detail if grid.layout else None
    found = {}
    for side, structure in CORTICES.items():
        name = nb.cifti2.BrainModelAxis.to_cifti_brain_structure_name(structure)
        if isinstance(detail, nb.cifti2.BrainModelAxis) and name in detail.nvertices:
            indices = np.flatnonzero(detail.name == name)
            found[side] = Hemisphere(indices, detail.vertex[indices], detail.nvertices[name])
        elif isinstance(detail, str) and detail == structure:
            found[side] = Hemisphere(np.arange(grid.size), np.arange(grid.size), grid.size)
    return found


def layout_as_text(layout: Layout | None) -> list[Any] | None:
    """Describe a layout in what JSON can hold."""
    if layout and layout.kind == "cifti":
        header = nb.Cifti2Header.from_axes((nb.cifti2.ScalarAxis(["map"]), layout.detail))
        return [layout.kind, header.to_xml().decode()]
    return [layout.kind, layout.detail] if layout else None


def layout_from_text(stored: list[Any] | None) -> Layout | None:
    """Restore a layout from what `layout_as_text` gave."""
    if stored and stored[0] == "cifti":
        _, columns = _cifti_axes(stored[1].encode())
        return Layout("cifti", columns)
    return Layout(*stored) if stored else None


def open_data(path: Path) -> Image:
    """Open a volume, a surface or a table of parcel series, by its extension."""
    require_file(path)
    if path.name.endswith(CIFTI):
        return _open_cifti(path)
    if path.name.endswith(GIFTI):
        return _open_gifti(path)
    return _open_parcels(path) if path.suffix == ".tsv" else open_image(path)
