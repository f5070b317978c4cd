"""What happened, and what to try."""

from __future__ import annotations

import math

from .._engine.problem.problem import Problem
from .._engine.terms.arrays import Array, every, is_finite
from .._engine.terms.state import Answer
from .._engine.terms.status import Cause, Status, Verdict

_RESUME = "or resume with `warm_start=res`."
_TEXTS = {
    Status.CONVERGED: "Optimization terminated successfully: the KKT conditions hold.",
    Status.SINGULAR: "The linear system is singular. Look for constraints whose gradients are "
    "zero or depend on each other.",
    Status.STALLED: "No step makes progress, and the KKT conditions do not hold. Run with "
    "`check_derivatives=True`, look for rows that depend on each other, or try another `x0`.",
    Status.MAXITER: f"Iteration limit reached. Raise `maxiter`, {_RESUME}",
    Status.MAXFEV: f"Evaluation limit reached. Raise `maxfev`, {_RESUME}",
    Status.MAXTIME: f"Time limit reached. Raise `maxtime`, {_RESUME}",
    Status.UNBOUNDED: "The problem seems unbounded: the objective keeps falling as x grows. "
    "Look for a missing bound or constraint, or a wrong sign.",
    Status.INTERRUPTED: "Interrupted from the keyboard. Resume with `warm_start=res`.",
    Status.CALLBACK: "`callback` raised `StopIteration`.",
}
_NO_STEP = (
    "Evaluation limit reached before the first step, so resuming with the same limit would gain "
    "nothing. Raise `maxfev`"
)
RUNS_SPENT = "The limit on model runs was reached before the first step. Raise `maxruns`."
_WRONG_GRADIENT = (
    "The search failed: the objective rises where its derivatives say that it falls, so a wrong "
    "gradient is the likely cause. Run with `check_derivatives=True`."
)
_NOISY = (
    "No step makes progress: the functions are too noisy for the KKT conditions to be confirmed. "
    "Tighten the tolerances inside the model, or give its derivatives."
)
_REWRITE = "write t >= a and t >= b for t = max(a, b), and u >= a and u >= -a for u = abs(a)."
_KINKED = (
    "No step makes progress at a kink, where a derivative jumps (abs, max, min or a repeated "
    f"eigenvalue). Make the problem smooth with an extra variable: {_REWRITE}"
)
_ALL_FIXED = "All independent variables were fixed by bounds"
_CLOSE = 1e-6  # a larger KKT error is stated
_NAMED_ROWS = 8


def message(verdict: Verdict, problem: Problem, answer: Answer) -> str:
    status = verdict.status
    if not (problem.n or problem.relaxed) and status in (Status.CONVERGED, Status.INFEASIBLE):
        if status == Status.INFEASIBLE:
            unmet = _rows(problem, verdict.conflict)
            return f"{_ALL_FIXED}, but the problem is infeasible there: {unmet}."
        return (
            f"{_ALL_FIXED} at values that satisfy the constraints."
            if problem.constraints
            else f"{_ALL_FIXED}."
        )
    if verdict.cause is Cause.GRADIENT and not problem.function.differenced:
        text = _WRONG_GRADIENT
    elif (
        status == Status.CONVERGED
        and problem.n
        and (not answer.residuals.converged or answer.residuals.error > _CLOSE)
    ):
        text = _limited_success(verdict, answer)
    elif status == Status.STALLED and verdict.cause in (Cause.NOISE, Cause.KINK):
        text = _NOISY if verdict.cause is Cause.NOISE else _KINKED
    elif verdict.cause is Cause.FLAT:
        text = (
            "No step makes progress: the gradient of an equality vanishes where it holds "
            f"({_rows(problem, verdict.conflict)}). If it is a square, write it without: "
            "a = 0 for a**2 = 0, and one row for each term of a sum of squares."
        )
    elif verdict.cause is Cause.DEPENDENT:
        text = (
            "No step makes progress. This may be the answer, but no multipliers exist there, since "
            f"these rows only touch: {_rows(problem, verdict.conflict)}. Drop the rows that others "
            "imply, and fix the variables that they pin."
        )
    elif status == Status.INFEASIBLE:
        text = (
            f"The problem seems infeasible. These cannot be met together: "
            f"{_rows(problem, verdict.conflict)}. Check their signs and limits"
        ) + (", or try another `x0`." if problem.curved.any() else ".")
    elif status == Status.STALLED and verdict.conflict.size:
        text = (
            "No feasible point was found, though there may be one: searches from several starts "
            f"ended differently. In the way: {_rows(problem, verdict.conflict)}. Try another `x0`."
        )
    elif status == Status.MAXFEV and _allows_no_step(problem, answer):
        text = f"{_NO_STEP}."
        if problem.function.differenced:
            text = (
                f"{_NO_STEP} to several times {_least_cost_of_a_step(problem)}, which is the least "
                "that a step takes with a differenced gradient, or give `jac`."
            )
    elif status == Status.NOT_FINITE:
        text = (
            f"{_not_finite(problem, answer)} at the start. Choose an `x0` where it is defined, "
            "or add bounds that keep x there."
        )
    else:
        text = _TEXTS[status]
    if problem.limits.ties:
        text += (
            " The inequalities leave no interior, so those that can only just be met were relaxed "
            "to equalities, which hold at the end and not at every call."
        )
    if problem.limits.loosened:
        text += (
            " The inequalities leave no interior, so the tight ones were relaxed by their rounding"
        ) + (" and one step of the differences." if problem.differenced and problem.n else ".")
    if math.isnan(answer.f) and status in (Status.MAXFEV, Status.MAXTIME, Status.INTERRUPTED):
        text += " The objective had not been evaluated yet."
    return text


def as_limit_on_runs(text: str) -> str:
    """`maxruns` shares the status of `maxfev`, and its message but for these words."""
    text = text.replace("Evaluation limit reached", "The limit on model runs was reached")
    return text.replace("`maxfev`", "`maxruns`")


def _least_cost_of_a_step(problem: Problem) -> int:
    """A solve, resumed or not, pays for its first point, the differences there, and one trial."""
    return 1 + problem.n * (2 if problem.settings.finite_diff == "3-point" else 1) + 1


def _allows_no_step(problem: Problem, answer: Answer) -> bool:
    """Whether a resumed solve would be cut off at the point at which it began.

    Phase I calls no objective, so it may have moved x although `maxfev` is too small.
    """
    if problem.function.differenced and problem.settings.maxfev < _least_cost_of_a_step(problem):
        return True
    return every(answer.point.x == problem.start.x)


def _limited_success(verdict: Verdict, answer: Answer) -> str:
    reached = f"to a relative {max(answer.residuals.error, answer.residuals.infeasibility):.0e}"
    if verdict.cause is Cause.KINK:
        return (
            "Optimization terminated successfully at a kink, where a derivative jumps: a mix of "
            f"the gradients close by meets the KKT conditions {reached}."
        )
    if answer.residuals.converged:
        return f"{_TEXTS[Status.CONVERGED][:-1]} {reached}."
    return (
        f"{_TEXTS[Status.CONVERGED][:-1]} {reached}, as closely as rounding and noise in the "
        "functions allow."
    )


def _rows(problem: Problem, rows: Array) -> str:
    """Constraints before bounds, which are seldom the mistake."""
    ordered = sorted(
        rows.tolist(), key=lambda row: (row < problem.box.count, problem.rows.index[row])
    )
    names = "; ".join(problem.rows.describe(row) for row in ordered[:_NAMED_ROWS])
    return names if len(rows) <= _NAMED_ROWS else f"{names}; and {len(rows) - _NAMED_ROWS} more"


def _not_finite(problem: Problem, answer: Answer) -> str:
    point = answer.point
    for constraint, values in zip(problem.constraints, point.source, strict=True):
        if not is_finite(values):
            return f"`{constraint.name}` is NaN or infinite"
    if problem.jacobian_failed(point):
        return "A constraint's Jacobian is NaN or infinite"
    return f"The {'gradient' if math.isfinite(answer.f) else 'objective'} is NaN or infinite"
