"""The rules of docs/architecture.md, held against the source."""

import ast
from pathlib import Path

import pytest

import fdipa_scipy

PACKAGE = Path(fdipa_scipy.__file__).parent
ENGINE = PACKAGE / "_engine"
FILES = sorted(file for file in ENGINE.rglob("*.py") if file != ENGINE / "__init__.py")
FLOORS = {
    "terms": 0,
    "linear": 1,
    "problem": 2,
    "curvature": 2,
    "step": 3,
    "feasibility": 2,
    "scales": 2,
    "stopping": 4,
    "diagnosis": 5,
    "supervisor": 6,
    "iteration": 7,
    "start": 8,
    "solve": 9,
}


def name(file):
    return str(file.relative_to(ENGINE))


def imported_modules(file):
    """Each as its parts, from the package's top."""
    folder = file.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("fdipa_scipy") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level:
            base = [*folder[: len(folder) + 1 - node.level], *(node.module or "").split(".")]
            yield from ([*filter(None, base), alias.name] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("fdipa_scipy")


@pytest.mark.parametrize("file", FILES, ids=name)
def test_a_room_imports_only_from_those_below_it(file):
    room = file.relative_to(ENGINE).with_suffix("").parts[0]
    assert room in FLOORS
    for top, other, *_ in imported_modules(file):
        assert top == "_engine"
        assert other == room or FLOORS[other] < FLOORS[room], f"{room} imports {other}"


def test_only_the_loop_writes_to_the_state():
    writers = {
        name(file)
        for file in FILES
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value).endswith("state")
    }
    assert writers == {"iteration.py", "supervisor.py"}
