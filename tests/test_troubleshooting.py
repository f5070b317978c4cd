"""The page for a run that goes wrong covers every status, and quotes the messages as they are."""

import ast
import inspect
import re
from pathlib import Path

from fdipa_scipy._adapter import messages
from fdipa_scipy._engine.terms.status import Status

PAGE = (Path(__file__).parent.parent / "docs" / "troubleshooting.md").read_text("utf-8")


def test_every_status_has_a_section_or_a_row():
    listed = " ".join(re.findall(r"^(?:## Status|\|) (\d[\d, ]*)", PAGE, re.M))
    assert set(map(int, re.findall(r"\d+", listed))) == set(Status)


def test_the_quotations_are_from_the_messages():
    nodes = ast.walk(ast.parse(inspect.getsource(messages)))
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    quotations = re.findall(r'^\| "(.+?)" \|', PAGE, re.M)
    assert quotations
    for quotation in quotations:
        assert all(part in texts for part in quotation.split("…")), quotation
