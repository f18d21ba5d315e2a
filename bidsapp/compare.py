"""`boldalign-compare A B`: check that two output folders hold the same results.

It exits 0 if they do, 1 if they differ, and with one of boldalign's codes if it cannot tell.
"""

import argparse
import filecmp
import json
import os
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from bidsapp.dataset.surfaces import open_data
from bidsapp.dataset.tables import is_number, to_number
from bidsapp.dataset.text import read_json, read_text, require_file
from bidsapp.errors import AppError, MissingInputError
from bidsapp.messages import silenced
from bidsapp.options import values

# What says where, or by which version, a result was made, and not what it is.
_PROVENANCE = (
    "DatasetLinks",
    "GeneratedBy",
    "SoftwareVersion",
    "Warnings",
    "ModelID",
    "SourceMark",
)
_P_MAP, _P_COLUMN = re.compile(r"_stat-(q|p(Fwe\w+?)?)_"), re.compile(r"[pq](_.*)?|.*_[pq]")


@dataclass(frozen=True)
class _Comparer:
    """Each method says how two things differ beyond the tolerances, or gives None."""

    rtol: float
    atol: float

    def numbers(self, first: Any, second: Any, *, relative: bool = False) -> str | None:
        """NaN equals NaN. p values are `relative`: their logarithms are compared."""
        a = first = np.asarray(first, dtype=float)
        b = second = np.asarray(second, dtype=float)
        if a.shape != b.shape:
            return f"shape {a.shape} against {b.shape}"
        scale = np.abs(b[np.isfinite(b)]).max(initial=0.0)
        if relative and not ((a < 0) | (b < 0)).any():
            a, b, scale = np.log(np.maximum(a, 1e-320)), np.log(np.maximum(b, 1e-320)), 1.0
        apart = ~np.isclose(a, b, self.rtol, self.atol * scale, equal_nan=True)
        if not apart.any():
            return None
        worst = np.nan_to_num(np.abs(a[apart] - b[apart]), nan=np.inf).argmax()
        x, y = first[apart][worst], second[apart][worst]
        return f"{apart.sum()} of {a.size} values differ, as {x:.9g} against {y:.9g}"

    def images(self, first: Path, second: Path) -> str | None:
        a, b = open_data(first), open_data(second)
        if why := a.grid.difference(b.grid):
            return why
        if (a.count, a.tr) != (b.count, b.tr):
            return f"{a.count} volumes {a.tr:g} s apart, against {b.count} {b.tr:g} s apart"
        for index, pair in enumerate(zip(a.frames(), b.frames(), strict=True)):
            if why := self.numbers(*pair, relative=bool(_P_MAP.search(first.name))):
                return f"volume {index}: {why}"
        return None

    def texts(self, first: Path, second: Path) -> str | None:
        mark = "\t" if first.suffix == ".tsv" else None
        a, b = ([line.split(mark) for line in read_text(x).splitlines()] for x in (first, second))
        if [len(line) for line in a] != [len(line) for line in b]:
            return "they have different rows or columns"
        for i, (ours, theirs) in enumerate(zip(zip_longest(*a), zip_longest(*b), strict=True)):
            our_numbers, their_numbers = [], []
            for line, (x, y) in enumerate(zip(ours, theirs, strict=True)):
                if is_number(x or "") and is_number(y or ""):
                    our_numbers.append(to_number(x))
                    their_numbers.append(to_number(y))
                elif x != y:
                    return f"line {line + 1}: {x[:60]!r} against {y[:60]!r}"
            is_p = bool(_P_COLUMN.fullmatch(ours[0] or ""))
            if why := self.numbers(our_numbers, their_numbers, relative=is_p):
                return f"column {i + 1}: {why}"
        return None

    def entries(self, a: Any, b: Any, at: str = "") -> Iterator[str]:
        if isinstance(a, dict) and isinstance(b, dict):
            for key in (x for x in {**a, **b} if x not in _PROVENANCE):
                yield from self.entries(a.get(key), b.get(key), f"{at}/{key}")
        elif isinstance(a, list) and isinstance(b, list) and len(a) == len(b):
            for index, pair in enumerate(zip(a, b, strict=True)):
                yield from self.entries(*pair, f"{at}/{index}")
        elif a != b and not self._alike(a, b):
            yield f"{at}: {str(a)[:60]} against {str(b)[:60]}"

    def _alike(self, a: Any, b: Any) -> bool:
        if {type(a), type(b)} <= {int, float}:
            return not self.numbers([a], [b])
        paths = all(isinstance(x, str) and x.startswith(("file:", "/")) for x in (a, b))
        return paths and a.rpartition("/")[2] == b.rpartition("/")[2]

    def archives(self, first: Path, second: Path) -> str | None:
        with np.load(first, allow_pickle=False) as a, np.load(second, allow_pickle=False) as b:
            if set(a) != set(b):
                return "they hold different arrays"
            for name in a:
                if name == "description":
                    why = next(self.entries(*(json.loads(x[name].tobytes()) for x in (a, b))), None)
                else:
                    why = self.numbers(a[name], b[name])
                if why:
                    return f"{name}: {why}"
        return None

    def files(self, first: Path, second: Path) -> str | None:
        if _same_bytes(first, second):
            return None
        try:
            if first.name.endswith((".nii", ".nii.gz", ".gii")):
                return self.images(first, second)
            if first.suffix == ".json":
                return next(self.entries(read_json(first), read_json(second)), None)
            return (self.archives if first.suffix == ".npz" else self.texts)(first, second)
        except (AppError, ValueError, BadZipFile) as error:
            return f"cannot be read: {error}"


def _same_bytes(first: Path, second: Path) -> bool:
    require_file(first)
    require_file(second)
    return filecmp.cmp(first, second, shallow=False)


def _results(root: Path) -> set[Path]:
    """The data files and their sidecars: no reports, and nothing hidden."""
    found = set()
    for folder, inner, names in os.walk(root, followlinks=True):
        inner[:] = [name for name in inner if name[0] != "."]
        kept = (name for name in names if name[0] != "." and not name.endswith(".html"))
        found |= {Path(folder, name).relative_to(root) for name in kept}
    if not found:
        raise MissingInputError(f"{root} holds no results. Give an output folder of boldalign.")
    return found


def _differences(arguments: argparse.Namespace) -> tuple[int, list[str]]:
    roots, comparer = (arguments.first, arguments.second), _Comparer(arguments.rtol, arguments.atol)
    first, second = map(_results, roots)
    found = [f"{x}: only in {roots[x in second]}" for x in sorted(first ^ second)]
    for name in sorted(first & second):
        pair = roots[0] / name, roots[1] / name
        if arguments.exact and name.suffix != ".json":
            why = None if _same_bytes(*pair) else "the bytes differ"
        else:
            why = comparer.files(*pair)
        found += [f"{name}: {why}"] if why else []
    return len(first | second), found


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, by default the process's own, and give the exit code."""
    parser = argparse.ArgumentParser(prog="boldalign-compare", description=__doc__)
    parser.add_argument("first", type=Path, metavar="A")
    parser.add_argument("second", type=Path, metavar="B")
    parser.add_argument("--rtol", type=values.number(0), default=1e-5, help="relative (1e-5)")
    parser.add_argument(
        "--atol",
        type=values.number(0),
        default=1e-6,
        help="as a share of each volume's or column's peak (1e-6)",
    )
    parser.add_argument("--exact", action="store_true", help="data files must have the same bytes")
    try:
        with silenced(), np.errstate(all="ignore"):
            count, found = _differences(parser.parse_args(argv))
    except AppError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    print(*found, f"{len(found)} of {count} files differ", sep="\n")
    return int(bool(found))
