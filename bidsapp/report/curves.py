"""Figures of time courses."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.report.blocks import Figure
from bidsapp.report.canvas import BLUE, GREY, ORANGE, finish, new_canvas, short


def response_figure(curves: Mapping[str, tuple[Floats, Floats, Floats]], units: str) -> Figure:
    """Draw estimated HRFs. `curves` gives each title its times in seconds, estimates and errors."""
    across = min(len(curves), 4)
    down = math.ceil(len(curves) / across)
    canvas = new_canvas(0.3 + 1.9 * down, 0.6 + 2.25 * across)
    panels = canvas.subplots(down, across, squeeze=False).ravel()
    for panel, (title, (times, estimate, error)) in zip(panels, curves.items(), strict=False):
        panel.axhline(0, color=GREY, linewidth=0.6)
        panel.fill_between(times, estimate - error, estimate + error, color=BLUE, alpha=0.25, lw=0)
        panel.plot(times, estimate, color=BLUE)
        panel.set(title=title, xlabel="seconds from onset")
    for panel in panels[len(curves) :]:
        panel.set_visible(False)
    canvas.supylabel(units, fontsize=9)
    return finish(
        canvas,
        "Each condition's estimated HRF, with one standard error, at the voxel where it is most "
        "significant (mm). Choosing that voxel inflates the size.",
    )


def decoding_figure(
    names: Sequence[str], decoded: Floats, truth: Floats, lengths: Sequence[int], caption: str
) -> Figure:
    """Draw decoded time courses over the design's.

    `decoded` and `truth` have the shape (volume, name), for runs of `lengths` laid end to end.
    """
    canvas = new_canvas(0.7 + 0.85 * len(names))
    panels = canvas.subplots(len(names), 1, sharex=True, squeeze=False)[:, 0]
    for i, panel in enumerate(panels):
        panel.plot(truth[:, i], color=ORANGE, linewidth=1.2, label="design")
        panel.plot(decoded[:, i], color=BLUE, linewidth=0.7, label="decoded")
        for edge in np.cumsum(lengths)[:-1]:
            panel.axvline(edge - 0.5, color=GREY, linewidth=0.6)
        panel.set_ylabel(short(names[i], 16), rotation=0, ha="right", va="center")
    panels[-1].set(xlabel="volume", xlim=(0, len(decoded) - 1))
    canvas.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return finish(canvas, caption)
