"""The voxels of a map, drawn on anatomy by nilearn: a glass brain, slices and three planes."""

import gc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import nibabel as nb
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from scipy import ndimage

from bidsapp.methods.arrays import Floats, Ints
from bidsapp.report.anatomy import Anatomy, corners, find_template, in_greys, is_mni
from bidsapp.report.blocks import Layer
from bidsapp.report.colours import Scale
from bidsapp.report.viewer import packed

_SLICES = 7
# Anatomy keeps to the middle greys, so that every colour shows on it. Its 0 is left out.
_GREYS = {"cmap": colormaps["gray"].with_extremes(under="none"), "vmin": 0.5, "vmax": 300}


@contextmanager
def nilearn_plotting() -> Iterator[Any]:
    """Give nilearn's plotting, which takes a second to import."""
    # It collects garbage at every step, which would walk all that is in memory each time.
    gc.freeze()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=UserWarning)  # of empty maps, or the backend
            from nilearn import plotting

            gc.freeze()
            yield plotting
    finally:
        gc.unfreeze()


def load_nilearn() -> None:
    """Import nilearn ahead of the first figure."""
    with nilearn_plotting():
        pass


def _upright(image: Any) -> Any:
    """Turn an image so that its axes run right, forward and up. No value is interpolated."""
    image = nb.as_closest_canonical(image)
    spacing = nb.affines.voxel_sizes(image.affine)
    if np.abs(image.affine[:3, :3] - np.diag(spacing)).max() < 1e-4 * spacing.min():
        affine = nb.affines.from_matvec(np.diag(spacing), image.affine[:3, 3])
        return nb.Nifti1Image(np.asarray(image.dataobj), affine)
    # An oblique image goes onto a finer grid, so that every voxel still shows.
    low, high = corners(image) + spacing / 2 * [[-1], [1]]
    affine = nb.affines.from_matvec(np.diag(spacing / 2), low)
    shape = np.ceil((high - low) / (spacing / 2)).astype(int) + 1
    to_voxels = np.linalg.inv(image.affine) @ affine
    volume = ndimage.affine_transform(
        np.asarray(image.dataobj), to_voxels, output_shape=shape, order=0, mode="grid-constant"
    )
    return nb.Nifti1Image(volume, affine)


def _widen_to_edges(display: Any) -> None:
    """nilearn ends a picture at its outer voxels' centres, which moves them by half a voxel."""
    for panel in display.axes.values():
        for picture in panel.ax.images:
            left, right, bottom, top = picture.get_extent()
            rows, columns = picture.get_size()
            across, up = (right - left) / (columns - 1) / 2, (top - bottom) / (rows - 1) / 2
            picture.set_extent((left - across, right + across, bottom - up, top + up))


class Voxels:
    """The locations that are voxels: all of a volume's, or a CIFTI file's subcortex.

    Parameters
    ----------
    name : str
        What the viewer calls this part, if there are several.
    columns, voxels : int arrays (location,) and (location, 3)
        Each one's place among a map's values, and in the image.
    affine : array (4, 4)
        From voxels to mm.
    space : str or None
        The space's name, by which its template is found.
    fallback : tuple of array and str, optional
        What to draw on without a template: a value for each of a map's columns, and its name.
    """

    def __init__(
        self,
        name: str,
        columns: Ints,
        voxels: Ints,
        affine: Floats,
        space: str | None,
        fallback: tuple[Floats, str] | None,
    ) -> None:
        self.name, self.columns = name, columns
        self.positions = nb.affines.apply_affine(affine, voxels)
        # Each voxel of the box around the locations holds its location's number, from 1.
        first = voxels.min(axis=0) - 1
        numbers = np.zeros(np.ptp(voxels, axis=0) + 3, np.int32)
        numbers[tuple((voxels - first).T)] = np.arange(1, len(voxels) + 1)
        self._native = nb.Nifti1Image(numbers, affine @ nb.affines.from_matvec(np.eye(3), first))
        self._upright = _upright(self._native)

        template = find_template(space, corners(self._upright))
        self.has_outlines = template is not None and is_mni(space)
        if template:
            self.anatomy, self._viewed = template, template.image
        else:
            values, called = fallback or (np.ones(columns.max() + 1), "the analysed voxels")
            greys = in_greys(values[columns])
            self.anatomy = Anatomy(self._image(self._upright, greys, 0), called)
            self._viewed = self._image(self._native, greys, 0)

    @staticmethod
    def _image(numbers: Any, values: Any, fill: float) -> Any:
        return nb.Nifti1Image(np.insert(values, 0, fill)[numbers.dataobj], numbers.affine)

    @property
    def flat_axis(self) -> int | None:
        """The axis along which the locations are one voxel thick, if any."""
        thin = np.flatnonzero(np.ptp(self.positions, axis=0) < 1e-3)
        return int(thin[-1]) if len(thin) else None

    def slices_height(self, width: float) -> float:
        """Give the height that `draw_slices` fills at this width, both in inches."""
        if self.flat_axis is not None:
            return 3.0
        across, forward, _ = np.ptp(corners(self.anatomy.image), axis=0)
        return float(np.clip(width / _SLICES * forward / across + 0.2, 1.0, 1.7))

    def _overlay(self, display: Any, values: Floats, scale: Scale) -> None:
        shown = scale.shown(values[self.columns]).astype(np.float32)
        if np.isnan(shown).all():
            return
        # nilearn leaves out what is 0, so a true 0 is moved off it.
        shown[shown == 0] = 1e-6 * scale.limit
        image = self._image(self._upright, np.nan_to_num(shown), 0)
        limits = {"vmin": scale.lowest, "vmax": scale.limit * (1 + 1e-6)}
        display.add_overlay(image, threshold=1e-30, cmap=scale.colours, **limits)

    def _draw_cuts(self, axes: Axes, values: Floats, scale: Scale, mode: str, cuts: Any) -> Any:
        with nilearn_plotting() as plotting:
            slicer = plotting.displays.get_slicer(mode)
            display = slicer(self.anatomy.image, cut_coords=cuts, axes=axes)
            display.add_overlay(self.anatomy.image, threshold=None, **_GREYS)
            self._overlay(display, values, scale)
            display.annotate(size=8, positions=mode != "ortho")
        _widen_to_edges(display)
        return display

    def draw_slices(self, axes: Axes, values: Floats, scale: Scale, through: int) -> None:
        """Draw slices spread over the locations, one of them `through` a column."""
        axis = 2 if self.flat_axis is None else self.flat_axis
        heights = self.positions[:, axis]
        lowest, highest = np.quantile(heights, [0.03, 0.98])
        spread = np.linspace(lowest, highest, _SLICES)
        peak = self.position(through)[axis]
        spread[np.abs(spread - peak).argmin()] = peak
        start, step = self._upright.affine[axis, 3], self._upright.affine[axis, axis]
        cuts = start + step * np.unique(((spread - start) / step).round())
        self._draw_cuts(axes, values, scale, "xyz"[axis], cuts.tolist())

    def draw_planes(self, axes: Axes, values: Floats, scale: Scale, through: int) -> None:
        """Draw the three planes `through` a column."""
        display = self._draw_cuts(axes, values, scale, "ortho", tuple(self.position(through)))
        display.draw_cross(linewidth=0.4, alpha=0.6)

    def draw_glass(self, axes: Axes, values: Floats, scale: Scale) -> None:
        """Draw the largest magnitude along each line of sight, in an MNI brain's outlines."""
        with nilearn_plotting() as plotting:
            display = plotting.plot_glass_brain(
                None, axes=axes, plot_abs=False, annotate=False, alpha=0.5
            )
            self._overlay(display, values, scale)
            display.annotate(size=8)
        _widen_to_edges(display)

    def position(self, column: int) -> Floats:
        """Give a column's coordinates in mm."""
        return self.positions[np.searchsorted(self.columns, column)]

    @cached_property
    def _packed_anatomy(self) -> str:
        # 64 greys look the same, in half the bytes.
        return packed(nb.Nifti1Image(self._viewed.dataobj & 0xFC, self._viewed.affine).to_bytes())

    def layer(self, values: Floats, peak: int) -> Layer:
        """Give the viewer this part of a map, to two decimals, opening at the column `peak`."""
        # In single precision, so that a voxel without a value reads as such, and not as 0.
        own = values[self.columns].round(2).astype(np.float32)
        image = self._image(self._native, own, np.nan)
        start = self.position(peak).tolist()
        return Layer(self.name, "volume", self._packed_anatomy, packed(image.to_bytes()), start)
