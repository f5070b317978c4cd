#!/usr/bin/env python3
"""Runs each released version's tests, taken from git history, on today's package.

Usage: python .ci/released.py [VERSION ...] [PYTEST_OPTION ...]

`released.ini` names the releases, and the tests that are left out. A test that uses a private name
needs no entry there: it is skipped at that use, and the other tests of its file still run.

This file is also the pytest plugin that does both.
"""

from __future__ import annotations

import ast
import configparser
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

HERE = Path(__file__).resolve().parent
PRIVATE = re.compile(r"fdipa_scipy(\.\w+)*\._(?!_)")
VERSION = "FDIPA_RELEASED_VERSION"  # the environment variable that tells the plugin


def read_releases() -> dict[str, dict[str, str]]:
    parser = configparser.ConfigParser(delimiters=[" = "], interpolation=None)
    parser.optionxform = str  # the names of tests keep their case
    parser.read_string((HERE / "released.ini").read_text("utf-8"))
    return {version: dict(parser[version]) for version in parser.sections()}


class Private:
    """Stands for a private name. A file may use it as it loads, and a test that does is skipped."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _use(self) -> Private:
        if "PYTEST_CURRENT_TEST" in os.environ:
            pytest.skip(f"It uses the private name {self._name}.")
        return self

    def __getattr__(self, attribute: str) -> Private:
        if attribute.startswith("_") or attribute == "pytestmark":
            raise AttributeError(attribute)
        return self._use()

    def __call__(self, *arguments: Any, **keywords: Any) -> Private:
        return self._use()

    def __iter__(self) -> Iterator[Any]:
        self._use()
        return iter(())


def hide_private_imports(path: Path) -> None:
    """Binds each privately imported name to a `Private`, and keeps the lines' numbers."""
    source = path.read_text("utf-8")
    lines = source.split("\n")
    for node in ast.walk(ast.parse(source)):
        if not isinstance(node, ast.ImportFrom):
            continue
        names = {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
        if any(PRIVATE.match(full) for full in names.values()):
            statements = [
                f"{name} = __import__('released').Private({full!r})"
                if PRIVATE.match(full)
                else f"from {node.module} import {full.rpartition('.')[2]} as {name}"
                for name, full in names.items()
            ]
            blanks = [""] * (node.end_lineno - node.lineno)
            line = " " * node.col_offset + "; ".join(statements)
            lines[node.lineno - 1 : node.end_lineno] = [line, *blanks]
    path.write_text("\n".join(lines), "utf-8")


def pytest_configure() -> None:
    """A test may also reach a private name by a string, in order to patch it."""
    patch = pytest.MonkeyPatch.setattr

    def patch_unless_private(self: Any, target: Any, *arguments: Any, **keywords: Any) -> None:
        if isinstance(target, str) and PRIVATE.match(target):
            target = Private(target)
        if isinstance(target, Private):
            target()
        patch(self, target, *arguments, **keywords)

    pytest.MonkeyPatch.setattr = patch_unless_private


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    entries = read_releases()[os.environ[VERSION]]
    del entries["commit"]
    for name, reason in entries.items():
        start = re.compile(rf"tests/{re.escape(name)}($|::|\[)")
        chosen = [item for item in items if start.match(item.nodeid)]
        # A file that needs a missing extra, or that was not asked for, has no tests here.
        in_file = [item for item in items if item.path.name == name.partition("::")[0]]
        if not reason or (in_file and not chosen and config.args == ["tests"]):
            raise pytest.UsageError(f"In released.ini, {name} has no reason or names no test.")
        for item in chosen:
            item.add_marker(pytest.mark.skip(reason=reason))


def run_release(version: str, commit: str, options: list[str]) -> bool:
    print(f"The tests of version {version}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        everything_else = ["git", "archive", commit, "--", ".", ":!fdipa_scipy"]
        archive = subprocess.run(
            everything_else, cwd=HERE.parent, check=True, stdout=subprocess.PIPE
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        for path in Path(folder, "tests").glob("*.py"):
            hide_private_imports(path)
        paths = os.pathsep.join((str(HERE.parent), str(HERE)))
        environment = {**os.environ, "PYTHONPATH": paths, VERSION: version}
        command = [sys.executable, "-m", "pytest", "-q", "-p", "released", *options]
        return subprocess.run(command, cwd=folder, env=environment, check=False).returncode == 0


def main(arguments: list[str]) -> int:
    releases = read_releases()
    versions = [word for word in arguments if word in releases] or list(releases)
    options = [word for word in arguments if word not in releases]
    passed = [run_release(version, releases[version]["commit"], options) for version in versions]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
