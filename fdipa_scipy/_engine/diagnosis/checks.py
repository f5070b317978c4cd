"""The diagnosis: an ordered list of checks, of which the first that helps is acted on.

To add a check, write a function from a `Case` to a `Finding` or None, and enter it here.
"""

from __future__ import annotations

from collections.abc import Callable

from ..stopping.stall import Occasion
from ..terms.settings import Settings
from . import endings, feasibility, kinks, noise, saddles, spans
from .case import Case, Finding

Check = Callable[[Case], Finding | None]

SOLVED, SLOW, STUCK = Occasion.SOLVED, Occasion.SLOW, Occasion.STUCK

# Each check, with the occasions on which it runs.
CHECKS: list[tuple[Check, set[Occasion]]] = [
    # A stall that no evaluation would change.
    (endings.acceptable_unless_differences_can_improve, {STUCK}),
    # Scales. A wrong span can pass for anything below.
    (spans.offset_variables, {SOLVED, SLOW, STUCK}),
    (spans.variables_that_swamp_the_rows, {SLOW, STUCK}),
    (spans.hidden_variables, {SOLVED}),
    (spans.variables_hidden_from_equalities, {STUCK}),
    (feasibility.equality_flat_from_the_start, {STUCK}),
    # Noise, which can pass for a kink.
    (noise.forward_differences_near_the_answer, {STUCK}),
    (noise.biased_forward_differences, {SOLVED}),
    (noise.fine_noise, {SOLVED, SLOW, STUCK}),
    (noise.more_noise_than_known, {SLOW, STUCK}),
    (noise.equalities_upset_by_noise, {SLOW, STUCK}),
    # A kink, or one of a solver's jumps.
    (kinks.kink_or_jump, {SLOW, STUCK}),
    # Neither was found, so the differences themselves are in doubt.
    (noise.forward_differences, {STUCK}),
    (spans.long_difference_steps, {SOLVED, STUCK}),
    (noise.simulation_jumps, {SLOW, STUCK}),
    # A saddle, or a slope that passed only because it is small beside the others.
    (saddles.saddle_or_unbalanced_slope, {SOLVED}),
    # Feasibility, and the end.
    (endings.unbounded, {STUCK}),
    (endings.acceptable, {STUCK}),
    (feasibility.restore_and_restart, {STUCK}),
    (feasibility.degenerate_rows, {STUCK}),
    (kinks.kink_between_active_rows, {STUCK}),
    (endings.stalled, {STUCK}),
]

# The paper has no diagnosis, and phase I needs none.
FEWEST_CHECKS = {endings.unbounded, noise.forward_differences, endings.acceptable, endings.stalled}


def checks_for(occasion: Occasion, settings: Settings) -> list[Check]:
    chosen = (check for check, occasions in CHECKS if occasion in occasions)
    return [check for check in chosen if settings.diagnosis or check in FEWEST_CHECKS]
