"""Self-contained HTML pages. Each job stores a section, so stages that run apart share a page."""

import base64
import hashlib
import tomllib
from collections.abc import Sequence
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

from bidsapp import __version__
from bidsapp.dataset.job_records import PRIVATE, upgraded
from bidsapp.dataset.text import read_json
from bidsapp.derivatives.atomic import staged
from bidsapp.derivatives.encoding import json_bytes
from bidsapp.report.blocks import Block, Cell, Figure, Section, Table, show
from bidsapp.report.overview import overview, stored_participant
from bidsapp.report.viewer import viewer_content

_OUTDATED = (
    "This section and its files are from an earlier run. The job was started again with other "
    "inputs or options, and did not finish. See that command's log, and run it again."
)


def _folder(root: Path, page: str) -> Path:
    return root / PRIVATE / "report" / page


def _resource(name: str) -> str:
    return (files("bidsapp.report") / name).read_text("utf-8")


def _stored_cell(cell: object) -> str | dict[str, Any]:
    if not isinstance(cell, Cell):
        return show(cell)
    # Quoting the colon keeps a link from naming a scheme, such as javascript.
    link = quote(cell.link, safe="/#").lstrip("/")
    return {"text": show(cell), "link": link, "flagged": bool(cell.flagged)}


def _stored(block: Block) -> dict[str, Any]:
    content = {"kind": type(block).__name__.lower(), **vars(block)}
    if isinstance(block, Table):
        content["rows"] = [[_stored_cell(cell) for cell in row] for row in block.rows]
        content["places"] = [place and asdict(place) for place in block.places]
    if isinstance(block, Figure) and block.viewed:
        content["viewed"] = asdict(block.viewed)
    return content


def references_in(text: str) -> list[str]:
    """List the full references of the works that a text cites, in alphabetical order."""
    known = tomllib.loads(_resource("references.toml"))
    return sorted(reference for citation, reference in known.items() if citation in text)


def _stored_section(section: Section, root: Path) -> dict[str, Any]:
    return {
        "title": section.title,
        "blocks": [_stored(block) for block in section.blocks],
        "methods": section.methods,
        "references": references_in(section.methods),
        "findings": [asdict(finding) for finding in section.findings],
        "participants": [stored_participant(each, root) for each in section.participants],
    }


def store_section(
    root: Path,
    page: str,
    key: str,
    section: Section | None,
    warnings: Sequence[str] = (),
    stage: str = "",
) -> None:
    """Keep a job's section. With none, the one from an earlier run is outdated, and goes."""
    target = _folder(root, page) / f"{key}.json"
    if section is None:
        target.unlink(missing_ok=True)
    else:
        content = {"stage": stage, "warnings": list(warnings), **_stored_section(section, root)}
        with staged(root / PRIVATE) as staging:
            staging.add(target).write_bytes(json_bytes(content))
    mark_section(root, page, key, outdated=False)


def mark_section(root: Path, page: str, key: str, *, outdated: bool) -> None:
    """Note whether a job's stored section, if any, is of other inputs or options than the last."""
    mark = _folder(root, page) / f"{key}.outdated"
    if not outdated:
        mark.unlink(missing_ok=True)
    elif has_section(root, page, key):
        mark.touch()


def _read_section(path: Path) -> dict[str, Any]:
    section = upgraded(read_json(path), path.stem)
    if path.with_suffix(".outdated").exists():
        section["title"] = f"Outdated: {section['title']}"
        section["warnings"] = [_OUTDATED, *section["warnings"]]
    return section


def has_section(root: Path, page: str, key: str) -> bool:
    """Whether a job's section is stored."""
    return (_folder(root, page) / f"{key}.json").is_file()


def _render(page: str, sections: Sequence[dict[str, Any]]) -> str:
    from jinja2 import Environment, StrictUndefined

    viewer = viewer_content(sections)
    script = _resource("page.js") + (_resource("viewer.js") if viewer else "")
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return environment.from_string(_resource("page.html")).render(
        page=page,
        title=page.replace("sub-", "Participant ") if page.startswith("sub-") else "Group report",
        sections=sections,
        viewer=viewer,
        version=__version__,
        style=_resource("page.css"),
        script=script,
        # The browser runs the script with this hash, and no other that a label might smuggle in.
        # Only a script can make a blob, which is how that one loads NiiVue.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def write_page(root: Path, page: str, stages: Sequence[str] = ()) -> Path | None:
    """Put a page together from its stored sections, in the order of `stages`, or else remove it."""
    target = root / f"{page}.html"
    paths = sorted(_folder(root, page).glob("*.json"))
    if not paths:
        if _folder(root, page).is_dir():
            target.unlink(missing_ok=True)
        return None
    sections = [_read_section(path) for path in paths]
    ranks = {stage: rank for rank, stage in enumerate(stages)}
    sections.sort(key=lambda section: ranks.get(section["stage"], len(ranks)))
    if page == "group" and (opening := overview(sections, root)):
        sections.insert(0, {"warnings": None, **_stored_section(opening, root)})
    with staged(root / PRIVATE) as staging:
        staging.add(target).write_bytes(_render(page, sections).encode())
    return target
