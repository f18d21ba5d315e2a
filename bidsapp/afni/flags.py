"""AFNI-style command lines, read by the table of flags in a program's help.

A row of that table is indented by two spaces and holds a flag, its other spellings, and its
arguments; two spaces part them from the description. `[NAME]` is optional, and `NAME...` takes the
words up to the next flag. A row with no flag admits plain operands.
"""

import math
import os
import re
import shlex
from dataclasses import dataclass, field

from bidsapp.errors import UsageError, suggestion
from bidsapp.messages import warn

COMMON = """
General:
  -overwrite            Replace datasets that exist.
  -quiet                Print only warnings and errors.
  -verb                 Print more.
 -DNAME=VALUE sets one of AFNI's environment variables for this run."""

_ROW = re.compile(r"^  (\S+(?: \S+)*)", re.MULTILINE)


@dataclass(frozen=True)
class Option:
    """One use of a flag, under its first spelling."""

    flag: str
    values: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join([self.flag, *self.values])[:200]

    def number(self, at: int = 0, low: float = -math.inf, high: float = math.inf) -> float:
        try:
            value = float(self.values[at])
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and low <= value <= high):
            bounds = f" from {low:.10g}" * (low > -math.inf) + f" up to {high:.10g}" * (
                high < math.inf
            )
            raise UsageError(f"In '{self}', {self.values[at][:50]!r} must be a number{bounds}.")
        return value

    def integer(self, at: int = 0, low: float = 0, high: float = 1_000_000) -> int:
        value = self.number(at, low, high)
        if not value.is_integer():
            raise UsageError(f"In '{self}', {self.values[at]!r} must be a whole number.")
        return int(value)


@dataclass(frozen=True)
class CommandLine:
    """A program's options in the order given, its operands, and its -D variables."""

    program: str
    words: tuple[str, ...]
    options: list[Option] = field(default_factory=list)
    operands: list[str] = field(default_factory=list)
    variables: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return shlex.join([self.program, *self.words])

    def all(self, *flags: str) -> list[Option]:
        return [option for option in self.options if option.flag in flags]

    def has(self, *flags: str) -> bool:
        return bool(self.all(*flags))

    def last(self, *flags: str) -> Option | None:
        """The option that counts among rivals, which as in AFNI is the last."""
        found = self.all(*flags)
        for earlier in found[:-1]:
            if earlier != found[-1]:
                warn(f"'{found[-1]}' replaces '{earlier}'.")
        return found[-1] if found else None

    def text(self, flag: str, default: str = "") -> str:
        option = self.last(flag)
        return option.values[0] if option else default

    def require(self, flag: str) -> None:
        if not self.has(flag):
            raise UsageError(f"{self.program} needs {flag}. See {self.program} -help.")

    def required(self, flag: str) -> str:
        self.require(flag)
        return self.text(flag)

    def choice(self, flag: str, *choices: str) -> str:
        """One of `choices` in any case; the first is the default."""
        given = self.text(flag, choices[0])
        for choice in choices:
            if choice.lower() == given.lower():
                return choice
        raise UsageError(f"'{flag} {given}' is not known. Use one of {', '.join(choices)}.")

    def integer(self, flag: str, default: int, low: int = 0, high: int = 1_000_000) -> int:
        option = self.last(flag)
        return option.integer(0, low, high) if option else default

    def seconds(self, flag: str) -> float:
        """A time step, or 0 if it is not given."""
        option = self.last(flag)
        return option.number(0, 1e-4, 1e5) if option else 0.0

    def switch(self, on: str, off: str, default: bool) -> bool:
        option = self.last(on, off)
        return option.flag == on if option else default

    def at_most_one(self, *flags: str) -> None:
        given = [flag for flag in flags if self.has(flag)]
        if len(given) > 1:
            raise UsageError(f"{' and '.join(given)} cannot be used together. Keep one.")

    def variable(self, name: str) -> str:
        return self.variables.get(name, os.environ.get(name, ""))

    def enabled(self, name: str) -> bool:
        return self.variable(name)[:1] in ("Y", "y")


def flag_table(usage: str) -> dict[str, tuple[str, list[str]]]:
    """Map each spelling to the first one and the arguments. Operands are under ''."""
    table = {}
    for row in _ROW.findall(usage):
        words = row.replace(",", "").split()
        spellings = [word for word in words if word.startswith("-")] or [""]
        for spelling in spellings:
            table[spelling] = spellings[0], [word for word in words if word not in spellings]
    return table


def _take_values(
    flag: str, arguments: list[str], pending: list[str], flags: set[str]
) -> tuple[str, ...]:
    values = []
    for argument in arguments:
        optional = argument.startswith("[")
        if not optional and (not pending or not pending[-1] or pending[-1] in flags):
            raise UsageError(f"{flag} must be followed by {' '.join(arguments)}.")
        if not optional or (pending and not pending[-1].startswith("-")):
            values.append(pending.pop())
        while argument.endswith("...") and pending and not pending[-1].startswith("-"):
            values.append(pending.pop())
    return tuple(values)


def parse_line(program: str, usage: str, words: list[str]) -> CommandLine:
    """Read `words` by the table in `usage`, refusing any flag that it lacks."""
    table, line, pending = flag_table(usage), CommandLine(program, tuple(words)), words[::-1]
    flags = set(table) - {""}
    while pending:
        word = pending.pop()
        if word in flags:
            flag, arguments = table[word]
            line.options.append(Option(flag, _take_values(word, arguments, pending, flags)))
        elif setting := re.fullmatch(r"-D(\w+)=(.*)", word):
            line.variables[setting[1]] = setting[2]
        elif "" in table and (word == "-" or not word.startswith("-")):
            line.operands.append(word)
        elif word.startswith("-"):
            raise UsageError(
                f"{word[:80]} is not supported by this {program}{suggestion(word[:80], flags)}. "
                f"'boldalign-afni {program} -help' lists the flags that are."
            )
        else:
            after = f" after '{line.options[-1]}'" if line.options else ""
            raise UsageError(f"The word {word[:80]!r}{after} belongs to no flag. Check the quotes.")
    return line
