"""What the names in a higher node's contrasts stand for: columns, levels or incoming contrasts."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from bidsapp.dataset.formulas import FormulaDesign
from bidsapp.dataset.levels import level_called
from bidsapp.errors import listing, suggestion
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.model_files.map_variables import Meanings
from bidsapp.model_files.schema import INTERCEPT, Node
from bidsapp.model_files.variables import matches, respelt


def weights_for(
    design: FormulaDesign, columns: Sequence[str], meanings: Meanings, name: str
) -> Floats | None:
    """Give the weights that a name stands for: a column of the design, or a level's mean."""
    # Older formulaic wrote [T.level] also for the levels of a design with no intercept.
    for spelling in (name, name.replace("[T.", "["), name.replace("Intercept", INTERCEPT)):
        if respelt(spelling, columns) in columns:
            return np.eye(len(columns))[columns.index(respelt(spelling, columns))]
    found = [np.eye(len(columns))[i] for i, x in enumerate(columns) if x.partition(".")[2] == name]
    for factor, levels in design.levels.items():
        if level := level_named(name, design.titles[factor], levels, meanings):
            found.append(design.marginal([factor])[level,])
    return found[0] if len(found) == 1 else None


def level_named(name: str, column: str, levels: Collection[str], meanings: Meanings) -> str | None:
    """Give the level that is meant by level, column.level or column[level], in any spelling."""
    parts = re.fullmatch(rf"{re.escape(column)}(?:\.(.+)|\[(.+)\])", name, re.IGNORECASE)
    bare = (parts[1] or parts[2]) if parts else name
    level = level_called(respelt(bare, levels), column, levels, meanings.get(column, {}))
    return level if level in levels else None


def level_names(design: FormulaDesign) -> list[str]:
    """List each level of the design's categories as column.level."""
    return [
        f"{design.titles[x]}.{level}" for x, levels in design.levels.items() for level in levels
    ]


def chosen_contrasts(node: Node, contrasts: Sequence[str]) -> list[str] | None:
    """Give the incoming contrasts that DummyContrasts lists, where X is only the intercept.

    None means that it lists the design's columns, as it usually does.
    """
    only_averages = node.x == (INTERCEPT,) and "contrast" in node.group_by and not node.formula
    if not only_averages or not node.dummies or any(matches(INTERCEPT, x) for x in node.dummies):
        return None
    chosen = []
    for name in node.dummies:
        found = [x for x in contrasts if matches(x, name)]
        found = found or [x for x in contrasts if x.partition(".")[2] == name]
        if not found:
            warn(f"{node.where}: no incoming contrast is {name!r}{suggestion(name, contrasts)}.")
        chosen += found
    if not chosen:
        node.refuse(f"DummyContrasts lists none of the incoming {listing(contrasts)}")
    return chosen
