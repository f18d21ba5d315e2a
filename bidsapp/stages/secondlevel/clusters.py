"""Where a test's clusters lie: in a volume, or in the structures of CIFTI and GIFTI maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsapp.dataset.atlases import Parcellation, lay_atlas
from bidsapp.dataset.geometry import Locations
from bidsapp.dataset.structures import Structure, SurfaceStructure, find_structures
from bidsapp.dataset.surfaces import CIFTI, open_data
from bidsapp.errors import MissingInputError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats, Ints
from bidsapp.methods.clusters import Neighbours, find_clusters
from bidsapp.stages.secondlevel.analysis import SecondLevelAnalysis
from bidsapp.stages.secondlevel.inputs import region_names

# Each location's cluster, the peaks as locations and in mm, and the columns on size and place.
_Found = tuple[Ints, Ints, Floats, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class ClusterTable:
    """A map's clusters, the largest first.

    Attributes
    ----------
    labels : ndarray of int, shape (locations,)
        Each location's cluster, or 0.
    peaks : ndarray of int, shape (clusters,)
        The location of each cluster's peak.
    header, rows : sequence
        The table, with a row for each cluster.
    formed_on : str
        The statistic that was thresholded.
    threshold : float
        On that statistic's scale.
    """

    labels: Ints
    peaks: Ints
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    formed_on: str
    threshold: float


@dataclass(frozen=True, eq=False)
class ClusterSpace:
    """The analysed locations, and which of them touch.

    A volume has no `structures`. `parcellation` is the atlas, if that is of surfaces.
    """

    analysis: SecondLevelAnalysis
    locations: Locations
    neighbours: Neighbours
    structures: Sequence[Structure]
    parcellation: Parcellation | None

    def find(
        self, values: Floats, threshold: float, formed_on: str, at_peak: Mapping[str, Any]
    ) -> ClusterTable:
        """Tabulate the clusters of a map (locations,) beyond a threshold.

        Each map of `at_peak` gives a further column, of its values at the peaks.
        """
        find = self._in_structures if self.structures else self._in_volume
        labels, peaks, peaks_mm, sizes = find(values, threshold)
        columns = {
            "cluster": np.arange(1, len(peaks) + 1),
            **sizes,
            **dict(zip("xyz", peaks_mm.T.round(2), strict=True)),
            **{name: each[peaks] for name, each in at_peak.items()},
        }
        cells = [column.tolist() for column in columns.values()]
        rows = list(zip(*cells, self._regions(peaks, peaks_mm), strict=True))
        return ClusterTable(labels, peaks, [*columns, "label"], rows, formed_on, threshold)

    def _in_volume(self, values: Floats, threshold: float) -> _Found:
        locations, grid, inference = self.locations, self.locations.grid, self.analysis.inference
        volume = grid.volume(locations.frame(values, dtype=float))
        clusters = find_clusters(volume, threshold, connectivity=inference.connectivity)
        flat_peaks = np.ravel_multi_index(tuple(clusters.peaks.T), grid.shape, order="F")
        peaks_mm = clusters.peaks @ grid.affine[:3, :3].T + grid.affine[:3, 3]
        columns = {
            "voxels": clusters.sizes,
            "volume_mm3": (clusters.sizes * abs(np.linalg.det(grid.affine[:3, :3]))).round(2),
            "mass": clusters.masses,
        }
        labels = clusters.labels.ravel(order="F")[locations.indices]
        return labels, np.searchsorted(locations.indices, flat_peaks), peaks_mm, columns

    def _in_structures(self, values: Floats, threshold: float) -> _Found:
        size, values = len(values), values.astype(float)
        names, vertices = np.full(size, None), np.full(size, None)
        positions, volumes = np.empty((size, 3)), np.full(size, np.nan)
        for each in self.structures:
            names[each.columns], positions[each.columns] = each.name, each.positions
            if isinstance(each, SurfaceStructure):
                vertices[each.columns] = each.vertices
                values[each.columns[each.on_wall]] = np.nan
            else:
                volumes[each.columns] = each.voxel_volume
        clusters = find_clusters(values, threshold, neighbours=self.neighbours)
        peaks, counts = clusters.peaks[:, 0], np.bincount(clusters.labels)[1:]
        columns = {
            "structure": names[peaks],
            "locations": counts,
            "area_mm2": clusters.sizes.round(2),
            "volume_mm3": (counts * volumes[peaks]).round(2),
            "mass": clusters.masses,
            "vertex": vertices[peaks],
        }
        return clusters.labels, peaks, positions[peaks], columns

    def _regions(self, peaks: Ints, peaks_mm: Floats) -> list[str | None]:
        if self.parcellation is None:
            return region_names(self.analysis.inference.atlas, peaks_mm)
        parcels = self.parcellation.parcels[self.locations.indices[peaks]]
        return [self.parcellation.names[parcel] if parcel >= 0 else None for parcel in parcels]


def _surface_atlas(analysis: SecondLevelAnalysis) -> Parcellation | None:
    """Lay a CIFTI or GIFTI atlas on the maps. A volume atlas is read at the peaks' coordinates."""
    atlas = analysis.inference.atlas
    if atlas is None or not atlas.path.name.endswith((*CIFTI, ".gii")):
        return None
    return lay_atlas(atlas, open_data(analysis.maps[0].effect.path))


def _neighbours_in(structure: Structure, connectivity: int) -> Neighbours:
    if isinstance(structure, SurfaceStructure):
        mesh = structure.mesh
        whole = Neighbours.of_mesh(mesh.coordinates, mesh.triangles, structure.inside)
        return whole.take(structure.vertices)
    # A voxel counts as the area of its face, so that all clusters compete on one scale.
    return Neighbours.of_voxels(structure.voxels, connectivity, structure.voxel_volume ** (2 / 3))


def neighbours_of(structures: Sequence[Structure], connectivity: int) -> Neighbours:
    """Connect the locations within each structure, and keep their order."""
    parts = [_neighbours_in(each, connectivity) for each in structures]
    order = np.argsort(np.concatenate([each.columns for each in structures]))
    return Neighbours.joined(parts).take(order)


def cluster_space(analysis: SecondLevelAnalysis, locations: Locations) -> ClusterSpace | None:
    """Connect the locations. Parcels, and surfaces with no mesh, have no clusters."""
    grid, inference = locations.grid, analysis.inference
    structures: list[Structure] = []
    if grid.layout:
        try:
            structures = find_structures(locations, analysis.meshes)
        except MissingInputError as error:
            if inference.permutations and inference.corrections != ("voxel",):
                warn(f"Clusters and TFCE are skipped. {error}")
            return None
        neighbours = neighbours_of(structures, inference.connectivity)
    else:
        voxels = np.column_stack(np.unravel_index(locations.indices, grid.shape, order="F"))
        neighbours = Neighbours.of_voxels(voxels, inference.connectivity)
    return ClusterSpace(analysis, locations, neighbours, structures, _surface_atlas(analysis))
