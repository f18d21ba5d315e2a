"""The anatomy under a volume's maps: a template, or else an image that the stage has."""

import re
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np

from bidsapp.dataset.images import open_image
from bidsapp.dataset.templateflow import find_anatomy
from bidsapp.errors import DataError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats

# The spaces that nilearn's adult MNI brain, and its outlines, fit to within a few millimetres.
_ADULT_MNI = re.compile(r"MNI($|152|305|Colin)")
_SHIPPED = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
# Around the data, the template is shown this far, or for half their own size if that is more.
_MARGIN_MM = 15


@dataclass(frozen=True, eq=False)
class Anatomy:
    """An image in 255 greys, with 0 outside the head, and its name for a caption."""

    image: Any
    name: str


def is_mni(space: str | None) -> bool:
    """Whether a space is that of an adult MNI brain."""
    return bool(space and _ADULT_MNI.match(space))


def in_greys(values: Floats) -> Any:
    """Scale an image's values to 1 to 255. What is not finite becomes 0."""
    known = np.isfinite(values)
    greys = np.zeros(values.shape, np.uint8)
    low, high = np.percentile(values[known], [1, 99.5]) if known.any() else (0, 0)
    scaled = np.clip((values[known] - low) / (high - low), 0, 1) if high > low else 0.6
    greys[known] = 1 + 254 * scaled
    return greys


def corners(image: Any) -> Floats:
    """Give the lowest and highest coordinates (2, 3) of an image's voxels, in mm."""
    ends = np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(image.shape) - 1)
    points = nb.affines.apply_affine(image.affine, ends)
    return np.array([points.min(axis=0), points.max(axis=0)])


@lru_cache(maxsize=1)
def _read_template(path: Path) -> Any:
    source = open_image(path)
    source.require_one_volume()
    (values,) = source.frames()
    volume = source.grid.volume(values)
    image: Any = nb.as_closest_canonical(nb.Nifti1Image(volume, source.grid.affine))
    # A human template finer than 1 mm would only make the page heavy.
    step = max(round(min(image.shape) / 190), 1)
    volume = np.asarray(image.dataobj)[::step, ::step, ::step]
    white = float(np.nanpercentile(volume[::4, ::4, ::4], 99.8)) or 1.0
    greys = np.empty(volume.shape, np.uint8, order="F")
    for z in range(volume.shape[2]):  # a slice stays in the processor's cache
        greys[..., z] = np.fmin(np.fmax(volume[..., z] * (255 / white), 0), 255)
    return nb.Nifti1Image(greys, image.affine @ np.diag([step, step, step, 1]))


def _cut_to(template: Any, box: Floats) -> Any:
    """Crop or pad an upright image to a box (2, 3) in mm, with a margin."""
    to_voxels = np.linalg.inv(template.affine)
    margin = np.maximum(_MARGIN_MM, np.ptp(box, axis=0) / 2) * [[-1], [1]]
    needed, wanted = (nb.affines.apply_affine(to_voxels, x) for x in (box, box + margin))
    for axis, others in enumerate([(1, 2), (0, 2), (0, 1)]):  # no margin is added beyond the head
        filled = np.flatnonzero(template.dataobj.any(axis=others))
        if len(filled):
            wanted[:, axis] = wanted[:, axis].clip(filled[0] - 4, filled[-1] + 4)
    first = np.floor(np.minimum(needed[0], wanted[0])).astype(int)
    last = np.ceil(np.maximum(needed[1], wanted[1])).astype(int)
    before, after = np.maximum(-first, 0), np.maximum(last + 1 - template.shape, 0)
    padded = np.pad(template.dataobj, np.column_stack([before, after]))
    volume = padded[tuple(map(slice, first + before, last + before + 1))]
    return nb.Nifti1Image(volume, template.affine @ nb.affines.from_matvec(np.eye(3), first))


def find_template(space: str | None, box: Floats) -> Anatomy | None:
    """Give a space's template around a box (2, 3) in mm, if one is at hand and reaches there.

    It is the one in TemplateFlow's cache or, for MNI spaces, the brain that comes with nilearn.
    """
    choices = [(find_anatomy(space), f"the template {space}")]
    if is_mni(space) and (package := find_spec("nilearn")):
        choices.append((Path(str(package.origin)).parent / _SHIPPED, "the ICBM 2009a MNI brain"))
    for path, name in choices:
        if path is None:
            continue
        try:
            template = _read_template(path)
        except DataError as error:
            warn(f"The report's maps are not shown on {name}. {error}")
            continue
        low, high = corners(template)
        if (box[0] <= high).all() and (box[1] >= low).all():
            return Anatomy(_cut_to(template, box), name)
    return None
