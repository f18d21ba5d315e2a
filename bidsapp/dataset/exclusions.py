"""The runs that `--exclude-runs` leaves out, by a column of the scans files."""

import operator
import re
from collections.abc import Sequence
from dataclasses import replace

from bidsapp.dataset.filenames import name_entities
from bidsapp.dataset.layout import participants_in
from bidsapp.dataset.levels import level_key, plain
from bidsapp.dataset.study import Study
from bidsapp.dataset.tables import in_order, is_number, to_number
from bidsapp.dataset.variables import Variable, VariableLookup
from bidsapp.errors import DataError, MissingInputError, UsageError, listing
from bidsapp.messages import silenced, warn

_RULE = re.compile(r"([^<>=!]+)(?:(<=|>=|!=|==?|<|>)([^<>=]+))?")
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_YES, _NO = ("1", "true", "yes", "y"), ("0", "false", "no", "n")


def _parse(rule: str) -> tuple[str, str, str]:
    """Split a rule into its column, its sign and its value. A bare column has neither."""
    match = _RULE.fullmatch(rule)
    column, sign, value = map(str.strip, match.groups("")) if match else ("", "", "")
    if not column or (sign and not value) or (sign in _COMPARISONS and not is_number(value)):
        raise UsageError(
            f"--exclude-runs {rule!r} is not a rule. Write COLUMN, COLUMN=VALUE, COLUMN!=VALUE, or "
            "a comparison with a number, such as 'mean_fd>0.5'."
        )
    return column, sign, value


def _excluded_levels(rule: str, variable: Variable) -> set[str]:
    """Give the levels of a category that a rule excludes."""
    column, sign, value = _parse(rule)
    levels = {level for level in variable.values if level is not None}
    if not sign:
        if odd := in_order({level for level in levels if plain(level) not in (*_YES, *_NO)}):
            raise DataError(
                f"{variable.where}: {column} holds {listing(odd)}, and not just 1 and 0, or true "
                f"and false. Say which to exclude, as in --exclude-runs '{column}={odd[0]}'."
            )
        return {level for level in levels if plain(level) in _YES}
    named = set()
    for word in map(str.strip, value.split(",")):
        same = {x for x in levels if level_key(x) == level_key(word)}
        same = same or {x for x in levels if plain(variable.meanings.get(x, x)) == plain(word)}
        if not same:
            warn(
                f"--exclude-runs: no selected run has {word!r} as {column}. They have "
                f"{listing(in_order(levels))}."
            )
        named |= same
    return levels - named if sign == "!=" else named


def _only_others_have(study: Study, column: str) -> bool:
    """Whether a column that the selected participants' tables lack is in someone else's."""
    everyone = {label for dataset in study.datasets for label in participants_in(dataset.root)}
    with silenced():
        lookup = VariableLookup(replace(study, participants=tuple(sorted(everyone))))
        if not lookup.names:
            raise MissingInputError(
                f"--exclude-runs needs the column {column!r}, and {study.selection.bids_dir} has "
                "no readable sub-*_scans.tsv. Add those files, with that column and filename."
            )
        return lookup.has(column)


def _verdicts(rule: str, lookup: VariableLookup, names: Sequence[str]) -> list[bool | None]:
    """Say of each file whether the rule excludes its run, with None if it has no value."""
    column, sign, value = _parse(rule)
    if lookup.has(f"scans.{column}"):
        column = f"scans.{column}"
    elif not lookup.has(column) and _only_others_have(lookup.study, column):
        return [None] * len(names)
    units = [[name_entities(name)] for name in names]
    if sign in _COMPARISONS:
        variable = lookup.read(column, units, "number")
        known = (x for x in variable.values if x is not None)
        bad = {x for x in known if _COMPARISONS[sign](x, to_number(value))}
    else:
        variable = lookup.read(column, units, "category")
        bad = _excluded_levels(rule, variable)
    return [None if own is None else own in bad for own in variable.values]


def excluded_runs(study: Study, names: Sequence[str]) -> dict[str, str]:
    """Give the rule that excludes each of these files' runs, by file name, if one does.

    A run that has no value is kept, with a warning.
    """
    lookup = VariableLookup(study)
    names = list(dict.fromkeys(names))
    excluded: dict[str, str] = {}
    for rule in study.selection.exclude_runs if names else ():
        unknown: dict[str, list[str]] = {}
        for name, verdict in zip(names, _verdicts(rule, lookup, names), strict=True):
            if verdict is None:
                unknown.setdefault(name_entities(name)["sub"], []).append(name)
            elif verdict:
                excluded.setdefault(name, rule)
        for participant, kept in unknown.items():
            warn(
                f"--exclude-runs {rule} keeps these, which have no value: {listing(kept, 5)}.",
                about=[participant],
            )
    return excluded
