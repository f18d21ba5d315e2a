"""The Boutiques descriptor of the BIDS execution spec, generated from the argument parser."""

import json
from argparse import SUPPRESS, Action, ArgumentParser, _AppendAction
from types import NoneType
from typing import Any, get_args

from bidsapp import __version__
from bidsapp.errors import AppError
from bidsapp.options import values
from bidsapp.options.stage import flag_types
from bidsapp.stages.registry import STAGES, names_by_level

# The IDs that the spec sets. Every other ID is the flag's name in CamelCase.
_IDS = {
    "bids_dir": "InputDataset",
    "output_dir": "OutputLocation",
    "version": "ToolVersion",
    "participant_label": "SubjectLabel",
    "task": "TaskLabel",
}
# What the parser does not tell. A File must exist beforehand, so a folder to be made is a String.
_DETAILS: dict[str, dict[str, Any]] = {
    "bids_dir": {"list": True, "min-list-entries": 1, "max-list-entries": 1},
    "output_dir": {"type": "String"},
    "work_dir": {"type": "String"},
    "analysis_level": {"value-choices": list(names_by_level())},
    "stages": {"value-choices": [stage.name for stage in STAGES]},
}


def _camel(text: str) -> str:
    return "".join(filter(str.isalnum, text.title()))


def _id(action: Action) -> str:
    return _IDS.get(action.dest, _camel(action.dest))


def _held_types(action: Action) -> set[Any]:
    """The types in the annotation of the option's field, without None and the tuple round them."""

    def leaves(kind: Any) -> set[Any]:
        return {leaf for each in get_args(kind) for leaf in leaves(each)} or {kind}

    types: dict[str, Any] = {}
    for stage in STAGES:
        types |= flag_types(stage.options_type())
    return leaves(types.get(action.dest, str)) - {NoneType, ...}


def _type(action: Action) -> dict[str, Any]:
    if action.nargs == 0:
        return {"type": "Flag"}
    if action.type is values.path:
        return {"type": "File"}
    held = _held_types(action)
    if held in ({int}, {float}) and action.metavar not in ("SIZE", "START:STOP"):
        return {"type": "Number", "integer": held == {int}}
    return {"type": "String"}


def _spelling(action: Action) -> dict[str, Any]:
    """Join a value to its flag by '=' where argparse allows it, since it may start with a dash."""
    if not action.option_strings:
        return {}
    flag = next(each for each in action.option_strings if each.startswith("--"))
    found: dict[str, Any] = {"optional": True, "command-line-flag": flag}
    if action.nargs in (None, "?"):
        found["command-line-flag-separator"] = "="
        if isinstance(action, _AppendAction):  # Boutiques has no repeated flags of its own
            found |= {"list": True, "min-list-entries": 1, "list-separator": f" {flag}="}
    elif action.nargs == "+":
        found |= {"list": True, "min-list-entries": 1}
    elif action.nargs:
        found |= {"list": True, "min-list-entries": action.nargs, "max-list-entries": action.nargs}
    return found


def _input(action: Action) -> dict[str, Any]:
    """No input has a default-value, which Boutiques would pass as if the user had given it."""
    description = (action.help or "").replace("%%", "%")
    if action.nargs == "?":
        description += f"; '{action.const}' stands for the flag alone"
    return {
        "id": _id(action),
        "name": action.dest.replace("_", " "),
        "description": description,
        "value-key": f"[{_id(action)}]",
        **_type(action),
        **_spelling(action),
        **({"value-choices": list(action.choices)} if action.choices else {}),
        **_DETAILS.get(action.dest, {}),
    }


def _error_codes() -> list[dict[str, Any]]:
    """Describe each exit code by the docstring of the first kind of error that has it."""
    meanings = {AppError.exit_code: "An unexpected failure"}
    for kind in AppError.__subclasses__():
        meanings.setdefault(kind.exit_code, str(kind.__doc__).removesuffix("."))
    return [{"code": code, "description": meaning} for code, meaning in meanings.items()]


def describe(parser: ArgumentParser) -> dict[str, Any]:
    """Give the Boutiques descriptor of the parser's flags, ready for JSON."""
    shown = [x for x in parser._actions if x.help != SUPPRESS and not isinstance(x, _Print)]
    inputs = [_input(action) for action in sorted(shown, key=lambda x: bool(x.option_strings))]
    topics = {
        group.title or "": [_id(action) for action in group._group_actions if action in shown]
        for group in parser._action_groups[2:]
    }
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(each["value-key"] for each in inputs)]),
        "inputs": inputs,
        "groups": [
            {"id": f"{_camel(title)}Options", "name": title, "members": members}
            for title, members in topics.items()
        ],
        "output-files": [
            {
                "id": "Results",
                "name": "results",
                "description": "A BIDS derivative dataset, with HTML reports",
                "path-template": "[OutputLocation]",
                "optional": True,  # --dry-run writes nothing
            }
        ],
        "error-codes": _error_codes(),
        "tags": {"domain": ["neuroinformatics", "fmri"], "bids": True},
        # The spec names this key in two ways.
        "custom": dict.fromkeys(("BIDSAppSpecVersion", "BIDSApplicationVersion"), "0.1.0"),
    }


class _Print(Action):
    def __call__(self, parser: ArgumentParser, *_: Any, **__: Any) -> None:
        print(json.dumps(describe(parser), indent=2))
        parser.exit()


def add_flags(parser: ArgumentParser) -> None:
    """Add `--bids-exec-spec`."""
    parser.add_argument(
        "--bids-exec-spec", action=_Print, nargs=0, help="print the Boutiques descriptor and exit"
    )
