"""The public surface of whichever boldalign is on the path, as plain data. Run it to print that."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
import typing

import bidsapp.methods
from bidsapp.afni.flags import flag_table
from bidsapp.afni.main import PROGRAMS, program_help
from bidsapp.cli.parser import build_parser
from bidsapp.stages.registry import names_by_level


def _hints(thing, unknown=()):
    try:
        return typing.get_type_hints(thing, localns=dict.fromkeys(unknown, object) or None)
    except NameError as error:  # a name that only the type checker imports
        return _hints(thing, (*unknown, error.name))


def _parts(hint):
    """A type and all the types inside it."""
    return [hint, *(part for inner in typing.get_args(hint) for part in _parts(inner))]


def _call(function):
    parameters = inspect.signature(function).parameters.values()
    named = [x for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    choices = [
        f"{name}={value!r}"
        for name, hint in _hints(function).items()
        for part in _parts(hint)
        if name != "return" and typing.get_origin(part) is typing.Literal
        for value in typing.get_args(part)
    ]
    return {
        "positional": [x.name for x in named if x.kind != x.KEYWORD_ONLY],
        "keywords": [x.name for x in named if x.kind == x.KEYWORD_ONLY],
        "required": [x.name for x in named if x.default is x.empty],
        "choices": choices,
    }


def _members(kind):
    fields = [x.name for x in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [name for base in kind.__mro__ if _is_ours(base) for name in vars(base)]
    return sorted({name for name in (*fields, *own) if not name.startswith("_")})


def _is_ours(thing):
    return inspect.isclass(thing) and thing.__module__.startswith("bidsapp")


def _result_members(hint, prefix="", depth=2):
    """What a caller can read from a result, also where its class is not exported."""
    found = []
    for kind in filter(_is_ours, _parts(hint) if depth else ()):
        for name in _members(kind):
            inner = _result_members(_hints(kind).get(name), f"{prefix}{name}.", depth - 1)
            found += [prefix + name, *inner]
    return found


def _entries(name, thing):
    if inspect.isfunction(inspect.unwrap(thing) if callable(thing) else thing):
        yield name, {**_call(thing), "members": _result_members(_hints(thing).get("return"))}
    elif _is_ours(thing) and not issubclass(thing, Exception):
        unpacked = list(getattr(thing, "_fields", ()))
        yield name, {**_call(thing), "members": _members(thing), "unpacked": unpacked}
        for member in _members(thing):
            if inspect.isroutine(method := getattr(thing, member, None)) and callable(method):
                yield from _entries(f"{name}.{member}", getattr(method, "__func__", method))
    else:
        yield name, {}


def library():
    """Each name in a public module's `__all__`, and each public method of those."""
    inner = (each.name for each in pkgutil.iter_modules(bidsapp.methods.__path__))
    methods = [f"bidsapp.methods.{name}" for name in inner if not name.startswith("_")]
    found = {}
    for module in map(importlib.import_module, ["bidsapp", "bidsapp.run", *methods]):
        for name in module.__all__:
            found |= _entries(f"{module.__name__}.{name}", getattr(module, name))
    return found


def _counts(nargs):
    """How many values a flag takes; 9 stands for any more."""
    counts = {None: [1], "?": [0, 1], "+": [1, 2, 9], "*": [0, 1, 2, 9]}
    return counts.get(nargs, [nargs])


def _afni_choices(program):
    """A flag's choices stand only in the call that reads it, `line.choice(flag, *choices)`."""
    module = importlib.import_module(f"bidsapp.afni.{PROGRAMS[program]}")
    calls = re.findall(r"\.choice\((.*?)\)", inspect.getsource(module), re.DOTALL)
    words = (re.findall(r'"(.*?)"', call) for call in calls)
    return {flag: choices for flag, *choices in words}


def commands():
    """Each spelling of each flag, with the numbers of values that it takes and its choices."""
    found = {
        f"boldalign {level} --stages": {"choices": list(x)} for level, x in names_by_level().items()
    }
    for flag, action in build_parser()._option_string_actions.items():
        found[f"boldalign {flag}"] = {
            "counts": _counts(action.nargs),
            "choices": list(action.choices or ()),
        }
    for program in PROGRAMS:
        choices = _afni_choices(program)
        for flag, (_, arguments) in flag_table(program_help(program)).items():
            least = sum(not word.startswith("[") for word in arguments)
            more = [9] if any(word.endswith("...") for word in arguments) else []
            counts = [*range(least, len(arguments) + 1), *more]
            name = f"boldalign-afni {program} {flag}".strip()
            found[name] = {"counts": counts, "choices": choices.get(flag, [])}
    return found


if __name__ == "__main__":
    lines = (
        f" {json.dumps(name)}: {json.dumps({key: x for key, x in entry.items() if x})}"
        for name, entry in (library() | commands()).items()
    )
    print("{", ",\n".join(lines), "}", sep="\n")
