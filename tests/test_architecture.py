"""Imports run one way: in annotations, inside functions and under TYPE_CHECKING too."""

import ast
import graphlib
import re
from collections import Counter

import pytest
from support import ROOT


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


PATHS = {module_name(path): path for path in ROOT.glob("csme/**/*.py")}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in PATHS.items()}


def imported(tree):
    """The modules that the code imports anywhere."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Imports are absolute."
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in PATHS else node.module


def check_acyclic(trees):
    graph = {name: set(imported(tree)) & set(trees) for name, tree in trees.items()}
    graphlib.TopologicalSorter(graph).prepare()


def test_no_import_cycle():
    check_acyclic(TREES)


@pytest.mark.parametrize(
    "code",
    [
        "if TYPE_CHECKING:\n    from csme.models.model import Model",
        "def late():\n    from csme.models import model",
        "import csme",
    ],
)
def test_a_hidden_cycle_would_be_found(code):
    with pytest.raises(graphlib.CycleError):
        check_acyclic(TREES | {"csme.fitting.fit": ast.parse(code)})


def test_imports_follow_the_order_of_the_architecture_page():
    page = (ROOT / "docs" / "architecture.md").read_text()
    order = re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE)
    assert {path.parent.name for path in ROOT.glob("csme/*/*.py")} == set(order)
    shared = {path.stem for path in ROOT.glob("csme/*.py")}
    for name, tree in TREES.items():
        if (part := [*name.split("."), ""][1]) in order:
            used = {other.split(".")[1] for other in imported(tree) if other.startswith("csme.")}
            assert used <= {*shared, *order[: order.index(part) + 1]}, name


def test_only_the_adapter_imports_formulaic():
    users = [
        n for n, tree in TREES.items() if any(m.startswith("formulaic") for m in imported(tree))
    ]
    assert users == ["csme.formula.formulaic_adapter"]


def test_no_two_classes_share_a_name():
    classes = (node for tree in TREES.values() for node in tree.body)
    names = Counter(node.name.lstrip("_") for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_two_modules_share_a_name():
    names = Counter(path.stem for path in PATHS.values() if path.stem != "__init__")
    assert [name for name, count in names.items() if count > 1] == []
