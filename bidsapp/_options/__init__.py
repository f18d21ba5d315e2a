"""The command line's flags and the choices that they become, a module for each topic.

Each module has a frozen dataclass with the defaults, and `add_flags`, whose destinations are the
dataclass's fields. Nothing here may import a heavy library, so that `--help` is quick.
"""

from dataclasses import dataclass, field, fields

from bidsapp._options.cleaning import Cleaning
from bidsapp._options.connectome import Connectome
from bidsapp._options.decode import Decoding
from bidsapp._options.glm import Extras, Model
from bidsapp._options.group import Group
from bidsapp._options.nulledge import NullEdge
from bidsapp._options.register import Registration
from bidsapp._options.running import Running
from bidsapp._options.secondlevel import SecondLevel
from bidsapp._options.selection import Selection
from bidsapp._options.sync import Syncing

# Each level's stages in the order in which they run, and its default.
STAGES = {
    "participant": ("glm", "decode", "register", "connectome"),
    "group": ("sync", "nulledge", "secondlevel"),
}
DEFAULT_STAGES = {"participant": "glm", "group": "secondlevel"}
# The part of the options that is each stage's alone.
OWN_PARTS = {
    "glm": "extras",
    "decode": "decoding",
    "register": "registration",
    "connectome": "connectome",
    "sync": "syncing",
    "nulledge": "nulledge",
    "secondlevel": "secondlevel",
}
# The stages that read each other part, and each flag that is read otherwise than its part.
_READERS = {
    "cleaning": ("glm", "decode", "connectome", "sync"),
    "model": ("glm", "decode"),
    "group": STAGES["group"],
    **{part: (stage,) for stage, part in OWN_PARTS.items()},
}
_OWN_READERS = {
    "atlas": ("connectome", "nulledge"),
    "analysis_label": ("secondlevel", "nulledge"),
    "blocks": ("secondlevel", "nulledge"),
    "whole_blocks": ("secondlevel", "nulledge"),
    "model": ("glm", "secondlevel"),
    "reference": ("register", "sync"),
}


@dataclass(frozen=True)
class Options:
    """`given` names the fields that the user set, in any part."""

    stages: tuple[str, ...]
    selection: Selection
    given: frozenset[str] = frozenset()
    running: Running = field(default_factory=Running)
    cleaning: Cleaning = field(default_factory=Cleaning)
    model: Model = field(default_factory=Model)
    extras: Extras = field(default_factory=Extras)
    decoding: Decoding = field(default_factory=Decoding)
    group: Group = field(default_factory=Group)
    registration: Registration = field(default_factory=Registration)
    connectome: Connectome = field(default_factory=Connectome)
    syncing: Syncing = field(default_factory=Syncing)
    nulledge: NullEdge = field(default_factory=NullEdge)
    secondlevel: SecondLevel = field(default_factory=SecondLevel)


def idle_flags(options: Options) -> dict[tuple[str, ...], list[str]]:
    """The flags that were given and that no chosen stage reads, by the stages that do."""
    readers = {
        x.name: who for part, who in _READERS.items() for x in fields(getattr(options, part))
    }
    if options.selection.model:  # a person's nodes read the sessions files
        readers["categorical"] = ("glm", *readers["categorical"])
    found: dict[tuple[str, ...], list[str]] = {}
    for name, stages in (readers | _OWN_READERS).items():
        if name in options.given and not set(stages) & set(options.stages):
            found.setdefault(stages, []).append("--" + name.replace("_", "-"))
    return found


def borrowed_flags(options: Options, stage: str) -> dict[str, object]:
    """The values of the flags that `stage` reads from other stages' own parts."""
    others = [getattr(options, part) for owner, part in OWN_PARTS.items() if owner != stage]
    return {
        flag.name: getattr(part, flag.name)
        for part in others
        for flag in fields(part)
        if stage in _OWN_READERS.get(flag.name, ())
    }
