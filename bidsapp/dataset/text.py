"""Text and JSON files, in the encodings that editors and spreadsheets save."""

import codecs
import json
import unicodedata
from pathlib import Path
from typing import Any

from bidsapp.dataset.filenames import sidecar_path
from bidsapp.errors import DataError, InputOutputError, MissingInputError
from bidsapp.messages import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_DEPTH = 64
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")


def require_file(path: Path) -> None:
    """Explain why a file cannot be read, if it cannot."""
    fetch = f"Fetch its content, as with 'datalad get {path}'."
    if path.is_symlink() and not path.exists():
        raise MissingInputError(f"{path} is a link with no content, as DataLad leaves. {fetch}")
    if not path.is_file():
        raise MissingInputError(f"There is no file {path}. Check the path.")
    try:
        with path.open("rb") as stream:
            start = stream.read(32)
    except OSError as error:
        raise InputOutputError(f"Cannot read {path}: {error.strerror}.") from None
    if start.startswith(_POINTERS):
        raise MissingInputError(f"{path} is a DataLad or Git LFS pointer with no content. {fetch}")


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if b"\0" in data[:2]:  # UTF-16 with no byte order mark
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """Decode a file, giving it plain line ends and composed accents."""
    require_file(path)
    data = path.read_bytes()
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(
                f"{path} is not UTF-8 and was read as Windows-1252. Check its accented letters.",
                about=[path],
            )
    if "\0" in text:
        raise DataError(f"{path} is not a text file. Save it as UTF-8 text.")
    return unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n")


def _depth(values: list[Any]) -> int:
    """Count the levels of JSON nesting in the deepest value, without recursion."""
    depth = 0
    while containers := [value for value in values if isinstance(value, dict | list)]:
        depth += 1
        values = []
        for container in containers:
            values += container.values() if isinstance(container, dict) else container
    return depth


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that holds one JSON object. A key with two different values is an error."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for key, value in pairs:
            first = entries.setdefault(key, value)
            if first is not value and first != value:  # NaN differs from itself
                raise DataError(f"{path} gives two values for {key!r}. Keep one.")
        return entries

    try:
        content = json.loads(read_text(path), object_pairs_hook=unique)
        too_deep = _depth([content]) > _MAX_DEPTH
    except ValueError as error:
        raise DataError(f"{path} is not valid JSON: {error}. Mend it there.") from None
    except RecursionError:
        too_deep = True
    if too_deep:
        raise DataError(f"{path} nests more than {_MAX_DEPTH} levels deep. Flatten it.")
    if not isinstance(content, dict):
        raise DataError(f"{path} must hold a JSON object, in braces.")
    return content


def read_sidecar(path: Path) -> dict[str, Any]:
    """Read the JSON sidecar beside a file. One that has none gives no entries."""
    sidecar = sidecar_path(path)
    return read_json(sidecar) if sidecar.is_file() else {}


def listed(value: Any) -> list[Any]:
    """Give a JSON value that may be one item, a list of them or null, as a list."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]
