"""The stages, one line each. docs/architecture.md shows how to add one."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal

from bidsapp.options.stage import StageOptions


@dataclass(frozen=True)
class Stage:
    """A stage, whose code is in the folder `bidsapp/stages/NAME`.

    Attributes
    ----------
    name : str
        What `--stages` calls it.
    level : {"participant", "group"}
        The analysis level at which it runs.
    options_class : str
        The dataclass in its `options.py`, whose fields are the flags that it reads.
    default : bool
        Whether it runs when `--stages` is not given.
    with_model_file : tuple of str
        The further flags that it reads under `--model`. Empty if it takes no model file. A stage
        that takes one is planned by `model_files.planning`, which must know it.
    """

    name: str
    level: Literal["participant", "group"]
    options_class: str
    default: bool = False
    with_model_file: tuple[str, ...] = ()

    def options_type(self) -> type[StageOptions]:
        """Load its options, which import nothing heavy."""
        return getattr(import_module(f"bidsapp.stages.{self.name}.options"), self.options_class)

    def planner(self) -> Callable[..., Any]:
        """Load `plan(study, options)` from its `jobs.py`, and with it the stage's libraries."""
        return import_module(f"bidsapp.stages.{self.name}.jobs").plan


# In the order in which they run, and in which a report shows them.
STAGES = (
    Stage("glm", "participant", "GlmOptions", True, with_model_file=("model", "categorical")),
    Stage("decode", "participant", "DecodeOptions"),
    Stage("register", "participant", "RegisterOptions"),
    Stage("connectome", "participant", "ConnectomeOptions"),
    Stage("sync", "group", "SyncOptions"),
    Stage("nulledge", "group", "NullEdgeOptions"),
    Stage("secondlevel", "group", "SecondLevelOptions", True, with_model_file=("model",)),
)


def names_by_level() -> dict[str, list[str]]:
    """List the stages' names at each analysis level."""
    names: dict[str, list[str]] = {}
    for stage in STAGES:
        names.setdefault(stage.level, []).append(stage.name)
    return names
