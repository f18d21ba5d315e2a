"""Views of a surface, which nilearn draws once for all of the maps that are shown on it.

Filling tens of thousands of triangles is the slow part of a figure. So nilearn draws a map in which
every triangle has a colour of its own, and that picture tells which triangle each pixel shows.
"""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure as Canvas

from bidsapp.methods.arrays import Floats, Ints
from bidsapp.report.volumes import nilearn_plotting

_ZOOM, _FILLED = 1.5, 0.89  # at this zoom, the surface fills so much of the picture's width
_PLACES = np.array([256**2, 256, 1])  # of red, green and blue in a triangle's number


def triangles_seen(points: Floats, triangles: Ints, width: int) -> Ints:
    """Give the triangle that each pixel (row, column) shows, or -1, cropped to the surface.

    The `points` (vertex, 3) are measured towards the reader, to the right and upwards. Their
    longest extent gets about `width` pixels. There is no perspective.
    """
    numbers = np.arange(len(triangles))
    colours = ListedColormap(numbers[:, None] // _PLACES % 256 / 255)
    # nilearn averages a triangle's corners, so each gets corners of its own.
    corners = points[triangles.ravel()]
    corners -= corners.mean(axis=0)  # as nilearn does
    canvas = FigureCanvasAgg(Canvas((1, 1), round(width / _FILLED), facecolor="none"))
    axes: Any = canvas.figure.add_axes((0, 0, 1, 1), projection="3d", facecolor="none")
    with nilearn_plotting() as plotting:
        plotting.plot_surf(
            (corners, np.arange(len(corners)).reshape(-1, 3)),
            np.repeat(numbers + 0.5, 3),
            hemi="right",
            view="lateral",
            cmap=colours,
            vmin=0,
            vmax=len(triangles),
            colorbar=False,
            axes=axes,
        )
    axes.collections[0].set(linewidth=0, antialiased=False)  # no colours may blend
    middle, reach = (corners.max(axis=0) + corners.min(axis=0)) / 2, np.ptp(corners, axis=0).max()
    limits = middle[:, None] + (reach or 1) * np.array([-0.5, 0.5])
    axes.set(xlim=limits[0], ylim=limits[1], zlim=limits[2], proj_type="ortho")
    axes.set_box_aspect((1, 1, 1), zoom=_ZOOM)
    canvas.draw()

    pixels = np.asarray(canvas.buffer_rgba())
    filled = pixels[..., 3] > 0
    seen = np.where(filled, pixels[..., :3] @ _PLACES, -1)
    if not filled.any():  # a flat mesh, seen on edge
        return seen
    rows, columns = np.flatnonzero(filled.any(axis=1)), np.flatnonzero(filled.any(axis=0))
    return seen[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
