"""An atlas's labels, and the `_dseg.tsv` table that names them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from bidsapp.dataset.tables import TextTable
from bidsapp.errors import DataError, UsageError, listing, suggestion


@dataclass(frozen=True)
class Atlas:
    """A label image, and the names of its labels.

    Attributes
    ----------
    name : str
        Such as `Schaefer2018:100Parcels7Networks`.
    path : Path
        The image, in which 0 is the background.
    names : mapping of int to str
        Each label's name. Empty if nothing names the labels.
    """

    name: str
    path: Path
    names: Mapping[int, str]

    def name_of(self, label: int) -> str:
        """Give a label's name, or its number if it has none."""
        return self.names.get(label, str(label))

    def index(self, label: str) -> int:
        """Find a label by its name, in any letter case, or by its number."""
        matching = [i for i, name in self.names.items() if name == label]
        if not matching:
            matching = [i for i, name in self.names.items() if name.lower() == label.lower()]
        if len(matching) > 1:
            raise UsageError(
                f"The labels {listing(matching)} of the atlas {self.name} are all named {label!r}. "
                "Give the number of one."
            )
        if matching:
            return matching[0]
        if label.isdecimal() and int(label) and (not self.names or int(label) in self.names):
            return int(label)
        raise UsageError(
            f"The atlas {self.name} has no label {label!r}"
            f"{suggestion(label, self.names.values())}. Give a label's number, or one of its "
            f"names: {listing(self.names.values())}."
        )


def atlas_name(entities: Mapping[str, str]) -> str:
    """Name an atlas by its file's entities, as in `HOCPA:th25`. Empty if none of them names it."""
    return ":".join(entities[key] for key in ("atlas", "seg", "scale", "desc") if key in entities)


def most_specific_table(
    entities: Mapping[str, str], tables: Mapping[Path, Mapping[str, str]]
) -> Path | None:
    """Choose the table with the most entities, of those whose entities are all the image's.

    `entities` are the image's, and `tables` gives each table's.
    """
    fitting = [path for path, own in tables.items() if own.items() <= entities.items()]
    return max(fitting, key=lambda path: len(tables[path]), default=None)


def label_names(table: TextTable, column: str, shift: int = 0) -> dict[int, str]:
    """Read each label's name from a `column` of its table.

    A label is its row's `index` plus `shift`. One whose name is n/a goes by its number, and the
    background, 0, is left out.
    """
    indices, cells = table.numbers("index"), table.texts(column)
    names: dict[int, str] = {}
    for row, index in enumerate(indices):
        if not float(index).is_integer() or int(index) + shift in names:
            raise DataError(
                f"{table.place(row, 'index')} is repeated, or is not a whole number. Mend it there."
            )
        label = int(index) + shift
        names[label] = cells[row] or str(label)
    names.pop(0, None)
    return names
