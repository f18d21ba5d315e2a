"""The reports' citations and the list of references agree."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

import bidsapp
from bidsapp.report.pages import references_in

ROOT = Path(bidsapp.__file__).parent
KNOWN = tomllib.loads((ROOT / "report" / "references.toml").read_text("utf-8"))
CITATION = re.compile(r"[A-Z][A-Za-z]+(?: and [A-Z][A-Za-z]+| et al\.)? (?:19|20)\d\d\b")


def stages_prose():
    """Every string of the stages, apart from docstrings."""
    texts = []
    for path in (ROOT / "stages").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts += [
            str(x.value) for x in nodes if isinstance(x, ast.Constant) and x not in docstrings
        ]
    return "\n".join(texts)


@pytest.mark.slow
def test_every_citation_has_a_reference_and_every_reference_is_cited():
    prose = stages_prose()
    assert set(CITATION.findall(prose)) - set(KNOWN) == set()
    assert [citation for citation in KNOWN if citation not in prose] == []


def test_only_what_is_cited_is_listed_and_once():
    listed = references_in("Tested (Holm 1979), fitted (Cox 1996) and fitted again (Cox 1996).")
    assert [reference.split(").")[0] for reference in listed] == ["Cox RW (1996", "Holm S (1979"]
