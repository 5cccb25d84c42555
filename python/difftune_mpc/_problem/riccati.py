"""A terminal weight that follows `Q` and `R`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._support import by_name, check, in_given_order, kept_labels
from .._tracing import flatten, replaced, symbolic, symbols
from .model import Model


class Riccati:
    """As `Qf`: the cost-to-go of the LQR for the present `Q` and `R`, which it follows in tuning.

    The model is linearised at the state `x` and the control `u`, which are zero by default. With
    it, a short horizon holds a machine that is unstable.
    """

    __module__ = "difftune_mpc"

    def __init__(self, x: Any = None, u: Any = None) -> None:
        self._point = {}
        for name, given in {"x": x, "u": u}.items():
            if given is not None:
                values, labelled = (
                    check.vector(f"{name} of Riccati", in_given_order(given)),
                    kept_labels(given),
                )
                self._point[name] = values if labelled is None else labelled

    def __repr__(self) -> str:
        given = (f"{name}={np.asarray(value).tolist()}" for name, value in self._point.items())
        return f"Riccati({', '.join(given)})"

    def _to_plain(
        self, model: Model, step: Any, weights: Any, positions: Mapping[int, int]
    ) -> dict[str, Any]:
        point = [
            check.vector(
                f"{name} of Riccati", by_name(name, self._point[name], names, 0.0), len(names)
            )
            if name in self._point
            else np.zeros(len(names))
            for name, names in (("x", model.state_names), ("u", model.control_names))
        ]
        full = [w if w.ndim == 2 else symbolic(np.diag(w)) for w in weights]
        step = replaced(step, u=symbols("x", model.nx + model.nu)[model.nx :])
        function = flatten("the model", [*step, *full[0].flat, *full[1].flat], positions)
        # What follows the plan is like its last stage.
        for node in function["nodes"]:
            if "stagewise" in node:
                node["stagewise"] = node["stagewise"][-1:]
        return {"point": np.concatenate(point).tolist(), "function": function}
