"""A hemisphere of a map, on its inflated surface."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bidsapp.dataset.meshes import Mesh
from bidsapp.dataset.structures import SurfaceStructure
from bidsapp.methods.arrays import Bools, Floats, Ints
from bidsapp.report.blocks import Layer
from bidsapp.report.colours import Scale
from bidsapp.report.viewer import packed
from bidsapp.report.views import triangles_seen

_SULCUS, _GYRUS, _NO_DATA = 0.62, 0.86, 0.42  # greys
_SHADES = colormaps["gray"].resampled(48)  # few look the same, and make the page much smaller
_FEWEST_PIXELS = 9  # in print, for one on a screen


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


class _View(NamedTuple):
    """The `triangles` (triangle, 3) that are drawn, and which of them each pixel shows, or -1."""

    triangles: Ints
    pixels: Ints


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
        self._views = {view: self._look(view) for view in ("lateral", "medial")}

    def _camera(self, view: str) -> int:
        """Give 1 if this view is from the right, and -1 if from the left."""
        return 1 if (self.side == "right") == (view == "lateral") else -1

    def _look(self, view: str) -> _View:
        facing = self._camera(view) * self._rightwards > 0
        # The far side would double the time.
        triangles = self._mesh.triangles[facing[self._mesh.triangles].any(axis=1)]
        if not len(triangles):  # a flat mesh, seen on edge
            triangles = self._mesh.triangles
        return _View(triangles, triangles_seen(self._mesh.inflated, triangles, self.side, view))

    @cached_property
    def _in_plain_view(self) -> Bools:
        """Mark the vertices whose triangles fill enough pixels to be noticed."""
        counts = np.zeros(len(self._greys))
        for triangles, pixels in self._views.values():
            counts += np.bincount(triangles[pixels[pixels >= 0]].ravel(), minlength=len(counts))
        return counts >= min(_FEWEST_PIXELS, np.median(counts))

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

    def draw(self, axes: Axes, values: Floats, scale: Scale, view: str) -> None:
        """Draw the "lateral" or "medial" view, with a dot at each hidden peak."""
        (triangles, pixels), camera = self._views[view], self._camera(view)
        # A triangle takes its strongest corner's value. In their mean, a small cluster would fade.
        shown = scale.shown(self._on_mesh(values))
        strongest = np.nan_to_num(np.abs(shown[triangles]), nan=-1).argmax(axis=1)
        faces = shown[triangles[np.arange(len(triangles)), strongest]]
        lit = self._greys * (0.55 + 0.45 * np.abs(self._rightwards))
        greys = _SHADES(lit[triangles].mean(axis=1))
        colours = np.where(np.isnan(faces)[:, None], greys, scale.paint(faces))
        palette = np.vstack([255 * colours, np.zeros(4)]).round().astype(np.uint8)  # -1 is clear

        x, y, z = self._mesh.inflated.T
        across = camera * y
        low, high = np.min([across, z], axis=1) - 1e-3, np.max([across, z], axis=1) + 1e-3
        axes.imshow(palette[pixels], extent=(low[0], high[0], low[1], high[1]))
        axes.set_axis_off()
        peaks = self.hidden_peaks(values, scale)
        peaks = peaks[(x[peaks] > np.median(x)) == (camera > 0)]
        dots = axes.scatter(across[peaks], z[peaks], s=4, c=scale.paint(shown[peaks]))
        dots.set(edgecolor="black", linewidth=0.25, clip_on=False)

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
