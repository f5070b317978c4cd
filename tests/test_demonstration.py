"""`python -m fdipa_scipy` words its comparison from what it measured, whichever way that falls."""

import pytest

from fdipa_scipy.__main__ import Sizing, _comparison


@pytest.mark.parametrize(
    ("solves", "weight", "cost", "design"),
    [
        (250, 90.0, "50 more analyses than SLSQP", "10.00 lb lighter than"),
        (100, 102.5, "100 fewer analyses than SLSQP", "2.50 lb heavier than"),
        (200, 100.01, "as many analyses as SLSQP", "as light as"),
    ],
)
def test_the_comparison(solves, weight, cost, design):
    ours = Sizing("fdipa", weight, "", solves, solves // 10, 0)
    text = "\n".join(_comparison(ours, Sizing("SLSQP", 100.0, "", 200, 150, 140)))
    for phrase in (cost, design, "at 0 designs", "did at 140", "90% of the designs", "25%"):
        assert phrase in text
