"""The engine's thresholds and functions by name, and the changes that can be made to them."""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Iterable

from ..markdown import print_table
from . import variants
from .source import Source, count_numbers, engine_trees, functions, is_safeguard, returns
from .variants import Change

Key = tuple[str, str]  # a module, and a name within it


def inside(room: str, keys: Iterable[Key]) -> list[Key]:
    """Those of the keys that lie in a room or a module."""
    return [key for key in keys if f"{key[0]}.".startswith(f"{room}.")]


class Catalogue:
    """What can be changed, by module and name."""

    def __init__(self, source: Source) -> None:
        self.trees = engine_trees(source)
        self.thresholds = variants.thresholds(source)
        self.functions = {
            (module, name): function
            for module, tree in self.trees.items()
            for name, function in functions(tree)
        }
        self.safeguards = [key for key, node in self.functions.items() if is_safeguard(node)]

    def print(self) -> None:
        rooms: Counter[str] = Counter()
        for module, tree in self.trees.items():
            rooms[module.split(".")[0]] += count_numbers(tree)
            names = [f"{n}={value:g}" for (m, n), value in self.thresholds.items() if m == module]
            names += [f"{name}()" for m, name in self.safeguards if m == module]
            if names:
                print(f"{module}: {' '.join(names)}")
        print_table(
            "The engine's numeric literals, other than 0, 1, 2, 0.5 and the codes of enums",
            ["Room", "Numbers"],
            [*(item for item in rooms.items() if item[1]), ("all", rooms.total())],
        )

    @staticmethod
    def is_named(key: Key, name: str) -> bool:
        """A name may be shortened from the left."""
        return f".{key[0]}.{key[1]}".endswith(f".{name}")

    def find(self, name: str) -> Key:
        known = [*self.thresholds, *self.functions]
        found = [key for key in known if self.is_named(key, name)]
        if len(found) != 1:
            choices = ", ".join(map(".".join, found)) or "nothing; `ablate` alone lists the names"
            raise ValueError(f"{name!r} must name one threshold or function, but names {choices}")
        return found[0]

    def scaled(self, key: Key, factor: float) -> Change:
        old = self.thresholds[key]
        return Change(*key, round(old * factor) if isinstance(old, int) else float(old * factor))

    def _off(self, key: Key) -> Change:
        return Change(*key, False if returns(self.functions[key]) == "bool" else None)

    def parse(self, text: str) -> Change:
        if not (match := re.fullmatch(r"([^*/=]+)([*/=])(.+)", text)):
            raise ValueError(f"{text!r} must be NAME=VALUE, NAME*FACTOR or NAME/FACTOR")
        key, operator, value = self.find(match[1]), match[2], match[3]
        if key in self.functions:
            if operator != "=":
                raise ValueError(f"{match[1]!r} is a function, so it takes =off or a value")
            return self._off(key) if value == "off" else Change(*key, ast.literal_eval(value))
        if operator == "=":
            return Change(*key, int(value) if value.lstrip("-").isdigit() else float(value))
        return self.scaled(key, float(value) if operator == "*" else 1 / float(value))

    def sweep(self, room: str, factor: float) -> list[Change]:
        changes = [self._off(key) for key in inside(room, self.safeguards)]
        for key in inside(room, self.thresholds):
            changes += [self.scaled(key, factor), self.scaled(key, 1 / factor)]
        if not changes:
            raise ValueError(f"{room!r} is no room or module with a threshold or a safeguard")
        return changes
