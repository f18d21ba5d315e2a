"""Files that appear whole and together, or not at all."""

import fcntl
import json
import os
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from bidsapp.errors import CannotCreateError, InputOutputError

_PREFIX = ".unfinished-"
_JOURNAL, _LOCK = ".journal", ".lock"
_FLUSHES_AT_ONCE = 8
_MINUTE, _WEEK = 60, 7 * 24 * 3600


class Staging:
    """Files written under temporary names, and put in place together."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._targets: dict[str, Path] = {}
        self._removals: list[Path] = []

    @property
    def targets(self) -> list[Path]:
        """The places that the staged files will take."""
        return list(self._targets.values())

    def add(self, target: Path) -> Path:
        """Give the temporary path to write for `target`."""
        assert self._targets.get(target.name) != target, target
        name = target.name
        if name in self._targets:  # the same name, for another folder
            name = f"{len(self._targets)}-{name}"
        self._targets[name] = target
        return self._folder / name

    def remove(self, target: Path) -> None:
        """Have an outdated file go when the new ones come, unless one of them replaces it."""
        self._removals.append(target)

    def touches(self, target: Path) -> bool:
        """Whether `target` will be written or removed."""
        return target in self._removals or self._targets.get(target.name) == target

    def commit(self) -> None:
        """Put the files in place, after checking that each can go there."""
        with ThreadPoolExecutor(_FLUSHES_AT_ONCE) as pool:  # each only waits for the disk
            list(pool.map(_flush, [self._folder / name for name in self._targets]))
        for target in self._targets.values():
            target.parent.mkdir(parents=True, exist_ok=True)
            if target.is_dir() or not os.access(target.parent, os.W_OK):
                raise CannotCreateError(f"Cannot write {target}. Make its place writable and free.")
        kept = set(self._targets.values())
        removals = {path for path in self._removals if path not in kept and path.exists()}
        # With this list on disk, the next run can finish the renames if this one is killed.
        journal = {
            "removals": [self._relative(path) for path in removals],
            "moves": {name: self._relative(path) for name, path in self._targets.items()},
        }
        draft = self._folder / f"{_JOURNAL}-draft"
        draft.write_text(json.dumps(journal))
        draft.replace(self._folder / _JOURNAL)
        _finish(self._folder)

    def _relative(self, path: Path) -> str:
        return os.path.relpath(path.parent.resolve() / path.name, self._folder.resolve())


def _flush(path: Path) -> None:
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


def _finish(folder: Path) -> None:
    """Carry out a folder's journal. Doing so twice, even at once, does no harm."""
    with suppress(FileNotFoundError):
        journal = json.loads((folder / _JOURNAL).read_text())
        for path in journal["removals"]:
            (folder / path).unlink(missing_ok=True)
        for name, path in journal["moves"].items():
            if (folder / name).exists():
                (folder / name).replace(folder / path)


def _lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:  # another process holds it, or the file system has no locks
        return False
    return True


def _own_prefix() -> str:
    return f"{_PREFIX}{socket.gethostname()}-"


@contextmanager
def staged(scratch: Path) -> Iterator[Staging]:
    """Stage files in a hidden folder in `scratch`, which must be on their file system.

    If the block fails, nothing that was there before has changed.
    """
    try:
        scratch.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=_own_prefix(), dir=scratch))
    except OSError as error:
        raise CannotCreateError(
            f"Cannot write in {scratch}: {error.strerror}. Choose a folder that can be written."
        ) from None
    try:
        with (folder / _LOCK).open("w") as held:
            _lock(held.fileno())
            staging = Staging(folder)
            yield staging
            staging.commit()
    except OSError as error:
        raise InputOutputError(
            f"Cannot finish with {error.filename2 or error.filename or scratch}: "
            f"{error.strerror or error}. Check the free space and permissions, and run again."
        ) from None
    except KeyboardInterrupt:
        _finish(folder)
        raise
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def recover(scratch: Path) -> None:
    """Finish the renames of killed jobs, and remove what they had not finished writing.

    A folder that may be in use is left: a locked one, and for a week one of another machine.
    """
    for folder in scratch.glob(_PREFIX + "*"):
        with suppress(OSError, ValueError), (folder / _LOCK).open("r+") as held:
            age = time.time() - folder.stat().st_mtime
            is_unlocked = _lock(held.fileno())
            is_dead = age > _WEEK or (is_unlocked and folder.name.startswith(_own_prefix()))
            if (folder / _JOURNAL).exists() and (is_dead or age > _MINUTE):
                _finish(folder)
                shutil.rmtree(folder)
            # A new folder with only its lock file may belong to a job that is about to lock it.
            elif is_dead and (age > _MINUTE or len(list(folder.iterdir())) > 1):
                shutil.rmtree(folder)
