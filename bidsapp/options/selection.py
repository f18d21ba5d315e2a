"""Which files a command works on."""

from argparse import ArgumentParser
from dataclasses import dataclass
from pathlib import Path

from bidsapp.options import values


@dataclass(frozen=True)
class Selection:
    """Which files a command works on. Paths are absolute."""

    bids_dir: Path
    output_dir: Path
    derivatives: tuple[Path, ...] = ()
    participant_label: tuple[str, ...] = ()
    session_label: tuple[str, ...] = ()
    task: tuple[str, ...] = ()
    space: str | None = None
    resolution: str | None = None
    echo: str | None = None
    bids_filter_file: Path | None = None
    mask: Path | None = None
    model: Path | None = None
    skip_bids_validation: bool = False

    @property
    def filters(self) -> dict[str, tuple[str | None, ...]]:
        """The allowed values of each entity, as file names spell it; None is its absence."""
        space, *details = (self.space or "").removeprefix("space-").split(":")
        single = {"space": space, "res": self.resolution, "echo": self.echo}
        single |= {key: value for key, _, value in (item.partition("-") for item in details)}
        found: dict[str, tuple[str | None, ...]] = {"ses": self.session_label, "task": self.task}
        for key, value in single.items():
            if value:
                absent = value == "none" or (key, value) == ("space", "native")
                found[key] = (None if absent else value,)
        return {key: allowed for key, allowed in found.items() if allowed}


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of `Selection`, and `--reference`, which register and sync share."""
    add = parser.add_argument_group("selection").add_argument
    for entity, what, flags in (
        ("sub", "participants", ("--participant-label", "--participant_label")),
        ("ses", "sessions", ("--session-label", "--session_label")),
        ("task", "tasks", ("--task", "--task-id")),
    ):
        add(
            *flags,
            nargs="+",
            action="extend",
            type=values.label(entity),
            metavar="LABEL",
            help=f"use only these {what} (default: all)",
        )
    add(
        "--derivatives",
        "-d",
        nargs="+",
        action="extend",
        type=values.path,
        metavar="DIR",
        help="derivative datasets, such as fMRIPrep's, searched before BIDS_DIR",
    )
    add(
        "--space",
        help="the images' space, as in MNI152NLin2009cAsym or MNI152NLin2009cAsym:res-2; "
        "'native' for images that name none",
    )
    add("--resolution", "--res", metavar="LABEL", help="the images' res entity, or 'none'")
    add("--echo", metavar="N", help="one echo, or 'none' for the combined image")
    add(
        "--bids-filter-file",
        type=values.path,
        metavar="FILE",
        help='JSON that filters on any entity, as in {"bold": {"run": [1, 2]}}',
    )
    add(
        "--mask",
        type=values.path,
        metavar="FILE",
        help="the voxels to use (default: the runs' brain masks intersected, else automatic)",
    )
    add(
        "--model",
        type=values.path,
        metavar="FILE",
        help="a BIDS Stats Models file, which glm and secondlevel follow in place of their flags",
    )
    add(
        "--reference",
        metavar="LABEL_OR_FILE",
        help="what register and sync align to: a participant's label, an image (register), "
        "'representative' (sync), or 'template' for one built from the group, which in "
        "register is 'mean' or, with --roi, may be 'iterated' (default: template)",
    )
    add(
        "--skip-bids-validation",
        "--skip_bids_validation",
        "--skip_bids_validator",
        "--skip-bids-validator",
        action="store_true",
        help="accept a missing dataset description and irregular raw file names",
    )
