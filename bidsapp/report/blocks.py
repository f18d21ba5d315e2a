"""What a report is made of. Stages fill these in; all text is escaped when the page is written."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Heading:
    """A heading within a section."""

    text: str


@dataclass(frozen=True)
class Paragraph:
    """A paragraph of plain text."""

    text: str


@dataclass(frozen=True)
class Table:
    """Cells are text or numbers; a float is shown to three significant digits."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


@dataclass(frozen=True)
class Figure:
    """A picture with its caption. `png` is in base 64."""

    caption: str
    png: str


Block = Heading | Paragraph | Table | Figure


@dataclass(frozen=True)
class Section:
    """One job's part of a page.

    `methods` is a paragraph for a paper. It cites by the keys of references.toml, such as
    "Cox 1996", and the page lists those references after it.
    """

    title: str
    blocks: Sequence[Block]
    methods: str = ""


def show(cell: object) -> str:
    """Write a table's cell for a reader."""
    if cell is None or cell != cell:
        return "n/a"
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1000 <= abs(cell) < 1e7 else f"{cell:.3g}"
    return str(cell)


def as_text(table: Table) -> str:
    """Lay a table out for a terminal."""
    rows = [list(table.header), *([show(cell) for cell in row] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join([table.caption, *(f"  {line}" for line in lines)])
