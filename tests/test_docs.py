"""The manual's code runs, and the manual lists what exists."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import hs71, solve

import fdipa_scipy
from fdipa_scipy._adapter.options import IGNORED, OPTIONS
from fdipa_scipy._engine.terms.status import Status

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)


# `.ci/tools` runs the blocks of tools.md, which need heavy libraries.
WITH_CODE = [page for page in PAGES if blocks(page, "python") and page.name != "tools.md"]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda p: p.name)
def test_the_python_blocks_run(page, tmp_path, monkeypatch):
    if page.name == "openmdao.md":
        pytest.importorskip("openmdao")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert namespace["res"].success


def test_the_only_other_blocks_are_the_two_commands_that_ci_runs():
    for page in PAGES:
        fences = page.read_text("utf-8").count("```") // 2
        commands = blocks(page, "sh")
        assert fences == len(blocks(page, "python")) + len(commands)
        assert len(commands) == (2 if page.name == "README.md" else 0)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize("name", ["fdipa", "kkt_residuals", "Simulation"])
def test_the_docstring_examples(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(fdipa_scipy, name))
    failed, attempted = doctest.DocTestRunner().run(example)
    assert failed == 0 < attempted


def test_every_option_field_and_status_is_documented():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name in [*OPTIONS, *solve(**hs71(), options={"history": True})]:
        assert f"`{name}`" in reference
    for name in OPTIONS:
        assert re.search(rf"\b{name}\b", inspect.getdoc(fdipa_scipy.fdipa))
    for name in IGNORED:
        assert f"`{name}`" in (ROOT / "docs" / "migrating.md").read_text("utf-8")
    listed = " ".join(re.findall(r"^\| ([\d, ]+) \|", reference, re.M))
    assert set(map(int, re.findall(r"\d+", listed))) == set(Status)


def test_the_truss_demonstration():
    lines = python("-m", "fdipa_scipy").stdout.splitlines()
    ours, theirs = (line.split(maxsplit=5) for line in lines[-2:])
    assert (ours[0], theirs[0]) == ("fdipa", "SLSQP")
    assert (ours[1], ours[5]) in [
        ("5060.85", "the published optimum"),
        ("5076.67", "the known local optimum"),
    ]
    assert int(ours[4]) == 0 < int(theirs[4])
    for solves, outside, weighed_outside in (map(int, row[2:5]) for row in (ours, theirs)):
        assert solves > outside >= weighed_outside


@pytest.mark.parametrize(
    ("module", "package"),
    [("plot", "matplotlib"), ("testing", "hypothesis"), ("openmdao", "openmdao")],
)
def test_a_missing_extra_names_the_install_command(module, package):
    hide = f"import sys; sys.modules['{package}'] = None; import fdipa_scipy.{module}"
    assert f"`pip install {package}`" in python("-c", hide).stderr
