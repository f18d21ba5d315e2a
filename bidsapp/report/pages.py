"""Self-contained HTML pages. Each job stores a section, so stages that run apart share a page."""

import tomllib
from collections.abc import Sequence
from dataclasses import asdict
from importlib.resources import files
from pathlib import Path
from typing import Any

from bidsapp import __version__
from bidsapp.dataset.job_records import PRIVATE, upgraded
from bidsapp.dataset.text import read_json
from bidsapp.derivatives.atomic import staged
from bidsapp.derivatives.encoding import json_bytes
from bidsapp.report.blocks import Block, Section, Table, show


def _folder(root: Path, page: str) -> Path:
    return root / PRIVATE / "report" / page


def _stored(block: Block) -> dict[str, Any]:
    content = {"kind": type(block).__name__.lower(), **asdict(block)}
    if isinstance(block, Table):
        content["rows"] = [[show(cell) for cell in row] for row in block.rows]
    return content


def references_in(text: str) -> list[str]:
    """List the full references of the works that a text cites, in alphabetical order."""
    known = tomllib.loads((files("bidsapp.report") / "references.toml").read_text("utf-8"))
    return sorted(reference for citation, reference in known.items() if citation in text)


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
        return
    content = {
        "stage": stage,
        "title": section.title,
        "warnings": list(warnings),
        "blocks": [_stored(block) for block in section.blocks],
        "methods": section.methods,
        "references": references_in(section.methods),
    }
    with staged(root / PRIVATE) as staging:
        staging.add(target).write_bytes(json_bytes(content))


def has_section(root: Path, page: str, key: str) -> bool:
    """Whether a job's section is stored."""
    return (_folder(root, page) / f"{key}.json").is_file()


def write_page(root: Path, page: str, stages: Sequence[str] = ()) -> Path | None:
    """Put a page together from its stored sections, in the order of `stages`, or else remove it."""
    target = root / f"{page}.html"
    paths = sorted(_folder(root, page).glob("*.json"))
    if not paths:
        if _folder(root, page).is_dir():
            target.unlink(missing_ok=True)
        return None
    from jinja2 import Environment, StrictUndefined

    sections = [upgraded(read_json(path), path.stem) for path in paths]
    ranks = {stage: rank for rank, stage in enumerate(stages)}
    sections.sort(key=lambda section: ranks.get(section["stage"], len(ranks)))
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = environment.from_string((files("bidsapp.report") / "page.html").read_text("utf-8"))
    html = template.render(page=page, sections=sections, version=__version__)
    with staged(root / PRIVATE) as staging:
        staging.add(target).write_bytes(html.encode())
    return target
