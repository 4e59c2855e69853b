"""The rules that keep the package easy to follow."""

import ast
import graphlib
import re
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import echo_widgets
from echo_widgets.panels import frontend

ROOT = Path(echo_widgets.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for folder in ("core", "images", "render", "panels", "figures")
    for path in (ROOT / folder).rglob("*.py")
}
SCREEN = [name for name in TREES if name.split(".")[1] in ("panels", "figures")]


def imports(name):
    """All of them, also those in functions and those for annotations alone."""
    for node in ast.walk(TREES[name]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
            for alias in node.names:
                own = [f"{module}.{alias.name}{end}" for end in ("", ".__init__")]
                yield next(filter(TREES.get, [*own, f"{module}.__init__"]), module)


def test_panels_and_figures_have_no_import_circle():
    graphlib.TopologicalSorter({name: set(imports(name)) for name in SCREEN}).prepare()


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("core", "images render panels figures ipywidgets matplotlib"),
        ("images", "render panels figures"),
        ("render", "panels figures ipywidgets"),
        ("panels", "figures"),
        ("panels.state", "compute views widgets live ipywidgets"),
        ("panels.compute", "views widgets live ipywidgets"),
        ("panels.views", "widgets live ipywidgets"),
        ("panels.widgets", "state compute views.echoes live filters"),
    ],
)
def test_imports_run_one_way(folder, forbidden):
    modules = [name for name in TREES if name.startswith(f"echo_widgets.{folder}.")]
    wrong = [
        (name, other)
        for name in modules
        for other in imports(name)
        if any(f".{word}." in f".{other}." for word in forbidden.split())
    ]
    assert modules and wrong == []


def test_no_object_reaches_into_another():
    found = [
        (name, ast.unparse(node))
        for name in SCREEN
        for node in ast.walk(TREES[name])
        if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr)
        if ast.unparse(node.value) != "self"
    ]
    assert found == []


@pytest.mark.parametrize("entry", ["widget.js", "upload.js", "page.js"])
def test_the_modules_of_a_script_can_be_joined(entry):
    script = frontend.script(entry)
    names = Counter(re.findall(r"^(?:async )?(?:const|let|function|class) (\w+)", script, re.M))
    assert max(names.values()) == 1 and not re.search("^import", script, re.M)
