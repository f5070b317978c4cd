"""What the command line asks of every suite."""

from __future__ import annotations

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Request:
    slow: bool = False  # add the peers that take long
    only: str | None = None  # a regular expression for the problems' names

    def wants(self, problem: str) -> bool:
        return self.only is None or re.fullmatch(self.only, problem) is not None
