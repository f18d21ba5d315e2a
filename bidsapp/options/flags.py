"""A flag is declared once, as a field of a dataclass of options, and the parser is made from it."""

from argparse import ArgumentParser
from collections.abc import Mapping
from dataclasses import field, fields
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from bidsapp.options import values


def flag(default: Any, help: str, **settings: Any) -> Any:
    """Declare a field that the command line sets: `fd_threshold` becomes `--fd-threshold`.

    The field's type says how the flag is read. A `bool` is a switch, a `Literal` lists the choices,
    a `Path` is made absolute, and a `tuple[X, ...]` takes several values and may be repeated,
    unless `nargs` or `action` says otherwise. Anything else is text, unless `type` reads it.

    Parameters
    ----------
    default : object
        The value if the flag is not given, or a function that finds it.
    help : str
        What `--help` and the manual say.
    **settings
        Arguments of argparse's `add_argument`, such as `type` and `metavar`. Besides, `aliases`
        lists further spellings, `name` is the flag's if that is not the field's, and `heading` puts
        it in another section of the help than its class's.
    """
    metadata = {"help": help, **settings}
    if callable(default):
        return field(default_factory=default, metadata=metadata)
    return field(default=default, metadata=metadata)


def _implied_by(kind: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Give the arguments of `add_argument` that follow from a field's type."""
    if get_origin(kind) in (Union, UnionType) and get_args(kind)[1:] == (NoneType,):
        kind = get_args(kind)[0]
    implied: dict[str, Any] = {}
    if get_origin(kind) is tuple and get_args(kind)[-1] is Ellipsis:
        kind = get_args(kind)[0]
        if "nargs" not in settings and "action" not in settings:
            implied = {"nargs": "+", "action": "extend"}
    if kind is bool:
        implied["action"] = "store_true"
    elif kind is Path:
        implied["type"] = values.path
    elif get_origin(kind) is Literal:
        implied["choices"] = get_args(kind)
    return implied


def add_flags(parser: ArgumentParser, headings: Mapping[Any, str]) -> None:
    """Add the flags that each dataclass in `headings` declares, under its heading in the help.

    A plain field adds nothing. It takes the value of the flag that another class declares.
    """
    sections = {heading: parser.add_argument_group(heading) for heading in headings.values()}
    for options, heading in headings.items():
        for declared in fields(options):
            if not declared.metadata:
                continue
            settings = {**_implied_by(declared.type, declared.metadata), **declared.metadata}
            name = settings.pop("name", "--" + declared.name.replace("_", "-"))
            aliases = settings.pop("aliases", ())
            section = sections[settings.pop("heading", heading)]
            section.add_argument(name, *aliases, dest=declared.name, **settings)
