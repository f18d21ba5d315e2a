"""The two kinds of result that a recipe gives, and their Markdown tables.

"Before" is the default of release 794edae, run here through the argument that still selects it.
"After" is today's default.
"""

from collections.abc import Sequence
from dataclasses import dataclass

MOST_FALSE_POSITIVES = 0.07


@dataclass(frozen=True)
class Rates:
    """The share of tests with p <= 0.05 under a true null, and with a planted effect."""

    false_positives: float
    power: float


@dataclass(frozen=True)
class Calibration:
    """One null recipe. `before` is None for a test that the release did not have."""

    recipe: str
    repeats: int
    before: Rates | None
    after: Rates

    @property
    def holds(self) -> bool:
        return self.after.false_positives <= MOST_FALSE_POSITIVES

    def cells(self) -> list[str]:
        cells = [self.recipe, f"{self.repeats:,}"]
        for rate in ("false_positives", "power"):
            for rates in (self.before, self.after):
                cells.append("" if rates is None else f"{getattr(rates, rate):.1%}")
        return cells


@dataclass(frozen=True)
class Score:
    """Any other measure, such as an accuracy or an interval's coverage, with its unit."""

    recipe: str
    before: str
    after: str
    target: str = ""
    holds: bool = True

    def cells(self) -> list[str]:
        return [self.recipe, self.before, self.after, self.target]


Row = Calibration | Score
_HEADERS = {
    Calibration: ("Recipe", "Repeats", "False positives before", "After", "Power before", "After"),
    Score: ("Measure", "Before", "After", "Target"),
}


def tables(rows: Sequence[Row]) -> str:
    """One table for each kind of row. A row that misses its target says so."""
    found = []
    for kind, header in _HEADERS.items():
        lines = ["| " + " | ".join(header) + " |", "|---" * len(header) + "|"]
        for row in rows:
            if isinstance(row, kind):
                recipe, *figures = row.cells()
                mark = "" if row.holds else " **(missed)**"
                lines.append("| " + " | ".join([recipe + mark, *figures]) + " |")
        if len(lines) > 2:
            found.append("\n".join(lines))
    return "\n\n".join(found)
