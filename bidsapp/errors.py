"""Errors that reach the user as one message, with the exit codes of the BIDS execution spec."""

import difflib
from collections.abc import Iterable


class AppError(Exception):
    """The message names the file, the value and the remedy."""

    exit_code = 1


class InvalidBidsError(AppError):
    exit_code = 16


class UnknownLevelError(AppError):
    exit_code = 17


class NothingSelectedError(AppError):
    exit_code = 18


class UsageError(AppError):
    exit_code = 64


class DataError(AppError):
    exit_code = 65


class MissingInputError(AppError):
    exit_code = 66


class NamedParticipantError(AppError):
    """Someone who was asked for by name has no data. No other kind of input may stand in."""

    exit_code = MissingInputError.exit_code


class CannotCreateError(AppError):
    exit_code = 73


class InputOutputError(AppError):
    exit_code = 74


def listing(items: Iterable[object], most: int = 30) -> str:
    """Join items for a message, cutting a long list short."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more if words else "none"


def suggestion(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""
