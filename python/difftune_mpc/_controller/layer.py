"""The forward and backward pass that the PyTorch and JAX adapters share, in NumPy."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._core import DiffMPC
from .._support import Array, by_name, instance
from .batch import BatchSolution, reference_axes
from .derivatives import checked_hessian


class Layer(NamedTuple):
    """Its inputs are `x0`, `theta`, `x_ref` and `u_ref`, all with the same leading axes."""

    mpc: DiffMPC
    hessian: str
    check: bool

    @classmethod
    def checked(cls, mpc: DiffMPC, hessian: str, check: bool) -> Layer:
        return cls(
            instance("mpc", mpc, DiffMPC),
            checked_hessian(hessian),
            check,
        )

    def _shapes(self) -> list[tuple[int, ...]]:
        nx, nu, horizon = self.mpc.model.nx, self.mpc.model.nu, self.mpc.horizon
        return [(nx,), self.mpc.theta.shape, (horizon + 1, nx), (horizon, nu)]

    def arranged(self, x0: Any, theta: Any, x_ref: Any, u_ref: Any) -> list[Any]:
        """The inputs, with labels matched and the missing ones filled in."""
        mpc, model = self.mpc, self.mpc.model
        return [
            by_name("x0", x0, model.state_names),
            mpc.theta if theta is None else by_name("theta", theta, mpc.parameter_names),
            np.zeros(model.nx) if x_ref is None else by_name("x_ref", x_ref, model.state_names),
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
        for i, name in ((2, "x_ref"), (3, "u_ref")):
            axes = reference_axes(name, tuple(inputs[i].shape), lead[0] if lead else 1, *shapes[i])
            inputs[i] = inputs[i].reshape(axes if lead else axes[1:])
        return [
            xp.broadcast_to(value, lead + shape)
            for value, shape in zip(inputs, shapes, strict=True)
        ]

    def solve(self, *inputs: Any) -> BatchSolution:
        count = int(np.prod(np.shape(inputs[0])[:-1]))
        x0, theta, x_ref, u_ref = (
            np.reshape(v, (count, *s)) for v, s in zip(inputs, self._shapes(), strict=True)
        )
        # In single precision, a weight at its bound is rounded to just beyond it.
        allowed = np.clip(theta.astype(float), *self.mpc._description.bounds())
        theta = np.where(allowed.astype(np.float32) == theta, allowed, theta)
        return self.mpc.solve_batch(x0, x_ref, u_ref, theta=theta, check=self.check)

    @staticmethod
    def plan(batch: BatchSolution, lead: tuple[int, ...]) -> list[Array]:
        return [part.reshape(lead + part.shape[1:]) for part in (batch.x, batch.u)]

    def pull_back(self, batch: BatchSolution, x: Any, u: Any) -> list[Array]:
        """The gradients by the inputs. A failed sample's are NaN, unless its cotangent is zero."""
        lead = np.shape(x)[:-2]
        x, u = (np.reshape(part, (len(batch), *np.shape(part)[-2:])) for part in (x, u))
        found = batch.vjp(x, u, self.hessian, check=self.check)
        gradients = [found.x0, found.theta, found.x_ref, found.u_ref]
        unused = ~(x.any(axis=(1, 2)) | u.any(axis=(1, 2)))
        for gradient in gradients:
            gradient[unused] = 0
        return [gradient.reshape(lead + gradient.shape[1:]) for gradient in gradients]
