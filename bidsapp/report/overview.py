"""What a group's page opens with: each test's finding, and one table of all participants.

It is put together from the stored sections, so it covers stages that ran at different times.
"""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median
from typing import Any

from bidsapp.report.blocks import (
    Block,
    Cell,
    Heading,
    Paragraph,
    ParticipantQuality,
    Section,
    Table,
)

_MOST_MOTION = 0.5  # mm
_MOST_CENSORED = 0.25
_LEAST_COVERAGE = 0.9
_LEAST_TSNR = 0.6  # as a share of the median participant's

_RULE = (
    f"A participant needs a look if their mean motion is above {_MOST_MOTION} mm, over "
    f"{_MOST_CENSORED:.0%} of their volumes are censored, they cover under {_LEAST_COVERAGE:.0%} "
    f"of what was analysed, or their tSNR is under {_LEAST_TSNR:.0%} of the group's median; if an "
    "analysis left them out or found them outlying; if their registration failed; or if they have "
    "more warnings than the median participant. A mark excludes nobody."
)
_CAPTION = (
    "Those who need a look come first. Motion is the mean framewise displacement, and fit the 99th "
    "percentile of the first-level R\N{SUPERSCRIPT TWO}. Of several analyses, the worst value is "
    "shown. n/a was not recorded, or does not apply, and is never marked."
)

Stored = Mapping[str, Any]


@dataclass(frozen=True)
class _Measure:
    """A column. One that is not shown `always` needs a value for someone."""

    title: str
    worst: Callable[[float, float], float]
    form: str
    always: bool = True


_MEASURES = {
    "motion": _Measure("Motion (mm)", max, ".2f"),
    "censored": _Measure("Censored", max, ".1%"),
    "coverage": _Measure("Coverage", min, ".1%"),
    "tsnr": _Measure("tSNR", min, ".1f"),
    "fit": _Measure("Fit", min, ".2f"),
    "misfit": _Measure("Misfit", max, ".2f", always=False),
    "sync": _Measure("Sync r", min, "z.2f", always=False),
    "gain": _Measure("Alignment gain", min, "z.3f", always=False),
}


@dataclass
class _Row:
    """One participant, over all sections. `reasons` holds why they need a look, with its column."""

    measures: dict[str, float] = field(default_factory=dict)
    alignment: str | None = None
    warnings: set[str] | None = None
    reasons: dict[str, str] = field(default_factory=dict)
    folders: list[str] = field(default_factory=list)


def stored_participant(participant: ParticipantQuality, root: Path) -> dict[str, Any]:
    """Give what a section stores of a participant. Folders are relative, so a project can move."""
    measures = {name: x for name, x in participant.measures.items() if math.isfinite(x)}
    folders = [Path(os.path.relpath(x, root)).as_posix() for x in participant.folders]
    return {**asdict(participant), "measures": measures, "folders": folders}


def _reasons(participants: Sequence[Stored]) -> Iterator[dict[str, str]]:
    """Apply the rule within one analysis. Give each participant's reasons, with their columns."""
    ratios = [each["measures"]["tsnr"] for each in participants if "tsnr" in each["measures"]]
    least_tsnr = _LEAST_TSNR * median(ratios or [0])
    counts = [len(each["warnings"]) for each in participants if each["warnings"] is not None]
    usual_warnings = median(counts or [0])
    for each in participants:
        measures = dict.fromkeys(_MEASURES, math.nan) | each["measures"]
        checks = [
            ("motion", "motion", measures["motion"] > _MOST_MOTION),
            ("censoring", "censored", measures["censored"] > _MOST_CENSORED),
            ("coverage", "coverage", measures["coverage"] < _LEAST_COVERAGE),
            ("low tSNR", "tsnr", measures["tsnr"] < least_tsnr),
            ("outlying map", "misfit", "misfit" in each["outlying"]),
            ("synchronises badly", "sync", "sync" in each["outlying"]),
            ("registration", "alignment", each["alignment"] not in (None, "converged")),
            ("warnings", "warnings", len(each["warnings"] or ()) > usual_warnings),
        ]
        reasons = {reason: column for reason, column, holds in checks if holds}
        yield reasons | dict.fromkeys(each["concerns"], "")


def _merged(sections: Sequence[Stored]) -> dict[str, _Row]:
    rows: dict[str, _Row] = {}
    for section in sections:
        participants = section.get("participants", [])
        for each, reasons in zip(participants, _reasons(participants), strict=True):
            row = rows.setdefault(each["name"], _Row())
            for name, value in each["measures"].items():
                row.measures[name] = _MEASURES[name].worst(value, row.measures.get(name, value))
            if row.alignment in (None, "converged"):
                row.alignment = each["alignment"] or row.alignment
            if each["warnings"] is not None:
                row.warnings = {*(row.warnings or ()), *each["warnings"]}
            row.reasons |= reasons
            row.folders += each["folders"]
    return rows


def _link(root: Path, name: str, folders: Sequence[str]) -> str:
    """Find the participant's page in the first of these folders that has it."""
    for folder in dict.fromkeys(folders):
        page = Path(folder, f"{name}.html")
        if (root / page).is_file():
            return page.as_posix()
    return ""


def _participants_table(rows: Mapping[str, _Row], root: Path) -> Table:
    known = {name for row in rows.values() for name in row.measures}
    shown = {name: each for name, each in _MEASURES.items() if each.always or name in known}
    # One who was left out may have a page beside the others' results, or beside this page.
    elsewhere = [*dict.fromkeys(folder for row in rows.values() for folder in row.folders), "."]
    lines = []
    for name in sorted(rows, key=lambda name: (-len(rows[name].reasons), name)):
        row = rows[name]
        values: dict[str, object] = dict.fromkeys(shown)
        values |= {key: format(value, shown[key].form) for key, value in row.measures.items()}
        values["alignment"] = row.alignment
        values["warnings"] = None if row.warnings is None else len(row.warnings)
        cells = [Cell(value, flagged=key in row.reasons.values()) for key, value in values.items()]
        participant = Cell(name, _link(root, name, [*row.folders, *elsewhere]))
        lines.append([participant, "; ".join(row.reasons), *cells])
    titles = [each.title for each in shown.values()]
    return Table(_CAPTION, ["Participant", "Look at", *titles, "Alignment", "Warnings"], lines)


def _count_sentence(rows: Mapping[str, _Row]) -> str:
    marked = sum(bool(row.reasons) for row in rows.values())
    verb = "need" if marked > 1 else "needs"
    sentence = f"{marked or 'None'} of the {len(rows)} participants {verb} a look."
    if unknown := sum("motion" not in row.measures for row in rows.values()):
        sentence += f" Motion is not known for {'any' if unknown == len(rows) else unknown}."
    return sentence


def overview(sections: Sequence[Stored], root: Path) -> Section | None:
    """Sum up the stored sections, which will follow this one on the page in the folder `root`."""
    findings = []
    for number, section in enumerate(sections, start=2):
        for each in section.get("findings", []):
            analysis = Cell(section["title"], f"#section-{number}")
            findings.append([analysis, each["test"], each["participants"], each["result"]])
    blocks: list[Block] = []
    if findings:
        caption = "No correction covers several analyses, or several terms of one design."
        table = Table(caption, ["Analysis", "Test", "n", "Result"], findings)
        blocks += [Heading("What was found"), table]
    if rows := _merged(sections):
        blocks += [Heading("Who needs a look"), Paragraph(_count_sentence(rows))]
        blocks += [_participants_table(rows, root), Paragraph(_RULE)]
    if not blocks:
        return None
    if older := [section["title"] for section in sections if "findings" not in section]:
        text = f"An earlier release wrote these, which are not summed up: {'; '.join(older)}."
        blocks.append(Paragraph(text))
    return Section("Summary", blocks)
