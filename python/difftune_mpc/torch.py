"""An MPC as a PyTorch layer."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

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


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layer: Layer, *inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        ctx.layer, ctx.batch = layer, layer.solve(*_numpy(inputs))
        return tuple(map(inputs[0].new_tensor, layer.plan(ctx.batch, tuple(inputs[0].shape[:-1]))))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return None, *map(
            cotangents[0].new_tensor, ctx.layer.pull_back(ctx.batch, *_numpy(cotangents))
        )


class MPCLayer(torch.nn.Module):
    """Maps `(x0, theta, x_ref, u_ref)` to the plan `(x, u)`, differentiably in all four.

    The arguments are those of `solve_batch`, or of `solve` for a single `x0`. A failed sample
    raises `SolveError`; with `check=False` its plan and its gradients are NaN.
    """

    def __init__(self, mpc: DiffMPC, hessian: str = "exact", *, check: bool = True) -> None:
        super().__init__()
        self._layer = Layer.checked(mpc, hessian, check)

    def forward(
        self, x0: Any, theta: Any = None, x_ref: Any = None, u_ref: Any = None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        is_real = isinstance(x0, torch.Tensor) and x0.is_floating_point()
        like = x0 if is_real else torch.zeros((), dtype=torch.float64)
        given = [x0, *self._layer.defaults(theta, x_ref, u_ref)]
        inputs = [torch.as_tensor(value, dtype=torch.float64, device="cpu") for value in given]
        x, u = _Solve.apply(self._layer, *self._layer.broadcast(torch, inputs))
        return x.to(like), u.to(like)
