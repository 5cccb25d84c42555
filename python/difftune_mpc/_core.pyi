"""The Rust core. Only `DiffMPC`, `Runner` and `Solution` are public."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, final

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._closed_loop import SampledTask, Source, Term
from ._controller import BatchSolution, Jacobian, Pullback
from ._problem import (
    AnyConstraint,
    Cost,
    Description,
    Estimator,
    Model,
    QuadraticCost,
    TrackingCost,
)
from ._support import Array, PathLike

__all__ = [
    "HESSIANS",
    "LIMITS",
    "SOLVER_CONSTANTS",
    "Actuators",
    "DiffMPC",
    "Dynamics",
    "Follow",
    "Loss",
    "OpenedLoop",
    "Predictor",
    "Runner",
    "Solution",
    "__version__",
    "instruction_set",
    "run",
    "solve_many",
    "vjp_many",
    "wraps",
]

__version__: str
SOLVER_CONSTANTS: list[tuple[str, float]]
HESSIANS: list[tuple[float, float]]
LIMITS: dict[str, int]

@final
class DiffMPC:
    """A model predictive controller: immutable, picklable and safe to share between threads."""

    def __new__(
        cls,
        model: Model,
        horizon: int,
        cost: TrackingCost | QuadraticCost | Cost,
        constraints: AnyConstraint | Iterable[AnyConstraint] = (),
        tolerance: float = 1e-8,
        max_iterations: int = 500,
        qp_solver: str = "riccati",
        *,
        lag: ArrayLike | Mapping[str, float] = 0,
        delay: ArrayLike | Mapping[str, float] = 0,
        estimator: Estimator | None = None,
    ) -> DiffMPC:
        """Plans `horizon` steps of the `model` ahead, for the least `cost` within the constraints.

        `lag` and `delay` are those of the actuators, in seconds, for all controls or for each.
        With an `estimator`, a `Runner` and a rollout give it readings in place of the state.
        `qp_solver` is "riccati" or "osqp".
        """
    def solve(
        self,
        x0: ArrayLike,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
        warm_start: Solution | tuple[ArrayLike | None, ArrayLike | None] | None = None,
        *,
        parameters: Mapping[str, ArrayLike] | None = None,
        check: bool = True,
        y_ref: ArrayLike | None = None,
        verbose: bool = False,
    ) -> Solution:
        """Plan from `x0`. A reference is one point or a row for each stage."""
    def solve_batch(
        self,
        x0: ArrayLike,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        u_prev: ArrayLike | None = None,
        warm_start: Solution | Sequence[Solution | None] | None = None,
        *,
        theta: ArrayLike | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        check: bool = False,
        n_jobs: int | None = None,
        y_ref: ArrayLike | None = None,
    ) -> BatchSolution:
        """Solve for each row of `x0` on threads. Each sample has its own status."""
    def with_theta(self, theta: ArrayLike | Mapping[str, ArrayLike]) -> DiffMPC:
        """The same controller with another `theta`: a flat vector, or values by name."""
    def save(self, path: PathLike) -> None:
        """Write the whole controller as JSON."""
    @staticmethod
    def load(path: PathLike) -> DiffMPC:
        """Read what `save` wrote. This runs no code from the file."""
    @property
    def theta(self) -> Array:
        """All that is tunable, `(P,)`."""
    @property
    def parameter_names(self) -> list[str]:
        """A name for each entry of `theta`."""
    @property
    def parameters(self) -> dict[str, Array]:
        """The weights and parameters by name, each in its own shape."""
    @property
    def constraint_names(self) -> list[str]:
        """A name for each constraint row."""
    @property
    def model(self) -> Model: ...
    @property
    def horizon(self) -> int: ...
    def _portable(self) -> tuple[dict[str, Any], dict[str, Any]]: ...
    @property
    def _outputs(self) -> int: ...
    @property
    def _values(self) -> Array: ...
    @property
    def _description(self) -> Description: ...
    @property
    def _wraps(self) -> tuple[list[int], list[list[int]]]: ...
    def _at_period(self, period: float, step: str | None) -> DiffMPC: ...
    def _to_json(self) -> bytes: ...
    @staticmethod
    def _from_json(text: bytes) -> DiffMPC: ...

@final
class Solution:
    """The plan from one solve."""

    @property
    def u0(self) -> Array:
        """The control to apply, `(nu,)`."""
    @property
    def x(self) -> Array:
        """`(T + 1, nx)`"""
    @property
    def u(self) -> Array:
        """`(T, nu)`"""
    @property
    def cost(self) -> float: ...
    @property
    def status(
        self,
    ) -> Literal["solved", "infeasible", "max_iterations", "stalled", "not_finite"]: ...
    @property
    def iterations(self) -> int: ...
    @property
    def costates(self) -> Array:
        """The multipliers of the equations that define the states, `(T + 1, nx)`."""
    @property
    def multipliers(self) -> Array:
        """The multipliers of the constraint rows, `(T + 1, rows)`."""
    @property
    def active_set(self) -> NDArray[np.bool_]:
        """Which constraint rows hold the plan back, `(T + 1, rows)`."""
    def jacobian(self, hessian: str = "exact") -> Jacobian:
        """The derivatives of `u0`. "gauss_newton" gives the paper's approximation."""
    def vjp(
        self, x: ArrayLike | None = None, u: ArrayLike | None = None, hessian: str = "exact"
    ) -> Pullback:
        """Pull cotangents of the planned states and controls back to the inputs."""
    def _check(self) -> None: ...

@final
class Runner:
    """A controller with memory, for your own loop. It never raises for a solve."""

    def __new__(
        cls,
        mpc: DiffMPC,
        max_iterations: int | None = None,
        time_limit: float | None = None,
        *,
        dt: float | None = None,
        max_sweeps: int | None = None,
    ) -> Runner:
        """`dt` is the control period, if it is not the model's step.

        `max_iterations` and `time_limit`, in seconds, cut a solve short. `max_sweeps` bounds the
        work within an iteration, as it does in the exported C.
        """
    def step(
        self,
        x: ArrayLike,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        *,
        y_ref: ArrayLike | None = None,
    ) -> Array:
        """The control for the state `x`, or an estimator's signals. It keeps the hard bounds."""
    def _follow(self, follow: Follow) -> None: ...
    def _controls(self) -> list[float]: ...
    def reset(self, u_prev: ArrayLike | None = None, *, x0: ArrayLike | None = None) -> None:
        """Forget all steps. An estimator starts at `x0`, or else from the first reading."""
    @property
    def estimate(self) -> Array | None:
        """The state as the estimator had it at the last step."""
    @property
    def disturbances(self) -> dict[str, Any]:
        """The estimated disturbances by name."""
    @property
    def _covariances(self) -> tuple[list[float], list[float]] | None: ...
    @property
    def _dt(self) -> float | None: ...
    def _set_period(self, dt: float | None) -> None: ...
    @property
    def status(self) -> str | None:
        """How the last step ended: as a `Solution`'s status, or "time_limit"."""
    @property
    def mpc(self) -> DiffMPC: ...
    @property
    def _limits(self) -> tuple[int | None, float | None, int | None]: ...
    def _check(self) -> None: ...
    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]: ...

@final
class Dynamics:
    def __new__(cls, function: str, sizes: tuple[int, int, int]) -> Dynamics: ...
    def step(self, x: ArrayLike, u: ArrayLike, p: Array | None = None) -> Array: ...
    def jacobian(self, x: ArrayLike, u: ArrayLike, p: Array | None = None) -> Array: ...
    def linearise(self, rows: Array) -> list[Array]: ...

@final
class OpenedLoop:
    def __new__(cls, mpc: DiffMPC, task: SampledTask, source: Source) -> OpenedLoop: ...
    def resting(self, source: Source, point: Sequence[Sequence[float]]) -> list[float]: ...
    def cycle(self, source: Source, arrays: Sequence[Array], cycle: int) -> tuple[Array, bool]: ...

@final
class Predictor:
    def __new__(cls, step: str, measure: str, inputs: int, turns: Sequence[float]) -> Predictor: ...
    def run(
        self,
        run: tuple[Array, Array, Any],
        settings: Sequence[Array],
        delay: Sequence[int],
        block: int,
        stretch: int | None,
    ) -> tuple[list[float], list[Array]]: ...

@final
class Follow:
    def __new__(cls, function: str, nx: int, rows: int) -> Follow: ...

@final
class Actuators:
    def __new__(
        cls,
        delay: Sequence[int],
        blend: Sequence[float],
        gain: Sequence[float],
        start: Sequence[float],
    ) -> Actuators: ...
    def apply(self, steps: Array) -> Array: ...

@final
class Loss:
    def __new__(cls, function: str, sizes: tuple[int, int, int]) -> Loss: ...

def run(
    mpc: DiffMPC,
    task: SampledTask,
    terms: Sequence[tuple[Loss, Term]],
    source: Source,
    hessian: str | None,
    poll: Callable[[], None] | None,
) -> dict[str, Any]: ...
def solve_many(
    mpc: DiffMPC,
    arrays: Sequence[Array | None],
    warm_starts: Sequence[Solution | None],
    threads: int,
) -> list[Solution]: ...
def vjp_many(
    solutions: Sequence[Solution], x: Array, u: Array, hessian: str, threads: int
) -> list[Any]: ...
def wraps(step: str, sizes: tuple[int, int, int]) -> tuple[list[int], list[list[int]]]: ...
def instruction_set() -> str: ...
