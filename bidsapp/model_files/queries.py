"""The Filter transformation's queries, worked out here: pybids would hand them to `eval`.

The logic has three values: 1 is true, 0 is false, and NaN is unknown because of an n/a.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from bidsapp.errors import listing
from bidsapp.methods.arrays import Floats

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.divide,
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: np.isin,
    ast.NotIn: lambda values, among: ~np.isin(values, among),
}
# Text in quotes, a name in backticks, or pandas' & and |, which bind like `and` and `or`.
_SPECIAL = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`([^`]*)`|([&|])""")
_MOST_CHARACTERS = 2000


def _is_text(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "OU"


def _compare(kind: ast.cmpop, left: Any, right: Any) -> Any:
    if np.all(pd.isna(left)):  # a column of only n/a is neither text nor numbers
        return np.full(np.shape(left), np.nan)
    if _is_text(left) != _is_text(right):
        raise ValueError("it compares text with a number; put text, and only text, in quotes")
    unknown = pd.isna(left) | (not isinstance(right, list) and pd.isna(right))
    return np.where(unknown, np.nan, _OPERATORS[type(kind)](left, right))


def _truth(value: Any) -> Any:
    """Give 0 for 0, NaN for NaN, and 1 for any other number."""
    return np.sign(np.abs(np.asarray(value, dtype=float)))


def _both(first: Any, second: Any) -> Any:
    """A false part makes the whole false, even if the other is unknown."""
    return np.where((first == 0) | (second == 0), 0.0, first * second)


def _negates(node: ast.expr) -> TypeGuard[ast.UnaryOp]:
    return isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert)


def _value(node: ast.expr, columns: Mapping[str, Any]) -> Any:
    """Work out a part of a query, for all rows at once."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str | int | float):
        return node.value
    if isinstance(node, ast.Name | ast.Attribute):
        name = ast.unparse(node)
        if name not in columns:
            raise ValueError(f"{name!r} is none of {listing(x for x in columns if x[:1] != '_')}")
        return columns[name]
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(item, columns) for item in node.elts]
    if isinstance(node, ast.BoolOp):
        truths = [_truth(_value(item, columns)) for item in node.values]
        if isinstance(node.op, ast.And):
            return reduce(_both, truths)
        return 1 - reduce(_both, (1 - truth for truth in truths))  # De Morgan's law
    if _negates(node):
        return 1 - _truth(_value(node.operand, columns))
    if isinstance(node, ast.Compare) and all(type(kind) in _OPERATORS for kind in node.ops):
        sides = [_value(item, columns) for item in (node.left, *node.comparators)]
        return reduce(_both, map(_compare, node.ops, sides, sides[1:]))
    if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
        parts = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
        numbers = (np.asarray(_value(part, columns), dtype=float) for part in parts)
        return _OPERATORS[type(node.op)](*numbers)
    raise ValueError(f"{ast.unparse(node)[:60]!r} is not a comparison, a name or a constant")


def truth_of(query: str, columns: Mapping[str, Any]) -> Floats:
    """Give 1 at the rows that meet a query such as `gain > 10 and side == 'left'`, and 0 at others.

    Where an n/a leaves that open, give NaN. Raise ValueError for what is no query.
    """
    known = dict(columns)

    def as_python(match: re.Match[str]) -> str:
        if match[1] in columns:
            alias = f"_{len(known)}"
            known[alias] = columns[match[1]]
            return alias
        return {"&": " and ", "|": " or "}.get(match[2], match[0])

    if len(query) > _MOST_CHARACTERS:
        raise ValueError(f"it is longer than {_MOST_CHARACTERS} characters")
    try:
        with np.errstate(all="ignore"):
            tree = ast.parse(_SPECIAL.sub(as_python, query).strip(), mode="eval")
            result = np.asarray(_value(tree.body, known))
    except (SyntaxError, TypeError, RecursionError, OverflowError, MemoryError) as error:
        raise ValueError(f"it cannot be read ({error})") from None
    logical = isinstance(tree.body, ast.Compare | ast.BoolOp) or _negates(tree.body)
    if not (logical or result.dtype == bool) or result.ndim != 1:
        raise ValueError("it must compare a variable with something")
    return result.astype(float)
