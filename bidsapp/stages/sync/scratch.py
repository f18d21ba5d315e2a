"""Arrays that are kept on disk, so that memory does not grow with the number of participants."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.errors import CannotCreateError
from bidsapp.methods.arrays import Bools, Floats, Ints


@contextmanager
def scratch_folder(work_dir: Path | None, need: int) -> Iterator[Path]:
    """Give a folder with room for `need` bytes, which is removed afterwards."""
    if work_dir:
        work_dir.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="boldalign-sync-", dir=work_dir) as name:
        folder = Path(name)
        if (free := shutil.disk_usage(folder).free) < need:
            raise CannotCreateError(
                f"sync needs {need / 1e9:.1f} GB for scratch files, and {folder.parent} has "
                f"{free / 1e9:.1f} GB free. Give a folder with room as --work-dir."
            )
        yield folder


class ArrayStore(MutableMapping[int, Floats]):
    """Arrays by number, with a file for each, in the subfolder `name`.

    An array that is taken out maps its file. Let go of it after use, or it stays in memory.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self._folder = folder / name
        self._folder.mkdir(exist_ok=True)

    def __getitem__(self, key: int) -> Floats:
        return np.asarray(np.load(self._folder / f"{key}.npy", mmap_mode="r"))

    def __setitem__(self, key: int, array: Floats) -> None:
        """The old file is unlinked, not overwritten, since it may still be mapped."""
        del self[key]
        np.save(self._folder / f"{key}.npy", array)

    def __delitem__(self, key: int) -> None:
        (self._folder / f"{key}.npy").unlink(missing_ok=True)

    def gather(self, keys: Sequence[int], at: Ints) -> Floats:
        """Read (key, place) the rising places `at` of vectors that are alike in length and type."""
        like = np.load(self._folder / f"{keys[0]}.npy", mmap_mode="r")
        rows, span = np.empty((len(keys), len(at))), np.empty(at[-1] + 1 - at[0], like.dtype)
        for row, key in enumerate(keys):
            with (self._folder / f"{key}.npy").open("rb", buffering=0) as stream:
                stream.seek(like.offset + at[0] * like.itemsize)
                stream.readinto(span.data)
            rows[row] = span[at - at[0]]
        return rows

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(int(path.stem) for path in self._folder.iterdir()))

    def __len__(self) -> int:
        return sum(1 for _ in self)


@dataclass(frozen=True)
class StoredSequence(Sequence[Floats]):
    """The first `length` arrays of a store, as a sequence."""

    store: Mapping[int, Floats]
    length: int

    def __getitem__(self, index: Any) -> Any:
        return self.store[range(self.length)[index]]

    def __len__(self) -> int:
        return self.length


@dataclass(frozen=True, eq=False)
class StoredDistances:
    """The squared distances 2 - 2 r of some `rows` of stored correlations, where `usable`."""

    correlations: ArrayStore
    rows: Sequence[int]
    usable: Bools

    @property
    def shape(self) -> tuple[int, int]:
        """(row, usable location), of which the tests read a block of locations at a time."""
        return len(self.rows), int(self.usable.sum())

    def __getitem__(self, index: tuple[slice, slice]) -> Floats:
        at = np.flatnonzero(self.usable)[index[1]]
        return 2 - 2 * self.correlations.gather(self.rows[index[0]], at)
