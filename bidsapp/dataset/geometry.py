"""Where a matrix's columns lie: the type that maps a time-by-location matrix back to its image."""

import itertools
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bidsapp.errors import DataError
from bidsapp.methods.arrays import Floats, Ints

# Two grids are the same if no voxel centre differs by more than this many millimetres.
GRID_TOLERANCE = 0.05


def structure_name(cifti_name: str) -> str:
    """Shorten a name such as CIFTI_STRUCTURE_CORTEX_LEFT to CortexLeft."""
    return cifti_name.removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")


def in_whole_mm(position: Floats) -> str:
    """Write coordinates (3,) for a reader, as in "-42, 18, 0"."""
    return ", ".join(f"{x:.0f}" for x in position.round() + 0.0)  # adding 0 turns -0 into 0


@dataclass(frozen=True, eq=False)
class Layout:
    """Locations that are no volume. `detail` is CIFTI's axis, GIFTI's structure or parcel names."""

    kind: Literal["cifti", "gifti", "table"]
    detail: Any


@dataclass(frozen=True, eq=False)
class Grid:
    """Every location of an image: a volume's voxels, or a list of vertices or parcels.

    Attributes
    ----------
    shape : tuple of three int
        Voxels are counted as NIfTI stores them, x fastest. A list has the shape (count, 1, 1).
    affine : (4, 4) array
        From voxel indices to world coordinates in mm. It means nothing for a list.
    code : int
        NIfTI's xform code.
    layout : Layout or None
        What the list holds, or None for a volume.
    """

    shape: tuple[int, int, int]
    affine: Floats
    code: int = 1
    layout: Layout | None = None

    @property
    def size(self) -> int:
        """The number of locations."""
        return self.shape[0] * self.shape[1] * self.shape[2]

    @property
    def spacing(self) -> Floats:
        """The voxel's size along each of the three axes, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def volume(self, frame: NDArray[Any]) -> NDArray[Any]:
        """View one flat frame as (x, y, z)."""
        return frame.reshape(self.shape, order="F")

    def difference(self, other: "Grid") -> str | None:
        """Say how another grid differs, unless it is only by rounding."""
        kinds = [each.layout.kind if each.layout else "volume" for each in (self, other)]
        if kinds[0] != kinds[1]:
            return f"{kinds[0]} against {kinds[1]}"
        if self.layout and other.layout:
            if self.size != other.size:
                return f"{self.size} locations against {other.size}"
            mine, theirs = self.layout.detail, other.layout.detail
            if mine is None or theirs is None or mine == theirs:
                return None
            if kinds[0] == "gifti":
                return f"{mine} against {theirs}"
            return "their locations are not the same ones in the same order"
        if self.shape != other.shape:
            return f"{self.shape} voxels against {other.shape}"
        # Two affines differ most at a corner of the volume.
        corners = np.array(list(itertools.product(*((0, n - 1) for n in self.shape), [1])))
        apart = np.linalg.norm(corners @ (self.affine - other.affine).T, axis=1).max()
        if apart <= GRID_TOLERANCE:
            return None
        return f"voxels lie up to {apart:.3g} mm apart, and {GRID_TOLERANCE} mm is tolerated"


def listed_grid(count: int, layout: Layout) -> Grid:
    """Make the grid of a list of `count` vertices, greyordinates or parcels."""
    return Grid((count, 1, 1), np.eye(4), 0, layout)


def require_same_grid(first: Grid, second: Grid, names: tuple[object, object], remedy: str) -> None:
    """Refuse two grids that differ, with an error that gives their `names` and the `remedy`."""
    if why := first.difference(second):
        raise DataError(f"{names[0]} and {names[1]} are on different grids: {why}. {remedy}")


@dataclass(frozen=True, eq=False)
class Locations:
    """The voxels, vertices or parcels of a grid that a matrix's columns hold.

    Attributes
    ----------
    grid : Grid
        The whole image's grid.
    indices : (location,) int array
        Each column's flat index in the grid.
    """

    grid: Grid
    indices: Ints

    def __len__(self) -> int:
        return len(self.indices)

    def frame(
        self, values: NDArray[Any], fill: float = np.nan, dtype: DTypeLike = np.float32
    ) -> NDArray[Any]:
        """Spread one value for each location over the whole grid, flat."""
        frame = np.full(self.grid.size, fill, dtype=dtype)
        frame[self.indices] = values
        return frame

    def describe(self, column: int) -> str:
        """Say where a location is: in millimetres, or by its structure and number, or its name."""
        layout, index = self.grid.layout, int(self.indices[column])
        if layout is None:
            return in_whole_mm(self.position(column))
        if layout.kind == "gifti":
            return f"vertex {index}"
        if layout.kind == "table":
            return str(layout.detail[index])
        axis = layout.detail
        if not hasattr(axis, "vertex"):  # parcels
            return str(axis.name[index])
        name = structure_name(str(axis.name[index]))
        if axis.vertex[index] >= 0:
            return f"{name}, vertex {axis.vertex[index]}"
        return f"{name}, {in_whole_mm((axis.affine @ [*axis.voxel[index], 1])[:3])} mm"

    def position(self, column: int) -> Floats:
        """A location's world coordinates, in millimetres."""
        voxel = np.unravel_index(self.indices[column], self.grid.shape, order="F")
        return (self.grid.affine @ [*voxel, 1])[:3]
