"""What an output folder remembers of its jobs: those that are done, and those that failed."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from bidsapp.dataset.text import read_json
from bidsapp.errors import AppError

# The app's own working files, which are no part of the dataset.
PRIVATE = ".boldalign"
DONE, FAILED = "done", "failed"


def record_path(root: Path, page: str, key: str, kind: str = DONE) -> Path:
    """Give the place of a job's record; `page` and `key` are the job's."""
    return root / PRIVATE / kind / page / f"{key}.json"


def upgraded(stored: dict[str, Any], key: str) -> dict[str, Any]:
    """Add the stage to a record or section of format 1, which has it only in its file's name."""
    return {"stage": key.partition("_")[0], **stored}


def read_record(root: Path, page: str, key: str, kind: str = DONE) -> dict[str, Any]:
    """Give a job's record: an empty one if there is none that can be read."""
    with suppress(AppError):
        record = read_json(record_path(root, page, key, kind))
        if isinstance(record.get("outputs"), dict):
            return upgraded(record, key)
    return {"outputs": {}}


def records_of(root: Path, page: str, kind: str = DONE) -> dict[str, dict[str, Any]]:
    """Give the records of a participant's jobs, or of the group's, by their keys."""
    keys = sorted(path.stem for path in (root / PRIVATE / kind / page).glob("*.json"))
    return {key: read_record(root, page, key, kind) for key in keys}


def outdated_outputs(root: Path, page: str) -> dict[str, str]:
    """Name the failed job that should have replaced each file, by the file's path in `root`."""
    # Older output folders note a failure in the record of the job's last success.
    records = [*records_of(root, page).values(), *records_of(root, page, FAILED).values()]
    failures = [record for record in records if record.get("failed")]
    return {name: record["failed"] for record in failures for name in record["outputs"]}
