"""What a result rests on, traced through its sidecars back to the files of other tools."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from bidsapp.dataset.filenames import sidecar_path
from bidsapp.dataset.layout import THIS_TOOL, BidsFile
from bidsapp.dataset.lineage import linked_folder
from bidsapp.dataset.study import DESCRIPTION, tool_of
from bidsapp.dataset.text import listed, read_json
from bidsapp.errors import AppError

_PARTICIPANTS_FILE = re.compile(r"bids:([^:]*):(sub-[^/]+/.+)")


@dataclass(frozen=True)
class TracedFile:
    """A participant's file that a sidecar names. It need not exist any more.

    Attributes
    ----------
    root : Path
        Where its dataset lay.
    inner : str
        Its path within the dataset.
    ours : bool
        Whether boldalign made it.
    in_place : bool
        Whether its project has not been moved or copied since, so that whatever is at `root` now
        is the same dataset.
    """

    root: Path
    inner: str
    ours: bool
    in_place: bool = True

    @classmethod
    def of(cls, file: BidsFile) -> "TracedFile":
        """Describe a file of the study."""
        root = file.dataset.root
        return cls(root, file.path.relative_to(root).as_posix(), file.dataset.tool == THIS_TOOL)

    @property
    def who(self) -> str:
        """The participant's folder, such as `sub-01`."""
        return self.inner.partition("/")[0]

    @property
    def name(self) -> str:
        """The file's name."""
        return self.inner.rpartition("/")[2]


@dataclass
class Ancestry:
    """A file and all behind it: boldalign's `results`, and the `inputs` that they came from.

    `borrowed` are other participants' maps, which made the reference of a registration.
    """

    results: list[TracedFile] = field(default_factory=list)
    inputs: list[TracedFile] = field(default_factory=list)
    borrowed: list[TracedFile] = field(default_factory=list)


def _content(path: Path) -> dict[str, Any]:
    with suppress(AppError):  # a file's faults are for the job that uses it to report
        return read_json(path)
    return {}


class Tracer:
    """Follows sidecars' BIDS URIs. `given` are the roots of the datasets that the command names."""

    def __init__(self, given: Sequence[Path], bids_dir: Path) -> None:
        self._given, self._bids_dir = given, bids_dir
        self._description = cache(lambda root: _content(root / DESCRIPTION))
        self._resolved = cache(self._resolve)
        self._parents = cache(self._read_parents)

    def _resolve(self, home: Path, uri: str) -> TracedFile | None:
        """Find what a URI in the dataset at `home` means, if it is a participant's file."""
        if not (match := _PARTICIPANTS_FILE.fullmatch(uri)):
            return None
        name, inner = match.groups()
        if not name:
            return TracedFile(home, inner, ours=True)
        links = self._description(home).get("DatasetLinks", {})
        if name not in links:
            return None
        linked = linked_folder(links[name])
        in_place = links.get("raw") == self._bids_dir.as_uri()
        if linked in self._given:
            roots = [linked]
        else:  # the dataset may have moved to one of the given places
            roots = [*self._given, linked] if in_place else [*self._given]
        for root in roots:
            ours = root != home and tool_of(self._description(root)) == THIS_TOOL
            if ours and (root / inner).is_file():
                return TracedFile(root, inner, ours=True)
        return TracedFile(linked, inner, ours=False, in_place=in_place)

    def _named(self, home: Path, uris: Any) -> list[TracedFile]:
        sources = (self._resolved(home, str(uri)) for uri in listed(uris))
        return [source for source in sources if source]

    def _read_parents(self, result: TracedFile) -> list[TracedFile]:
        about = _content(sidecar_path(result.root / result.inner))
        parents = self._named(result.root, about.get("Sources"))
        parents += self._named(result.root, about.get("SavedFit"))
        # Where a step between has been deleted, the sidecar still names the runs behind it.
        if any(parent.ours and not (parent.root / parent.inner).exists() for parent in parents):
            parents += self._named(result.root, about.get("SourceRuns"))
        return parents

    def trace(self, start: TracedFile) -> Ancestry:
        """Follow a file's sources until they are another tool's, or another participant's."""
        ancestry = Ancestry()
        waiting, seen = [start], {start}
        while waiting:
            source = waiting.pop(0)
            if source.who != start.who:
                ancestry.borrowed.append(source)
            elif not source.ours:
                ancestry.inputs.append(source)
            else:
                ancestry.results.append(source)
                waiting += [parent for parent in self._parents(source) if parent not in seen]
                seen.update(self._parents(source))
        return ancestry
