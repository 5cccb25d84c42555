"""The forward and backward pass that the PyTorch and JAX adapters share, in NumPy."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._core import DiffMPC
from .._support import Array, by_name, instance
from .arguments import check_outputs
from .batch import BatchSolution, reference_axes
from .derivatives import checked_hessian


class Layer(NamedTuple):
    """Its inputs are `x0`, `theta`, `x_ref` and `u_ref`, all with the same leading axes.

    If the cost tracks outputs, `y_ref` stands in the place of `x_ref`.
    """

    mpc: DiffMPC
    hessian: str
    check: bool

    @classmethod
    def checked(cls, mpc: DiffMPC, hessian: str, check: bool) -> Layer:
        return cls(instance("mpc", mpc, DiffMPC), checked_hessian(hessian), check)

    @property
    def _tracked(self) -> str:
        return "y_ref" if self.mpc._outputs else "x_ref"

    def _shapes(self) -> list[tuple[int, ...]]:
        nx, nu, horizon = self.mpc.model.nx, self.mpc.model.nu, self.mpc.horizon
        return [(nx,), self.mpc.theta.shape, (horizon + 1, self.mpc._outputs or nx), (horizon, nu)]

    def arranged(self, x0: Any, theta: Any, x_ref: Any, u_ref: Any, y_ref: Any) -> list[Any]:
        """The inputs, with labels matched and the missing ones filled in."""
        mpc, model = self.mpc, self.mpc.model
        check_outputs(mpc._outputs, y_ref is not None, None if x_ref is None else np.ones(1))
        tracked = y_ref if mpc._outputs else x_ref
        if tracked is None:
            tracked = np.zeros(mpc._outputs or model.nx)
        elif not mpc._outputs:
            tracked = by_name("x_ref", tracked, model.state_names)
        return [
            by_name("x0", x0, model.state_names),
            mpc.theta if theta is None else by_name("theta", theta, mpc.parameter_names),
            tracked,
            np.zeros(model.nu) if u_ref is None else by_name("u_ref", u_ref, model.control_names),
        ]

    def broadcast(self, xp: Any, inputs: list[Any]) -> list[Any]:
        """Broadcast in the framework `xp`, which then sums the gradients itself."""
        shapes, lead = self._shapes(), tuple(inputs[0].shape[:-1])
        for name, value, shape in zip(("x0", "theta"), inputs, shapes, strict=False):
            if len(lead) > 1 or tuple(value.shape) not in (shape, lead + shape):
                raise ValueError(
                    f"{name} must have shape {shape}, or one leading axis of samples, got "
                    f"{tuple(value.shape)}"
                )
        for i, name in ((2, self._tracked), (3, "u_ref")):
            axes = reference_axes(name, tuple(inputs[i].shape), lead[0] if lead else 1, *shapes[i])
            inputs[i] = inputs[i].reshape(axes if lead else axes[1:])
        return [
            xp.broadcast_to(value, lead + shape)
            for value, shape in zip(inputs, shapes, strict=True)
        ]

    def solve(self, *inputs: Any) -> BatchSolution:
        count = int(np.prod(np.shape(inputs[0])[:-1]))
        x0, theta, tracked, u_ref = (
            np.reshape(v, (count, *s)) for v, s in zip(inputs, self._shapes(), strict=True)
        )
        # In single precision, a weight at its bound is rounded to just beyond it.
        allowed = np.clip(theta.astype(float), *self.mpc._description.bounds())
        theta = np.where(allowed.astype(np.float32) == theta, allowed, theta)
        references: dict[str, Any] = {self._tracked: tracked, "u_ref": u_ref}
        return self.mpc.solve_batch(x0, theta=theta, check=self.check, **references)

    @staticmethod
    def plan(batch: BatchSolution, lead: tuple[int, ...]) -> list[Array]:
        return [part.reshape(lead + part.shape[1:]) for part in (batch.x, batch.u)]

    def pull_back(self, batch: BatchSolution, x: Any, u: Any) -> list[Array]:
        """The gradients by the inputs. A failed sample's are NaN, unless its cotangent is zero."""
        lead = np.shape(x)[:-2]
        x, u = (np.reshape(part, (len(batch), *np.shape(part)[-2:])) for part in (x, u))
        found = batch.vjp(x, u, self.hessian, check=self.check)
        gradients = [found.x0, found.theta, getattr(found, self._tracked), found.u_ref]
        unused = ~(x.any(axis=(1, 2)) | u.any(axis=(1, 2)))
        for gradient in gradients:
            gradient[unused] = 0
        return [gradient.reshape(lead + gradient.shape[1:]) for gradient in gradients]
