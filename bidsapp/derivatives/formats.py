"""Frames written in the format of their grid: NIfTI, CIFTI, GIFTI or a table of parcels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import nibabel as nb
import numpy as np
from numpy.typing import DTypeLike, NDArray

from bidsapp.dataset.geometry import Grid, Layout
from bidsapp.derivatives.encoding import nifti_header, table_bytes, write_nifti

# CIFTI's extensions, with their NIfTI intent codes and names.
_INTENTS = {
    ".dtseries.nii": (3002, b"ConnDenseSeries"),
    ".ptseries.nii": (3004, b"ConnParcelSries"),
    ".dscalar.nii": (3006, b"ConnDenseScalar"),
    ".pscalar.nii": (3008, b"ConnParcelScalr"),
}
EXTENSIONS = (".nii.gz", ".func.gii", *_INTENTS)


@dataclass(frozen=True)
class Frames:
    """What an image holds. The fields are the arguments of `nifti_header`."""

    count: int | None = None
    dtype: DTypeLike = np.float32
    step: float | None = None
    start: float = 0.0
    statistic: tuple[str, Sequence[float]] | None = None


def extension_for(grid: Grid, about: Frames) -> str:
    """Give the extension of the grid's format. CIFTI's also tells a series from maps."""
    if grid.layout is None:
        return ".nii.gz"
    if grid.layout.kind != "cifti":
        return ".func.gii" if grid.layout.kind == "gifti" else ".tsv"
    dense = isinstance(grid.layout.detail, nb.cifti2.BrainModelAxis)
    return f".{'d' if dense else 'p'}{'tseries' if about.step else 'scalar'}.nii"


@lru_cache(maxsize=2)
def _axis_xml(layout: Layout) -> bytes:
    """Describing 91,282 locations takes longer than writing a map of them, so it is done once."""
    return layout.detail.to_mapping(1).to_xml()


def _write_cifti(path: Path, layout: Layout, frames: Iterable[NDArray[Any]], about: Frames) -> None:
    count = about.count or 1
    data = np.empty((len(layout.detail), count), np.result_type(about.dtype, np.float32))
    for i, frame in zip(range(count), frames, strict=True):
        data[:, i] = frame
    names = [about.statistic[0]] if about.statistic else [f"#{i + 1}" for i in range(count)]
    rows: Any = nb.cifti2.ScalarAxis(names)
    if about.step:
        rows = nb.cifti2.SeriesAxis(about.start, about.step, count)
    matrix = rows.to_mapping(0).to_xml() + _axis_xml(layout)
    header: Any = nb.Nifti2Header()
    header.set_data_shape((1, 1, 1, 1, count, len(data)))
    header.set_data_dtype(data.dtype)
    header.set_slope_inter(1.0, 0.0)
    header["intent_code"], header["intent_name"] = _INTENTS["".join(path.suffixes[-2:])]
    xml = b'<CIFTI Version="2"><Matrix>' + matrix + b"</Matrix></CIFTI>"
    header.extensions.append(nb.nifti1.Nifti1Extension("cifti", xml))
    write_nifti(path, header, [data.ravel()])


def _write_gifti(
    path: Path, structure: str | None, frames: Iterable[NDArray[Any]], about: Frames
) -> None:
    """GIFTI has single precision only, so a p below its range is written as the least there."""
    timed = {"TimeStep": f"{about.step * 1000:g}"} if about.step else {}
    intent = "NIFTI_INTENT_TIME_SERIES" if about.step else "NIFTI_INTENT_NONE"
    floor = np.finfo(np.float32).tiny if about.statistic and about.statistic[0] == "p" else -np.inf
    arrays = [
        nb.gifti.GiftiDataArray(np.maximum(frame, floor).astype(np.float32), intent, meta=timed)
        for frame in frames
    ]
    meta = nb.gifti.GiftiMetaData({"AnatomicalStructurePrimary": structure} if structure else {})
    path.write_bytes(nb.GiftiImage(darrays=arrays, meta=meta).to_bytes())


def write_frames(path: Path, grid: Grid, frames: Iterable[NDArray[Any]], about: Frames) -> None:
    """Write flat frames to a path that has the extension from `extension_for`."""
    if grid.layout is None:
        header = nifti_header(
            grid,
            about.count,
            about.dtype,
            step=about.step,
            start=about.start,
            statistic=about.statistic,
        )
        write_nifti(path, header, frames)
    elif grid.layout.kind == "cifti":
        _write_cifti(path, grid.layout, frames, about)
    elif grid.layout.kind == "gifti":
        _write_gifti(path, grid.layout.detail, frames, about)
    else:
        path.write_bytes(table_bytes(grid.layout.detail, frames))
