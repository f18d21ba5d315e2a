"""A program written against a release keeps working: its calls, result fields and flags."""

import json
from pathlib import Path

import pytest

from tests.compatibility.surface import commands, library

RELEASES = sorted(Path(__file__).parent.glob("*/surface.json"))


def breaks(then, now):
    """Name each way in which a use of `then` could fail on `now`."""
    positional = then.get("positional", [])
    if now.get("positional", [])[: len(positional)] != positional:
        yield f"the positional arguments were {positional}"
    if now.get("unpacked", []) != then.get("unpacked", []):
        yield f"it unpacked as {then.get('unpacked')}"
    for name in set(now.get("required", [])) - set(then.get("required", [])):
        yield f"{name} is now required"
    offered = {**now, "keywords": [*now.get("positional", []), *now.get("keywords", [])]}
    for kind in ("keywords", "members", "counts", "choices"):
        if kind == "choices" and not now.get(kind):  # any value is taken
            continue
        for lost in set(then.get(kind, [])) - set(offered.get(kind, [])):
            yield f"{lost!r} is no longer among its {kind}"


@pytest.mark.parametrize("recorded", RELEASES, ids=lambda path: path.parent.name)
def test_everything_that_a_release_offered_is_still_accepted(recorded):
    today, faults = library() | commands(), []
    for name, then in json.loads(recorded.read_text()).items():
        found = breaks(then, today[name]) if name in today else ["it is gone"]
        faults += [f"{name}: {why}" for why in found]
    assert faults == []


@pytest.mark.parametrize(
    "change",
    [
        {"positional": ["b", "a"]},
        {"keywords": []},
        {"required": ["a", "b"]},
        {"members": []},
        {"choices": ["c='x'"]},
    ],
)
def test_a_break_is_noticed(change):
    then = {"positional": ["a", "b"], "keywords": ["c"], "required": ["a"], "members": ["t"]}
    then["choices"] = ["c='x'", "c='y'"]
    assert RELEASES and not list(breaks(then, then | {"positional": ["a", "b", "new"]}))
    assert len(list(breaks(then, then | change))) == 1
