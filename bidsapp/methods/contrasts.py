"""Contrasts in the symbolic notation of 3dDeconvolve's `-gltsym`, for names of any spelling.

Attributes
----------
MAX_ROWS : int
    The most rows that one contrast may have.
"""

import difflib
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from bidsapp.methods.arrays import Floats
from bidsapp.methods.design import Design, Term
from bidsapp.methods.errors import MethodError

__all__ = [
    "MAX_ROWS",
    "Contrast",
    "contrast_correlation",
    "contrast_weights",
    "parse_contrast",
    "weights_overlap",
]

MAX_ROWS = 10_000
_DECIMAL = r"\d+(?:\.\d*)?"
_WEIGHT = re.compile(rf"((?:{_DECIMAL}|\.\d+)(?:[eE][+-]?\d+)?)(?:/({_DECIMAL}))?\s*\*\s*", re.A)
_SIGN = re.compile(r"([+-])[ \t]*")
_QUOTED = re.compile(r'"([^"]*)"' + r"|'([^']*)'")
_INDEX = re.compile(r"\[\[([^][]*)\]\]|\[([^][]*)\]")
_RANGE = re.compile(r"(\d{1,9}|\$)(?:(?:\.\.|-)(\d{1,9}|\$)(?:\(([1-9]\d{0,8})\))?)?", re.ASCII)
# A comment takes the rest of its line. In text of one line, it ends with its row.
_COMMENT = re.compile(r"(?:#|//)(?:[^\n]*(?=\n)|[^\n\\]*)")
_ROW_ENDS = "\\\n|"


@dataclass(frozen=True)
class _Symbol:
    """One weighted name of a row, as in `2*face[0..3]`. `index` is the text in the brackets."""

    weight: float
    name: str
    index: str | None
    spread: bool  # [[a..b]]: one row for each index


@dataclass(frozen=True)
class Contrast:
    """A parsed contrast, not yet tied to one design. Make one with `parse_contrast`.

    Attributes
    ----------
    text : str
        The contrast as it was written.
    """

    text: str
    _rows: tuple[tuple[_Symbol, ...], ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the terms that it uses, in the order of their first use."""
        return tuple(dict.fromkeys(symbol.name for row in self._rows for symbol in row))

    def weights(self, design: Design) -> Floats:
        """Give the contrast matrix for one design.

        Parameters
        ----------
        design : Design
            It must have a term for each of `names`.

        Returns
        -------
        array (rows, p)
            One row for a t test, or several for an F test.

        Raises
        ------
        MethodError
            If a term is missing, an index is out of range, or a row's weights cancel to zero.
        """
        missing = [name for name in self.names if name not in design.slices]
        if missing:
            _fail(self.text, f"the design has no {missing[0]!r}")
        parts, count = [], 0
        for row in self._rows:
            parts.append(self._expand(row, design))
            count += len(parts[-1])
            if count > MAX_ROWS:
                _fail(self.text, f"it is over the limit of {MAX_ROWS} rows")
        return np.vstack(parts)

    def _expand(self, row: tuple[_Symbol, ...], design: Design) -> Floats:
        """Give the weights of one written row, which a `[[...]]` range makes into several."""
        terms = {term.name: term for term in design.terms}
        indices = [self._indices(symbol, terms[symbol.name]) for symbol in row]
        heights = {len(at) for symbol, at in zip(row, indices, strict=True) if symbol.spread}
        if len(heights) > 1:
            _fail(self.text, "the [[...]] ranges of one row must be of one length")
        matrix = np.zeros((max(heights, default=1), len(design.labels)))
        for symbol, at in zip(row, indices, strict=True):
            part = matrix[:, design.slices[symbol.name]]
            if symbol.spread:
                part[range(len(at)), at] += symbol.weight
            elif at:
                part[:, sorted(set(at))] += symbol.weight
            else:
                part += symbol.weight * terms[symbol.name].summary
        if not matrix.any(axis=1).all():
            _fail(self.text, "a row's weights cancel to zero; remove or correct it")
        return matrix

    def _indices(self, symbol: _Symbol, term: Term) -> list[int]:
        """The chosen columns of the term, from 0; none for a bare name."""
        low, high = term.first_index, term.first_index + len(term.labels) - 1
        chosen: list[int] = []
        for item in symbol.index.split(",") if symbol.index else ():
            match = _RANGE.fullmatch(item.strip())
            assert match  # checked when parsed
            ends = match[1], match[2] or match[1]
            first, last = (high if end == "$" else int(end) for end in ends)
            if not (low <= first <= high and low <= last <= high):
                _fail(self.text, f"{term.name} has indices {low}..{high}, not [{item}]")
            direction = 1 if last >= first else -1
            chosen += range(first - low, last - low + direction, direction * int(match[3] or 1))
            if len(chosen) > MAX_ROWS:
                _fail(self.text, f"{term.name}'s list is over the limit of {MAX_ROWS} indices")
        return chosen


def _fail(text: str, why: str) -> NoReturn:
    raise MethodError(f"Cannot use the contrast {text[:200]!r}: {why}.")


def _name_at(text: str, at: int, names: list[str]) -> tuple[str, int] | None:
    """Find the longest of the names that stands whole at this position, and its end."""
    quoted = _QUOTED.match(text, at)
    if quoted and quoted[0][1:-1] in names:
        return quoted[0][1:-1], quoted.end()
    for name in names:
        end = at + len(name)
        follower = text[end : end + 1]
        if text.startswith(name, at) and (follower.isspace() or follower in "+-[" + _ROW_ENDS):
            return name, end
    return None


def _unknown(text: str, at: int, names: list[str]) -> NoReturn:
    """Refuse the word at this position, which is none of the names."""
    match = _QUOTED.match(text, at) or re.compile(r"[^\s\[\\]*").match(text, at)
    word = match[0].strip("\"'")[:200] if match else ""
    if not word:
        _fail(text, f"a name is missing after {text[:at][-20:]!r}")
    close = difflib.get_close_matches(word, names, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    _fail(text, f"nothing is named {word!r}{hint}. The names are {', '.join(sorted(names))}")


def _symbol_at(text: str, at: int, names: list[str]) -> tuple[_Symbol, int]:
    """Read a sign, a factor, a name and an index, of which only the name is required.

    Give them with the position after them.
    """
    weight = 1.0
    sign = _SIGN.match(text, at)
    named = _name_at(text, at, names)
    if sign and named and _name_at(text, sign.end(), names):
        _fail(text, f"{named[0]!r} is both a name and a signed name; put the name in quotes")
    if sign and not named:
        weight, at = (-1.0 if sign[1] == "-" else 1.0), sign.end()
    factor, named = _WEIGHT.match(text, at), _name_at(text, at, names)
    if factor and not (named and "*" in named[0]):  # a condition may be called 2*back
        divisor = float(factor[2] or 1)
        weight = weight * float(factor[1]) / divisor if divisor else np.inf
        at = factor.end()
        if not abs(weight) < 1e30:
            _fail(text, f"the weight {factor[0][:50]!r} is not a finite number below 1e30")
    name, at = _name_at(text, at, names) or _unknown(text, at, names)
    index = _INDEX.match(text, at)
    if not index:
        return _Symbol(weight, name, None, False), at
    items = index[1] or index[2] or ""
    if not all(_RANGE.fullmatch(item.strip()) for item in items.split(",")):
        _fail(text, f"{index[0]!r} is no index; write [2], [2..5], [1,3] or [[2..5]]")
    return _Symbol(weight, name, items, index[1] is not None), index.end()


def parse_contrast(text: str, names: Collection[str]) -> Contrast:
    r"""Read a symbolic contrast, such as `2*face -house[0..3] \ cat[[1..2]]`.

    Parameters
    ----------
    text : str
        Rows of weighted names, as under Notes.
    names : collection of str
        The names of the terms that it may use. They may hold spaces, hyphens and digits.

    Returns
    -------
    Contrast
        Its `weights` method gives the matrix for any design that has those terms.

    Notes
    -----
    | Text | Meaning |
    |---|---|
    | `house -face`, `0.5*cat +1/2*dog` | One row |
    | `house \ face` | Two rows. A vertical bar or a new line also ends a row |
    | `face[2..5]`, `face[1,3]`, `face[2..$]` | The sum of those columns; `$` is the last |
    | `face[[2..5]]` | A row for each of them |

    A bare name stands for its term's `summary` weights. `#` and `//` start comments. Where a text
    could be read in two ways the longest name wins, and quotes settle it.

    Examples
    --------
    >>> parse_contrast("go-left -0.5*no go", ["go", "go-left", "no go"]).names
    ('go-left', 'no go')
    """
    known = sorted((name for name in names if name), key=len, reverse=True)
    rows: list[list[_Symbol]] = [[]]
    at = 0
    while at < len(text):
        if text[at] in _ROW_ENDS:
            rows.append([])
            at += 1
        elif text[at].isspace():
            at += 1
        elif (comment := _COMMENT.match(text, at)) and not _name_at(text, at, known):
            at = comment.end()
        else:
            symbol, at = _symbol_at(text, at, known)
            rows[-1].append(symbol)
    if not any(rows):
        _fail(text, "it is empty; write it as in 'house -face'")
    return Contrast(text, tuple(tuple(row) for row in rows if row))


def contrast_weights(text: str, design: Design) -> Floats:
    """Turn a symbolic contrast into its matrix for one design.

    Parameters
    ----------
    text : str
        The contrast, in the notation of `parse_contrast`.
    design : Design
        The design whose terms it names.

    Returns
    -------
    array (rows, p)
        Weights for `inference.t_test` or `inference.f_test`.

    Examples
    --------
    >>> from bidsapp.methods.design import build_design, make_term
    >>> design = build_design([make_term("face", [1, 0]), make_term("house", [0, 1])], [2])
    >>> contrast_weights("face -house", design).tolist()
    [[1.0, -1.0]]
    """
    return parse_contrast(text, design.slices).weights(design)


def weights_overlap(text: str, design: Design) -> bool:
    """Tell whether a row of a contrast weights a column more than once, as `A -0.5*A[0]` does.

    Such weights add up here, whereas AFNI keeps only one of them.

    Parameters
    ----------
    text : str
        The contrast, in the notation of `parse_contrast`.
    design : Design
        The design whose terms it names.

    Returns
    -------
    bool
        True if any row does.
    """
    parsed = parse_contrast(text, design.slices)
    ones = tuple(tuple(replace(symbol, weight=1.0) for symbol in row) for row in parsed._rows)
    return bool(Contrast(text, ones).weights(design).max() > 1)


def contrast_correlation(weights: Floats, matrix: Floats) -> float | None:
    """Correlate the estimation errors of two contrasts of one fit, under white noise.

    Parameters
    ----------
    weights : array (2, p)
        The two contrasts, a and b.
    matrix : array (time, p)
        The design matrix X.

    Returns
    -------
    float or None
        None if either estimate is 0 whatever the data.

    Notes
    -----
    With V the pseudoinverse of X'X:

        r = a V b' / sqrt(a V a' b V b')

    Examples
    --------
    Two conditions share the noise of their common baseline:

    >>> matrix = np.array([[1, 0, 1], [0, 1, 1], [0, 0, 1]])
    >>> round(contrast_correlation(np.eye(2, 3), matrix), 6)
    0.5
    """
    filters = weights @ np.linalg.pinv(matrix)  # each estimate's weights on the time points
    sizes = np.linalg.norm(filters, axis=1)
    return float(filters[0] @ filters[1] / sizes.prod()) if sizes.all() else None
