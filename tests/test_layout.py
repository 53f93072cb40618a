"""The rules of docs/architecture.md."""

import ast
import graphlib
import re
from pathlib import Path

import jaxmc

PACKAGE = Path(jaxmc.__file__).parent
SOURCES = {path.relative_to(PACKAGE): path.read_text() for path in PACKAGE.rglob("*.py")}
PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
LAYERS = [*re.findall(r"^\| `(\w+)/`", PAGE, re.M), "classic.py", "plot.py", "__init__.py"]


def test_a_folder_imports_only_from_those_above_it():
    for path, source in SOURCES.items():
        imports = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ImportFrom))
        for node in imports:
            if node.level == len(path.parts) and node.module:
                imported = node.module.partition(".")[0]
                assert LAYERS.index(imported) <= LAYERS.index(path.parts[0]), (path, imported)


def test_no_imports_form_a_circle():
    """Those within functions, and those for types alone, count too."""

    def imported(path):
        for node in ast.walk(ast.parse(SOURCES[path])):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                names = [base / alias.name for alias in node.names] + [base] * bool(node.module)
                yield from (name.with_suffix(".py") for name in names)

    graph = {path: set(imported(path)) & SOURCES.keys() for path in SOURCES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_xla_is_steered_in_one_place():
    steering = r"platform_dependent\(|optimization_barrier\(|compiler_options|default_backend"
    folders = {path.parent for path, source in SOURCES.items() if re.search(steering, source)}
    assert folders == {Path("_backend/xla")}


def test_only_the_backend_asks_for_the_platform():
    assert {path.parts[0] for path, source in SOURCES.items() if "on_cpu()" in source} == {
        "_backend"
    }


def test_every_file_that_the_page_names_exists():
    files = re.findall(r"`(_\w+/[\w/]+\.py)`", PAGE)
    assert files and not [file for file in files if Path(file) not in SOURCES]
