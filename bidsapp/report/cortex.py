"""A hemisphere of a map, which nilearn draws on its inflated surface."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from bidsapp.dataset.meshes import Mesh
from bidsapp.dataset.structures import SurfaceStructure
from bidsapp.methods.arrays import Bools, Floats, Ints
from bidsapp.report.blocks import Layer
from bidsapp.report.colours import Scale
from bidsapp.report.viewer import packed
from bidsapp.report.volumes import nilearn_plotting

_SULCUS, _GYRUS, _NO_DATA = 0.62, 0.86, 0.42  # greys
_ZOOM = 1.42  # at which a hemisphere fills its panel


def _normals(points: Floats, triangles: Ints) -> Floats:
    """Give each vertex's outward unit normal (vertex, 3)."""
    a, b, c = points[triangles.T]
    faces, normals = np.cross(b - a, c - a), np.zeros_like(points)
    np.add.at(normals, triangles, faces[:, None])
    normals *= np.sign(np.sum(normals * (points - points.mean(axis=0)))) or 1
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)


def _neighbours(mesh: Mesh) -> sparse.csr_array:
    starts, ends = mesh.triangles.ravel(), np.roll(mesh.triangles, 1, axis=1).ravel()
    count = len(mesh.coordinates)
    return sparse.csr_array((np.ones(len(starts)), (starts, ends)), (count, count))


def _is_sulcus(mesh: Mesh, neighbours: sparse.csr_array) -> Bools:
    """Find the vertices that lie below a smoothed copy of the folded surface."""
    degrees = np.maximum(neighbours.sum(axis=1), 1)[:, None]
    smooth = mesh.coordinates
    for _ in range(len(smooth) // 1500 + 1):  # about a centimetre, whatever the density
        smooth = neighbours @ smooth / degrees
    outward = _normals(smooth, mesh.triangles)
    depth = np.sum((mesh.coordinates - smooth) * outward, axis=1)
    return depth < np.median(depth)


def _in_plain_view(mesh: Mesh, rightwards: Floats) -> Bools:
    """Find the vertices that face the left or the right, and that no fold covers."""
    points = mesh.inflated
    edge = np.linalg.norm(np.diff(points[mesh.triangles], axis=1), axis=2).mean() or 1.0
    rows, columns = ((points[:, 1:] - points[:, 1:].min(axis=0)) // edge).astype(int).T
    visible = np.zeros(len(points), dtype=bool)
    for camera in (-1, 1):
        facing, nearness = camera * rightwards, camera * points[:, 0]
        # Whatever covers a vertex has a far side, which is nearer than that vertex.
        far_sides = np.full((rows.max() + 1, columns.max() + 1), -np.inf)
        np.maximum.at(far_sides, (rows, columns), np.where(facing < 0, nearness, -np.inf))
        visible |= (facing > 0.2) & (nearness > ndimage.maximum_filter(far_sides, 3)[rows, columns])
    return visible


class Cortex:
    """The locations on one hemisphere."""

    def __init__(self, structure: SurfaceStructure) -> None:
        self.side = "left" if structure.name == "CortexLeft" else "right"
        self.name = f"{self.side} cortex"
        self.columns, self._vertices = structure.columns, structure.vertices
        self._mesh = mesh = structure.mesh
        self._neighbours = _neighbours(mesh)
        self._greys = np.where(_is_sulcus(mesh, self._neighbours), _SULCUS, _GYRUS)
        self._greys[~structure.inside] = _NO_DATA
        self._rightwards = _normals(mesh.inflated, mesh.triangles)[:, 0]
        self._in_plain_view = _in_plain_view(mesh, self._rightwards)

    def _on_mesh(self, values: Floats) -> Floats:
        spread = np.full(len(self._greys), np.nan)
        spread[self._vertices] = values[self.columns]
        return spread

    def hidden_peaks(self, values: Floats, scale: Scale) -> Ints:
        """Give the peak vertex of each cluster that lies wholly in a fold or on the rim."""
        if not scale.threshold:
            return np.zeros(0, dtype=int)
        spread, peaks = self._on_mesh(values), []
        for heights in (spread, -spread):
            passing = np.flatnonzero(heights >= scale.threshold)
            passing = passing[np.argsort(-heights[passing])]
            _, clusters = connected_components(self._neighbours[passing][:, passing], False)
            _, highest = np.unique(clusters, return_index=True)
            peaks.append(passing[np.delete(highest, clusters[self._in_plain_view[passing]])])
        return np.concatenate(peaks)

    def draw(self, axes: Any, values: Floats, scale: Scale, view: str) -> None:
        """Draw the "lateral" or "medial" view on 3d axes, with a dot at each hidden peak."""
        camera = 1 if (self.side == "right") == (view == "lateral") else -1  # 1 is on the right
        facing = camera * self._rightwards
        # The far side would double the time.
        triangles = self._mesh.triangles[(facing > 0)[self._mesh.triangles].any(axis=1)]
        if not len(triangles):  # a flat mesh, seen on edge
            triangles = self._mesh.triangles
        # nilearn would average a triangle's corners, in which a small cluster fades away. So each
        # triangle gets corners of its own, all with the value of its strongest.
        shown = scale.shown(self._on_mesh(values))
        strongest = np.nan_to_num(np.abs(shown[triangles]), nan=-1).argmax(axis=1)
        faces = shown[triangles[np.arange(len(triangles)), strongest]]
        corners = triangles.ravel()
        points = self._mesh.inflated - self._mesh.inflated[corners].mean(axis=0)  # as nilearn does
        lit = self._greys * (0.55 + 0.45 * np.abs(facing))
        with nilearn_plotting() as plotting:
            plotting.plot_surf(
                (points[corners], np.arange(len(corners)).reshape(-1, 3)),
                np.repeat(faces, 3),
                bg_map=1 - lit[corners],
                hemi=self.side,
                view=view,
                cmap=scale.colours,
                vmin=scale.lowest,
                vmax=scale.limit,
                colorbar=False,
                axes=axes,
            )
        axes.collections[0].set(rasterized=True, linewidth=0, clip_on=False)

        peaks = self.hidden_peaks(values, scale)
        peaks = peaks[(points[peaks, 0] > np.median(points[:, 0])) == (camera > 0)]
        dots = {"s": 4, "edgecolors": "black", "linewidths": 0.25, "depthshade": False}
        axes.scatter(*points[peaks].T, c=scale.paint(shown[peaks]), clip_on=False, **dots)
        axes.computed_zorder = False  # the dots lie on top

        low, high = points.min(axis=0) - 1, points.max(axis=0) + 1
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
        axes.set_box_aspect(high - low, zoom=_ZOOM)
        axes.set_proj_type("ortho")

    def position(self, column: int) -> Floats:
        """Give a column's coordinates on the inflated surface."""
        return self._mesh.inflated[self._vertices[self.columns == column][0]]

    @cached_property
    def _packed_mesh(self) -> str:
        """The coordinates and greys in single precision, and then the triangles."""
        # A sixteenth of a millimetre is enough, and compresses well.
        numbers = np.append((16 * self._mesh.inflated).round() / 16, self._greys)
        triangles = self._mesh.triangles.astype("<u4")
        return packed(numbers.astype("<f4").tobytes() + triangles.tobytes())

    def layer(self, values: Floats, peak: int) -> Layer:
        """Give the viewer this part of a map, to two decimals, opening at the column `peak`."""
        content = packed(self._on_mesh(values).round(2).astype("<f4").tobytes())
        return Layer(self.name, "surface", self._packed_mesh, content, self.position(peak).tolist())
