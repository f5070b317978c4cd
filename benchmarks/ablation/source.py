"""Reads the package's source, and finds the engine's thresholds and functions in it.

A name is dotted from the engine's top: `step.search.NAME`, or `step.search.Class.method`.
Each number of a tuple or a record is a threshold of its own: `NAME[0]`, `NAME[keyword]`.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator
from pathlib import Path

import fdipa_scipy

TOP = Path(fdipa_scipy.__file__).parent
ENGINE = "_engine."
PLAIN_NUMBERS = (0, 1, 2, 0.5)  # these belong to formulas, and nobody tuned them

Source = dict[str, str]  # each module's text, by its dotted name within the package


def read_source() -> Source:
    return {
        ".".join(file.relative_to(TOP).with_suffix("").parts): file.read_text("utf-8")
        for file in sorted(TOP.rglob("*.py"))
    }


def engine_trees(source: Source) -> dict[str, ast.Module]:
    return {
        module.removeprefix(ENGINE): ast.parse(text)
        for module, text in source.items()
        if module.startswith(ENGINE)
    }


def count_numbers(node: ast.AST) -> int:
    """The numeric literals, wherever they stand, but for plain numbers and an enum's codes."""
    if isinstance(node, ast.ClassDef) and any("Enum" in ast.unparse(b) for b in node.bases):
        return 0
    if isinstance(node, ast.Constant):
        return int(type(node.value) in (int, float) and node.value not in PLAIN_NUMBERS)
    return sum(map(count_numbers, ast.iter_child_nodes(node)))


def constants(tree: ast.Module) -> Iterator[tuple[str, ast.expr]]:
    """Each upper-case name that the module assigns, with its expression."""
    for statement in tree.body:
        if isinstance(statement, ast.Assign):
            target, value = statement.targets[0], statement.value
        elif isinstance(statement, ast.AnnAssign) and statement.value:
            target, value = statement.target, statement.value
        else:
            continue
        unpacked = isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple)
        pairs = zip(target.elts, value.elts, strict=True) if unpacked else [(target, value)]
        for name, expression in pairs:
            if isinstance(name, ast.Name) and name.id.isupper():
                yield name.id, expression


def with_parts(name: str, expression: ast.expr) -> Iterator[tuple[str, ast.expr]]:
    """The constant itself, then each entry of its tuple or argument of its record."""
    yield name, expression
    if isinstance(expression, ast.Tuple | ast.List):
        parts = list(enumerate(expression.elts))
    elif isinstance(expression, ast.Call) and ast.unparse(expression.func)[0].isupper():
        parts = [*enumerate(expression.args), *((k.arg, k.value) for k in expression.keywords)]
    else:
        parts = []
    for key, part in parts:
        yield from with_parts(f"{name}[{key}]", part)


def functions(scope: ast.Module | ast.ClassDef) -> Iterator[tuple[str, ast.FunctionDef]]:
    for node in scope.body:
        if isinstance(node, ast.FunctionDef):
            yield node.name, node
        elif isinstance(node, ast.ClassDef):
            yield from ((f"{node.name}.{name}", method) for name, method in functions(node))


def returns(function: ast.FunctionDef) -> str:
    return ast.unparse(function.returns) if function.returns else ""


def is_safeguard(function: ast.FunctionDef) -> bool:
    """Whether its callers already expect "no" or "nothing found" from it."""
    return returns(function) == "bool" or returns(function).endswith("| None")
