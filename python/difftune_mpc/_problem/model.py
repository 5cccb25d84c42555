"""Dynamics."""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core import LIMITS, Dynamics
from .._support import Array, Printable, by_name, check, matrix_by_name
from .._tracing import (
    Expr,
    flatten,
    freeze,
    from_casadi,
    stagewise,
    substitute,
    symbolic,
    symbols,
    trace,
    unflatten,
)
from . import discretise, linear
from .disturbances import Disturbance, disturbed_step
from .implicit import of_index_one
from .parameter import Parameter, along_stages, parameters_in, parametric, stored_value, with_inputs

Names = Sequence[str] | None


class _Continuous(NamedTuple):
    integrator: str
    substeps: int
    function: Any


def _names(what: str, names: Names, letter: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{i}" for i in range(count))
    if isinstance(names, str) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{what} must be a list of strings, got {names!r}")
    if len(names) != count or len(set(names)) != count:
        raise ValueError(f"{what} must be {count} different names, got {names!r}")
    return tuple(map(str, names))


def _traced(name: str, function: Callable[..., Any], nx: int, nu: int, names: Names) -> Any:
    nx, nu = check.integer("nx", nx, limit="dimension"), check.integer("nu", nu, limit="dimension")
    return trace(
        name,
        function,
        symbols("x", nx),
        symbols("u", nu),
        size=nx,
        names=_names("state_names", names, "x", nx),
    )


class Model(Printable):
    """Discrete-time dynamics `x⁺ = f(x, u)`.

    Make one with `continuous`, `implicit`, `discrete`, `linear` or `from_casadi`.
    """

    __module__ = "difftune_mpc"
    _step: Any
    _continuous: _Continuous | None
    _dt: float
    _names: tuple[tuple[str, ...], tuple[str, ...]]
    # The length of a linear model's stage axis.
    _stages: int | None = None
    # The length of each stage, if they differ.
    _grid: tuple[float, ...] = ()
    _compiled: dict[Any, str]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(
            "make a Model with Model.continuous, .implicit, .discrete, .linear or .from_casadi"
        )

    @classmethod
    def _make(
        cls,
        step: Any,
        nu: int,
        dt: float,
        names: tuple[Names, Names],
        continuous: _Continuous | None = None,
    ) -> Model:
        self = object.__new__(cls)
        self._step, self._continuous, self._dt = step, continuous, check.positive("dt", dt)
        states = _names("state_names", names[0], "x", len(step))
        self._names, self._compiled = (states, _names("control_names", names[1], "u", nu)), {}
        flatten("the model", freeze(step), {})
        return self

    @classmethod
    def continuous(
        cls,
        rhs: Callable[[Any, Any], Any],
        nx: int,
        nu: int,
        dt: float | Sequence[float],
        integrator: str = "rk4",
        substeps: int = 1,
        *,
        state_names: Names = None,
        control_names: Names = None,
    ) -> Model:
        """`ẋ = rhs(x, u)`, in `substeps` steps of "rk4", "euler" or "radau" for each `dt` seconds.

        "radau" is implicit, for stiff models. `dt` may list the length of each stage.
        """
        integrator = check.choice("integrator", integrator, ["rk4", "euler", "radau"])
        function = _traced("the model's rhs", rhs, nx, nu, state_names)
        function = symbols("unknown", nx) - function if integrator == "radau" else function
        source = _Continuous(integrator, substeps, function)
        return cls._integrated(source, (nx, nu), dt, (state_names, control_names))

    @classmethod
    def implicit(
        cls,
        residual: Callable[[Any, Any, Any, Any], Any],
        nx: int,
        nu: int,
        dt: float | Sequence[float],
        nz: int = 0,
        *,
        substeps: int = 1,
        state_names: Names = None,
        control_names: Names = None,
    ) -> Model:
        """`residual(ẋ, x, u, z) = 0`: `nx + nz` equations that determine `ẋ` and the algebraic
        `z`."""
        nx = check.integer("nx", nx, limit="dimension")
        nu = check.integer("nu", nu, limit="dimension")
        unknown = symbols("unknown", nx + check.integer("nz", nz, least=0, limit="dimension"))
        inputs: Any = unknown[:nx], symbols("x", nx), symbols("u", nu), unknown[nx:]
        function = trace("the model's residual", residual, *inputs, size=len(unknown))
        source = _Continuous("radau", substeps, of_index_one(function, nx, nu))
        return cls._integrated(source, (nx, nu), dt, (state_names, control_names))

    @classmethod
    def _integrated(
        cls, source: _Continuous, sizes: tuple[int, int], dt: Any, names: tuple[Names, Names]
    ) -> Model:
        grid = [check.positive("dt", h) for h in (dt if np.ndim(dt) == 1 and len(dt) else [dt])]
        source = source._replace(substeps=check.integer("substeps", source.substeps))
        integrator, substeps, function = source
        step = discretise.integrate(integrator, function, stagewise(grid), substeps, sizes)
        self = cls._make(step, sizes[1], grid[0], names, source)
        self._grid = tuple(grid) if len(set(grid)) > 1 else ()
        self._stages = len(grid) if len(grid) > 1 else None
        return self

    @classmethod
    def discrete(
        cls,
        step: Callable[[Any, Any], Any],
        nx: int,
        nu: int,
        dt: float,
        *,
        state_names: Names = None,
        control_names: Names = None,
    ) -> Model:
        """`x⁺ = step(x, u)`, where a step lasts `dt` seconds."""
        return cls._make(
            _traced("the model's step", step, nx, nu, state_names),
            nu,
            dt,
            (state_names, control_names),
        )

    @classmethod
    def linear(
        cls,
        A: Any,
        B: Any = None,
        dt: float | None = None,
        offset: Any = None,
        continuous: bool | None = None,
        *,
        state_names: Names = None,
        control_names: Names = None,
    ) -> Model:
        """`x⁺ = A x + B u + offset`, or the exact zero-order hold of that as a `continuous` model.

        Each array may have a leading axis of `T` stages. In place of `A` and `B`, pass a
        python-control or SciPy `StateSpace`.
        """
        if B is None:
            system = A
            A, B, dt, continuous = linear.state_space(system, dt, continuous)
            state_names = state_names or getattr(system, "state_labels", None)
            control_names = control_names or getattr(system, "input_labels", None)
        dt = check.positive("dt", dt)
        # Without names, the columns of a DataFrame `A` set the order of the states.
        states = state_names or [n for n in getattr(A, "columns", ()) if isinstance(n, str)]
        A = matrix_by_name("A", A, states, states)
        B = (
            matrix_by_name("B", B, states, control_names or ())
            if hasattr(type(B), "columns")
            else by_name("B", B, states)
        )
        matrix, nu = linear.joined(A, B, by_name("offset", offset, states))
        step = discretise.affine(discretise.hold(matrix, dt) if continuous else matrix, nu)
        rows = (along_stages(matrix) if matrix.ndim == 3 else matrix).reshape(-1)
        source = _Continuous("hold", 1, rows) if continuous else None
        self = cls._make(step, nu, dt, (state_names, control_names), source)
        self._stages = len(matrix) if matrix.ndim == 3 else None
        return self

    @classmethod
    def from_casadi(
        cls,
        x: Any,
        u: Any,
        expr: Any,
        dt: float | Sequence[float],
        continuous: bool = True,
        *,
        p: Any = None,
        p_value: Any = None,
        z: Any = None,
        alg: Any = None,
        **options: Any,
    ) -> Model:
        """From the CasADi symbols `x` and `u` and the right-hand side or next state `expr`.

        Further symbols `p` take `p_value`: numbers or `Parameter`s. Algebraic states `z` are
        given by `alg = 0`. The other `options` are those of `continuous`, `implicit` or `discrete`.
        """
        values = parametric("p_value", [] if p_value is None else p_value)[0].reshape(-1, order="F")
        function, (nx, nu, nz), names = from_casadi((x, u, z, p), expr, alg, values)
        if nz:
            if not continuous or options.pop("integrator", "radau") != "radau":
                raise ValueError('algebraic states need a continuous model and integrator="radau"')

            def residual(xdot: Any, x: Any, u: Any, z: Any) -> Any:
                return function(x, u, z) - np.concatenate([xdot, np.zeros(nz)])

            return cls.implicit(residual, nx, nu, dt, nz, **(names | options))
        make: Callable[..., Model] = cls.continuous if continuous else cls.discrete
        return make(function, nx, nu, dt, **(names | options))

    @property
    def nx(self) -> int:
        return len(self._names[0])

    @property
    def nu(self) -> int:
        return len(self._names[1])

    @property
    def dt(self) -> float:
        return self._dt

    @property
    def state_names(self) -> tuple[str, ...]:
        return self._names[0]

    @property
    def control_names(self) -> tuple[str, ...]:
        return self._names[1]

    def step(
        self, x: ArrayLike, u: ArrayLike, *, parameters: Mapping[str, ArrayLike] | None = None
    ) -> Array:
        """The next state, at the first stage. Values that `parameters` omits are as declared."""
        dynamics, values = self._with(parameters)
        return dynamics.step(*self._arranged(x, u), values)

    def jacobians(
        self, x: ArrayLike, u: ArrayLike, *, parameters: Mapping[str, ArrayLike] | None = None
    ) -> tuple[Array, Array]:
        """The derivatives `(A, B)` of `step` by `x` and by `u`."""
        dynamics, values = self._with(parameters)
        both = dynamics.jacobian(*self._arranged(x, u), values)
        return both[:, : self.nx].copy(), both[:, self.nx :].copy()

    def _with(self, named: Mapping[str, ArrayLike] | None) -> tuple[Dynamics, Array | None]:
        if not isinstance(named, Mapping | None):
            raise TypeError(f"parameters must be a dict from names to values, got {named!r}")
        if not named:
            return self._dynamics, None
        known = self._parameters
        inputs = [known[check.choice("parameter", name, list(known))] for name in named]
        values = np.concatenate([stored_value(p, named[p.name]) for p in inputs])
        step = plain_step(self, self.dt, inputs=inputs)
        return compiled_dynamics(step, (self.nx, self.nu, len(values))), values

    @functools.cached_property
    def _parameters(self) -> dict[str, Parameter]:
        return {p.name: p for p in parameters_of(self)}

    @functools.cached_property
    def _dynamics(self) -> Dynamics:
        return compiled_dynamics(plain_step(self, self.dt), (self.nx, self.nu, 0))

    def _arranged(self, x: Any, u: Any) -> tuple[Any, Any]:
        return by_name("x", x, self.state_names), by_name("u", u, self.control_names)

    def __repr__(self) -> str:
        return (
            f"<Model: states {list(self.state_names)}, controls {list(self.control_names)}, dt "
            f"{self.dt}>"
        )

    def _over(self, period: float) -> Any:
        ratio = period / self.dt
        if not 1 / LIMITS["operations"] <= ratio <= LIMITS["operations"]:
            raise ValueError(
                f"a control period of {period} s is beyond the limit for a dt of {self.dt} s"
            )
        if round(ratio) >= 1 and math.isclose(ratio, round(ratio), rel_tol=1e-9):
            return discretise.repeat(self._step, round(ratio))
        if self._continuous is None:
            raise ValueError(
                f"a control period of {period} s is no multiple of the discrete model's dt of "
                f"{self.dt} s; state the model in continuous time"
            )
        integrator, substeps, function = self._continuous
        return discretise.integrate(
            integrator, function, period, math.ceil(ratio * substeps - 1e-9), (self.nx, self.nu)
        )

    def _outputs(self) -> list[Any]:
        return [*self._step, *(self._continuous.function if self._continuous else ())]

    def _to_plain(self, positions: Mapping[int, int]) -> dict[str, Any]:
        source = self._continuous
        return {
            "state_names": self.state_names,
            "control_names": self.control_names,
            "dt": self.dt,
            **({"grid": self._grid} if self._grid else {}),
            "step": flatten("the model", self._step, positions),
            "continuous": source
            and source._asdict() | {"function": flatten("the model", source.function, positions)},
        }

    @classmethod
    def _from_plain(cls, plain: dict[str, Any], parameters: Sequence[Parameter]) -> Model:
        source, names = plain["continuous"], (plain["state_names"], plain["control_names"])
        source = source and _Continuous(
            **source | {"function": unflatten(source["function"], parameters)}
        )
        self = cls._make(
            unflatten(plain["step"], parameters), len(names[1]), plain["dt"], names, source
        )
        self._grid = tuple(plain.get("grid", ()))
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Flat, because pickle would recurse as deep as the expressions are.
        parameters = parameters_in(self._outputs())
        plain = self._to_plain({id(p): i for i, p in enumerate(parameters)})
        return Model._from_plain, (plain, parameters), {"_stages": self._stages}


def stage_times(model: Model, horizon: int) -> Array | None:
    """When each of the stages 0..T begins, if they are of unequal length."""
    return np.cumsum([0.0, *model._grid[:horizon]]) if model._grid else None


def look_ahead(model: Model, horizon: int) -> Array:
    """When each of the stages 0..T begins."""
    times = stage_times(model, horizon)
    return model.dt * np.arange(horizon + 1) if times is None else times


def parameters_of(model: Model) -> list[Parameter]:
    return parameters_in(model._outputs())


def with_values(model: Model, values: Mapping[str, Any]) -> Model:
    """The model with other declared values for the named parameters, which are then not tuned."""
    old = parameters_of(model)
    new = [
        Parameter(p.name, values[p.name], tune=False, per_stage=p._per_stage)
        if p.name in values
        else p
        for p in old
    ]
    made = Model._from_plain(model._to_plain({id(p): i for i, p in enumerate(old)}), new)
    made._stages = model._stages
    return made


def plain_step(
    model: Model,
    period: float,
    order: tuple[Sequence[int], Sequence[int]] | None = None,
    inputs: Sequence[Parameter] = (),
    disturbances: Sequence[Disturbance] = (),
) -> str:
    """The JSON of the step over a control period, as a plant takes it.

    `order` lists the model's states and controls as they are to stand. The entries of `inputs`
    become those of parameter 0, and other parameters keep their declared values. The last of
    them holds the values of any `disturbances`.
    """
    states, controls = order or (range(model.nx), range(model.nu))
    key = (period, tuple(states), tuple(controls), tuple(p.name for p in inputs), *disturbances)
    if key not in model._compiled:
        places = {"x": np.argsort(states).tolist(), "u": np.argsort(controls).tolist()}
        if disturbances:
            u, d = symbols("u", model.nu), symbolic(inputs[-1])
            whole = disturbed_step(model, disturbances, u, d, period)
        else:
            whole = model._over(period)
        step = substitute(
            whole[list(states)],
            lambda n: Expr(n.op, data=places[n.op][n.data]) if n.op in places else n,
            first_stage=True,
        )
        model._compiled[key] = json.dumps(with_inputs("the model", step, inputs))
    return model._compiled[key]


compiled_dynamics = functools.lru_cache(maxsize=32)(Dynamics)
