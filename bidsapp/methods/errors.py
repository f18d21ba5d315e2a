"""The error that the methods raise."""

__all__ = ["MethodError"]


class MethodError(ValueError):
    """A method cannot work with its input. The message names the value and the remedy.

    It is a `ValueError`, so code that catches those catches this too.
    """
