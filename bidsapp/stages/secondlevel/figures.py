"""The figures that only this stage has: its design, its people, and before and after."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bidsapp.dataset.geometry import Locations
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.report.blocks import Figure
from bidsapp.report.canvas import BLUE, GREY, ORANGE, WIDTH, finish, new_canvas, short
from bidsapp.report.slices import upright

_MOST_LABELS = 40


def _ticks(labels: Sequence[str]) -> tuple[range, list[str]]:
    step = -(-len(labels) // _MOST_LABELS)
    return range(0, len(labels), step), [short(label) for label in labels[::step]]


def design_figure(matrix: Floats, columns: Sequence[str], rows: Sequence[str]) -> Figure:
    low, span = matrix.min(axis=0), np.ptp(matrix, axis=0)
    scaled = np.where(span > 0, (matrix - low) / np.where(span > 0, span, 1), 1.0)
    height = 1.3 + 0.13 * min(len(rows), _MOST_LABELS)
    canvas = new_canvas(height, min(2.5 + 0.5 * len(columns), WIDTH))
    axes = canvas.subplots()
    axes.imshow(scaled, aspect="auto", cmap="Blues", vmin=-0.1, vmax=1.2, interpolation="nearest")
    axes.set_xticks(*_ticks(columns), rotation=45, ha="right")
    axes.set_yticks(*_ticks(rows), fontsize=7)
    return finish(canvas, "The design. Each column runs from its least (pale) to its greatest.")


def people_figure(labels: Sequence[str], misfit: Sequence[float], out: Sequence[bool]) -> Figure:
    canvas = new_canvas(2.4, min(2.5 + 0.3 * len(labels), WIDTH))
    axes = canvas.subplots()
    axes.bar(range(len(labels)), misfit, color=[ORANGE if each else BLUE for each in out])
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.set_xticks(*_ticks(labels), rotation=90)
    axes.set(ylabel="misfit", xlim=(-1, len(labels)))
    return finish(
        canvas,
        "Each person's misfit: the root mean square of their studentised residuals, which is about "
        "1 for a person like the others. Outliers are orange, and are kept in the analysis.",
    )


def _draw_slice(axes: Axes, locations: Locations, values: Floats, column: int, **style: Any) -> Any:
    """Draw the axial slice through a location, cropped to the locations, in millimetres."""
    order, affine = upright(locations.grid, locations.frame(np.arange(len(values)), dtype=float))
    level = np.argwhere(order == column)[0, 2]
    xs, ys = (np.flatnonzero(np.isfinite(order[..., level]).any(axis=axis)) for axis in (1, 0))
    plane = upright(locations.grid, locations.frame(values))[0][..., level]
    corners = [[xs[0] - 0.5, ys[0] - 0.5, level, 1], [xs[-1] + 0.5, ys[-1] + 0.5, level, 1]]
    extent = tuple((affine @ np.transpose(corners))[:2].ravel())
    axes.set_facecolor("#20242b")
    shown = plane[xs[0] : xs[-1] + 1, ys[0] : ys[-1] + 1].T
    return axes.imshow(shown, origin="lower", extent=extent, **style)


def comparison_figure(
    locations: Locations, pairs: Mapping[str, tuple[Floats, Floats]], moved: Bools
) -> Figure:
    """Set each map before registration beside the same after it, where the locations `moved`."""
    region = Locations(locations.grid, locations.indices[moved])
    peak = int(np.nan_to_num(np.abs(next(iter(pairs.values()))[1][moved])).argmax())
    canvas = new_canvas(0.4 + 2.5 * len(pairs), 6.8)
    panels = canvas.subplots(len(pairs), 2, squeeze=False, sharex=True, sharey=True)
    for row, (name, pair) in zip(panels, pairs.items(), strict=True):
        both = np.array(pair)[:, moved]
        limit, signed = max(np.nan_to_num(np.abs(both)).max(), 1e-30), (both < 0).any()
        colours = {"cmap": "RdYlBu_r" if signed else "viridis", "vmin": -limit * signed}
        for axes, values in zip(row, both, strict=True):
            drawn = _draw_slice(axes, region, values, peak, vmax=limit, **colours)
        canvas.colorbar(drawn, ax=row.tolist(), label=name)
    for axes, title in zip(panels[0], ("Unregistered", "Registered"), strict=True):
        axes.set_title(title)
    return finish(
        canvas,
        "The same people before and after functional registration, on the same scales, in the "
        f"axial slice through the registered peak at {region.describe(peak)} mm. Axes are x and y "
        "in mm, and left is on the left.",
    )
