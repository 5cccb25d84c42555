"""The weight of a quadratic term: a diagonal or a full matrix, shared or per stage."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support import Array, check, kept_labels, matrix_by_name
from .._tracing import Expr, symbolic
from .parameter import Parameter, along_stages, check_stage_axis, check_symmetric, pack, parametric


def _check_semidefinite(name: str, matrices: Array) -> None:
    check_symmetric(name, matrices)
    root = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    root = np.where(root > 0, root, 1e-100)
    if np.linalg.eigvalsh(matrices / root[..., :, None] / root[..., None, :]).min() < -1e-11:
        raise ValueError(f"the matrix {name} is not positive semidefinite")


class Weight:
    """A weight as the user gave it, checked as far as that can be done without a model."""

    labelled: Any = None

    def __init__(self, name: str, value: Any, per_stage: bool = False) -> None:
        self.labelled = kept_labels(value)
        entries, values = parametric(name, value)
        if values.ndim == 2 and 1 in values.shape and not per_stage:
            entries, values = entries.reshape(-1), values.reshape(-1)
        shape = values.shape
        square = values.ndim >= 2 and shape[-1] == shape[-2]
        self.full = values.ndim == 3 or (
            square and (not per_stage or np.allclose(values, values.T))
        )
        if (
            values.size == 0
            or values.ndim > 3
            or (values.ndim >= 2 and not square and (self.full or not per_stage))
        ):
            raise ValueError(
                f"{name} must be a diagonal (n,) or a matrix (n, n), or have a leading stage axis "
                f"with per_stage=True, got shape {shape}"
            )
        if self.full:
            _check_semidefinite(name, values)
        elif (values < 0).any():
            raise ValueError(f"the weights {name} must not be negative, got {values.min()}")
        self.name, self.entries, self.values, self.per_stage = name, entries, values, per_stage
        self.has_stages = values.ndim == 2 + self.full

    def diagonal(self) -> Array:
        return np.diagonal(self.values, axis1=-2, axis2=-1) if self.full else self.values

    def parameter_entries(self) -> list[tuple[Parameter, int]]:
        """The entries of the user's parameters that are themselves weights on the diagonal."""
        diagonal = np.diagonal(self.entries, axis1=-2, axis2=-1) if self.full else self.entries
        stages = [
            e.args if isinstance(e, Expr) and e.op == "stagewise" else [e] for e in diagonal.flat
        ]
        return [
            e.data for each in stages for e in each if isinstance(e, Expr) and e.op == "parameter"
        ]

    def build(
        self, names: Sequence[str], stages: Sequence[int], horizon: int, bounds: tuple[float, float]
    ) -> tuple[Any, Parameter | None]:
        """The entries of one stage, and the parameter that holds them unless the user's own do.

        `stages` are the lengths that a stage axis may have; a new axis gets the first.
        """
        if self.labelled is not None:
            given = matrix_by_name(self.name, self.labelled, names, names)
            arranged = Weight(self.name, parametric(self.name, given)[0], self.per_stage)
            return arranged.build(names, stages, horizon, bounds)
        n, values, entries = len(names), self.values, self.entries
        if self.per_stage and values.shape == (n, 1) and n not in (1, *stages):
            return Weight(self.name, entries.reshape(-1), True).build(
                names, stages, horizon, bounds
            )
        shape: tuple[int, ...] = (n, n) if self.full else (n,)
        if values.ndim and values.shape[-1] != n:
            raise ValueError(
                f"{self.name} must have size {n} to match {list(names)}, got shape {values.shape}"
            )
        if self.has_stages:
            check_stage_axis(self.name, len(values), stages, horizon)
        staged = self.has_stages or self.per_stage
        shape = (len(values) if self.has_stages else stages[0], *shape) if staged else shape
        check.ensure_room(self.name, 4 * int(np.prod(shape)))
        if any(isinstance(entry, Expr) for entry in entries.flat):
            entries = symbolic(np.broadcast_to(entries, shape))
            return (along_stages(entries) if staged else entries), None
        check.integer(
            f"the number of entries of {self.name}", int(np.prod(shape)), limit="parameters"
        )
        parameter = Parameter(self.name, np.broadcast_to(values, shape), per_stage=staged)
        parameter._kind = "matrix" if self.full else "weights"
        parameter._stored = pack(self.name, parameter._kind, parameter.value)
        cells: list[Any] = (
            list(zip(*np.tril_indices(n), strict=True)) if self.full else [(i,) for i in range(n)]
        )
        prefixes = [f"{t}, " for t in range(shape[0])] if staged else [""]
        parameter._labels = [
            f"{self.name}[{t}{', '.join(names[i] for i in cell)}]"
            for t in prefixes
            for cell in cells
        ]
        on_diagonal = np.tile([cell[0] == cell[-1] for cell in cells], len(prefixes))
        parameter._lower = np.where(on_diagonal, bounds[0], -np.inf)
        parameter._upper = np.where(on_diagonal, bounds[1], np.inf)
        return symbolic(parameter), parameter


def half_square(weight: Any, error: Any) -> Any:
    """`½ errorᵀ weight error`, for a diagonal or a symmetric matrix."""
    if weight.ndim == 1:
        return 0.5 * np.sum(weight * (error * error))
    below = sum(error[i] * np.sum(weight[i, :i] * error[:i]) for i in range(1, len(error)))
    return half_square(np.diagonal(weight), error) + below
