"""What a result's sidecar says about the runs that it came from."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from bidsapp.dataset.companions import SCAN
from bidsapp.dataset.layout import Dataset, comparable, name_entities
from bidsapp.dataset.study import DESCRIPTION, Study
from bidsapp.dataset.text import read_json


def bold_sources(metadata: Mapping[str, Any]) -> list[str]:
    sources = metadata.get("SourceRuns") or metadata.get("Sources")
    listed = map(str, sources if isinstance(sources, list) else [sources])
    # fMRIPrep before 1.2 has _bold_ in its masks' names too.
    return [x for x in listed if re.search(r"_bold.*\.[ng]ii", x) and "mask." not in x]


def scan_of(uri: str) -> dict[str, str | None]:
    """Name one of a person's scans, whatever its dataset, space and preprocessing."""
    named = name_entities(Path(uri).name).items()
    return {key: comparable(key, label) for key, label in named if key in SCAN[1:]}


def locate(uri: str, home: Dataset, study: Study) -> list[Path]:
    """Give the files that a BIDS URI in one of this app's datasets may mean.

    Its links are absolute, so in a project that was moved or copied the study's datasets count.
    """
    _, name, inner = uri.split(":", 2)
    link = urlparse(read_json(home.root / DESCRIPTION).get("DatasetLinks", {}).get(name, ""))
    linked = Path(unquote(link.path)) if name else home.root
    given = [each.root for each in study.datasets if each.name and each != home]
    choices = [[linked]] if linked in (home.root, *given) else [given, [linked]]
    found = ([root / inner for root in roots if (root / inner).is_file()] for roots in choices)
    return next(filter(None, found), [])


def content_mark(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:8]
