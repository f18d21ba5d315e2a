"""A parsed command line, from which each stage takes its own options."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bidsapp.options.running import Running
from bidsapp.options.selection import Selection
from bidsapp.options.stage import Part, flag_types, from_flags
from bidsapp.stages.registry import STAGES, Stage


@dataclass(frozen=True)
class Command:
    """What the user asked for.

    Attributes
    ----------
    stages : tuple of Stage
        The chosen stages, in the order in which they run.
    flags : mapping
        The values of the flags that were given, by their fields' names. No default is among them.
    """

    stages: tuple[Stage, ...]
    flags: Mapping[str, Any]

    def options(self, kind: type[Part]) -> Part:
        """Give the options of the dataclass `kind`, with its defaults where no flag was given."""
        return from_flags(kind, self.flags)

    @property
    def selection(self) -> Selection:
        """Which files the command works on."""
        return self.options(Selection)

    @property
    def running(self) -> Running:
        """How it runs."""
        return self.options(Running)

    def _read_by(self, stage: Stage) -> list[str]:
        names = [name for name in flag_types(stage.options_type()) if name != "model"]
        return [*names, *stage.with_model_file] if "model" in self.flags else names

    def idle_flags(self) -> dict[tuple[str, ...], list[str]]:
        """List the flags that no chosen stage reads, by the names of the stages that do."""
        readers: dict[str, list[Stage]] = {}
        for stage in STAGES:
            for name in self._read_by(stage):
                readers.setdefault(name, []).append(stage)
        idle: dict[tuple[str, ...], list[str]] = {}
        for name, stages in readers.items():
            if name in self.flags and not set(stages) & set(self.stages):
                names = tuple(stage.name for stage in stages)
                idle.setdefault(names, []).append("--" + name.replace("_", "-"))
        return idle
