"""Derivative files with their sidecars, and the dataset's own description."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bidsapp import __version__
from bidsapp.dataset.filenames import sidecar_path, with_extension
from bidsapp.dataset.geometry import Grid, Locations
from bidsapp.dataset.job_records import PRIVATE
from bidsapp.dataset.study import DESCRIPTION, Study
from bidsapp.dataset.text import read_json, read_text
from bidsapp.derivatives.atomic import Staging, recover, staged
from bidsapp.derivatives.encoding import json_bytes, nifti_header, table_bytes, write_nifti
from bidsapp.derivatives.formats import EXTENSIONS, Frames, extension_for, write_frames
from bidsapp.derivatives.names import ignored_patterns
from bidsapp.errors import CannotCreateError
from bidsapp.messages import warnings_so_far

FORMAT_VERSION = 1
_FORMAT_KEY = "BoldalignFormatVersion"

Sidecar = Mapping[str, Any]

_written: ContextVar[list[Path] | None] = ContextVar("written", default=None)


class Writer:
    """Writes one job's files. `writing` makes one.

    Every method takes a `path` from `output_path`, and the content of the file's `sidecar`, to
    which the version and the job's warnings are added. An image takes the format of the grid that
    its `locations` lie on, whatever the extension of `path`.
    """

    def __init__(self, root: Path, staging: Staging) -> None:
        self.root = root
        self._staging = staging
        self._sidecars: dict[Path, Sidecar] = {}

    def file(self, path: Path, sidecar: Sidecar) -> Path:
        """Give the temporary path at which to write a file."""
        self._sidecars[sidecar_path(path)] = sidecar
        return self._staging.add(self.root / path)

    def _image(
        self,
        path: Path,
        grid: Grid,
        frames: Iterable[NDArray[Any]],
        about: Frames,
        sidecar: Sidecar,
    ) -> None:
        """An image takes the extension of its grid's format."""
        target = self.file(with_extension(path, extension_for(grid, about)), sidecar)
        write_frames(target, grid, frames, about)

    def map(
        self,
        path: Path,
        locations: Locations,
        values: NDArray[Any],
        sidecar: Sidecar,
        statistic: tuple[str, Sequence[float]] | None = None,
    ) -> None:
        """Write one map, with NaN outside the locations.

        `values` has the shape (location,). `statistic` is as for `nifti_header`. A map of p is
        stored in double precision, and any other in single.
        """
        dtype = np.float64 if statistic and statistic[0] == "p" else np.float32
        frames = [locations.frame(values, dtype=dtype)]
        self._image(path, locations.grid, frames, Frames(None, dtype, statistic=statistic), sidecar)

    def mask(
        self, path: Path, locations: Locations, inside: NDArray[Any], sidecar: Sidecar
    ) -> None:
        """Write a binary mask of the locations where `inside` (location,) is true."""
        frames = [locations.frame(inside, 0, np.uint8)]
        self._image(path, locations.grid, frames, Frames(dtype=np.uint8), sidecar)

    def volumes(
        self,
        path: Path,
        locations: Locations,
        rows: Iterable[NDArray[Any]],
        count: int,
        sidecar: Sidecar,
    ) -> None:
        """Write `count` volumes, each a row (location,) of `rows`.

        They are a time series if the sidecar has a RepetitionTime.
        """
        about = Frames(
            count, step=sidecar.get("RepetitionTime"), start=sidecar.get("StartTime", 0.0)
        )
        self._image(path, locations.grid, map(locations.frame, rows), about, sidecar)

    def displacements(self, path: Path, grid: Grid, field: NDArray[Any], sidecar: Sidecar) -> None:
        """Write a `field` (x, y, z, 3) of RAS millimetres as ITK and ANTs read one: in LPS."""
        header = nifti_header(grid)
        header.set_data_shape((*grid.shape, 1, 3))
        header.set_intent("vector")
        frames = (sign * field[..., axis].ravel("F") for axis, sign in enumerate((-1, -1, 1)))
        write_nifti(self.file(path, sidecar), header, frames)

    def table(
        self, path: Path, header: Sequence[str], rows: Iterable[Iterable[object]], sidecar: Sidecar
    ) -> None:
        """Write a TSV table."""
        self.file(path, sidecar).write_bytes(table_bytes(header, rows))

    def document(self, path: Path, content: Sidecar) -> None:
        """Write a JSON file that is a result in itself."""
        self._staging.add(self.root / path).write_bytes(json_bytes(content))

    def replaces(self, sidecar: Path) -> bool:
        """Whether this job writes, or removes, the sidecar at this full path."""
        return sidecar.relative_to(self.root) in self._sidecars or self._staging.touches(sidecar)

    def discard(self, path: Path) -> None:
        """Remove an earlier result and its sidecar, unless this job writes it again."""
        others = (".json", *(EXTENSIONS if path.name.endswith(EXTENSIONS) else ()))
        for each in {path, *(with_extension(path, extension) for extension in others)}:
            self._staging.remove(self.root / each)

    def _finish(self) -> None:
        shared = {"SoftwareVersion": __version__, "Warnings": warnings_so_far()}
        for path, sidecar in self._sidecars.items():
            self._staging.add(self.root / path).write_bytes(json_bytes({**sidecar, **shared}))


@contextmanager
def writing(root: Path) -> Iterator[Writer]:
    """Write one job's files. They appear together when the block ends, or not at all."""
    with staged(root / PRIVATE) as staging:
        writer = Writer(root, staging)
        yield writer
        writer._finish()
    if (paths := _written.get()) is not None:
        paths += staging.targets


@contextmanager
def tracking() -> Iterator[list[Path]]:
    """Collect the paths that are written within the block."""
    paths: list[Path] = []
    token = _written.set(paths)
    try:
        yield paths
    finally:
        _written.reset(token)


def recover_output(root: Path) -> None:
    """Tidy up after killed jobs, before anything is read from the folder."""
    recover(root / PRIVATE)


def check_output_folder(study: Study) -> dict[str, Any]:
    """Refuse a folder that is another tool's dataset. Give its description, if it has one."""
    root = study.selection.output_dir
    earlier = read_json(root / DESCRIPTION) if (root / DESCRIPTION).is_file() else {}
    inputs = (study.selection.bids_dir, *study.selection.derivatives)
    if _FORMAT_KEY not in earlier and (earlier or root in inputs):
        raise CannotCreateError(
            f"{root} holds a dataset that boldalign did not make. Give a new OUTPUT_DIR."
        )
    version = earlier.get(_FORMAT_KEY, FORMAT_VERSION)
    if type(version) is not int or version > FORMAT_VERSION:
        raise CannotCreateError(
            f"{root} has output format {version}, and this boldalign writes {FORMAT_VERSION}. "
            "Upgrade boldalign, or give a new OUTPUT_DIR."
        )
    return earlier


def describe_dataset(study: Study) -> None:
    """Write dataset_description.json, .bidsignore and a README, keeping the user's additions."""
    root, earlier = study.selection.output_dir, check_output_folder(study)
    links = {each.name: each.root.as_uri() for each in study.datasets if each.name}
    generator = {"Name": "boldalign", "Version": __version__}
    generators = [each for each in earlier.get("GeneratedBy", []) if each != generator]
    description = {
        "Name": "boldalign results",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        **earlier,
        "GeneratedBy": [generator, *generators],
        "DatasetLinks": {**earlier.get("DatasetLinks", {}), **links},
        _FORMAT_KEY: FORMAT_VERSION,
    }
    with staged(root / PRIVATE) as staging:
        ignore = root / ".bidsignore"
        lines = [*(read_text(ignore).splitlines() if ignore.is_file() else []), *ignored_patterns()]
        staging.add(ignore).write_bytes("".join(x + "\n" for x in dict.fromkeys(lines)).encode())
        staging.add(root / DESCRIPTION).write_bytes(json_bytes(description))
        if not any(root.glob("README*")):
            staging.add(root / "README").write_bytes(
                b"Results of boldalign. Open the HTML pages in this folder for each participant's "
                b"and the group's report.\nThe JSON file beside each result gives its sources, "
                b"its settings and any warnings.\n"
            )
