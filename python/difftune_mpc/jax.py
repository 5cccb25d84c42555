"""An MPC as a JAX function."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ._controller import Layer
from ._core import DiffMPC
from ._support import extra

if TYPE_CHECKING:
    import jax
else:
    jax = extra("jax")

__all__ = ["mpc_function"]


def _on_host(function: Callable[..., list[Any]], like: Any, *inputs: Any) -> Any:
    """Call a NumPy function whose results are shaped `like` these arrays, also under `vmap`."""
    shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in like)

    def callback(*arrays: Any) -> tuple[Any, ...]:
        return tuple(part.astype(shapes[0].dtype) for part in function(*map(np.asarray, arrays)))

    return jax.pure_callback(callback, shapes, *inputs, vmap_method="broadcast_all")


def mpc_function(mpc: DiffMPC, hessian: str = "exact", *, check: bool = True) -> Callable[..., Any]:
    """The function `(x0, theta, x_ref, u_ref, y_ref) -> (x, u)`, for `grad`, `jit` and `vmap`.

    The arguments are those of `solve_batch`, or of `solve` for a single `x0`. A failed sample
    raises; with `check=False` its plan and its gradients are NaN. Only reverse mode is defined.
    """
    layer = Layer.checked(mpc, hessian, check)

    @jax.custom_vjp
    def plan(*inputs: Any) -> Any:
        shape = (*inputs[2].shape[:-1], mpc.model.nx)
        return _on_host(
            lambda *arrays: layer.plan(layer.solve(*arrays), arrays[0].shape[:-1]),
            [jax.ShapeDtypeStruct(shape, inputs[0].dtype), inputs[3]],
            *inputs,
        )

    def backward(inputs: Any, cotangents: Any) -> Any:
        # A solution cannot pass through JAX, so it is found again.
        return _on_host(
            lambda x, u, *arrays: layer.pull_back(layer.solve(*arrays), x, u),
            inputs,
            *cotangents,
            *inputs,
        )

    plan.defvjp(lambda *inputs: (plan(*inputs), inputs), backward)

    def function(
        x0: Any, theta: Any = None, x_ref: Any = None, u_ref: Any = None, y_ref: Any = None
    ) -> Any:
        inputs = [
            jax.numpy.asarray(value, dtype=float)
            for value in layer.arranged(x0, theta, x_ref, u_ref, y_ref)
        ]
        return plan(*layer.broadcast(jax.numpy, inputs))

    return function
