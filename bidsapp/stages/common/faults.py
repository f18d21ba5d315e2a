"""A method's complaint, told to the user with the file or flag that caused it."""

from collections.abc import Iterator
from contextlib import contextmanager

from bidsapp.errors import AppError, DataError
from bidsapp.methods.errors import MethodError


@contextmanager
def explained(start: str, kind: type[AppError] = DataError) -> Iterator[None]:
    """Turn a `MethodError` into an error of this `kind`, with `start` before its message."""
    try:
        yield
    except MethodError as error:
        raise kind(f"{start} {error}") from None
