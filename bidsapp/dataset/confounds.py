"""Confound tables of any fMRIPrep version, and the presets that choose their columns."""

import re
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

import numpy as np

from bidsapp.dataset.images import Image
from bidsapp.dataset.tables import TextTable, read_table
from bidsapp.dataset.text import read_sidecar
from bidsapp.errors import DataError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats

_MOTION = tuple(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
# Stands for the aCompCor components of the combined mask, wherever a version of fMRIPrep put them.
_COMBINED = "combined_comp_cor_"
PRESETS: dict[str, tuple[str, ...]] = {
    "none": (),
    "motion6": _MOTION,
    "motion12": tuple(name + end for end in _EXPANSIONS[:2] for name in _MOTION),
    "motion24": tuple(name + end for end in _EXPANSIONS for name in _MOTION),
    "wmcsf": ("white_matter", "csf"),
    "acompcor6": tuple(f"{_COMBINED}{i:02d}" for i in range(6)),
}
# fMRIPrep's column names before 1.2, as patterns for the later ones.
_RENAMED = {
    **{axis.upper(): f"trans_{axis}" for axis in "xyz"},
    **{f"Rot{axis.upper()}": f"rot_{axis}" for axis in "xyz"},
    "CSF": "csf",
    "WhiteMatter": "white_matter",
    "GlobalSignal": "global_signal",
    "FramewiseDisplacement": "framewise_displacement",
    "stdDVARS": "std_dvars",
    "non-stdDVARS": "dvars",
    r"([at])CompCor(\d+)": r"\1_comp_cor_\2",
    r"Cosine(\d+)": r"cosine\1",
    r"NonSteadyStateOutlier(\d+)": r"non_steady_state_outlier\1",
}
# Columns made from the change since the volume before, which the first volume cannot have.
_DIFFERENCES = re.compile(r"derivative|framewise_?displacement|dvars|rmsd", re.IGNORECASE)


def _modern(name: str) -> str:
    for old, new in _RENAMED.items():
        if match := re.fullmatch(old, name, re.IGNORECASE):
            return match.expand(new).lower()
    return name


class Confounds:
    """One run's table. Columns answer to their own names and to today's."""

    def __init__(self, path: Path, image: Image) -> None:
        table = read_table(path)
        if len(table) != image.count:
            raise DataError(
                f"{path} has {len(table)} rows, but {image.path} has {image.count} volumes. "
                "Give the confounds of that image, with one row for each volume."
            )
        self._given = table.header
        # A column keeps its old name where the table has one of the new name too.
        header = (name if _modern(name) in table.header else _modern(name) for name in table.header)
        self.table: TextTable = replace(table, header=tuple(header))

    @cached_property
    def _combined(self) -> list[str]:
        """The aCompCor columns of the combined mask, in order, or all if there are none such."""
        about = read_sidecar(self.table.path)
        names = sorted(self.matching("a_comp_cor_*"), key=lambda name: (len(name), name))
        masks = [str(dict(about.get(name, {})).get("Mask", "combined")) for name in names]
        combined = [name for name, mask in zip(names, masks, strict=True) if mask == "combined"]
        if names and not combined:
            warn(
                f"This fMRIPrep has no aCompCor of a combined mask, so that of {masks[0]} is used."
            )
        return combined or names

    def _stored_name(self, name: str) -> str:
        if not re.fullmatch(_COMBINED + r"\d\d", name):
            return name
        index = int(name[-2:])
        if index < len(self._combined):
            return self._combined[index]
        return f"a_comp_cor number {index + 1}"  # no column's name, for the error to show

    def matching(self, pattern: str) -> list[str]:
        """The columns that a name or glob stands for."""
        if pattern in self._given:
            return [self.table.header[self._given.index(pattern)]]
        if not set(pattern) & set("*?["):
            return [pattern] if self._base(pattern) else []
        glob = pattern.lower()
        return [
            new
            for old, new in zip(self._given, self.table.header, strict=True)
            if fnmatchcase(old.lower(), glob) or fnmatchcase(new.lower(), glob)
        ]

    def _base(self, name: str) -> str | None:
        """The column that holds `name`, or from which it can be worked out."""
        name = self._stored_name(name)
        stems = (name.removesuffix(end) for end in _EXPANSIONS)
        return next((stem for stem in stems if self.table.find(stem) is not None), None)

    def values(self, name: str, remedy: str = "") -> Floats:
        """A column as it stands, or a derivative or square that the table lacks."""
        name = self._stored_name(name)
        base = self._base(name) or name
        values = self.table.numbers(base, remedy=remedy)
        expansion = name.removeprefix(base)
        if "derivative1" in expansion:
            values = np.diff(values, prepend=np.nan)
        return values**2 if expansion.endswith("power2") else values

    def complete(
        self, name: str, window: range, remedy: str = "", keep: Bools | None = None
    ) -> Floats:
        """Give a column with a value at every volume of a window.

        Parameters
        ----------
        name : str
            The column, as for `values`.
        window : range
            The volumes, counted from the run's first.
        remedy : str
            Ends the error if there is no such column.
        keep : (len(window),) bool array, optional
            False at censored volumes.

        Returns
        -------
        (len(window),) array
            An n/a becomes 0 at a censored volume, and at the run's first volume for a column of
            differences. Any other is an error.
        """
        values = self.values(name, remedy)[window.start : window.stop]
        if keep is not None:
            values[np.isnan(values) & ~keep] = 0.0
        if not window.start and np.isnan(values[0]) and _DIFFERENCES.search(name):
            values[0] = 0.0
            warn("Confounds that are differences have no value for the first volume; 0 is used.")
        missing = np.flatnonzero(np.isnan(values))
        if missing.size:
            raise DataError(
                f"{self.table.place(window.start + int(missing[0]), name)} is n/a. "
                "Fill in the value, censor that volume, or do not use this column."
            )
        return values

    def displacement(self, window: range) -> Floats:
        """Framewise displacement in mm. The first volume has nothing to have moved from."""
        later = range(max(window.start, 1), window.stop)
        remedy = "--fd-threshold needs it; name volumes with --censor in its place."
        values = self.complete("framewise_displacement", later, remedy)
        return np.pad(values, (len(window) - len(later), 0))

    def non_steady(self) -> int:
        """The number of volumes at the start that are flagged as not yet in a steady state."""
        flags = [self.values(name) for name in self.matching("non_steady_state_outlier*")]
        steady = np.nansum(flags, axis=0) == 0 if flags else np.array([True])
        return int(steady.argmax()) if steady.any() else len(steady)
