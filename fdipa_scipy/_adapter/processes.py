"""Worker processes that can be stopped in mid-call, and whose death is noticed.

`ProcessPoolExecutor` waits for running calls, and `multiprocessing.Pool` for dead workers.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import wait
from typing import Any

from .task import Failure

GRACE = 0.5  # seconds for a stopped worker to clean up, before it is killed
LOOK_AGAIN = 0.2  # seconds; a dead worker's pipe stays open while a child of its own holds it


class Processes:
    """A map whose answers come in any order."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.workers: dict[Any, multiprocessing.Process] = {}  # by our end of each one's pipe
        self.busy: set[Any] = set()

    def __call__(self, task: Callable[[Any], Any], points: Sequence[Any]) -> Iterator[Any]:
        if multiprocessing.current_process().daemon:  # as in a pool, which allows no children
            yield from map(task, points)
            return
        while len(self.workers) < min(self.count, len(points)):
            self._start()
        waiting = list(reversed(points))
        while waiting or self.busy:
            for pipe in self.workers:
                if waiting and pipe not in self.busy:
                    self.busy.add(pipe)
                    with contextlib.suppress(ConnectionError):  # `_receive` reports a death
                        pipe.send((task, waiting.pop()))
            ready = wait(self.busy, LOOK_AGAIN)
            for pipe in ready or [p for p in self.busy if not self.workers[p].is_alive()]:
                yield self._receive(pipe)

    def close(self) -> None:
        for pipe, process in self.workers.items():
            if pipe in self.busy:
                process.terminate()
            else:
                with contextlib.suppress(ConnectionError):
                    pipe.send(None)
        end = time.monotonic() + GRACE
        for pipe, process in self.workers.items():
            process.join(max(end - time.monotonic(), 0))
            process.kill()
            process.join()
            pipe.close()
        self.workers, self.busy = {}, set()

    def _start(self) -> None:
        ours, theirs = multiprocessing.Pipe()
        process = multiprocessing.Process(target=_serve, args=(theirs,))
        process.start()
        theirs.close()
        self.workers[ours] = process

    def _receive(self, pipe: Any) -> Any:
        try:
            if not pipe.poll():
                raise EOFError
            answer = pipe.recv()
        except (EOFError, ConnectionError):
            self.workers[pipe].join(GRACE)
            raise RuntimeError(
                f"A process of option `workers` died, with exit code "
                f"{self.workers[pipe].exitcode}. Run with `workers=1` to see why."
            ) from None
        self.busy.remove(pipe)
        if isinstance(answer, Exception):
            raise answer
        return answer


def _serve(pipe: Any) -> None:
    # Ctrl-C is for the parent to handle. The model's own programs would inherit SIG_IGN.
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.signal(signal.SIGTERM, _leave)
    parent = multiprocessing.parent_process()
    assert parent is not None
    with contextlib.suppress(EOFError, ConnectionError):
        while parent.sentinel not in wait([pipe, parent.sentinel]) and (job := pipe.recv()):
            task, point = job
            try:
                answer = task(point)
            except Exception as error:
                answer = Failure.of(error)
            if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:  # the call was cut short
                return
            try:
                pipe.send(answer)
            except Exception as error:
                pipe.send(ValueError(f"Option `workers` cannot send back {answer!r:.200}: {error}"))


def _leave(*_: Any) -> None:
    """Unwinds the call, so that the model can end its own programs and remove its files."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    sys.exit(1)
