from __future__ import annotations
import numpy as np
from .arrays import TINY
from .direction import Direction
ROUNDS_L = 3
BLOCKED = 0.9
KAPPA = 0.05
TAU = 0.01
SHARE = 0.01
SAME=0
RD=0
SHY=0
LEFT=.5
GIVEUP=0
PREV=0
def _smallest(v): return v.item(v.argmin())

def look_ahead(it, point, descent, direction, residual, least):
    m, n = it.model.m, it.model.n
    g0 = point.g; g = g0; lam = it.state.multipliers[:m]
    full, y, change = direction.d, direction.multipliers, direction.change
    d = np.zeros(n); left = 1.0
    keep = min(TAU, max(it.state.residuals.error, 1e-6))
    b = it.curvature.matrix(point, None)
    for k in range(ROUNDS_L + 1):
        dg, dl = g0 + change[:m] - g, y[:m] - lam
        tp = 1 / max(-_smallest(dg / g), TINY)
        td = 1 / max(-_smallest(dl / lam), TINY)
        kp = max(keep, SHY * (1 - min(tp, td)))
        tp = min(1.0, (1 - kp) * tp)
        td = min(1.0, (1 - kp) * td)
        if SAME: tp=td=min(tp,td)
        g = g + tp * dg; lam = lam + td * dl; d = d + tp * (full - d); left *= 1 - tp
        gap = -lam.dot(g)
        curv = -(point.grad.dot(full) + y.dot(change))
        if k == ROUNDS_L or (k == 0 and (tp < GIVEUP and it.model.p or it.state.step_length < PREV)) or (min(tp, td) > BLOCKED and gap <= max(KAPPA * curv, 10 * least)) or curv < 0 or abs(d).max() > 10*point.size.max():
            break
        it.softness[:m] = -g / lam
        if not it.system.factor(b, point.jacobian, it.softness, it.metric, it.curvature.convex):
            return direction
        y = np.concatenate((lam, y[m:]))
        z = -it.system.solve(np.concatenate((point.grad + point.transposed.dot(y), residual)))
        full = z[:n]; change = point.jacobian.dot(full); y = y + z[n:]
        dg, dl = g0 + change[:m] - g, z[n:n+m]
        dg = dg / max(1.0, -_smallest(dg / g)); dl = dl / max(1.0, -_smallest(dl / lam))
        sigma = min(-(lam + dl).dot(g + dg) / gap, 1.0)
        curv = -(point.grad.dot(full) + y.dot(change))
        centre = max(sigma**3 * gap, SHARE * curv, least) / m
        rhs = np.zeros(len(z)); rhs[n:n+m] = -(centre + dg * dl) / lam
        z = it.system.solve(rhs)
        full = full + z[:n]; y = y + z[n:]; change = point.jacobian.dot(full)
    if k == 0:
        return direction
    y = np.concatenate((lam, y[m:]))
    it.merit.update(point, descent._replace(multipliers=y, slope=point.grad.dot(d)/max(1-left,1e-9)), residual[m:])
    slope = point.grad.dot(d) - (1 - left) * it.merit.penalty(point)
    if not slope < 0 or (left > LEFT and it.merit.penalty(point) > 0):
        it._factor(point)
        it.merit.update(point, descent, residual[m:])
        return direction
    return Direction(d, y, point.jacobian.dot(d), slope, min(tp, td) if RD else tp)
