"""Surface datasets in GIFTI, with an array for each sub-brick under AFNI's metadata."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np

from bidsapp.afni.attributes import STATISTIC_CODES, STATISTIC_NAMES, Tag
from bidsapp.dataset.geometry import Grid, Layout, listed_grid
from bidsapp.dataset.surfaces import reading
from bidsapp.dataset.text import require_file
from bidsapp.errors import DataError
from bidsapp.methods.arrays import Floats

_STRUCTURE = "AnatomicalStructurePrimary"
_NODE_INDEX, _POINTSET = 2002, 1008  # NIfTI's intents; those of statistics are AFNI's codes
_LONGEST_TR = 50  # seconds. AFNI's TimeStep is in seconds, and FreeSurfer's in milliseconds


def _tags(array: Any, first: int, count: int) -> list[Tag]:
    """Tag the `count` sub-bricks of one array, which start at index `first`."""
    if count > 1 or not array.meta.get("Name"):
        return [Tag(f"#{first + index}") for index in range(count)]
    given = [array.meta[key] for key in sorted(array.meta) if key.startswith("intent_p")]
    statistic = STATISTIC_NAMES.get(array.intent, "") if given else ""
    return [Tag(array.meta["Name"], statistic, tuple(map(float, given)))]


def read_gifti(path: Path) -> tuple[Grid, float, list[Tag], list[Floats]]:
    """Give the vertices, the TR in seconds or 0, and each sub-brick's tag and values (vertex,)."""
    require_file(path)
    tags: list[Tag] = []
    frames: list[Floats] = []
    with reading(path, "GIFTI"):
        image: Any = nb.load(path)
        if not image.darrays:
            raise ValueError("it has no arrays")
        size = len(image.darrays[0].data)
        for array in image.darrays:
            if array.intent == _POINTSET or len(array.data) != size:
                raise DataError(f"{path} is a mesh, or its arrays differ in length. Give a series.")
            if array.intent != _NODE_INDEX:
                columns = array.data.reshape(size, -1).T
                tags += _tags(array, len(tags), len(columns))
                frames += list(columns)
            elif not np.array_equal(array.data.ravel(), np.arange(size)):
                raise DataError(f"{path} lists only some vertices. Save it with a value for each.")
        if not frames:
            raise ValueError("it has no values")
        meta = {**image.darrays[-1].meta, **image.meta}
        step = float(meta.get("TimeStep") or 0)
    tr = step / 1000 if step > _LONGEST_TR else step
    grid = listed_grid(size, Layout("gifti", meta.get(_STRUCTURE)))
    return grid, tr if 0 < tr < np.inf else 0.0, tags, frames


def gifti_bytes(
    grid: Grid, frames: Iterable[Floats], tags: Sequence[Tag], step: float | None
) -> bytes:
    """Encode sub-bricks (vertex,). A time series has a `step` in seconds, and needs no tags."""
    arrays = []
    for index, frame in enumerate(frames):
        tag = tags[index] if tags else Tag(f"#{index}")
        about = {f"intent_p{k}": f"{value:.10g}" for k, value in enumerate(tag.parameters, 1)}
        intent = STATISTIC_CODES.get(tag.statistic, "time series" if step else "none")
        array: Any = nb.gifti.GiftiDataArray(frame, intent, meta={"Name": tag.label, **about})
        array.coordsys = None  # only a mesh may have one
        arrays.append(array)
    meta = {"TimeStep": f"{step:.9g}"} if step else {}
    if grid.layout and grid.layout.detail:
        meta[_STRUCTURE] = grid.layout.detail
    return nb.GiftiImage(darrays=arrays, meta=nb.gifti.GiftiMetaData(meta)).to_bytes()
