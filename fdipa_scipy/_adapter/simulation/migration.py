"""Reads the pickled state of a `Simulation` from an earlier release."""

from __future__ import annotations

from typing import Any

from .identity import Identity

_DROPPED = {"_count", "_rows_from", "_inbox", "_outbox", "_posted", "_runs", "_derivatives"}


def from_version_0_2_0(state: dict[str, Any]) -> dict[str, Any]:
    """Everything is kept but the remembered runs and the mailbox for workers.

    `constraint` is not read: if it is what was pickled, it is still empty at this point.
    """
    rows_were_stated = state["_rows_from"] == "`lb` and `ub` have"
    return {key: value for key, value in state.items() if key not in _DROPPED} | {
        "count": state["_count"],
        "_stated_rows": state["_rows"] if rows_were_stated else None,
        "_sparse": False,
        "_identity": Identity(),
        "_sent_along": {},
    }
