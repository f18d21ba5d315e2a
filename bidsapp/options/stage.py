"""What every stage's options have in common, and how flags become options and back."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

from bidsapp.options.running import Running
from bidsapp.options.selection import Selection

Part = TypeVar("Part")


@dataclass(frozen=True, kw_only=True)
class StageOptions:
    """The base of each stage's options.

    A stage adds a field for each of its own flags, and one for each shared part that it reads,
    such as `cleaning`. Its fields thus say what it reads: a flag that no chosen stage has gets a
    warning, and a job is repeated only if one of its own stage's flags changes.

    Attributes
    ----------
    selection : Selection
        Which files the command works on.
    running : Running
        How it runs.
    given : frozenset of str
        The fields that the user set, also if to their default.
    """

    selection: Selection
    running: Running
    given: frozenset[str] = frozenset()


def parts_of(kind: Any) -> list[Any]:
    """List the shared parts of the dataclass of options `kind`, and then `kind` itself."""
    return [*(field.type for field in fields(kind) if is_dataclass(field.type)), kind]


def flag_types(kind: Any) -> dict[str, Any]:
    """Give the type of each flag that the options `kind` hold, by its field's name."""
    return {
        field.name: field.type
        for part in parts_of(kind)
        for field in fields(part)
        if not is_dataclass(field.type) and field.name != "given"
    }


def from_flags(kind: type[Part], flags: Mapping[str, Any]) -> Part:
    """Make options of the dataclass `kind` from the values of the `flags` that were given."""
    values: dict[str, Any] = {}
    for field in fields(kind):  # type: ignore[arg-type]
        if isinstance(field.type, type) and is_dataclass(field.type):
            values[field.name] = from_flags(field.type, flags)
        elif field.name == "given":
            values[field.name] = frozenset(flags)
        elif field.name in flags:
            value = flags[field.name]
            values[field.name] = tuple(value) if isinstance(value, list) else value
    return kind(**values)


def own_values(part: Any) -> dict[str, Any]:
    """Give the values of a dataclass' own flags, without those of its shared parts."""
    return {
        field.name: getattr(part, field.name)
        for field in fields(part)
        if not is_dataclass(field.type) and field.name != "given"
    }


def parameters(*parts: Any, without: Collection[str] = ()) -> dict[str, Any]:
    """Give options as a sidecar's `Parameters`.

    Parameters
    ----------
    *parts : dataclass
        Options, of which only each one's own flags are taken.
    without : collection of str
        Fields to leave out. Paths are always left out, since `Sources` names the files.

    Returns
    -------
    dict
        The values, under their flags' names.
    """
    found = {}
    for part in parts:
        for name, value in own_values(part).items():
            if name not in without and not isinstance(value, Path):
                found[name.replace("_", "-")] = list(value) if isinstance(value, tuple) else value
    return found
