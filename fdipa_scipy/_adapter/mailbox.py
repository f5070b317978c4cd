"""A private folder through which copies of an object in other processes report to the original."""

from __future__ import annotations

import contextlib
import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any


class Mailbox:
    """It may be pickled and sent away. The folder goes when the original does."""

    def __init__(self) -> None:
        self.folder, self.owner = Path(tempfile.mkdtemp(prefix="fdipa-")), os.getpid()
        weakref.finalize(self, _remove, self.folder, self.owner)

    @property
    def at_home(self) -> bool:
        return os.getpid() == self.owner

    def post(self, letter: Any) -> None:
        """It is lost if the original is gone, or on another machine."""
        draft = self.folder / uuid.uuid4().hex
        with contextlib.suppress(OSError):
            draft.write_bytes(pickle.dumps(letter))
            draft.rename(draft.with_suffix(".sent"))

    def collect(self) -> Iterator[Any]:
        for path in list(self.folder.glob("*.sent")):
            letter = pickle.loads(path.read_bytes())
            path.unlink()
            yield letter


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked process holds the same finalizer
        shutil.rmtree(folder, ignore_errors=True)
