"""The `threshold` markers, held against the engine. `python -m benchmarks thresholds` uses them."""

import ast
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
FINISHED_ROOMS = [
    "terms",
    "linear",
    "curvature",
    "scales",
    "step",
    "stopping",
    "diagnosis",
    "supervisor",
    "iteration",
    "solve",
    "feasibility",
    "problem",
    "start",
]


@pytest.fixture(scope="module")
def tools():
    """The catalogue of the engine, and the names of the harmless moves, each way."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(TESTS.parent)
        if not (TESTS.parent / "benchmarks").is_dir():
            pytest.skip("the benchmarks are not beside the tests")
        from benchmarks.ablation.catalogue import Catalogue
        from benchmarks.ablation.source import read_source
        from benchmarks.thresholds.harmless import HARMLESS_IF_LARGER, HARMLESS_IF_SMALLER

    return Catalogue(read_source()), set(HARMLESS_IF_LARGER), set(HARMLESS_IF_SMALLER)


@pytest.fixture(scope="module")
def marked():
    texts = [file.read_text("utf-8") for file in TESTS.glob("test_*.py")]
    return {
        ast.literal_eval(argument)
        for text in texts
        if "mark.threshold" in text
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == "threshold"
        for argument in node.args
    }


def test_each_name_stands_for_one_threshold(tools, marked):
    catalogue, larger, smaller = tools
    assert marked
    assert not {
        name
        for name in marked | larger | smaller
        if sum(catalogue.is_named(key, name) for key in catalogue.thresholds) != 1
    }


@pytest.mark.parametrize("room", FINISHED_ROOMS)
def test_each_threshold_has_a_test_or_is_harmless_both_ways(room, tools, marked):
    catalogue, larger, smaller = tools

    def is_among(names, key):
        return any(catalogue.is_named(key, name) for name in names)

    assert any(module.split(".")[0] == room for module in catalogue.trees)
    assert not [
        ".".join(key)
        for key in catalogue.thresholds
        if key[0].split(".")[0] == room
        and not (is_among(marked, key) or (is_among(larger, key) and is_among(smaller, key)))
    ]
