"""What a closed loop must meet. Each spec becomes terms that a run reports, and those a `Limit`."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._controller import description_of, wraps_of
from ..._core import DiffMPC
from ..._problem import (
    AnyConstraint,
    look_ahead,
    parameters_in,
    rows_of,
    stage_symbols,
    state_error,
)
from ..._support import Array, Printable, check
from ..._tracing import Expr, is_condition, leaves, substitute, symbols, trace
from ..running.job import Job, Term
from ..running.trials import job_for
from ..tasks.task import Task, joined_rows


@dataclass(frozen=True, repr=False)
class Spec(Printable):
    """A requirement on the closed loop, for `tune` and `assess`. Make one with `dm.specs`."""

    name: str
    at_most: float

    # The root mean square over all steps and runs, or else the largest value in any.
    _is_mean = False
    # The value where no step counts against the spec.
    _floor = -math.inf

    def _terms(self, job: Job) -> list[Term]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<Spec: {self.name} at most {self.at_most:g}>"


def _after_a_control(job: Job) -> Array:
    """Weights that leave out the first step, if no control came before it."""
    return np.append(float(job.task.u_prev is not None), np.ones(job.task.steps - 1))


@dataclass(frozen=True, repr=False)
class ControlNorm(Spec):
    # The symbols that the control is compared with.
    other: str
    _is_mean = True

    def _terms(self, job: Job) -> list[Term]:
        gap = symbols("u", job.mpc.model.nu) - symbols(self.other, job.mpc.model.nu)
        return [
            Term.of(gap @ gap, _after_a_control(job))
            if self.other == "u_prev"
            else Term.of(gap @ gap)
        ]


@dataclass(frozen=True, repr=False)
class Response(Spec):
    """Judges each step of the reference on its own, until the controller sees the next coming."""

    state: int | str
    # When it must have settled, or `None` for the overshoot.
    within: float | None
    _floor = 0.0

    def _terms(self, job: Job) -> list[Term]:
        model, task, wraps = job.mpc.model, job.task, wraps_of(job.mpc)
        if task.has_only_outputs():
            raise ValueError(f"{self.name} needs the state's reference; give the task an x_ref too")
        (i,) = check.indices("state", self.state, model.state_names)
        error = state_error(model.state_names, wraps.angles, ())[i]
        levels = wraps.unwrapped(np.vstack([task.x0, task.reference_states()]))[:, i]
        if i in wraps.angles:
            # From half a turn away, the state comes the way that the cost's own wrap sends it.
            levels[0] -= 2 * np.pi * math.floor((levels[0] - levels[1]) / (2 * np.pi) + 0.5)
        preview = math.ceil(look_ahead(model, job.mpc.horizon)[-1] / task.period - 1e-9)
        if self.within is None:
            weights = _directions(levels, preview)
            cause = "its reference never rests or ends a move"
        else:
            weights = _settled(levels, preview, math.ceil(self.within / task.period - 1e-9))
            cause = f"the task, or each level of its reference, ends before {self.within} s"
        if not weights[1:].any() and (self.within is not None or np.ptp(levels)):
            raise ValueError(f"{self.name} judges no step: {cause}")
        return [Term.of(error if self.within is None else abs(error), weights[1:], peaks=True)]


def _directions(levels: Array, preview: int) -> Array:
    """At each step where the reference rests, the direction that it came from. `levels` begins
    with the start. What looks ahead to a further move that way is no overshoot."""
    moves = np.diff(levels)
    signs = np.sign(moves) * (np.abs(moves) > 1e-9 * np.ptp(levels))
    moved, weights = np.flatnonzero(signs), np.zeros(len(moves))
    for start, end in itertools.pairwise([*moved, len(moves) + 1]):
        onward = end < len(moves) and signs[end] == signs[start]
        if end > start + 1 + (end > len(moves)):
            weights[start : max(end - preview * onward, start)] = signs[start]
    if not weights.any() and len(set(signs[moved[1:]])) == 1:
        # A reference that only ever approaches its end.
        weights[:] = signs[moved[-1]]
    return weights


def _settled(levels: Array, preview: int, within: int) -> Array:
    """1 from `within` steps after each step of the reference, until the next comes into view."""
    reference, weights = levels[1:], np.zeros(len(levels) - 1)
    moves = np.abs(np.diff(reference, prepend=reference[0], append=reference[-1]))
    # A step of the reference stands out from its neighbours, as a ramp or a wave does not.
    jumps = 1 + np.flatnonzero(moves[1:-1] > 10 * (moves[:-2] + moves[2:]) + 1e-9 * np.ptp(levels))
    for start, end in zip([0, *jumps], [*jumps, None], strict=True):
        weights[start : end and max(end - preview, start)][within:] = 1
    return weights


def _with_true_values(job: Job, expression: Any, **fields: Any) -> Term:
    """A term whose parameters follow the task, where that sets them."""
    spans = description_of(job.mpc).spans
    rows = {start: rows for start, _, rows in job.task.schedules}
    inputs = [
        p for p in parameters_in([expression]) if p.name in spans and spans[p.name].start in rows
    ]
    table = joined_rows([rows[spans[p.name].start] for p in inputs])
    return Term.of(expression, inputs=inputs, parameters=table, **fields)


@dataclass(frozen=True, repr=False)
class Keep(Spec):
    constraint: AnyConstraint

    def _terms(self, job: Job) -> list[Term]:
        model, terms = job.mpc.model, []
        u, stretch = symbols("u", model.nu), model.dt / job.task.period

        def per_model_step(node: Expr) -> Any:
            return u[node.data] - stretch * (u[node.data] - node) if node.op == "u_prev" else node

        for row in rows_of(self.constraint, model, job.mpc.horizon):
            if not row.holds[:2].any() and job.mpc.horizon > 1:
                raise ValueError(
                    f"keep holds at every step, but {row.name} is only for later stages"
                )
            reads = {node.op for node in leaves([row.g])}
            (g,) = substitute([row.g], per_model_step)
            weights = {"weights": _after_a_control(job)} if "u_prev" in reads else {}
            terms.append(_with_true_values(job, g, peaks=True, at_start="u" in reads, **weights))
        if not terms:
            raise ValueError(f"{self.name} has no finite limit to keep")
        return terms


@dataclass(frozen=True, repr=False)
class Custom(Spec):
    fn: Callable[..., Any]
    over: str

    @property
    def _is_mean(self) -> bool:  # type: ignore[override]
        return self.over == "rms"

    def _terms(self, job: Job) -> list[Term]:
        what = f"fn(x, u, x_ref, u_ref) of {self.name}"
        values = trace(what, self.fn, *stage_symbols(job.mpc.model), size=None)
        if any(map(is_condition, values)) or not len(values):
            raise TypeError(f"{what} must return numbers, not conditions")
        if self._is_mean:
            return [_with_true_values(job, values @ values)]
        return [_with_true_values(job, value, peaks=True) for value in values]


@dataclass(frozen=True, repr=False)
class Damping(Spec):
    """It is judged on the linearised loops, and its `at_most` is minus the least damping."""

    def _terms(self, job: Job) -> list[Term]:
        return []

    def __repr__(self) -> str:
        return f"<Spec: {self.name} at least {-self.at_most:g}>"


def fingerprint_of_spec(spec: Spec, mpc: DiffMPC) -> list[Any]:
    """What tells one spec from another. It also refuses a spec that does not fit the model."""
    if isinstance(spec, Response):
        states = check.indices("state", spec.state, mpc.model.state_names)
        return [states, spec.at_most, spec.within]
    job = job_for(mpc, Task(np.zeros(mpc.model.nx), np.zeros(mpc.model.nx), 1), None)
    return [spec.at_most, spec._is_mean, *(term.function for term in spec._terms(job))]


def listed_specs(require: Any) -> list[Spec]:
    listed = (
        list(require) if isinstance(require, Iterable) else [] if require is None else [require]
    )
    for spec in listed:
        if not isinstance(spec, Spec):
            raise TypeError(
                f"require must hold specs, such as specs.keep(constraint), got {spec!r}"
            )
    names = [spec.name.split("#")[0] for spec in listed]
    counts = [names[: n + 1].count(name) for n, name in enumerate(names)]
    return [
        replace(s, name=name + f"#{n}" * (n > 1))
        for s, name, n in zip(listed, names, counts, strict=True)
    ]


def with_specs(jobs: Sequence[Job], specs: Sequence[Spec]) -> list[Job]:
    """The jobs, with terms that know the number of their spec."""
    judged = [
        job._replace(
            terms=tuple(
                t._replace(spec=n) for n, spec in enumerate(specs) for t in spec._terms(job)
            )
        )
        for job in jobs
    ]
    for n, spec in enumerate(specs):
        weights = [term.weights for job in judged for term in job.terms if term.spec == n]
        # One task at rest among others is no mistake.
        if isinstance(spec, Response) and weights and not any(w.any() for w in weights):
            warnings.warn(
                f"{spec.name} judges no step, since the state starts at its reference and that "
                "never moves. To bound a swing, use specs.keep",
                RuntimeWarning,
                stacklevel=3,
            )
    return judged
