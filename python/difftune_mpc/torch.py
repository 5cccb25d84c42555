"""An MPC as a PyTorch layer."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ._controller import Layer
from ._core import DiffMPC
from ._support import extra

if TYPE_CHECKING:
    import torch
else:
    torch = extra("torch")

__all__ = ["MPCLayer"]


def _numpy(tensors: Any) -> list[Any]:
    return [tensor.detach().cpu().double().numpy() for tensor in tensors]


def _tensor(value: Any) -> torch.Tensor:
    """`torch.as_tensor` would cut the tensors in a list off from their gradients."""
    if isinstance(value, list | tuple) and value:
        return torch.stack([_tensor(item) for item in value])
    if not isinstance(value, torch.Tensor):
        value = np.array(value, dtype=float)
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layer: Layer, *inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        ctx.layer, ctx.batch, ctx.inputs = layer, layer.solve(*_numpy(inputs)), inputs
        return tuple(map(inputs[0].new_tensor, layer.plan(ctx.batch, tuple(inputs[0].shape[:-1]))))

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return None, *_PullBack.apply(ctx.layer, ctx.batch, *cotangents, *ctx.inputs)


class _PullBack(torch.autograd.Function):
    """It takes the solve's inputs too, so that a second derivative by them comes here and fails.

    With `once_differentiable`, PyTorch would take that derivative for zero.
    """

    @staticmethod
    def forward(
        ctx: Any, layer: Layer, batch: Any, *tensors: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        return tuple(map(tensors[0].new_tensor, layer.pull_back(batch, *_numpy(tensors[:2]))))

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> NoReturn:
        raise RuntimeError("MPCLayer has first derivatives in reverse mode only")


class MPCLayer(torch.nn.Module):
    """Maps `(x0, theta, x_ref, u_ref, y_ref)` to the plan `(x, u)`, differentiably in all.

    The arguments are those of `solve_batch`, or of `solve` for a single `x0`. A failed sample
    raises `SolveError`; with `check=False` its plan and its gradients are NaN.
    """

    def __init__(self, mpc: DiffMPC, hessian: str = "exact", *, check: bool = True) -> None:
        super().__init__()
        self._layer = Layer.checked(mpc, hessian, check)

    def forward(
        self, x0: Any, theta: Any = None, x_ref: Any = None, u_ref: Any = None, y_ref: Any = None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        is_real = isinstance(x0, torch.Tensor) and x0.is_floating_point()
        like = x0 if is_real else torch.zeros((), dtype=torch.float64)
        inputs = [_tensor(value) for value in self._layer.arranged(x0, theta, x_ref, u_ref, y_ref)]
        x, u = _Solve.apply(self._layer, *self._layer.broadcast(torch, inputs))
        return x.to(like), u.to(like)
