"""The `boldalign-afni` command.

A program is a module with `run(line: CommandLine)`, named in `PROGRAMS`. The module's docstring is
both its help and the table of its flags (see `flags`). Called through a link of a program's name
(see `install`), the command runs that program.
"""

import ast
import importlib
import importlib.util
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bidsapp import __version__
from bidsapp.afni.flags import COMMON, parse_line
from bidsapp.afni.install import install
from bidsapp.errors import AppError, DataError, InputOutputError, UsageError, listing, suggestion
from bidsapp.messages import collecting, log, start_logging
from bidsapp.methods.errors import MethodError
from bidsapp.resources import keep_freed_memory

PROGRAMS = {
    "3dDeconvolve": "deconvolve",
    "3dREMLfit": "remlfit",
    "3dLSS": "lss",
    "3dSynthesize": "synthesize",
    "1dMarry": "marry",
    "3dInvFMRI": "invfmri",
    "3dBrainSync": "brainsync",
}
_HELP = ("-help", "--help", "-h")


def program_help(program: str) -> str:
    """Read a program's docstring without importing it, which would load the numerics."""
    spec: Any = importlib.util.find_spec(f"bidsapp.afni.{PROGRAMS[program]}")
    return f"{ast.get_docstring(ast.parse(spec.loader.get_source(spec.name)))}\n{COMMON}"


def _overview() -> str:
    """Give the help of the command itself: a line for each program."""
    rows = [f"  {name:14}{program_help(name).splitlines()[0]}" for name in PROGRAMS]
    usage = "Usage: boldalign-afni PROGRAM ARGS...\n\nRun one of these with AFNI's flags:\n"
    notes = [
        "\n'boldalign-afni PROGRAM -help' lists a program's flags.",
        "'boldalign-afni --install DIR' makes commands of these names, which write HEAD/BRIK.",
    ]
    return "\n".join([usage, *rows, *notes])


def _run(program: str, words: list[str], native: bool) -> None:
    if program == "--install":
        if len(words) != 1 or not words[0] or words[0].startswith("-"):
            raise UsageError("--install must be followed by one folder.")
        install(Path(words[0]), PROGRAMS)
        return
    if program not in PROGRAMS:
        raise UsageError(
            f"There is no program {program!r}{suggestion(program, PROGRAMS)}. "
            f"Use one of {listing(PROGRAMS)}."
        )
    if not words or words[0] in _HELP or "-help" in words:
        print(program_help(program))
        return
    line = parse_line(program, program_help(program), words, native)
    if line.has("-quiet"):
        log.setLevel(logging.WARNING)
    elif line.has("-verb"):
        log.setLevel(logging.DEBUG)
    module = importlib.import_module(f"bidsapp.afni.{PROGRAMS[program]}")
    from threadpoolctl import threadpool_limits

    keep_freed_memory()
    with threadpool_limits(1):  # so that the bytes written do not depend on the machine's cores
        module.run(line)
    sys.stdout.flush()


def _attempt(program: str, words: list[str], native: bool) -> AppError | None:
    """Run a program, and give the error to report if it fails in a way that is foreseen."""
    try:
        _run(program, words, native)
    except AppError as error:
        return error
    except MethodError as error:
        return DataError(str(error))
    except MemoryError:
        return AppError("There is not enough memory. Give a -mask, or use a smaller model.")
    except BrokenPipeError:  # the reader, such as head, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        return InputOutputError(f"Cannot use {error.filename or 'a file'}: {error.strerror}.")
    return None


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and give its exit code."""
    called = Path(sys.argv[0]).name
    native = argv is None and called in PROGRAMS
    given = list(sys.argv[1:] if argv is None else argv)
    program, *words = [called, *given] if native else given or ["-help"]
    if program in (*_HELP, "--version"):
        print(f"boldalign {__version__}" if program == "--version" else _overview())
        return 0
    start_logging(verbose=False)
    try:
        with collecting("") as warnings:
            error = _attempt(program, words, native)
    except KeyboardInterrupt:
        return 130
    messages = [f"warning: {warning.text}" for warning in warnings]
    if error:
        messages.append(f"error: {error}")
        log.error("%s", messages[-1])
    if messages and program == "3dDeconvolve":
        with suppress(OSError):  # they have been printed, and the folder may be read-only
            Path("3dDeconvolve.err").write_text("\n".join(messages) + "\n", "utf-8", "replace")
    return error.exit_code if error else 0
