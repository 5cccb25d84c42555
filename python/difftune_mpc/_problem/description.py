"""What Python needs to know of a controller's problem: its model, parameters and control limits."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support import Array, check, matrix_by_name
from .._tracing import Expr, Scalar, leaves, substitute, unflatten
from .model import Model
from .parameter import Parameter, stored_value, unpack
from .sensing import KnownSensing


class Description:
    """Shared by all controllers that differ only in their values, which are one flat vector."""

    def __init__(self, model: Model, parameters: list[Parameter], problem: Any) -> None:
        self.model, self._constraints = model, problem["constraints"]
        self.has_riccati = bool(problem.get("riccati"))
        sensing = problem.get("sensing")
        self.sensing = KnownSensing(sensing, model, parameters) if sensing else None
        # The names of an estimator's signals, if there is one.
        self.signals = self.sensing.signals if self.sensing else ()
        self.parameters = {p.name: p for p in parameters}
        ends = np.cumsum([p._stored.size for p in parameters]).tolist()
        self.spans = {
            p.name: slice(end - p._stored.size, end)
            for p, end in zip(parameters, ends, strict=True)
        }

    @classmethod
    def from_json(cls, text: bytes) -> Description:
        problem = json.loads(text)["controller"]
        parameters = [Parameter._from_plain(plain) for plain in problem["parameters"]]
        return cls(Model._from_plain(problem["model"], parameters), parameters, problem)

    def named(self, values: Array) -> dict[str, Array]:
        return {
            name: unpack(p._kind, p.value.shape, values[self.spans[name]])
            for name, p in self.parameters.items()
        }

    def named_disturbances(self, estimates: Array, values: Array) -> dict[str, Any]:
        """From `[x; d]` and the parameters' values. Either may have a row for each step."""
        found: dict[str, list[Array]] = {}
        for k, each in enumerate(self.sensing.disturbances if self.sensing else ()):
            base = (
                0.0 if each.parameter is None else values[..., self.spans[each.name]][..., each.at]
            )
            if each.shown:
                found.setdefault(each.name, []).append(base + estimates[..., self.model.nx + k])
        shapes = (
            {
                d.name: d.parameter.value.shape
                for d in self.sensing.disturbances
                if d.parameter is not None
            }
            if self.sensing
            else {}
        )
        return {
            name: np.stack(parts, axis=-1).reshape(estimates.shape[:-1] + shapes.get(name, ()))[()]
            for name, parts in found.items()
        }

    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper bounds of `theta`."""
        tuned = [p for p in self.parameters.values() if p._tune]
        lower = np.concatenate([[], *(p._lower for p in tuned)])
        upper = np.concatenate([[], *(p._upper for p in tuned)])
        return lower, upper

    def diagonal_weights(self) -> NDArray[np.bool_]:
        """Which entries of `theta` are a cost's weights on the diagonal."""
        tuned = [p for p in self.parameters.values() if p._tune]
        return np.concatenate([np.isfinite(p._lower) & (p._kind != "plain") for p in tuned])

    def matrices(self) -> list[tuple[slice, int]]:
        """The place in `theta` and the order of each matrix, which is stored as a triangle."""
        found = []
        for name in (name for name in self.parameters if self.kind(name) == "matrix"):
            n, span = self.parameters[name].value.shape[-1], self.spans[name]
            size = n * (n + 1) // 2
            found += [(slice(at, at + size), n) for at in range(span.start, span.stop, size)]
        return found

    def kind(self, name: str) -> str:
        """One of "plain", "weights" (a diagonal) and "matrix"."""
        return self.find(name)._kind

    def is_tuned(self, name: str) -> bool:
        return self.find(name)._tune

    def find(self, name: str) -> Parameter:
        if name not in self.parameters:
            raise check.unknown("parameter", name, self.parameters)
        return self.parameters[name]

    def stored(self, name: str, value: Any) -> Array:
        """One parameter's value as the core stores it."""
        parameter = self.find(name)
        if parameter._kind != "plain":
            states, controls = self.model.state_names, self.model.control_names
            names = {"Q": states, "Qf": states, "C": states + controls}.get(name, controls)
            names = names if len(names) == parameter.value.shape[-1] else ()
            value = matrix_by_name(f"the parameter {name}", value, names, names)
        return stored_value(parameter, value)

    def merged(self, values: Array, named: Mapping[str, Any], complete: bool) -> Array:
        """`values` with the `named` ones changed. If `complete`, all tunable ones must be named."""
        if not isinstance(named, Mapping):
            raise TypeError(f"parameters must be a dict from names to values, got {named!r}")
        for name, value in named.items():
            stored = self.stored(name, value)
            values[self.spans[name]] = stored
        missing = [name for name, p in self.parameters.items() if p._tune and name not in named]
        if complete and missing:
            raise ValueError(f"theta is missing the parameters {missing}")
        return values

    def control_polytope(self, values: Array) -> tuple[Array, Array]:
        """`(G, l)` of the rows `G u ≤ l` on the first control alone."""
        nu, rows = self.model.nu, []
        # The origin, the unit vectors, and one more point that tells whether a row is affine.
        points = np.vstack([np.zeros(nu), np.eye(nu), 0.3 + 0.2 * np.arange(nu)])
        for constraint in self._constraints:
            function = unflatten(constraint["g"], list(self.parameters.values()))
            for row, g in zip(constraint["rows"], function, strict=True):
                reads = {node.op for node in leaves([g])} - {"parameter"}
                if reads == {"u"} and row["stages"] and row["stages"][0][0] == 0:
                    at = np.array([self._at(g, values, u) for u in points])
                    slope = at[1:-1] - at[0]
                    if np.isclose(at[-1], at[0] + slope @ points[-1]):
                        rows.append([*slope, -at[0]])
        table = np.reshape(rows, (-1, nu + 1))
        return table[:, :nu], table[:, nu]

    def row(self, name: str, values: Array) -> Scalar:
        """A constraint row's function at the first stage, with the parameters at `values`."""
        for constraint in self._constraints:
            if name in (names := [row["name"] for row in constraint["rows"]]):
                function = unflatten(constraint["g"], list(self.parameters.values()))
                return self._at(function[names.index(name)], values)
        raise KeyError(name)

    def _at(self, g: Scalar, values: Array, u: Array | None = None) -> Scalar:
        """`g` at the first stage, with the parameters at `values` and any given control `u`."""

        def leaf(node: Expr) -> Scalar:
            if node.op == "parameter":
                parameter, entry = node.data
                return float(values[self.spans[parameter.name]][entry])
            return float(u[node.data]) if node.op == "u" and u is not None else node

        return substitute([g], leaf, first_stage=True)[0]
