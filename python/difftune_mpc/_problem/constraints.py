"""Constraints. Each becomes rows `g ≤ 0`, and each row holds at its own stages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support import by_name, check, kept_labels
from .._tracing import Expr, Scalar, is_condition, leaves, stagewise, symbols, trace
from .model import Model
from .parameter import check_stage_axis, parametric

Stages = str | int | Sequence[int] | None


class Soft:
    """Lets a row be exceeded by `s`, at the cost `linear · s + ½ quadratic · s²`.

    Each is a number or a `Parameter`, for all rows or for each row or bounded variable.
    """

    __module__ = "difftune_mpc"

    _labelled: Sequence[Any] = (None, None)

    def __init__(self, linear: Any = 0.0, quadratic: Any = 0.0) -> None:
        self._labelled = [kept_labels(linear), kept_labels(quadratic)]
        self._linear, first = parametric("linear", linear)
        self._quadratic, second = parametric("quadratic", quadratic)
        if (first < 0).any() or (second < 0).any():
            raise ValueError(
                f"a Soft penalty must not be negative, got linear={first}, quadratic={second}"
            )
        if not (first.any() or second.any()):
            raise ValueError("a Soft penalty needs a positive linear or quadratic part")

    def _each(self, name: str, entries: Sequence[str]) -> list[tuple[Scalar, Scalar]]:
        what, count = f"the Soft penalty of {name}", len(entries)
        parts = [
            check.as_vector(
                part if given is None else parametric(what, by_name(what, given, entries))[0]
            )
            for part, given in zip((self._linear, self._quadratic), self._labelled, strict=True)
        ]
        if any(part.shape not in ((1,), (count,)) for part in parts):
            raise ValueError(f"{what} must have 1 or {count} entries")
        return list(zip(*(np.broadcast_to(part, count) for part in parts), strict=True))


class Row(NamedTuple):
    name: str
    g: Scalar
    # Over the stages 0..T.
    holds: NDArray[np.bool_]
    # Its place among the penalties of a `Soft`.
    entry: int


def _natural_stages(reads_control: Any, horizon: int) -> NDArray[np.bool_]:
    """The measured state cannot be chosen, and the last stage has no control."""
    t = np.arange(horizon + 1)
    return np.where(reads_control, t < horizon, t > 0)


def _held(array: Any, horizon: int) -> Any:
    """An entry for each of the stages 0..T, with the last one held."""
    return array[np.minimum(np.arange(horizon + 1), len(array) - 1)]


def _limit(entries: Any, values: Any) -> Scalar:
    """One bound over the stages. Where it is infinite its row is off, so 0 stands in."""
    return stagewise([e if np.isfinite(v) else 0.0 for e, v in zip(entries, values, strict=True)])


def _both_sides(name: str, lower: Any, upper: Any) -> list[tuple[Any, Any]]:
    """Each bound as `parametric` gives it. `None` is no bound."""
    return [
        parametric(f"{side} of {name}", free if bound is None else bound, infinite=True)
        for side, bound, free in (("lower", lower, -np.inf), ("upper", upper, np.inf))
    ]


def _check_reachable(name: str, low: Any, high: Any) -> None:
    if (low == np.inf).any() or (high == -np.inf).any():
        raise ValueError(f"{name} has a lower bound of +inf or an upper bound of -inf")


def _check_order(name: str, low: Any, high: Any) -> None:
    if (crossed := low > high).any():
        low, high = (np.broadcast_to(bound, crossed.shape)[crossed][0] for bound in (low, high))
        raise ValueError(
            f"{name} are crossed: the lower bound {low} is above the upper bound {high}"
        )


class _Base:
    def __init__(self, stages: Stages, soft: Soft | None) -> None:
        self._soft = None if soft is None else check.instance("soft", soft, Soft)
        if isinstance(stages, str):
            check.choice("stages", stages, ["terminal"])
            stages = [-1]
        if stages is not None:
            listed: Any = [stages] if np.ndim(stages) == 0 else stages
            stages = [check.integer("an entry of stages", t, least=-(2**31)) for t in listed]
            if not stages:
                raise ValueError("stages is empty, so the constraint would hold nowhere")
        self._stages = stages

    def _rows(self, name: str, model: Model, horizon: int) -> tuple[list[Row], Sequence[str]]:
        """The rows, and the names of the entries that a `Soft` has for them."""
        raise NotImplementedError

    def _build(
        self, name: str, model: Model, horizon: int
    ) -> tuple[list[Row], list[Scalar] | None]:
        """The rows that hold somewhere, and their linear and quadratic penalties in turn."""
        rows, entries = self._rows(name, model, horizon)
        if self._stages is not None:
            chosen = np.zeros(horizon + 1, dtype=bool)
            for t in self._stages:
                if not -horizon - 1 <= t <= horizon:
                    raise ValueError(f"stages of {name} has {t}, outside a horizon of {horizon}")
                if not any(row.holds[t] for row in rows):
                    raise ValueError(
                        f"{name} has no row at stage {t % (horizon + 1)}: a row on the state alone "
                        f"holds at the stages 1..{horizon}, and one with a control at "
                        f"0..{horizon - 1}"
                    )
                chosen[t] = True
            for row in rows:
                if row.holds.sum() == horizon and not (row.holds & chosen).any():
                    raise ValueError(f"the row {row.name} cannot hold at any of the chosen stages")
            rows = [row._replace(holds=row.holds & chosen) for row in rows]
        rows = [row for row in rows if row.holds.any()]
        if self._soft is None:
            return rows, None
        penalties = self._soft._each(name, entries)
        return rows, [part for row in rows for part in penalties[row.entry]]


class _Bounds(_Base):
    _on_states = False
    _labelled: Sequence[Any] = (None, None)

    def __init__(
        self,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        *,
        stages: Stages = None,
        soft: Soft | None = None,
    ) -> None:
        super().__init__(stages, soft)
        name = type(self).__name__
        self._sides = dict(zip(("lower", "upper"), _both_sides(name, lower, upper), strict=True))
        self._labelled = [kept_labels(lower), kept_labels(upper)]
        low, high = (values for _, values in self._sides.values())
        _check_reachable(name, low, high)
        comparable = low.shape == high.shape or 1 in (low.size, high.size)
        if comparable and all(given is None for given in self._labelled):
            _check_order(name, low, high)

    def _variables(self, model: Model) -> tuple[Any, Sequence[str]]:
        raise NotImplementedError

    def _by_stage(self, what: str, array: Any, n: int, horizon: int) -> Any:
        """A bound with a row for each of the stages 0..T."""
        if array.size == 1 or array.shape in ((n,), (n, 1)):
            array = array.reshape(-1)
        elif (array.ndim == 2 and array.shape[1] in (1, n)) or array.ndim == n == 1:
            array = array.reshape(len(array), -1)
            if len(array) > 1:
                allowed = [horizon, horizon + 1] if self._on_states else [horizon]
                check_stage_axis(what, len(array), allowed, horizon)
            if self._on_states and len(array) == horizon:
                array = np.concatenate([array[:1], array])
            array = _held(array, horizon)
        else:
            raise ValueError(
                f"{what} must be a number or have shape ({n},) or (stages, {n}), got {array.shape}"
            )
        return np.broadcast_to(array, (horizon + 1, n))

    def _rows(self, name: str, model: Model, horizon: int) -> tuple[list[Row], Sequence[str]]:
        variables, names = self._variables(model)
        sides = {}
        for (side, pair), given in zip(self._sides.items(), self._labelled, strict=True):
            what, free = f"{side} of {name}", -np.inf if side == "lower" else np.inf
            if given is not None:
                pair = parametric(what, by_name(what, given, names, free), infinite=True)
            sides[side] = [self._by_stage(what, array, len(names), horizon) for array in pair]
        _check_order(name, sides["lower"][1], sides["upper"][1])
        natural, rows = _natural_stages(not self._on_states, horizon), []
        for i, variable in enumerate(variables):
            for side, (entries, values) in sides.items():
                limit = _limit(entries[:, i], values[:, i])
                g = limit - variable if side == "lower" else variable - limit
                rows.append(
                    Row(f"{name}[{names[i]} {side}]", g, natural & np.isfinite(values[:, i]), i)
                )
        return rows, names


class ControlBounds(_Bounds):
    """`lower ≤ u_t ≤ upper`. A stage axis has `T` entries."""

    __module__ = "difftune_mpc"

    def _variables(self, model: Model) -> tuple[Any, Sequence[str]]:
        return symbols("u", model.nu), model.control_names


class RateBounds(_Bounds):
    """`lower ≤ u_t − u_{t−1} ≤ upper`, per step. A stage axis has `T` entries."""

    __module__ = "difftune_mpc"

    def _variables(self, model: Model) -> tuple[Any, Sequence[str]]:
        return symbols("u", model.nu) - symbols("u_prev", model.nu), model.control_names


class StateBounds(_Bounds):
    """`lower ≤ x_t ≤ upper` for `t = 1..T`. A stage axis covers the stages `1..T` or `0..T`."""

    __module__ = "difftune_mpc"
    _on_states = True

    def _variables(self, model: Model) -> tuple[Any, Sequence[str]]:
        return symbols("x", model.nx), model.state_names


class LinearConstraint(_Base):
    """`G [x; u] ≤ l`. On a stage axis, of `T` or `T + 1` entries, entry `t` is for stage `t`."""

    __module__ = "difftune_mpc"

    _labelled: Any = None

    def __init__(self, G: Any, l: Any, *, stages: Stages = None, soft: Soft | None = None) -> None:
        super().__init__(stages, soft)
        self._labelled = kept_labels(G)
        G, (l, values) = parametric("G", G)[0], parametric("l", l, infinite=True)
        if G.ndim not in (1, 2, 3) or G.size == 0:
            raise ValueError(
                f"G must have shape (rows, nx + nu), with an optional stage axis, got {G.shape}"
            )
        self._G = G.reshape((1,) * (3 - G.ndim) + G.shape)
        count = check.integer("the number of rows of G", self._G.shape[1], limit="rows")
        if (values == -np.inf).any():
            raise ValueError("l holds -inf, which nothing can meet")
        if l.size == 1 or l.shape in ((count,), (count, 1)):
            shape = (1, -1)
        elif (l.ndim == 2 and l.shape[1] == count) or l.ndim == count == 1:
            shape = (-1, count)
        else:
            raise ValueError(
                f"l must have shape ({count},) like the rows of G, or (stages, {count}), got "
                f"{l.shape}"
            )
        self._l = [
            np.broadcast_to(a.reshape(shape), (len(a.reshape(shape)), count)) for a in (l, values)
        ]

    def _rows(self, name: str, model: Model, horizon: int) -> tuple[list[Row], Sequence[str]]:
        G, (l, values), nx, nu = self._G, self._l, model.nx, model.nu
        if self._labelled is not None:
            given = by_name(
                f"G of {name}", self._labelled, model.state_names + model.control_names, 0.0
            )
            G = parametric("G", given)[0].reshape(*G.shape[:2], -1)
        if G.shape[2] != nx + nu:
            raise ValueError(f"G of {name} must have nx + nu = {nx + nu} columns, got {G.shape[2]}")
        for what, array in (("G", G), ("l", l)):
            if len(array) > 1:
                check_stage_axis(f"{what} of {name}", len(array), [horizon, horizon + 1], horizon)
        z, rows = [*symbols("x", nx), *symbols("u", nu)], []
        for r in range(G.shape[1]):
            reads = np.array(
                [any(isinstance(e, Expr) or e != 0 for e in row[nx:]) for row in G[:, r]]
            )
            holds = _natural_stages(_held(reads, horizon), horizon) & np.isfinite(
                _held(values[:, r], horizon)
            )
            g = sum((stagewise(list(G[:, r, j])) * z[j] for j in range(nx + nu)), 0.0)
            rows.append(Row(f"{name}[{r}]", g - _limit(l[:, r], values[:, r]), holds, r))
        return rows, [row.name for row in rows]


class Constraint(_Base):
    """`lower ≤ g(x, u) ≤ upper` for a traced function that returns a number or a vector.

    Each bound is one for all entries or one for each. Equal bounds make an equality.
    """

    __module__ = "difftune_mpc"
    _sides: Any = (parametric("lower", -np.inf, infinite=True), parametric("upper", 0.0))

    def __init__(
        self,
        g: Callable[[Any, Any], Any],
        lower: Any = -np.inf,
        upper: Any = 0.0,
        *,
        stages: Stages = None,
        soft: Soft | None = None,
    ) -> None:
        super().__init__(stages, soft)
        if not callable(g):
            raise TypeError(f"g must be a function g(x, u), got {g!r}")
        self._g = g
        self._sides = _both_sides("Constraint", lower, upper)

    def _rows(self, name: str, model: Model, horizon: int) -> tuple[list[Row], Sequence[str]]:
        values = trace(
            f"g(x, u) of {name}", self._g, symbols("x", model.nx), symbols("u", model.nu), size=None
        )
        check.integer(f"the number of rows of {name}", len(values), least=0, limit="rows")
        if any(part.size != 1 and part.shape != values.shape for _, part in self._sides):
            raise ValueError(f"each bound of {name} must be one number, or {len(values)} like g")
        (lower, low), (upper, high) = (
            [np.broadcast_to(part.reshape(-1), len(values)) for part in side]
            for side in self._sides
        )
        _check_reachable(name, low, high)
        _check_order(f"the bounds of {name} (upper is 0 by default)", low, high)
        rows = []
        for r, g in enumerate(values):
            if is_condition(g):
                raise TypeError(
                    f"g(x, u) of {name} must return numbers that stay ≤ 0: write a - b, not a <= b"
                )
            holds = _natural_stages(any(node.op == "u" for node in leaves([g])), horizon)
            holds &= isinstance(g, Expr) or g != -np.inf
            if low[r] > -np.inf:
                rows.append(Row(f"{name}[{r} lower]", lower[r] - g, holds, r))
            if high[r] < np.inf:
                side = " upper" * bool(low[r] > -np.inf)
                rows.append(Row(f"{name}[{r}{side}]", g - upper[r], holds, r))
        return rows, [f"{name}[{r}]" for r in range(len(values))]


AnyConstraint = _Base


def rows_of(constraint: AnyConstraint, model: Model, horizon: int) -> list[Row]:
    """The rows that hold at some stage."""
    return constraint._build(type(constraint).__name__, model, horizon)[0]
