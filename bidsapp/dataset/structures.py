"""The structures of CIFTI and GIFTI data: each cortical hemisphere, and each subcortical part."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import nibabel as nb
import numpy as np

from bidsapp.dataset.geometry import Grid, Locations, structure_name
from bidsapp.dataset.meshes import Mesh, MeshFiles, missing_mesh
from bidsapp.dataset.surfaces import CORTICES, Hemisphere, cortical_vertices
from bidsapp.errors import DataError, MissingInputError
from bidsapp.methods.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class SurfaceStructure:
    """The locations that lie on one hemisphere's mesh.

    Attributes
    ----------
    name : str
        CortexLeft or CortexRight.
    columns, vertices : (location,) int array
        Each one's place among all the locations, and its vertex. The vertices ascend.
    mesh : Mesh
        The hemisphere's surface.
    on_wall : (location,) bool array
        Which of them are on the medial wall.
    """

    name: str
    columns: Ints
    vertices: Ints
    mesh: Mesh
    on_wall: Bools

    @property
    def positions(self) -> Floats:
        """The coordinates (location, 3) in mm."""
        return self.mesh.coordinates[self.vertices]

    @property
    def inside(self) -> Bools:
        """True (vertex,) at the mesh's vertices that are among the locations, and off the wall."""
        inside = np.zeros(len(self.mesh.coordinates), dtype=bool)
        inside[self.vertices] = ~self.on_wall
        return inside


@dataclass(frozen=True, eq=False)
class VolumeStructure:
    """The locations that are the voxels of one subcortical structure.

    Attributes
    ----------
    name : str
        Such as ThalamusLeft.
    columns : (location,) int array
        Each one's place among all the locations.
    voxels : (location, 3) int array
        Its indices in the volume.
    affine : (4, 4) array
        From those to mm.
    """

    name: str
    columns: Ints
    voxels: Ints
    affine: Floats

    @property
    def positions(self) -> Floats:
        """The coordinates (location, 3) in mm."""
        return nb.affines.apply_affine(self.affine, self.voxels)

    @property
    def voxel_volume(self) -> float:
        """One voxel's volume in mm³."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))


Structure = SurfaceStructure | VolumeStructure


def mesh_sources(structures: Sequence[Structure]) -> list[Path]:
    """List the files that the structures' surfaces came from."""
    surfaces = [each for each in structures if isinstance(each, SurfaceStructure)]
    return [path for each in surfaces for path in each.mesh.sources]


def is_dense(grid: Grid) -> bool:
    """Whether a grid lists vertices or greyordinates, and is neither a volume nor parcels."""
    layout = grid.layout
    if layout is None:
        return False
    return layout.kind == "gifti" or isinstance(layout.detail, nb.cifti2.BrainModelAxis)


def _surface(name: str, part: Hemisphere, mesh: Mesh, columns: Ints) -> SurfaceStructure:
    """`columns` has the place of each of the grid's locations among the chosen ones, or -1."""
    order = np.argsort(part.vertices)
    order = order[columns[part.indices[order]] >= 0]
    vertices = part.vertices[order]
    # A CIFTI file that leaves vertices out has thereby said where its wall is.
    on_wall = ~mesh.cortex[vertices] & (len(part.vertices) == part.count)
    return SurfaceStructure(name, columns[part.indices[order]], vertices, mesh, on_wall)


def _volumes(axis: nb.cifti2.BrainModelAxis, indices: Ints) -> list[VolumeStructure]:
    names, found = axis.name[indices], []
    for name in np.unique(names[axis.volume_mask[indices]]).tolist():
        columns = np.flatnonzero(names == name)
        short = structure_name(name)
        found.append(VolumeStructure(short, columns, axis.voxel[indices[columns]], axis.affine))
    return found


def find_structures(locations: Locations, files: MeshFiles) -> list[Structure]:
    """Divide the locations of a dense grid among its structures.

    Raises
    ------
    MissingInputError
        If a mesh is not found, or the locations are parcels or on a surface that is no hemisphere.
    """
    grid = locations.grid
    if not grid.layout or not is_dense(grid):
        raise MissingInputError("Parcels have no neighbours.")
    meshes = files.read(grid)
    if meshes is None:
        raise MissingInputError(missing_mesh(grid))
    columns = locations.frame(np.arange(len(locations)), -1, int)
    structures: list[Structure] = []
    for side, part in cortical_vertices(grid).items():
        structures.append(_surface(CORTICES[side], part, meshes[side], columns))
    if grid.layout.kind == "cifti":
        structures += _volumes(grid.layout.detail, locations.indices)
    if sum(len(each.columns) for each in structures) < len(locations):
        raise MissingInputError(
            f"Some vertices are on no surface that is named {' or '.join(CORTICES.values())}, so "
            "they have no mesh. Put hemi-L or hemi-R in a GIFTI file's name, or leave those "
            "vertices out with --mask."
        )
    return [each for each in structures if len(each.columns)]


def medial_wall(locations: Locations, files: MeshFiles) -> Bools:
    """Mark the locations (location,) on the medial wall. With no usable mesh, none are."""
    on_wall = np.zeros(len(locations), dtype=bool)
    with suppress(MissingInputError, DataError):  # a step that needs the mesh reports its faults
        for structure in find_structures(locations, files):
            if isinstance(structure, SurfaceStructure):
                on_wall[structure.columns] = structure.on_wall
    return on_wall
