"""What the user is told: the log, warnings that are kept with the results, and progress."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from io import TextIOWrapper
from threading import Lock

log = logging.getLogger("boldalign")

_job: ContextVar[tuple[str, list[str]] | None] = ContextVar("job", default=None)
_silent = ContextVar("silent", default=False)


def start_logging(verbose: bool) -> None:
    if isinstance(sys.stdout, TextIOWrapper):  # users' labels may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(message)s"))
    log.handlers = [handler]
    log.propagate = False
    log.setLevel(logging.DEBUG if verbose else logging.INFO)


@contextmanager
def collecting(label: str) -> Iterator[list[str]]:
    """Start each message with `label`, and keep the warnings."""
    found: list[str] = []
    token = _job.set((f"{label}: " if label else "", found))
    try:
        yield found
    finally:
        _job.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the warnings of work that is done, and reported, elsewhere too."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def _current() -> tuple[str, list[str]]:
    return _job.get() or ("", [])


def warnings_so_far() -> list[str]:
    return list(_current()[1])


def warn(message: str) -> None:
    """Log a warning once, and keep it for the current job's sidecars and report."""
    label, found = _current()
    if message not in found and not _silent.get():
        found.append(message)
        log.warning("warning: %s%s", label, message)


def inform(message: str) -> None:
    log.info("%s%s", _current()[0], message)


@contextmanager
def progress(what: str, total: int, unit: str) -> Iterator[Callable[[int], None]]:
    """Give a function, safe in threads, that counts work done.

    Work that lasts shows a bar on a terminal, and a line every ten seconds in a log file.
    """
    from tqdm import tqdm

    title, lock, done, spoke = _current()[0] + what, Lock(), 0, time.monotonic()
    terminal = sys.stderr.isatty()
    bar = tqdm(desc=title, total=total, unit=f" {unit}", delay=1, leave=False) if terminal else None

    def advance(count: int) -> None:
        nonlocal done, spoke
        with lock:
            done += count
            if bar is not None:
                bar.update(count)
            elif time.monotonic() - spoke > 10:
                spoke = time.monotonic()
                log.info("%s: %d of %d %s", title, done, total, unit)

    log.debug("%s: %d %s", title, total, unit)
    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
