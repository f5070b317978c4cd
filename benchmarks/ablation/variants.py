"""Loads changed copies of the package, by rewriting its syntax trees as they are imported.

So a moved threshold also reaches the modules that import it, the default arguments and the
constants that derive from it. The package's files stay as they are. A copy is imported under a
name of its own, or under the package's name where tests are to meet it.
"""

from __future__ import annotations

import ast
import importlib
import sys
from collections.abc import Callable, Sequence
from functools import cache
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType
from typing import NamedTuple

from .source import ENGINE, TOP, Source, constants, engine_trees, functions, with_parts

COPY = "fdipa_scipy_copy"

# From an engine module's name and text to the tree that is run, or to None for no change.
Rewrite = Callable[[str, str], ast.Module | None]


class Change(NamedTuple):
    module: str
    name: str  # of a threshold or a function, within the module
    value: object  # the threshold's new value, or what the function returns at once

    def __str__(self) -> str:
        value = f"{self.value:g}" if isinstance(self.value, float) else self.value
        return f"{self.module}.{self.name}={value}"


@cache
def _compiled(text: str, file: str) -> CodeType:
    return compile(text, file, "exec", dont_inherit=True)


class _Importer:
    def __init__(self, source: Source, rewrite: Rewrite, package: str, extra_globals: dict) -> None:
        self.source, self.rewrite = source, rewrite
        self.package, self.extra_globals = package, extra_globals

    def _key(self, name: str) -> str:
        inner = name.split(".")[1:]
        package = ".".join([*inner, "__init__"])
        return package if package in self.source else ".".join(inner)

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.split(".")[0] != self.package or self._key(name) not in self.source:
            return None
        return ModuleSpec(name, self, is_package=self._key(name).endswith("__init__"))

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        key = self._key(module.__name__)
        text = self.source[key]
        tree = self.rewrite(key.removeprefix(ENGINE), text) if key.startswith(ENGINE) else None
        if tree is None:
            code = _compiled(text, key)
        else:
            code = compile(ast.fix_missing_locations(tree), key, "exec", dont_inherit=True)
        vars(module).update(self.extra_globals, __file__=f"{TOP.joinpath(*key.split('.'))}.py")
        exec(code, vars(module))


def _load(
    source: Source, rewrite: Rewrite, package: str = COPY, **extra_globals: object
) -> Callable:
    """The method of a fresh copy, which takes the place of the last copy."""
    for name in [name for name in sys.modules if name.split(".")[0] == package]:
        del sys.modules[name]
    sys.meta_path[:] = [finder for finder in sys.meta_path if not isinstance(finder, _Importer)]
    sys.meta_path.insert(0, _Importer(source, rewrite, package, extra_globals))
    return importlib.import_module(package).fdipa


def thresholds(source: Source) -> dict[tuple[str, str], float]:
    """The value of each, by its module and name."""
    _load(source, lambda *_: None)
    found = {}
    for module, tree in engine_trees(source).items():
        scope = vars(importlib.import_module(f"{COPY}.{ENGINE}{module}".removesuffix(".__init__")))
        for constant in constants(tree):
            for name, expression in with_parts(*constant):
                value = eval(ast.unparse(expression), scope)
                if isinstance(value, int | float) and not isinstance(value, bool):
                    found[module, name] = value
    return found


class _Replace(ast.NodeTransformer):
    def __init__(self, old: ast.expr, new: ast.expr) -> None:
        self.old, self.new = old, new

    def visit(self, node: ast.AST) -> ast.AST:
        return self.new if node is self.old else self.generic_visit(node)


def changed(source: Source, changes: Sequence[Change], package: str = COPY) -> Callable:
    def rewrite(module: str, text: str) -> ast.Module | None:
        values = {change.name: change.value for change in changes if change.module == module}
        if not values:
            return None
        tree = ast.parse(text)
        for name, function in functions(tree):
            if name in values:
                function.body.insert(0, ast.Return(ast.Constant(values[name])))
        for name, expression in [part for c in constants(tree) for part in with_parts(*c)]:
            if name in values:
                _Replace(expression, ast.Constant(values[name])).visit(tree)
        return tree

    return _load(source, rewrite, package)


class _NoteReads(ast.NodeTransformer):
    """Turns NAME into `_note("module.NAME") or NAME`, with `*` for a module that is not this."""

    def __init__(self, module: str, own_constants: set[str]) -> None:
        self.module, self.own_constants = module, own_constants

    def _noted(self, node: ast.Name | ast.Attribute, name: str, module: str) -> ast.expr:
        if not (name.isupper() and isinstance(node.ctx, ast.Load)):
            return self.generic_visit(node)
        return ast.BoolOp(ast.Or(), [_note(f"{module}.{name}"), node])

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._noted(node, node.id, self.module if node.id in self.own_constants else "*")

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        return self._noted(node, node.attr, "*")

    def visit_match_case(self, node: ast.match_case) -> ast.match_case:
        node.body = [self.visit(statement) for statement in node.body]  # a pattern allows no call
        return node


def _note(name: str) -> ast.expr:
    return ast.Call(ast.Name("_note", ast.Load()), [ast.Constant(name)], [])


def traced(source: Source, used: set[str], package: str = COPY) -> Callable:
    """The unchanged method, which adds to `used` the constants and functions that it reaches."""

    def rewrite(module: str, text: str) -> ast.Module:
        tree = ast.parse(text)
        _NoteReads(module, {name for name, _ in constants(tree)}).visit(tree)
        for name, function in functions(tree):
            function.body.insert(0, ast.Expr(_note(f"{module}.{name}")))
        return tree

    # The adapter is not traced, so what it names counts as used by every run.
    for module, text in source.items():
        if not module.startswith(ENGINE):
            names = (node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.alias))
            used.update(f"*.{alias.name}" for alias in names if alias.name.isupper())
    return _load(source, rewrite, package, _note=used.add)


def reaches(change: Change, used: set[str]) -> bool:
    name = change.name.partition("[")[0]
    return f"{change.module}.{name}" in used or f"*.{name}" in used
