"""The design that the flags make of participants.tsv, and the tests of its terms."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from bidsapp.dataset.participants import Traits, read_traits
from bidsapp.dataset.study import Study
from bidsapp.errors import DataError, UsageError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.contrasts import contrast_weights
from bidsapp.methods.design import build_design, make_term
from bidsapp.methods.errors import MethodError
from bidsapp.methods.linalg import decompose
from bidsapp.options.values import named_items
from bidsapp.stages.secondlevel.options import SecondLevelOptions
from bidsapp.stages.secondlevel.variances import Factor, factors_of

if TYPE_CHECKING:
    from bidsapp.dataset.formulas import FormulaDesign

MEAN = "group mean"


@dataclass(frozen=True, eq=False)
class Effect:
    """`label` becomes the term entity, and is empty for the mean."""

    name: str
    label: str
    weights: Floats
    per: str = ""


@dataclass(frozen=True, eq=False)
class Between:
    """A design with a row for each person."""

    matrix: Floats
    columns: tuple[str, ...]
    effects: tuple[Effect, ...]
    factors: tuple[Factor, ...] = ()


def formula_of(options: SecondLevelOptions) -> str:
    """The formula with the covariates added, or nothing if there is neither."""
    if odd := [name for name in options.group.covariates if "`" in name or not name]:
        raise UsageError(f"--covariates cannot take {odd[0]!r}. Rename the column.")
    given = (options.formula or "").strip().removeprefix("~")
    return " + ".join(filter(None, [given, *(f"`{x}`" for x in options.group.covariates)]))


def used_columns(options: SecondLevelOptions) -> tuple[list[str], set[str]]:
    if not (formula := formula_of(options)):
        return [], set()
    from bidsapp.dataset.formulas import formula_columns

    return formula_columns(formula)


def traits_for(study: Study, options: SecondLevelOptions) -> Traits | None:
    """Read the columns that the flags name."""
    used, categories = used_columns(options)
    chosen = options
    labels = [x for x in (chosen.unequal_variances, chosen.blocks) if x and x not in used]
    if not used and not labels:
        return None
    categorical = {*categories, *options.group.categorical, *labels}
    return read_traits(study, [*used, *labels], categorical, study.participants)


def labels_of(traits: Traits | None, column: str | None, people: Sequence[str]) -> tuple[str, ...]:
    if not traits or not column:
        return ()
    cells = traits.table.texts(column)
    return tuple(str(cells[traits.rows[label]]) for label in people)


def _differences(design: "FormulaDesign", term: Sequence[str]) -> Floats:
    """Give the contrasts of a term's cells that no term below it tests.

    With all those terms there, that is the differences by every category. In `group + group:age`,
    it is also the mean of the groups' slopes.
    """
    own = [x for x in term if x in design.levels]
    slopes = set(term) - set(own)
    below = [set(x) - slopes for x in design.terms if slopes <= set(x) < set(term)]
    pieces = []
    for part in (set(x) for size in range(len(own), -1, -1) for x in combinations(own, size)):
        if (part or slopes) and not any(part <= each for each in below):
            cells = ((x, np.eye(len(design.levels[x]))) for x in own)
            steps = (y[1:] - y[0] if x in part else y.mean(axis=0)[None] for x, y in cells)
            pieces.append(reduce(lambda a, b: np.kron(a, b), steps, np.ones((1, 1))))
    return np.vstack(pieces)


def _term_effect(design: "FormulaDesign", term: Sequence[str]) -> Effect | None:
    """Test the differences between a term's marginal means or slopes, as type III sums do."""
    rows = _differences(design, term) @ np.array(list(design.marginal(term).values()))
    titles = [design.titles[factor] for factor in term]
    if not rows.size:
        return None
    if len(rows) > 1:
        return Effect(" by ".join(titles), " by ".join(titles), rows)
    pairs = [(x, design.levels.get(factor, ())) for x, factor in zip(titles, term, strict=True)]
    name = " by ".join(f"{x} ({own[1]} minus {own[0]})" if own else x for x, own in pairs)
    label = " by ".join(f"{x} {own[1]}" if own else x for x, own in pairs)
    return Effect(name, label, rows[0], "" if set(term) <= set(design.levels) else " per unit")


def _vocabulary(design: "FormulaDesign") -> dict[str, Floats]:
    """Name each marginal mean and slope in full, and by its levels alone where that is unique."""
    full, short = {}, []
    factors = dict.fromkeys((factor,) for term in design.terms for factor in term)
    for term in dict.fromkeys([*factors, *design.terms]):
        for cell, weights in design.marginal(term).items():
            level = dict(zip((x for x in term if x in design.levels), cell, strict=True))
            names = (design.titles[x] + (f".{level[x]}" if x in level else "") for x in term)
            full[":".join(names)] = weights
            short.append((":".join(level.get(x, design.titles[x]) for x in term), weights))
    uses = Counter(name for name, _ in short)
    return {name: weights for name, weights in short if uses[name] == 1} | full


def _own_effects(options: SecondLevelOptions, vocabulary: dict[str, Floats]) -> list[Effect]:
    terms = [make_term(name, weights) for name, weights in vocabulary.items()]
    names, effects = build_design(terms, [len(terms[0].columns)]), []
    for name, text in named_items(options.group_contrast, "--group-contrast").items():
        try:
            rows = contrast_weights(text, names) @ names.matrix.T
        except MethodError as error:
            raise UsageError(f"--group-contrast {name}: {error}") from None
        effects.append(Effect(name, name, rows[0] if len(rows) == 1 else rows))
    return effects


def _design(
    options: SecondLevelOptions, traits: Traits | None, people: Sequence[str]
) -> "FormulaDesign":
    import pandas as pd

    from bidsapp.dataset.formulas import formula_design

    table = pd.DataFrame(index=[f"sub-{label}" for label in people])
    if traits:
        numbers = traits.columns(people)
        for name in traits.names:
            if name in traits.categorical:
                table[name] = labels_of(traits, name, people)
            elif np.ptp(numbers[name]):
                table[name] = numbers[name]
            else:
                raise DataError(
                    f"{traits.table.path}: {name!r} is the same for all these people; leave it out."
                )
    return formula_design(formula_of(options) or "1", table)


def between_design(
    options: SecondLevelOptions, traits: Traits | None, people: Sequence[str]
) -> Between:
    """The mean is that of the fitted values, so it is the same as with centred covariates."""
    ones = np.ones((len(people), 1))
    if not traits and not formula_of(options) and not options.group_contrast:
        return Between(ones, ("Intercept",), (Effect(MEAN, "", np.ones(1)),))
    design = _design(options, traits, people)
    for name in design.reused:
        warn(
            f"The formula has {name} in several forms, and each is tested with the others held "
            f"fixed. So beside its square, the slope is that at {name} = 0. For the slope at its "
            f"mean, write center({name}) in each."
        )
    has_mean = np.abs(decompose(design.matrix).residuals(ones)).max() < 1e-8
    mean = design.matrix.mean(axis=0)
    effects = [Effect(MEAN, "", mean)] if has_mean else []
    effects += filter(None, (_term_effect(design, term) for term in design.terms))
    if options.group_contrast:
        effects += _own_effects(options, {"mean": mean} | _vocabulary(design))
    for label, uses in Counter(each.label for each in effects).items():
        if uses > 1:
            raise UsageError(f"Two tests are named {label!r}. Rename or remove one.")
    return Between(design.matrix, design.columns, tuple(effects), tuple(factors_of(design)))
