"""The parts of a BIDS file name: `sub-01_task-x_bold.nii.gz` has entities, suffix and extension."""

import re
from pathlib import Path


def name_entities(name: str, *, dotted: bool = False) -> dict[str, str]:
    """Give all the entities in a file's name, also those that BIDS does not define.

    Of a repeated entity the first counts, as in pybids. A value ends at a dot, unless `dotted`.
    """
    value_pattern = r"[^_]+" if dotted else r"[^_.]+"
    entities: dict[str, str] = {}
    for key, value in re.findall(rf"(?:^|_)([a-z]+)-({value_pattern})", name):
        entities.setdefault(key, value)
    return entities


def name_suffix(name: str) -> str:
    """Give a name's suffix, such as `bold`, or an empty string if it has none."""
    match = re.search(r"(?:^|_)([a-zA-Z0-9]+)\..", name)
    return match[1] if match else ""


def name_stem(name: str) -> str:
    """Give a name without its extension, which starts at the first dot."""
    return name.partition(".")[0]


def name_extension(name: str) -> str:
    """Give a name's whole extension, such as `.nii.gz`."""
    return name.removeprefix(name_stem(name))


def with_extension(path: Path, extension: str) -> Path:
    """Give the path with another whole extension."""
    return path.with_name(name_stem(path.name) + extension)


def sidecar_path(path: Path) -> Path:
    """Give the path of the JSON sidecar beside a file."""
    return with_extension(path, ".json")
