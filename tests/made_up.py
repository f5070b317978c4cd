"""Made-up points, steps and models, for testing the parts of the verdict one at a time."""

import math
from collections import defaultdict

import numpy as np

from fdipa_scipy._engine.curvature.memory import SecantMemory
from fdipa_scipy._engine.diagnosis.case import Case
from fdipa_scipy._engine.scales.scales import Scales
from fdipa_scipy._engine.stopping.progress import Progress, StepRecord
from fdipa_scipy._engine.stopping.stall import Occasion
from fdipa_scipy._engine.terms.box import Box
from fdipa_scipy._engine.terms.model import Model
from fdipa_scipy._engine.terms.point import Accuracy, Gradient, Iterate, Jacobian, Linearized, Trial
from fdipa_scipy._engine.terms.state import Residuals

SOLVED, SLOW, STUCK = Occasion.SOLVED, Occasion.SLOW, Occasion.STUCK
FORWARD = {"differenced": True, "forward_step": 1.5e-8, "step": 1.5e-8}
CENTRAL = {"differenced": True, "step": 6e-6}


def vector(values):
    return np.array(values, float, ndmin=1)


def point(grad=0.0, f=1.0, x=0.0, span=1.0, g=(), h=(), jacobian=None, **accuracy):
    """Unless a Jacobian is given, each row has slope 1 in the first variable alone."""
    grad, rows = vector(grad), np.append(g, h)
    x, span = x + np.zeros(len(grad)), span + np.zeros(len(grad))
    if jacobian is None:
        jacobian = np.repeat(np.eye(1, len(grad)), len(rows), axis=0)
    jacobian, trial = np.asarray(jacobian, float), Trial(x, rows, np.size(g), None)
    linearized = Linearized(trial, Jacobian(jacobian), jacobian.T, span, abs(jacobian) @ span)
    return Iterate(linearized, f, Gradient(grad, Accuracy(**accuracy)))


def step(**differences):
    """A full step that lowered the merit, but for the `differences`."""
    return StepRecord(2.0, 1.0, 1.0, 0.1, False, True, False, False, False)._replace(**differences)


def progress_after(steps, start=None):
    start = start or point(1.0, f=2.0)
    progress = Progress(start)
    for record in steps:
        progress.record_step(record, start, start)
    return progress


def box_around(x0, width=math.inf):
    x0 = vector(x0)
    return Box(np.full(len(x0), -width / 2), np.full(len(x0), width / 2), x0)


class Functions(Model):
    """f and `count` rows, of which the first `m` are inequalities. It counts the calls of f."""

    def __init__(self, x0, fun=None, jac=None, rows=None, rows_jac=None, m=0, count=0, **accuracy):
        super().__init__(box_around(x0), m, np.ones(count))
        self.fun, self.jac, self.accuracy, self.calls = fun, jac, Accuracy(**accuracy), 0
        self.row_values = rows or (lambda x: [])
        self.row_slopes = rows_jac or (lambda x: np.zeros((0, self.n)))

    def at(self, x):
        trial = self.evaluate(vector(x))
        return self.differentiate(trial, self.fun(trial.x))

    def evaluate(self, x):
        return Trial(x, vector(self.row_values(x)), self.m, None)

    def objective(self, trial):
        self.calls += 1
        return self.fun(trial.x) if trial.inside else math.nan

    def jacobian(self, trial, span):
        return Jacobian(np.array(self.row_slopes(trial.x), float))

    def gradient(self, point, f):
        return Gradient(vector(self.jac(point.x)), self.accuracy)

    def hessian(self, point, multipliers):
        return None


def model_of(at):
    """One with the point's numbers of variables and rows, and no functions."""
    return Functions(at.x, m=len(at.g), count=len(at.rows))


def case(occasion, at, model=None, start=None, steps=0, **residuals):
    """By default the run began 1 higher, with slopes of 1, and the equalities are met."""
    n = len(at.x)
    start = start or point(np.ones(n), f=at.f + 1, x=at.x)
    plain = {"multipliers": np.zeros(len(at.rows)), "error": 1.0, "infeasibility": 0.0}
    return Case(
        occasion=occasion,
        model=model or model_of(at),
        point=at,
        residuals=Residuals(**plain | residuals),
        scales=Scales(start),
        progress=progress_after([step()] * steps, start),
        memory=SecantMemory(n, len(at.rows)),
        convex=False,
        observer=None,
        log=defaultdict(list),
    )


def case_at(occasion, model, x, **more):
    return case(occasion, model.at(x), model, **more)
