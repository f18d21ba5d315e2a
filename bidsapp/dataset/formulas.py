"""Formulas as design matrices. Nothing that a user wrote is ever run.

formulaic parses the formula and codes the terms, but would hand each factor to Python. So factors
are worked out here, from a short list of forms, and formulaic sees only stand-ins for them.
"""

import ast
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula, model_matrix
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term, Token

from bidsapp.dataset.tables import in_order
from bidsapp.errors import DataError, UsageError, listing, suggestion
from bidsapp.methods.arrays import Floats

INTERCEPT = "Intercept"
NO_LEVEL = "n/a"
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "center": lambda x: x - x.mean(),
    "scale": lambda x: (x - x.mean()) / x.std(ddof=1),
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "I": np.asarray,
}
_OPERATORS: dict[type, Callable[..., Floats]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
}
_ALLOWED = (
    "Use column names (in `backticks` if they hold other signs), + - * : / ** and brackets, "
    f"C(name), C(name, Treatment('level')) and {', '.join(f'{x}()' for x in _FUNCTIONS)}"
)
_QUOTED = re.compile(r"`([^`]*)`")
# A stand-in where a column's name has a factor, and not within the brackets of a level.
_STAND_IN = re.compile(r"(?:^|(?<=_:)|(?<=\]:))_factor\d+_")
_MOST_CHARACTERS, _MOST_TERMS, _MOST_CELLS = 5000, 20_000, 200_000


def level_name(value: Any) -> str:
    """Name a value as the level of a category: 2.0 is `2`, and a missing value `n/a`."""
    if pd.isna(value):
        return NO_LEVEL
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _refuse(formula: str, why: str) -> NoReturn:
    raise UsageError(f"Cannot use the formula {formula[:200]!r}: {why}. {_ALLOWED}.")


def _check_size(formula: str) -> None:
    """Products and powers multiply the terms, so bound them before they are expanded."""
    # Quoted names and calls are one factor each, whatever signs they hold.
    bare = re.sub(r"`[^`]*`|\b\w+\((?:[^()]|\([^()]*\))*\)", "x", formula[:_MOST_CHARACTERS])
    powers = re.findall(r"(?:\*\*|\^)\s*(\d(?![\d.]))?", bare)
    sums = [1 + part.count("+") for part in re.findall(r"\(([^()]*)\)", bare)]
    products = len(re.findall(r"(?<!\*)\*(?!\*)", bare))
    growth = math.prod(sums) * 2**products
    if powers:
        exponent = math.prod(int(digit or 99) for digit in powers)  # 99 unless it is one digit
        growth *= (1 + bare.count("+")) ** min(exponent, 99)
    if len(formula) > _MOST_CHARACTERS or growth > _MOST_TERMS:
        _refuse(formula, "it is too long, or has too many interactions")


def _check_arithmetic(formula: str, terms: Sequence[Term]) -> None:
    """Refuse `post - pre` and `age ** 2`, which the notation would take for `post` and `age`."""
    kept = {factor.expr for term in terms for factor in term.factors}
    for token, following in itertools.pairwise([*tokenize(formula), Token()]):
        name, is_name = token.token, token.kind == Token.Kind.NAME
        if is_name and name not in kept:
            _refuse(formula, f"it removes {name!r}. For a difference write I(a - b)")
        if (is_name or token.kind == Token.Kind.PYTHON) and following.token in ("**", "^"):
            _refuse(formula, f"a power of {name!r} is only itself. For a square write I(a ** 2)")


def _terms(formula: str) -> list[Term]:
    _check_size(formula)
    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError, ValueError, TypeError, LookupError, RuntimeError) as error:
        _refuse(formula, str(error).partition("\n")[0].rstrip(".") or "it cannot be read")
    except (AttributeError, StopIteration):
        _refuse(formula, "it cannot be read")
    if not isinstance(parsed, SimpleFormula):
        _refuse(formula, "it must be one right-hand side, with nothing before ~ and no |")
    if not len(parsed):
        _refuse(formula, "it has no term")
    _check_arithmetic(formula, list(parsed))
    return list(parsed)


@dataclass(frozen=True)
class _Factor:
    """A checked factor of a formula.

    Attributes
    ----------
    text : str
        The factor as it was written.
    tree : ast.expr
        Its arithmetic, without any C() around it.
    columns : mapping
        The table's column for each name in `tree`.
    category : bool
        Whether C() declared it a category.
    reference : str or None
        The reference level that Treatment() named.
    """

    text: str
    tree: ast.expr
    columns: Mapping[str, str]
    category: bool = False
    reference: str | None = None

    @property
    def declared(self) -> str | None:
        """The column that C() makes a category as it stands."""
        plain = self.category and isinstance(self.tree, ast.Name | ast.Attribute)
        return next(iter(self.columns.values())) if plain else None


def _arguments(node: ast.expr, *functions: str) -> list[ast.expr]:
    """The arguments of a call to one of these functions. Empty if the node is anything else."""
    if not isinstance(node, ast.Call) or ast.unparse(node.func) not in functions:
        return []
    if any(keyword.arg not in ("reference", "base") for keyword in node.keywords):
        return []
    return [*node.args, *(keyword.value for keyword in node.keywords)]


def _names_in(node: ast.expr) -> list[str] | None:
    """The names in arithmetic of the allowed kind, or None if it is anything else."""
    if isinstance(node, ast.Name | ast.Attribute):
        name = ast.unparse(node)
        return [name] if re.fullmatch(r"[\w.]+", name) else None
    if isinstance(node, ast.Constant):
        return [] if type(node.value) in (int, float) and len(repr(node.value)) < 30 else None
    if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
        parts = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
    else:
        parts = _arguments(node, *_FUNCTIONS)
        if len(parts) != 1 or getattr(node, "keywords", None):
            return None
    by_part = [_names_in(part) for part in parts]
    if None in by_part:
        return None
    return [name for names in by_part for name in names or ()]


def _reference_level(coding: Sequence[ast.expr]) -> str | None:
    """The level that C()'s further arguments name, if they are just Treatment('level')."""
    arguments = _arguments(coding[0], "Treatment", "contr.treatment") if len(coding) == 1 else []
    if len(arguments) == 1 and isinstance(arguments[0], ast.Constant):
        return str(arguments[0].value)
    return None


def _checked(formula: str, factor: Factor) -> _Factor:
    """Parse a factor, refusing any form that is not on the list."""
    text = factor.expr
    if factor.eval_method == Factor.EvalMethod.LOOKUP:
        return _Factor(text, ast.Name("column"), {"column": text})
    # Python cannot parse names in backticks, so they get aliases.
    quoted = {f"_quoted{i}_": name for i, name in enumerate(_QUOTED.findall(text))}
    aliases = iter(quoted)
    try:
        tree = ast.parse(_QUOTED.sub(lambda _: next(aliases), text), mode="eval").body
        declared = _arguments(tree, "C")
        inner, *coding = declared or [tree]
        names = _names_in(inner)
    except (SyntaxError, ValueError, RecursionError):
        _refuse(formula, f"{text[:80]!r} cannot be read")
    reference = _reference_level(coding)
    if not names or (coding and reference is None):
        _refuse(formula, f"{text[:80]!r} is not allowed")
    columns = {name: quoted.get(name, name) for name in names}
    return _Factor(text, inner, columns, bool(declared), reference)


def _factors(formula: str, terms: Sequence[Term]) -> list[_Factor]:
    """Check each distinct factor of the terms. The only number allowed is the intercept's 1."""
    distinct = {factor.expr: factor for term in terms for factor in term.factors}
    literal = Factor.EvalMethod.LITERAL
    for text, factor in distinct.items():
        if factor.eval_method == literal and text != "1":
            _refuse(formula, f"{text} is no column")
    return [_checked(formula, x) for x in distinct.values() if x.eval_method != literal]


def formula_columns(formula: str) -> tuple[list[str], set[str]]:
    """Check a formula. Give the columns that it uses, and those that C() makes categories."""
    factors = _factors(formula, _terms(formula))
    used = dict.fromkeys(name for factor in factors for name in factor.columns.values())
    return list(used), {factor.declared for factor in factors if factor.declared}


def arithmetic_columns(formula: str) -> set[str]:
    """Give the columns that a formula computes with, which must therefore be numbers."""
    factors = _factors(formula, _terms(formula))
    computed = [x for x in factors if not isinstance(x.tree, ast.Name | ast.Attribute)]
    return {name for factor in computed for name in factor.columns.values()}


def _compute(node: ast.expr, columns: Mapping[str, Floats]) -> Any:
    if isinstance(node, ast.Constant):
        return np.float64(node.value)  # type: ignore[arg-type]
    if isinstance(node, ast.BinOp):
        sides = _compute(node.left, columns), _compute(node.right, columns)
        return _OPERATORS[type(node.op)](*sides)
    if isinstance(node, ast.UnaryOp):
        return _OPERATORS[type(node.op)](_compute(node.operand, columns))
    if isinstance(node, ast.Call):
        return _FUNCTIONS[ast.unparse(node.func)](np.atleast_1d(_compute(node.args[0], columns)))
    return columns[ast.unparse(node)]


def _category(factor: _Factor, values: Sequence[Any]) -> Any:
    """Levels are sorted, after the reference if one is named."""
    names = [level_name(value) for value in values]
    levels = in_order(set(names))
    if factor.reference is not None and factor.reference not in levels:
        raise DataError(f"{factor.text} names no level of these rows. Use {listing(levels)}.")
    levels.sort(key=lambda level: level != factor.reference)
    return pd.Categorical(names, levels)


def _values(factor: _Factor, table: pd.DataFrame) -> Any:
    """Work out a factor in each row of the table: an array of numbers, or a Categorical."""
    for name in factor.columns.values():
        if name not in table.columns:
            known = [str(title) for title in table.columns]
            raise DataError(
                f"The formula uses {name!r}{suggestion(name, known)}, which is no column. "
                f"The columns are {listing(known, 60)}."
            )
        if gaps := table.index[table[name].isna()].tolist():
            raise DataError(f"{name!r} is n/a in the rows {listing(gaps)}. Fill or drop them.")
    columns = {alias: table[name] for alias, name in factor.columns.items()}
    words = [column for column in columns.values() if not pd.api.types.is_numeric_dtype(column)]
    if words:
        if not isinstance(factor.tree, ast.Name | ast.Attribute):
            raise DataError(f"{factor.text} needs numbers, but {words[0].name!r} is a category.")
        return _category(factor, words[0].tolist())
    numbers = {alias: column.to_numpy(float) for alias, column in columns.items()}
    with np.errstate(all="ignore"):
        values = _compute(factor.tree, numbers)
    if wrong := table.index[~np.isfinite(values)].tolist():
        raise DataError(f"{factor.text} is not finite for {listing(wrong)}. Change the formula.")
    return _category(factor, values.tolist()) if factor.category else values


@dataclass(frozen=True, eq=False)
class FormulaDesign:
    """The design matrix of a formula. Factors go by their text, such as `C(site)`.

    Attributes
    ----------
    matrix : (row, column) array
        The design matrix.
    columns : tuple of str
        Its columns' names, as formulaic gives them.
    terms : tuple of tuple of str
        The factors of each term but the intercept.
    levels : mapping
        Each categorical factor's levels, the reference first.
    titles : mapping
        Each factor's name for a reader: `C(site)` is `site`.
    sources : mapping
        The table's columns that each factor is made of.
    reused : tuple of str
        The table's numeric columns that enter in several forms without being centred, as in
        `x + I(x ** 2)`.
    values : mapping
        Each factor's number or level in each row.
    """

    matrix: Floats
    columns: tuple[str, ...]
    terms: tuple[tuple[str, ...], ...]
    levels: Mapping[str, tuple[str, ...]]
    titles: Mapping[str, str]
    sources: Mapping[str, set[str]]
    reused: tuple[str, ...]
    values: Mapping[str, Any]
    _stand_ins: Mapping[str, str]
    _spec: Any

    def columns_of(self, factor: str) -> list[bool]:
        """Mark the columns that a factor enters, alone or in an interaction."""
        return [self._stand_ins[factor] in name for name in self._spec.column_names]

    def marginal(self, term: Sequence[str]) -> dict[tuple[str, ...], Floats]:
        """Give the weights of a term's estimated marginal means.

        Other categories are averaged with equal weights, and other numbers are at their means. If
        the term has numbers, the weights give the slope on them.

        Parameters
        ----------
        term : sequence of str
            The term's factors.

        Returns
        -------
        dict
            The (column,) weights for each combination of the levels of the term's categories.
        """
        categories = [name for name in term if name in self.levels]
        slopes = [name for name in term if name not in self.levels]
        # The reference grid. The term's own factors vary slowest, and its numbers take 0 and 1.
        axes: dict[str, Sequence[Any]] = {name: self.levels[name] for name in categories}
        axes |= dict.fromkeys(slopes, (0.0, 1.0))
        for name, column in self.values.items():
            if name not in axes:
                axes[name] = self.levels.get(name) or (float(column.mean()),)
        if math.prod(map(len, axes.values())) > _MOST_CELLS:
            raise DataError(f"The categories {listing(self.levels)} have too many levels to cross.")
        names = [self._stand_ins[name] for name in axes]
        grid = pd.DataFrame(list(itertools.product(*axes.values())), columns=names)
        rows = np.asarray(self._spec.get_model_matrix(grid), dtype=float)

        # Average over the other factors, then take the difference along each number.
        cells = list(itertools.product(*(self.levels[name] for name in categories)))
        rows = rows.reshape(len(cells), *[2] * len(slopes), -1, len(self.columns)).mean(axis=-2)
        for _ in slopes:
            rows = rows[:, 1] - rows[:, 0]
        return dict(zip(cells, rows, strict=True))


def _reused_columns(numeric: Sequence[_Factor]) -> tuple[str, ...]:
    """The columns that enter several numeric factors, one at least without being centred."""
    uses: Counter[str] = Counter()
    uncentred: set[str] = set()
    for factor in numeric:
        uses.update(set(factor.columns.values()))
        if not re.search(r"center\(|scale\(", factor.text):
            uncentred.update(factor.columns.values())
    return tuple(sorted(name for name in uncentred if uses[name] > 1))


def formula_design(formula: str, table: pd.DataFrame) -> FormulaDesign:
    """Make the design of a formula. Text columns are categories, in treatment coding.

    No row is dropped: a missing value is an error, which names the row by the table's index.
    """
    terms = _terms(formula)
    factors = _factors(formula, terms)
    values = {factor.text: _values(factor, table) for factor in factors}
    # Each term as its factors' texts, which leaves the intercept none.
    term_texts = [tuple(x.expr for x in term.factors if x.expr in values) for term in terms]

    stand_ins = {text: f"_factor{i}_" for i, text in enumerate(values)}
    safe_terms = [":".join(stand_ins.get(x.expr, "1") for x in term.factors) for term in terms]
    frame = pd.DataFrame({stand_ins[x]: values[x] for x in values}, index=range(len(table)))
    coded = model_matrix(Formula(safe_terms), frame, context={}, output="numpy", na_action="raise")
    texts = {stand_in: text for text, stand_in in stand_ins.items()}
    columns = [
        _STAND_IN.sub(lambda match: texts.get(match[0], match[0]), name)
        for name in coded.model_spec.column_names
    ]

    levels = {}
    for text, column in values.items():
        if isinstance(column, pd.Categorical):
            levels[text] = tuple(column.categories)
    return FormulaDesign(
        matrix=np.array(coded, dtype=float),
        columns=tuple(columns),
        terms=tuple(filter(None, term_texts)),
        levels=levels,
        titles={factor.text: factor.declared or factor.text for factor in factors},
        sources={factor.text: set(factor.columns.values()) for factor in factors},
        reused=_reused_columns([factor for factor in factors if factor.text not in levels]),
        values=values,
        _stand_ins=stand_ins,
        _spec=coded.model_spec,
    )
