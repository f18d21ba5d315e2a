"""How inner loops are compiled.

No loop may use fastmath. It lets the compiler reorder sums, and numba's fresh and cached code then
round differently, so the first run after installing would differ from every later one.
"""

from collections.abc import Callable
from typing import Any

import numba


def _cached(decorator: Any, function: Callable[..., Any], *signature: Any, **options: Any) -> Any:
    """Apply a numba decorator, keeping the machine code on disk where that is possible."""
    options["error_model"] = "numpy"  # its division vectorises
    try:
        return decorator(*signature, cache=True, **options)(function)
    except RuntimeError:  # no folder can hold the cache, as in a read-only container
        return decorator(*signature, **options)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that runs without the interpreter's lock."""
    return _cached(numba.njit, function, nogil=True)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a step of a loop into its callers."""
    return _cached(numba.njit, function, forceinline=True)


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a callback that a library written in C can call without Python."""
    return _cached(numba.cfunc, function, signature)
