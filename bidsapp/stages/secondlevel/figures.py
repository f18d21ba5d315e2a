"""The figures that only this stage has: the design, the misfit, and before and after."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bidsapp.dataset.geometry import Locations
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.report.blocks import Figure
from bidsapp.report.canvas import BLUE, GREY, ORANGE, WIDTH, finish, new_canvas, short
from bidsapp.report.slices import upright
from bidsapp.stages.secondlevel.compute import RowQuality

_MOST_LABELS = 40


def _ticks(labels: Sequence[str]) -> tuple[range, list[str]]:
    step = math.ceil(len(labels) / _MOST_LABELS)
    return range(0, len(labels), step), [short(label) for label in labels[::step]]


def design_figure(matrix: Floats, columns: Sequence[str], rows: Sequence[str]) -> Figure:
    """Draw the design matrix (rows, columns), with each column on its own scale."""
    low, span = matrix.min(axis=0), np.ptp(matrix, axis=0)
    scaled = np.where(span > 0, (matrix - low) / np.where(span > 0, span, 1), 1.0)
    height = 1.3 + 0.13 * min(len(rows), _MOST_LABELS)
    canvas = new_canvas(height, min(2.5 + 0.5 * len(columns), WIDTH))
    axes = canvas.subplots()
    axes.imshow(scaled, aspect="auto", cmap="Blues", vmin=-0.1, vmax=1.2, interpolation="nearest")
    axes.set_xticks(*_ticks(columns), rotation=45, ha="right")
    axes.set_yticks(*_ticks(rows), fontsize=7)
    return finish(canvas, "The design. Each column runs from its least (pale) to its greatest.")


def misfit_figure(rows: Sequence[RowQuality]) -> Figure:
    """Draw a bar for each participant's misfit."""
    labels = [row.participant_id for row in rows]
    colours = [ORANGE if row.outlier else BLUE for row in rows]
    canvas = new_canvas(2.4, min(2.5 + 0.3 * len(labels), WIDTH))
    axes = canvas.subplots()
    axes.bar(range(len(labels)), [row.misfit for row in rows], color=colours)
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.set_xticks(*_ticks(labels), rotation=90)
    axes.set(ylabel="misfit", xlim=(-1, len(labels)))
    return finish(
        canvas,
        "Each participant's misfit: the root mean square of their studentised residuals, which is "
        "about 1 for one like the others. Outliers are orange, and are kept in the analysis.",
    )


def _draw_slice(
    axes: Axes, locations: Locations, values: Floats, through: int, **style: Any
) -> Any:
    """Draw the axial slice `through` one location, cropped to the locations, in millimetres."""
    numbers, affine = upright(locations.grid, locations.frame(np.arange(len(values)), dtype=float))
    level = np.argwhere(numbers == through)[0, 2]
    shown = np.isfinite(numbers[..., level])
    xs, ys = np.flatnonzero(shown.any(axis=1)), np.flatnonzero(shown.any(axis=0))
    plane = upright(locations.grid, locations.frame(values))[0][..., level]
    corners = [[xs[0] - 0.5, ys[0] - 0.5, level, 1], [xs[-1] + 0.5, ys[-1] + 0.5, level, 1]]
    extent = tuple((affine @ np.transpose(corners))[:2].ravel())
    axes.set_facecolor("#20242b")
    cropped = plane[xs[0] : xs[-1] + 1, ys[0] : ys[-1] + 1].T
    return axes.imshow(cropped, origin="lower", extent=extent, **style)


def comparison_figure(
    locations: Locations, pairs: Mapping[str, tuple[Floats, Floats]], moved: Bools
) -> Figure:
    """Set each map before registration beside the same after it, where the locations `moved`.

    `pairs` holds both maps (locations,) by their name. The slice goes through the first's peak.
    """
    region = Locations(locations.grid, locations.indices[moved])
    _, first_after = next(iter(pairs.values()))
    peak = int(np.nan_to_num(np.abs(first_after[moved])).argmax())
    canvas = new_canvas(0.4 + 2.5 * len(pairs), 6.8)
    panels = canvas.subplots(len(pairs), 2, squeeze=False, sharex=True, sharey=True)
    for row, (name, pair) in zip(panels, pairs.items(), strict=True):
        both = np.array(pair)[:, moved]
        limit = max(np.nan_to_num(np.abs(both)).max(), 1e-30)
        signed = (both < 0).any()
        colours = {"cmap": "RdYlBu_r" if signed else "viridis", "vmin": -limit * signed}
        for axes, values in zip(row, both, strict=True):
            drawn = _draw_slice(axes, region, values, peak, vmax=limit, **colours)
        canvas.colorbar(drawn, ax=row.tolist(), label=name)
    for axes, title in zip(panels[0], ("Unregistered", "Registered"), strict=True):
        axes.set_title(title)
    return finish(
        canvas,
        "The same participants before and after functional registration, on the same scales, in "
        f"the axial slice through the registered peak at {region.describe(peak)} mm. Axes are x "
        "and y in mm, and left is on the left.",
    )
