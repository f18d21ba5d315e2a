"""A hemisphere of a map, on its inflated surface."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from scipy import ndimage, sparse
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
_RIM = 0.3  # the cosine to the line of sight, below which the surface is seen too much on edge
_OUTLINE = (130, 130, 130, 255)
# Each view's directions: towards the reader, to the right, and up. From below, lateral is up.
_FROM_LEFT, _FROM_RIGHT = np.diag([-1, -1, 1]), np.eye(3)
_DIRECTIONS = {
    ("left", "lateral"): _FROM_LEFT,
    ("left", "medial"): _FROM_RIGHT,
    ("left", "ventral"): np.array([[0, 0, -1], [0, -1, 0], [-1, 0, 0]]),
    ("right", "lateral"): _FROM_RIGHT,
    ("right", "medial"): _FROM_LEFT,
    ("right", "ventral"): np.array([[0, 0, -1], [0, 1, 0], [1, 0, 0]]),
}
VIEWS = ("lateral", "medial", "ventral")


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
    """A hemisphere as seen from one side."""

    points: Floats  # (vertex, 3): towards the reader, to the right, and up
    facing: Floats  # (vertex,): the cosine between the normal and the line of sight
    triangles: Ints  # (triangle, 3): those that are drawn
    pixels: Ints  # (row, column): which of them each pixel shows, or -1


def _look(points: Floats, facing: Floats, triangles: Ints, width: int) -> _View:
    near = triangles[(facing[triangles] > 0).any(axis=1)]  # the far side would double the time
    drawn = near if len(near) else triangles  # a flat mesh may be seen on edge
    return _View(points, facing, drawn, triangles_seen(points, drawn, width))


class Cortex:
    """The locations on one hemisphere, whose views are `width` pixels from front to back."""

    def __init__(self, structure: SurfaceStructure, width: int) -> None:
        self.side = "left" if structure.name == "CortexLeft" else "right"
        self.name = f"{self.side} cortex"
        self.columns, self._vertices = structure.columns, structure.vertices
        self._mesh = mesh = structure.mesh
        self._neighbours = _neighbours(mesh)
        self._greys = np.where(_is_sulcus(mesh, self._neighbours), _SULCUS, _GYRUS)
        self._greys[~structure.inside] = _NO_DATA
        normals = _normals(mesh.inflated, mesh.triangles)
        self._views = {}
        for view in VIEWS:
            directions = _DIRECTIONS[self.side, view]
            points, facing = mesh.inflated @ directions.T, normals @ directions[0]
            self._views[view] = _look(points, facing, mesh.triangles, width)

    @cached_property
    def _in_plain_view(self) -> Bools:
        """Mark the vertices that are off the rim, and fill enough pixels to be noticed."""
        counts = np.zeros(len(self._greys))
        for _, facing, triangles, pixels in self._views.values():
            seen = np.bincount(triangles[pixels[pixels >= 0]].ravel(), minlength=len(counts))
            counts += seen * (facing > _RIM)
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
        """Draw one of `VIEWS`, with a dot at each hidden peak."""
        points, facing, triangles, pixels = self._views[view]
        # A triangle takes its strongest corner's value. In their mean, a small cluster would fade.
        shown = scale.shown(self._on_mesh(values))
        strongest = np.nan_to_num(np.abs(shown[triangles]), nan=-1).argmax(axis=1)
        faces = shown[triangles[np.arange(len(triangles)), strongest]]
        lit = self._greys * (0.55 + 0.45 * np.abs(facing))
        greys = _SHADES(lit[triangles].mean(axis=1))
        colours = np.where(np.isnan(faces)[:, None], greys, scale.paint(faces))
        palette = np.vstack([255 * colours, np.zeros(4)]).round().astype(np.uint8)  # -1 is clear
        picture = palette[pixels]
        if not scale.threshold:  # colour then covers everything, and shading would falsify it
            folds = np.append(np.median(self._greys[triangles], axis=1), 0)
            picture[ndimage.morphological_gradient(folds[pixels], 3) > 0] = _OUTLINE

        nearness, across, up = points.T
        low, high = np.min([across, up], axis=1) - 1e-3, np.max([across, up], axis=1) + 1e-3
        axes.imshow(picture, extent=(low[0], high[0], low[1], high[1]))
        axes.set_axis_off()
        if view == "ventral":  # each dot is in one of the other two
            return
        peaks = self.hidden_peaks(values, scale)
        peaks = peaks[nearness[peaks] >= np.median(nearness)]
        dots = axes.scatter(across[peaks], up[peaks], s=4, c=scale.paint(shown[peaks]))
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
