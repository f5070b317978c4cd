"""The result's type, which differs from SciPy's only in how it prints."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

_SHOWN = (
    "message",
    "success",
    "status",
    "fun",
    "x",
    "nit",
    "nfev",
    "njev",
    "optimality",
    "constr_violation",
)


class BriefResult(OptimizeResult):  # type: ignore[misc]
    """An `OptimizeResult` that prints briefly. It is pickled as a plain one."""

    def __repr__(self) -> str:
        indent = "\n" + " " * 18
        lines = []
        for name in (name for name in _SHOWN if name in self):
            value = self[name]
            if isinstance(value, np.ndarray):
                text = np.array2string(value, 80, 6, threshold=20, edgeitems=4).splitlines()
            else:
                text = textwrap.wrap(format(value, ".10g" if isinstance(value, float) else ""), 80)
            lines.append(f"{name:>16}: {indent.join(text)}")
        others = textwrap.wrap(", ".join(name for name in self if name not in _SHOWN), 80)
        return "\n".join([*lines, f"{'other fields':>16}: {indent.join(others)}"])

    def __reduce__(self) -> tuple[Any, ...]:
        return OptimizeResult, (), None, None, iter(self.items())
