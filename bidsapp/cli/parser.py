"""The command line as a whole, put together from the stages' own flags."""

import argparse
import re
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

from bidsapp import __version__
from bidsapp.cli import descriptor
from bidsapp.cli.command import Command
from bidsapp.errors import UnknownLevelError, UsageError, listing, suggestion
from bidsapp.options import values
from bidsapp.options.flags import add_flags
from bidsapp.options.stage import parts_of
from bidsapp.stages.registry import STAGES, Stage, names_by_level


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See 'boldalign --help'.")


def build_parser() -> argparse.ArgumentParser:
    """Make the parser. Its namespace holds only the flags that were given."""
    parser = _Parser(
        prog="boldalign",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [--stages STAGE ...] [options]",
        description="From preprocessed fMRI to participant and group results.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    # Values such as -10: and -40,20,8,10 are no flags.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument
    add("bids_dir", type=values.path, metavar="BIDS_DIR", help="a raw or derivative BIDS dataset")
    add("output_dir", type=values.path, metavar="OUTPUT_DIR", help="where the results go")
    add("analysis_level", metavar="{participant,group}", help="the level of analysis")
    offered = "; ".join(
        f"{level}: {', '.join(names)} (default: {listing(x.name for x in _stages(level, ()))})"
        for level, names in names_by_level().items()
    )
    add("--stages", nargs="+", action="extend", metavar="STAGE", help=offered)
    add("--version", action="version", version=f"boldalign {__version__}")
    descriptor.add_flags(parser)
    headings = {}
    for stage in STAGES:  # a shared part stands before the first stage that reads it
        for part in parts_of(stage.options_type()):
            headings[part] = getattr(part, "heading", stage.name)
    add_flags(parser, headings)
    return parser


def _stages(level: str, wanted: Sequence[str]) -> tuple[Stage, ...]:
    names = names_by_level()
    if level not in names:
        raise UnknownLevelError(
            f"There is no analysis level {level!r}{suggestion(level, names)}. "
            "Use participant or group."
        )
    for name in wanted:
        if name not in names[level]:
            raise UsageError(
                f"The {level} level has no stage {name!r}{suggestion(name, names[level])}. "
                + " ".join(f"The {key} stages are {listing(x)}." for key, x in names.items())
            )
    if wanted:
        return tuple(stage for stage in STAGES if stage.name in wanted)
    return tuple(stage for stage in STAGES if stage.level == level and stage.default)


def with_settings(
    command: Command, settings: Mapping[str, Any], allowed: Collection[str]
) -> Command:
    """Add flags that a file gives by name. Those on the command line win.

    Parameters
    ----------
    command : Command
        The command line.
    settings : mapping
        Values by their flags' names, without the leading dashes.
    allowed : collection of str
        The fields that the file may set.
    """
    parser, words = build_parser(), ["."] * 3
    for name, value in settings.items():
        flag, items = f"--{name}", value if isinstance(value, list) else [value]
        action = parser._option_string_actions.get(flag)
        if action is None or action.dest not in allowed:
            hint = suggestion(name, (x.replace("_", "-") for x in allowed))
            raise UsageError(f"{name!r}{hint} is not a setting of the model. Remove it.")
        if value is True:
            words.append(flag)
        elif value is not None and value is not False and items:
            words += [flag, *map(str, items)] if action.nargs else [f"{flag}={x}" for x in items]
    parsed = vars(parser.parse_args(words))
    from_file = {name: value for name, value in parsed.items() if name in allowed}
    return replace(command, flags={**from_file, **command.flags})


def parse_command(arguments: Sequence[str] | None = None) -> Command:
    """Parse `arguments`, by default the process's own. A fault raises `UsageError`."""
    parser = build_parser()
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        namespace, unknown = parser.parse_known_args(words)
    except UsageError:
        # Scripts give this flag one name before BIDS_DIR, which it must not take for a second.
        if "--register-contrast" not in words[:-1]:
            raise
        at = words.index("--register-contrast")
        if words[at + 1].startswith("--"):
            raise
        words[at : at + 2] = ["=".join(words[at : at + 2])]
        namespace, unknown = parser.parse_known_args(words)
    if unknown:
        word = next((x for x in unknown if x.startswith("-")), unknown[0]).partition("=")[0]
        parser.error(f"{word!r} is not an option{suggestion(word, parser._option_string_actions)}")
    flags = vars(namespace)
    return Command(_stages(flags["analysis_level"], flags.get("stages", ())), flags)
