"""Limits in the driver's scaling, and how much rounding lies between it and the model's units."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from openmdao.utils.units import convert_units, is_compatible

from .._engine.terms.arrays import EPS, Array

# What a value may lose between the driver and a component, relative to the largest term on the
# way: a product and a sum each for the driver's scaling, the solver's, and two changes of unit.
ROUNDING = 8 * EPS


class Scaling:
    """For the design variables or for the constraints: `kind` is "design_var" or "constraint"."""

    def __init__(self, driver: Any, kind: str) -> None:
        self.driver, self.kind = driver, kind
        self.meta = driver._designvars if kind == "design_var" else driver._cons

    def limits(self, names: list[str]) -> tuple[Array, Array]:
        """Scaled as the values are. A negative scaler swaps the two sides."""
        lower = self._scaled(names, lambda meta: _limit(meta, "lower", -np.inf))
        upper = self._scaled(names, lambda meta: _limit(meta, "upper", np.inf))
        return np.minimum(lower, upper), np.maximum(lower, upper)

    def inner_limits(self, names: list[str]) -> tuple[Array, Array]:
        """Drawn in by their rounding, so that what is inside them is so in the model's units too.

        Limits with no room for that meet in the middle.
        """
        lower, upper = self.limits(names)
        offsets = self.offsets(names)
        low = lower + ROUNDING * (offsets + np.where(np.isfinite(lower), abs(lower), 0.0))
        high = upper - ROUNDING * (offsets + np.where(np.isfinite(upper), abs(upper), 0.0))
        crossed = low >= high
        low[crossed] = high[crossed] = (lower[crossed] + upper[crossed]) / 2
        return low, high

    def offsets(self, names: list[str]) -> Array:
        """The size of what is added to each value on its way, in the driver's scaling."""
        zero = self._scaled(names, lambda _: 0.0)
        return abs(zero) + abs(self._scaled(names, self._offset_in_the_model) - zero)

    def label(self, names: list[str], index: int) -> str:
        """An entry of the joined vector, by the model's name for it."""
        for name in names:
            if index < (size := self.driver._vectors[self.kind][name].size):
                break
            index -= size
        return f"`{name}`" if size == 1 else f"`{name}`[{index}]"

    def _scaled(self, names: list[str], value: Callable[[dict[str, Any]], Any]) -> Array:
        vector = copy.deepcopy(self.driver._vectors[self.kind])
        for name, meta in self.meta.items():
            vector[name] = np.ravel(value(meta))
        vector.set_data(vector.asarray(), driver_scaling=False)
        getattr(self.driver.autoscaler, f"apply_{self.kind}_scaling")(vector)
        return join(vector, names)

    def _offset_in_the_model(self, meta: dict[str, Any]) -> float:
        """In the limits' units: the source's `ref0`, and the zeros of the units that it takes."""
        model, source = self.driver._problem().model, meta["source"]
        outputs, inputs = (model._var_allprocs_abs2meta[io] for io in ("output", "input"))
        if source not in outputs:  # it is discrete
            return 0.0
        own, ref0 = outputs[source]["units"], np.max(np.abs(outputs[source]["ref0"]))
        if own is None:
            return float(ref0)
        stated, links = meta["units"] or own, model._conn_global_abs_in2out
        taken = {own, *(inputs[name]["units"] for name in inputs if links.get(name) == source)}
        if is_compatible(own, "degK"):  # temperatures are converted by way of absolute zero
            taken.add("degK")
        zeros = [abs(convert_units(0.0, units, stated)) for units in taken if units is not None]
        return float(max(zeros) + abs(convert_units(ref0, own, stated)))


def join(values: Any, names: list[str]) -> Array:
    return np.concatenate([[], *(np.ravel(values[name]) for name in names)])


def _limit(meta: dict[str, Any], side: str, absent: float) -> Array:
    """None or NaN stands for no limit, but an equality without a target stays an error."""
    if meta.get("equals") is not None:
        return np.array(meta["equals"], float)
    limit = np.array(meta[side], float)
    return np.where(np.isnan(limit), absent, limit)
