"""Figures of maps, on whatever their locations lie on: a volume, surfaces, or a list of parcels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from bidsapp.dataset.geometry import Locations
from bidsapp.dataset.meshes import MeshFiles
from bidsapp.dataset.structures import (
    Structure,
    SurfaceStructure,
    VolumeStructure,
    find_structures,
    is_dense,
)
from bidsapp.errors import DataError, MissingInputError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.report.blocks import Figure, Place, ViewedMap
from bidsapp.report.canvas import BLUE, GREY, PRINT_DPI, WIDTH, finish, new_canvas
from bidsapp.report.colours import Scale
from bidsapp.report.cortex import VIEWS, Cortex
from bidsapp.report.volumes import Voxels

# Two-sided p < 0.001.
Z_THRESHOLD = 3.29
# Inches: the room for the colour bar, for a row's title, and between panels.
_BAR, _TITLE, _GAP = 0.85, 0.22, 0.12


@dataclass(frozen=True)
class _Row:
    """Panels side by side, each a title and what draws it. `height` is in inches."""

    height: float
    panels: Sequence[tuple[str, Callable[[Axes], None]]]


def _furthest(values: Floats, direction: int = 0) -> int:
    heights = direction * values if direction else np.abs(values)
    return int(np.nan_to_num(heights, nan=-np.inf).argmax())


def peak_of(locations: Locations, values: Floats, direction: int = 0) -> tuple[float, str]:
    """The value of greatest magnitude, or furthest in a `direction` of 1 or -1, and its place."""
    column = _furthest(values, direction)
    return float(values[column]), locations.describe(column)


def _peak_in(part: Voxels | Cortex, values: Floats, direction: int = 0) -> int:
    return int(part.columns[_furthest(values[part.columns], direction)])


def _compose(groups: Sequence[tuple[Scale, Sequence[_Row]]], caption: str) -> Figure:
    """Stack groups of rows, each with its colour bar."""
    total = sum(row.height + _TITLE for _, rows in groups for row in rows) + _GAP
    canvas = new_canvas(total)
    canvas.set_layout_engine(None)  # nilearn places its own axes
    top = total
    for scale, rows in groups:
        height = sum(row.height + _TITLE for row in rows)
        bar = min(height - 2 * _TITLE, 2.0)
        bottom = top - (height + _TITLE + bar) / 2
        scale.draw(canvas, (1 - (_BAR - 0.05) / WIDTH, bottom / total, 0.013, bar / total))
        for row in rows:
            top -= row.height + _TITLE
            width = (WIDTH - _BAR) / len(row.panels)
            for i, (title, draw) in enumerate(row.panels):
                box = i * width / WIDTH, top / total, (width - _GAP) / WIDTH, row.height / total
                draw(canvas.add_axes(box))
                middle, above = box[0] + box[2] / 2, box[1] + box[3] + 0.04 / total
                canvas.text(middle, above, title, ha="center")
    return finish(canvas, caption)


def _in_file_order(locations: Locations, values: Floats, scale: Scale, caption: str) -> Figure:
    canvas = new_canvas(2.0)
    axes = canvas.subplots()
    size, beyond = 1 if len(values) > 2000 else 4, np.abs(values) >= scale.threshold
    for chosen, colour in ((~beyond, GREY), (beyond, BLUE)):
        points = locations.indices[chosen], values[chosen]
        axes.plot(*points, ".", color=colour, markersize=size, rasterized=True)
    axes.set(xlabel="location, in the file's order", ylabel=scale.label)
    return finish(canvas, caption)


def _subcortex(
    structures: Sequence[Structure], space: str | None, fallback: tuple[Floats, str] | None
) -> Voxels | None:
    """Join the structures that are made of voxels."""
    parts = [each for each in structures if isinstance(each, VolumeStructure)]
    if not parts:
        return None
    columns = np.concatenate([part.columns for part in parts])
    voxels = np.concatenate([part.voxels for part in parts])
    # The subcortex of the standard greyordinates lies in this space.
    space = "MNI152NLin6Asym" if space in (None, "fsLR") else space
    order = np.argsort(columns)
    return Voxels("subcortex", columns[order], voxels[order], parts[0].affine, space, fallback)


class Brain:
    """What the maps of some locations are drawn on.

    Parameters
    ----------
    locations : Locations
        Where the maps' values lie.
    space : str or None
        The space, as `template_space` names it, whose template lies under a volume's maps.
    meshes : MeshFiles, optional
        The surfaces for CIFTI and GIFTI. Without them, values are plotted in the file's order.
    fallback : tuple of array (location,) and str, optional
        The image to draw on where there is no template, and what to call it.
    """

    def __init__(
        self,
        locations: Locations,
        space: str | None,
        meshes: MeshFiles | None = None,
        fallback: tuple[Floats, str] | None = None,
    ) -> None:
        self.locations = locations
        self._why_no_surface = ""
        grid, structures = locations.grid, []
        try:
            if is_dense(grid):
                structures = find_structures(locations, meshes or MeshFiles())
        except MissingInputError as error:
            self._why_no_surface = f" {error}"
        except DataError as error:  # a figure is not worth the results
            warn(f"The report's maps are not shown on the surface. {error}")
        surfaces = [each for each in structures if isinstance(each, SurfaceStructure)]
        inches = (WIDTH - _BAR) / (4 if len(surfaces) > 1 else 3) - _GAP  # of each view
        self._cortices = [Cortex(each, round(PRINT_DPI * inches)) for each in surfaces]
        self._voxels = _subcortex(structures, space, fallback)
        if not grid.layout:
            voxels = np.column_stack(np.unravel_index(locations.indices, grid.shape, order="F"))
            self._voxels = Voxels("", np.arange(len(voxels)), voxels, grid.affine, space, fallback)
        self._parts: list[Cortex | Voxels] = [*self._cortices, *filter(None, [self._voxels])]

    def _surface_rows(self, values: Floats, scale: Scale) -> list[_Row]:
        """Lay out one hemisphere's views in a row, or two hemispheres' with the ventral below."""

        def row(height: float, *views: tuple[Cortex, str]) -> _Row:
            panels = []
            for cortex, view in views:
                draw = partial(cortex.draw, values=values, scale=scale, view=view)
                panels.append((f"{cortex.side}, {view}", draw))
            return _Row(height, panels)

        if len(self._cortices) != 2:
            return [row(2.0, *((cortex, view) for view in VIEWS)) for cortex in self._cortices]
        left, right = sorted(self._cortices, key=lambda cortex: cortex.side)
        return [
            row(1.5, (left, "lateral"), (left, "medial"), (right, "medial"), (right, "lateral")),
            row(0.85, (left, "ventral"), (right, "ventral")),
        ]

    def _overview(self, values: Floats, scale: Scale, peak_by: Floats, title: str) -> list[_Row]:
        """Lay out the surfaces, and slices with one through the peak of `peak_by`."""
        rows = self._surface_rows(values, scale)
        if voxels := self._voxels:
            through = _peak_in(voxels, peak_by)
            draw = partial(voxels.draw_slices, values=values, scale=scale, through=through)
            rows.append(_Row(voxels.slices_height(WIDTH - _BAR), [(title, draw)]))
        return rows

    def _thresholded(self, values: Floats, scale: Scale) -> list[_Row]:
        """Lay out an overview and, for a volume, the planes through each sign's peak."""
        voxels = self._voxels
        rows = self._overview(values, scale, values, "")
        if not voxels or self._cortices:
            return rows
        if voxels.has_outlines:
            rows = [_Row(2.7, [("", partial(voxels.draw_glass, values=values, scale=scale))])]
        elif voxels.flat_axis is not None:
            return rows
        planes = []
        for sign, word in ((1, "Highest"), (-1, "Lowest")):
            peak = _peak_in(voxels, values, sign)
            if sign * values[peak] >= scale.threshold:
                draw = partial(voxels.draw_planes, values=values, scale=scale, through=peak)
                where = self.locations.describe(peak)
                planes.append((f"{word}: {scale.label} = {values[peak]:.3g} at {where} mm", draw))
        return [*rows, _Row(1.7 if len(planes) > 1 else 2.4, planes)] if planes else rows

    def _about_anatomy(self) -> str:
        if not self._voxels:
            return ""
        return f" Slices are on {self._voxels.anatomy.name}, with left on the left."

    def figure(
        self,
        values: Floats,
        caption: str,
        *,
        label: str = "z",
        threshold: float = Z_THRESHOLD,
        limit: float | None = None,
        name: str = "",
    ) -> Figure:
        """Draw a map.

        Parameters
        ----------
        values : array (location,)
            The map.
        caption, label : str
            The text under the figure, and the name of the values.
        threshold : float
            Values of a smaller magnitude are not coloured.
        limit : float, optional
            The end of the colour scale; by default the largest magnitude.
        name : str
            With a name, which no other in its section has, the page's viewer offers it too.
        """
        scale = Scale.of(values, label, threshold, limit)
        if threshold:
            magnitude = f"|{label}|" if scale.signed else label
            caption += f" Colour shows {magnitude} of {threshold:.3g} or more."
        if not self._parts:
            return _in_file_order(self.locations, values, scale, caption + self._why_no_surface)
        if any(len(cortex.hidden_peaks(values, scale)) for cortex in self._cortices):
            caption += " A dot marks a cluster that lies in a fold or on the rim, out of sight."
        if threshold:
            rows = self._thresholded(values, scale)
        else:
            rows = self._overview(values, scale, values, "")
        figure = _compose([(scale, rows)], caption + self._about_anatomy())
        if not name:
            return figure
        layers = [part.layer(values, _peak_in(part, values)) for part in self._parts]
        return replace(figure, viewed=ViewedMap(name, label, threshold, scale.limit, layers))

    def comparison(self, groups: Mapping[str, Mapping[str, Floats]], caption: str) -> Figure:
        """Draw unthresholded maps of a volume in the same slices, one through the first's peak.

        `groups` holds, for each colour bar's label, the maps (location,) that share it, by title.
        """
        first = next(values for maps in groups.values() for values in maps.values())
        drawn = []
        for label, maps in groups.items():
            scale = Scale.of(np.array(list(maps.values())), label, 0.0, None)
            rows = [self._overview(values, scale, first, title) for title, values in maps.items()]
            drawn.append((scale, [row for each in rows for row in each]))
        return _compose(drawn, caption + self._about_anatomy())

    def place(self, name: str, column: int) -> Place | None:
        """Say where the viewer finds a column of the map of that `name`, for a table's row."""
        for part in self._parts:
            if column in part.columns:
                return Place(name, part.name, part.position(column).tolist())
        return None

    def peak_place(self, name: str, values: Floats, direction: int = 0) -> Place | None:
        """Give the place of the value that `peak_of` finds."""
        return self.place(name, _furthest(values, direction))
