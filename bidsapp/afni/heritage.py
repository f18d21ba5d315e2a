"""What a result takes over from its input's header, and AFNI's later programs rely on."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import nibabel as nb
import numpy as np

from bidsapp import __version__
from bidsapp.afni.attributes import Attributes
from bidsapp.afni.flags import CommandLine
from bidsapp.dataset.geometry import Grid

VIEWS = ("orig", "acpc", "tlrc")
SECONDS, MILLISECONDS = 77002, 77001  # AFNI's codes for the unit of time
_ALIGNED, _MNI = 2, 4  # NIfTI's codes; those above 2 are all of templates
_HISTORY_ESCAPES = str.maketrans({"\\": "\\\\", "\n": "\\n", "\r": "\\r", '"': '\\"', "~": "*"})

# For each voxel axis: AFNI's code for its direction, its first coordinate, and its step in mm.
Axes = tuple[list[int], list[float], list[float]]


@dataclass(frozen=True)
class Heritage:
    """The facts of a header beyond its grid and TR. What it does not state is empty.

    Attributes
    ----------
    view : str
        One of `VIEWS`.
    space : str
        The template, such as `MNI_2009c_asym`.
    history : str
        The commands that made the dataset, with AFNI's escapes.
    slice_times : tuple of float
        When each slice was acquired, in seconds. 3dTshift needs them after a regression.
    axes : Axes or None
        The plumb grid by which AFNI compares datasets, also oblique ones.
    """

    view: str = ""
    space: str = ""
    history: str = ""
    slice_times: tuple[float, ...] = ()
    axes: Axes | None = None


def _text(attributes: Mapping[str, Any], name: str) -> str:
    return attributes[name] if isinstance(attributes.get(name), str) else ""


def _slice_times(attributes: Mapping[str, Any], grid: Grid) -> tuple[float, ...]:
    with suppress(KeyError, IndexError, TypeError, ValueError):
        _, count, unit = map(int, attributes["TAXIS_NUMS"][:3])
        times = np.array(attributes["TAXIS_OFFSETS"], dtype=float, ndmin=1)
        if count == len(times) == grid.shape[2]:
            return tuple(times / (1000 if unit == MILLISECONDS else 1))
    return ()


def brik_heritage(head: Mapping[str, Any], grid: Grid) -> Heritage:
    """Read it from the attributes of a .HEAD."""
    axes = None
    if all(name in head for name in ("ORIENT_SPECIFIC", "ORIGIN", "DELTA")):
        axes = head["ORIENT_SPECIFIC"][:3], head["ORIGIN"][:3], head["DELTA"][:3]
    view = VIEWS[head.get("SCENE_DATA", [0])[0]]
    space, history = _text(head, "TEMPLATE_SPACE"), _text(head, "HISTORY_NOTE")
    return Heritage(view, space, history, _slice_times(head, grid), axes)


def nifti_heritage(header: Any, extension: Mapping[str, Any], grid: Grid) -> Heritage:
    """Read it from a NIfTI header and the attributes of AFNI's extension, by AFNI's rules."""
    space = _text(extension, "TEMPLATE_SPACE") or ("MNI" if grid.code == _MNI else "")
    view = "tlrc" if grid.code > _ALIGNED else "orig"
    if grid.code == _ALIGNED:  # to anything, so only the name of a space can tell
        view = {"": "", "ORIG": "orig", "ACPC": "acpc"}.get(space, "tlrc")
    times = _slice_times(extension, grid)
    if not times and header.get_dim_info()[2] == 2:
        with suppress(nb.spatialimages.HeaderDataError, KeyError):
            unit = 1000 if header.get_xyzt_units()[1] == "msec" else 1
            times = tuple((time or 0.0) / unit for time in header.get_slice_times())
    return Heritage(view, space, _text(extension, "HISTORY_NOTE"), times)


def result_view(heritage: Heritage, line: CommandLine) -> str:
    """Give the input's view or, if its header leaves that open, AFNI_NIFTI_VIEW or orig."""
    chosen = line.variable("AFNI_NIFTI_VIEW").lower()
    return heritage.view or (chosen if chosen in VIEWS else "orig")


def inherited_attributes(heritage: Heritage, line: CommandLine) -> Attributes:
    """Give a result's space, and its history with this command at the end."""
    entry = f"[boldalign {__version__}] {line}".translate(_HISTORY_ESCAPES)
    return {
        "TEMPLATE_SPACE": heritage.space or result_view(heritage, line).upper(),
        "HISTORY_NOTE": f"{heritage.history}\\n{entry}" if heritage.history else entry,
    }


def plumb_axes(heritage: Heritage, grid: Grid) -> Axes:
    """Give the input's axes, or else those nearest to the grid's, through its first voxel."""
    if heritage.axes:
        return heritage.axes
    codes, origins, steps = [], [], []
    for (axis, sign), size in zip(nb.io_orientation(grid.affine), grid.spacing, strict=True):
        flip = 1 if axis == 2 else -1  # AFNI's x and y run against NIfTI's
        towards = nb.orientations.ornt2axcodes([[axis, sign]])[0]
        codes.append("LRAPSI".index(towards))
        origins.append(float(flip * grid.affine[int(axis), 3]))
        steps.append(float(flip * sign * size))
    return codes, origins, steps


def time_attributes(
    heritage: Heritage, grid: Grid, count: int, step: float, start: float
) -> Attributes:
    """Give the time axis of `count` volumes, with the input's slice times."""
    times, (_, origins, steps) = heritage.slice_times, plumb_axes(heritage, grid)
    slices = [float(origins[2]), float(steps[2])] if times else [0.0, 0.0]
    attributes: Attributes = {
        "TAXIS_NUMS": [count, len(times), SECONDS],
        "TAXIS_FLOATS": [float(start), float(step), 0.0, *slices],
    }
    if times:
        attributes["TAXIS_OFFSETS"] = [float(time) for time in times]
    return attributes
