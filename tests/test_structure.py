"""The rules of docs/architecture.md that import-linter cannot check."""

import ast
from collections import Counter
from importlib import import_module
from pathlib import Path

import pytest

from bidsapp.stages.registry import STAGES

PACKAGE = Path(__file__).parents[1] / "bidsapp"
TREES = {path: ast.parse(path.read_text("utf-8")) for path in sorted(PACKAGE.rglob("*.py"))}


def public_definitions(body):
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
            yield node
            if isinstance(node, ast.ClassDef):
                yield from public_definitions(node.body)


@pytest.mark.parametrize("stage", STAGES, ids=lambda stage: stage.name)
def test_every_stage_has_the_same_files(stage):
    files = {path.stem for path in (PACKAGE / "stages" / stage.name).glob("*.py")}
    assert files >= {"options", "inputs", "compute", "outputs", "report", "jobs"}


def test_outer_layers_use_only_the_public_names_of_methods():
    private = []
    for path, tree in TREES.items():
        if PACKAGE / "methods" in path.parents:
            continue
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bidsapp.methods."):
                public = () if "._" in node.module else import_module(node.module).__all__
                private += [(path.name, x.name) for x in node.names if x.name not in public]
    assert private == []


def test_every_public_function_and_class_has_a_docstring():
    lacking = [
        f"{path.relative_to(PACKAGE)}: {node.name}"
        for path, tree in TREES.items()
        for node in public_definitions(tree.body)
        if not ast.get_docstring(node)
    ]
    assert lacking == []


def test_a_class_name_has_one_meaning():
    counts = Counter(
        node.name
        for tree in TREES.values()
        for node in public_definitions(tree.body)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in counts.items() if count > 1] == []
