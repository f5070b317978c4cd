"""Runs tests against a changed package, each time in a fork of this process.

A fork has NumPy, SciPy and pytest imported already, and takes its changes with it when it ends.
"""

from __future__ import annotations

import gc
import os
import pickle
import resource
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..ablation import variants
from ..ablation.source import TOP, Source
from ..ablation.variants import Change

ROOT = Path(__file__).parents[2]
MOST_BYTES = 3 * 2**30  # of data in a fork, since a size that is far off may ask for any amount
SLOWDOWN = 5  # after a change a test may take this many times as long, plus the spare seconds
SPARE_SECONDS = 1.5
IMPORT_SECONDS = 4.0  # which the package and the test files are expected to need
PYTEST_OPTIONS = ("-q", "--tb=no", "--assert=plain", "-p", "no:cacheprovider")


@dataclass
class Outcome:
    """Of one test, or of a test file that could not be imported."""

    test: str  # pytest's node id
    failed: bool = False
    out_of_time: bool = False
    seconds: float = 0.0  # of CPU time
    names: list[str] = field(default_factory=list)  # in its `threshold` markers
    used: set[str] = field(default_factory=set)  # what it reaches, if the run is traced


class _Plugin:
    """Chooses the tests, limits their time, and sends each outcome before and after the test."""

    def __init__(
        self,
        choose: Callable[[list], list],
        seconds: Callable[[str], float],
        used: set[str],
        send: Callable[[Outcome], None],
    ) -> None:
        self.choose, self.seconds, self.used, self.send = choose, seconds, used, send
        self.on_import, self.failed = set(used), False

    def pytest_collectreport(self, report) -> None:
        if report.failed:
            self.send(Outcome(report.nodeid, failed=True))

    def pytest_collection_modifyitems(self, items: list) -> None:
        items[:] = self.choose(items)

    def pytest_runtest_protocol(self, item) -> None:
        self.names = [name for mark in item.iter_markers("threshold") for name in mark.args]
        # This outcome stands if the timer ends the process.
        self.send(Outcome(item.nodeid, failed=True, out_of_time=True, names=self.names))
        self.used.clear()
        self.failed, self.start = False, time.process_time()
        signal.setitimer(signal.ITIMER_PROF, self.seconds(item.nodeid))

    def pytest_runtest_logreport(self, report) -> None:
        self.failed |= report.failed

    def pytest_runtest_logfinish(self, nodeid: str) -> None:
        signal.setitimer(signal.ITIMER_PROF, 0)
        seconds, used = time.process_time() - self.start, self.used | self.on_import
        self.send(Outcome(nodeid, self.failed, False, seconds, self.names, used))


def _received(file) -> Iterator[Outcome]:
    end = file.seek(0, os.SEEK_END)
    file.seek(0)
    while file.tell() < end:
        yield Outcome(**pickle.load(file))


def run(
    source: Source,
    files: Sequence[str],
    choose: Callable[[list], list] = list,
    change: Change | None = None,
    *,
    seconds: Callable[[str], float] = lambda _: 60.0,
    most_failures: int = 0,
    trace: bool = False,
) -> list[Outcome]:
    """Runs the tests that `choose` takes from pytest's items of these files, in its order.

    `seconds` gives a test's limit of CPU time, and a test that exceeds it ends the run.
    """
    import hypothesis.extra.numpy  # noqa: F401 (imported here, so that no fork has to)
    import pytest

    def in_the_fork(send: Callable[[Outcome], None]) -> None:
        gc.freeze()  # or each collection would copy the pages that the fork shares
        os.chdir(ROOT)
        os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
        signal.setitimer(signal.ITIMER_PROF, seconds(""))
        # The benchmarks' modules hold on to the unchanged package, and some tests import them.
        for name in [name for name in sys.modules if name.split(".")[0] == "benchmarks"]:
            del sys.modules[name]
        used: set[str] = set()
        if trace:
            variants.traced(source, used, TOP.name)
        else:
            variants.changed(source, [change] if change else [], TOP.name)
        plugin = _Plugin(choose, seconds, used, send)
        code = pytest.main([*PYTEST_OPTIONS, f"--maxfail={most_failures}", *files], [plugin])
        if code in (pytest.ExitCode.INTERNAL_ERROR, pytest.ExitCode.USAGE_ERROR):
            raise RuntimeError(f"pytest ended with {code.name}")

    sys.stdout.flush()
    with tempfile.TemporaryFile(buffering=0) as channel:

        def send(outcome: Outcome) -> None:
            channel.write(pickle.dumps(vars(outcome)))

        if (child := os.fork()) == 0:
            try:
                in_the_fork(send)
            except BaseException as error:
                send(Outcome(f"the start ({error!r})", failed=True))
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        return list({outcome.test: outcome for outcome in _received(channel)}.values())


def run_again(
    source: Source, tests: Sequence[Outcome], change: Change, most_failures: int = 1
) -> list[Outcome]:
    """The failures, after a change, among tests that have passed. The quickest run first."""
    before = {outcome.test: outcome.seconds for outcome in tests}

    def choose(items: list) -> list:
        return sorted((i for i in items if i.nodeid in before), key=lambda i: before[i.nodeid])

    outcomes = run(
        source,
        sorted({test.partition("::")[0] for test in before}),
        choose,
        change,
        seconds=lambda test: SLOWDOWN * before.get(test, IMPORT_SECONDS) + SPARE_SECONDS,
        most_failures=most_failures,
    )
    if not outcomes:
        return [Outcome("the imports", failed=True, out_of_time=True)]
    return [outcome for outcome in outcomes if outcome.failed]
