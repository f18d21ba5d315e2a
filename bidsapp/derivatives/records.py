"""What each job read and wrote, so that it need not be repeated, and what a failed one left."""

import hashlib
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import bidsapp
from bidsapp.dataset.job_records import DONE, FAILED, PRIVATE, record_path, records_of
from bidsapp.dataset.layout import ENTITY_ORDER, comparable
from bidsapp.derivatives.atomic import staged
from bidsapp.derivatives.encoding import json_bytes

_WHOLE_BYTES, _END_BYTES = 2**23, 2**16
# A job is named by these only while all of its runs agree in them.
_PARTS = ("ses", "acq", "ce", "dir", "run")


def file_state(path: Path) -> str:
    """Sum up a file: a small one by its content, a large one by its size, time and two ends."""
    try:
        status = path.stat()
        with path.open("rb") as stream:
            if status.st_size <= _WHOLE_BYTES:
                return hashlib.file_digest(stream, "sha256").hexdigest()
            ends = hashlib.sha256(stream.read(_END_BYTES))
            stream.seek(-_END_BYTES, 2)
            ends.update(stream.read())
    except OSError:
        return "unreadable"
    return f"{status.st_size} {status.st_mtime_ns} {ends.hexdigest()}"


@cache
def code_state() -> str:
    """The version, and a digest of the source, so that an edited copy counts as another version."""
    root, digest = Path(bidsapp.__file__).parent, hashlib.sha256()
    for path in sorted(root.rglob("*")):
        if path.suffix in (".py", ".stan", ".html", ".toml"):
            digest.update(path.read_bytes())
    return f"{bidsapp.__version__} {digest.hexdigest()[:16]}"


def fingerprint(inputs: Iterable[Path], settings: str) -> str:
    """Digest all that decides a job's results: the code, its settings and its input files."""
    states = [f"{path} {file_state(path)}" for path in sorted(set(inputs))]
    return hashlib.sha256(repr([code_state(), settings, states]).encode()).hexdigest()


def write_record(
    root: Path, page: str, key: str, record: Mapping[str, Any], kind: str = DONE
) -> None:
    """Store a job's record; `page` and `key` are the job's."""
    with staged(root / PRIVATE) as staging:
        staging.add(record_path(root, page, key, kind)).write_bytes(json_bytes(record))


def states_of(root: Path, outputs: Iterable[Path]) -> dict[str, str]:
    """Give the `file_state` of each output, by its path in the output folder."""
    return {path.relative_to(root).as_posix(): file_state(path) for path in outputs}


def is_current(root: Path, record: Mapping[str, Any], mark: str) -> bool:
    """Whether a record has this fingerprint, and its outputs are as its job wrote them."""
    same = (file_state(root / name) == state for name, state in record["outputs"].items())
    return record.get("fingerprint") == mark and all(same)


def remove_outputs(root: Path, page: str, key: str | None, outputs: Mapping[str, str]) -> None:
    """Remove files that are still as a job wrote them and, given its key, the job's record."""
    for name, state in outputs.items():
        if (
            ".." not in Path(name).parts
            and not Path(name).is_absolute()
            and file_state(root / name) == state
        ):
            (root / name).unlink(missing_ok=True)
    if key:
        record_path(root, page, key).unlink(missing_ok=True)


def _same_entities(ours: Mapping[str, str], theirs: Mapping[str, str]) -> bool:
    """Whether two jobs have the same entities, apart from runs or sessions that came or went."""
    loose = (ours.keys() ^ theirs.keys()) & set(_PARTS)
    compared = (ours.keys() | theirs.keys()) & set(ENTITY_ORDER) - loose
    return all(comparable(x, ours.get(x)) == comparable(x, theirs.get(x)) for x in compared)


def all_outputs(record: Mapping[str, Any]) -> dict[str, str]:
    """A job's last outputs, and those that its runs before left, such as other contrasts."""
    return {**record.get("leftovers", {}), **record["outputs"]}


def note_failure(
    root: Path, page: str, key: str, name: str, stage: str, entities: Mapping[str, str]
) -> None:
    """Mark the results that the job called `name` should replace as stale."""
    outputs: dict[str, str] = {}
    for record in records_of(root, page).values():
        if record.get("stage") == stage and _same_entities(entities, record.get("entities", {})):
            outputs |= all_outputs(record)
    if outputs:
        write_record(root, page, key, {"failed": name, "outputs": outputs}, FAILED)


def note_success(root: Path, page: str, key: str, outputs: Collection[str]) -> None:
    """Forget this job's failure, and take its outputs off those of other jobs."""
    record_path(root, page, key, FAILED).unlink(missing_ok=True)
    for other, record in records_of(root, page, FAILED).items():
        left = {name: state for name, state in record["outputs"].items() if name not in outputs}
        if left != record["outputs"]:
            write_record(root, page, other, {**record, "outputs": left}, FAILED)
