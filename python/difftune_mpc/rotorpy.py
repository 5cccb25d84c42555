"""RotorPy's vehicles as models and plants, and an MPC as its controller.

A `vehicle` is one of RotorPy's parameter dicts, or the name of one such as "hummingbird".
"""

from __future__ import annotations

import contextlib
import copy
import importlib
import json
import math
import pkgutil
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from . import systems
from ._closed_loop import (
    QUADROTOR_STATES,
    Simulator,
    Task,
    as_state_reference,
    is_trajectory,
    quadrotor_state,
)
from ._controller import check_last_step, description_of, set_period
from ._core import DiffMPC, Runner
from ._problem import ControlBounds, Model, look_ahead
from ._support import Array, SolveError, check

check.extra("rotorpy")

import rotorpy.vehicles  # noqa: E402
from rotorpy.environments import Environment  # noqa: E402
from rotorpy.vehicles.multirotor import Multirotor  # noqa: E402

__all__ = ["Controller", "Plant", "model", "task", "thrust_bounds"]

Vehicle = str | Mapping[str, Any]
# RotorPy ends a flight beyond this speed (m/s) or spin (rad/s).
_OUT_OF_CONTROL = 100.0
_global_random: Any = np.random
_random_lock = threading.Lock()


def _multirotor(vehicle: Vehicle, aero: bool = True) -> Any:
    if isinstance(vehicle, str):
        modules = [m.name for m in pkgutil.iter_modules(rotorpy.vehicles.__path__)]
        check.choice(
            "vehicle",
            vehicle,
            [m.removesuffix("_params") for m in modules if m.endswith("_params")],
        )
        vehicle = importlib.import_module(f"rotorpy.vehicles.{vehicle}_params").quad_params
    if not isinstance(vehicle, Mapping):
        raise TypeError(f"vehicle must be a RotorPy parameter dict or its name, got {vehicle!r}")
    try:
        return Multirotor(dict(vehicle), control_abstraction="cmd_motor_thrusts", aero=aero)
    except KeyError as error:
        raise ValueError(f"vehicle lacks the parameter {error}") from None


def _hover(body: Any) -> Array:
    return np.asarray(body.TM_to_f[:, 0] * body.mass * body.g)


def _from_rotorpy(state: Mapping[str, Any]) -> Array:
    """RotorPy's quaternions end with w, and ours start with it."""
    return np.concatenate([state["x"], state["v"], np.roll(state["q"], 1), state["w"]], dtype=float)


def model(
    vehicle: Vehicle, dt: float = 0.05, *, drag: Any = 0, drag_moment: Any = 0, damping: Any = 0
) -> Model:
    """`systems.quadrotor` with the vehicle's mass, inertia and rotors, and these constants."""
    body = _multirotor(vehicle)
    return systems.quadrotor(
        dt,
        body.mass,
        body.inertia,
        body.rotor_geometry[:, :2],
        body.f_to_TM[3],
        drag=drag,
        drag_moment=drag_moment,
        damping=damping,
    )


def thrust_bounds(vehicle: Vehicle) -> ControlBounds:
    """The thrusts in newtons that the vehicle's rotors can give."""
    body = _multirotor(vehicle)
    return ControlBounds(body.k_eta * body.rotor_speed_min**2, body.k_eta * body.rotor_speed_max**2)


def task(vehicle: Vehicle, trajectory: Any, duration: float = 10.0, dt: float = 0.005) -> Task:
    """Follow a trajectory, ours or RotorPy's, from a hover at the origin."""
    steps = round(check.positive("duration", duration) / check.positive("dt", dt))
    return Task(np.eye(13)[6], trajectory, steps, u_ref=_hover(_multirotor(vehicle)), dt=dt)


def _plain(value: Any) -> Any:
    """An array as a list, and an object as its attributes."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return getattr(value, "__qualname__", None) or getattr(value, "__dict__", type(value).__name__)


class Plant(Simulator):
    """The simulated vehicle, stepped every `dt` seconds with the rotors' thrusts.

    With `noise`, the controller sees it through RotorPy's default motion capture. `wind` is one of
    RotorPy's wind profiles.
    """

    def __init__(
        self,
        vehicle: Vehicle,
        dt: float = 0.005,
        *,
        aero: bool = True,
        noise: bool = True,
        wind: Any = None,
    ) -> None:
        self._period = check.positive("dt", dt)
        self._body = _multirotor(vehicle, aero)
        self._noise = noise
        # Same integrator and tolerance, but spared the search for a first step in every period.
        self._body.integrator_kwargs["first_step"] = self._period
        defaults = Environment(self._body, None, None, wind, sim_rate=1 / self._period)
        self._mocap, self._first_wind = defaults.mocap, defaults.wind_profile

    def _settings(self) -> dict[str, str]:
        body = {name: v for name, v in vars(self._body).items() if name != "initial_state"}
        settings = [self._period, self._noise, type(self._first_wind).__name__, body]
        parts = {"plant": settings, "wind": self._first_wind}
        return {
            name: json.dumps(part, default=_plain, sort_keys=True) for name, part in parts.items()
        }

    @contextlib.contextmanager
    def _own_randomness(self) -> Iterator[None]:
        """RotorPy draws from NumPy's global generator, so ours stands in for it."""
        with _random_lock:
            # The state holds a normal draw that is waiting, which a new generator would drop.
            outer, state = _global_random.get_bit_generator(), _global_random.get_state(False)
            _global_random.set_bit_generator(self._bits)
            try:
                yield
            finally:
                _global_random.set_bit_generator(outer)
                _global_random.set_state(state)

    def reset(self, x0: Array, seed: int) -> Array:
        x = check.vector("x0", x0, 13)
        self._bits = np.random.PCG64(seed)
        self._time = 0.0
        self._wind = copy.deepcopy(self._first_wind)
        speeds = np.sqrt(_hover(self._body) / self._body.k_eta)
        self._state = {
            "x": x[:3],
            "v": x[3:6],
            "q": np.roll(x[6:10], -1),
            "w": x[10:],
            "rotor_speeds": speeds,
        }
        return x.copy()

    def step(self, u: Array) -> Array:
        self._time += self._period
        with self._own_randomness():
            self._state["wind"] = self._wind.update(self._time, self._state["x"])
            self._state = self._body.step(
                self._state, {"cmd_motor_thrusts": np.asarray(u)}, self._period
            )
        if max(np.abs(self._state["v"]).max(), np.abs(self._state["w"]).max()) > _OUT_OF_CONTROL:
            raise OverflowError("the vehicle is out of control")
        return _from_rotorpy(self._state)

    def measure(self, x: Array) -> Array:
        if not self._noise:
            return x
        with self._own_randomness():
            return _from_rotorpy(self._mocap.measurement(self._state, with_noise=True))


class Controller:
    """Stands in for `SE3Control` in a RotorPy `Environment`.

    Given the `trajectory`, it looks ahead along it; otherwise it extrapolates the flat outputs.
    An `Estimator` gets only its own signals of the state.
    After a failed solve it warns, flies its last plan, and adds `(time, error)` to `failures`.
    """

    _updated_at = -math.inf
    _runner: Runner | None = None

    def __init__(self, mpc: DiffMPC, vehicle: Vehicle, trajectory: Any = None) -> None:
        self.mpc, self._body = check.instance("mpc", mpc, DiffMPC), _multirotor(vehicle)
        if (mpc.model.nx, mpc.model.nu) != (13, self._body.num_rotors):
            raise ValueError(
                f"mpc must have the states and controls of rotorpy.model, got {mpc.model}"
            )
        if not (trajectory is None or callable(trajectory) or is_trajectory(trajectory)):
            raise TypeError(
                f"trajectory must be a trajectory or a function of time, got {trajectory!r}"
            )
        self._reference = as_state_reference(trajectory, QUADROTOR_STATES)
        self._ahead = look_ahead(mpc.model, mpc.horizon)
        self.failures: list[tuple[float, Exception]] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_runner": None}

    def _preview(self, t: float, flat: Mapping[str, Any]) -> Array:
        if self._reference is not None:
            return np.array([self._reference(t + ahead) for ahead in self._ahead])
        series = np.array(
            [flat.get(key, np.zeros(3)) for key in ("x", "x_dot", "x_ddot", "x_dddot", "x_ddddot")]
        )
        terms = self._ahead[:, None] ** np.arange(5) / [1, 1, 2, 6, 24]
        yaws = flat.get("yaw", 0.0) + flat.get("yaw_dot", 0.0) * self._ahead
        rows = zip(terms @ series, terms[:, :4] @ series[1:], yaws, strict=True)
        return np.array(
            [quadrotor_state({**flat, "x": x, "x_dot": v, "yaw": yaw}) for x, v, yaw in rows]
        )

    def update(
        self, t: float, state: Mapping[str, Any], flat_output: Mapping[str, Any]
    ) -> dict[str, Any]:
        runner = self._runner
        if runner is None or runner.mpc is not self.mpc or t < self._updated_at:
            runner = self._runner = Runner(self.mpc)
            self._thrusts = _hover(self._body)
        x, x_ref, hover = _from_rotorpy(state), self._preview(t, flat_output), _hover(self._body)
        # Of `q` and `−q`, take the reference that is nearer to the vehicle.
        x_ref[:, 6:10] *= np.where(x_ref[:, 6:10] @ x[6:10] < 0, -1, 1)[:, None]
        period, self._updated_at = t - self._updated_at, t
        sensing = description_of(self.mpc).sensing
        # Each new period is compiled, so rounding in RotorPy's clock must not make one.
        period = float(f"{period:.6g}") if sensing else period
        set_period(runner, period if 0 < period < math.inf else None)
        reading = sensing.read(x, self._thrusts) if sensing and sensing.signals else x
        thrusts = self._thrusts = runner.step(reading, x_ref, hover)
        try:
            check_last_step(runner)
        except SolveError as error:
            if not self.failures:
                warnings.warn(
                    f"at {t:.3f} s the solve failed, so the last plan is flown: {error}",
                    RuntimeWarning,
                    stacklevel=2,
                )
            self.failures.append((t, error))
        usable = np.isfinite(x).all() and x[6:10].any()
        return self._commands(thrusts, x if usable else np.eye(13)[6])

    def _commands(self, thrusts: Array, x: Array) -> dict[str, Any]:
        """The command in each of RotorPy's control abstractions.

        Those above the moment pass through RotorPy's inner loops, so each is the set point for
        which those loops give the planned thrust and moment. `cmd_acc` and `cmd_v` leave the
        heading to RotorPy.
        """
        body, rates = self._body, x[10:]
        total, *moment = body.f_to_TM @ thrusts
        spin = np.linalg.solve(body.inertia, moment)
        gyroscopic = np.linalg.solve(body.inertia, np.cross(rates, body.inertia @ rates))
        # The attitude loop's error is the axis of the turn times the sine of its angle.
        error = (spin - gyroscopic + body.kd_att * rates) / body.kp_att
        sine = max(float(np.linalg.norm(error)), 1e-300)
        attitude = Rotation.from_quat(np.roll(x[6:10], -1))
        turn = Rotation.from_rotvec(error / sine * math.asin(min(sine, 0.99)))
        up = turn.apply([0, 0, 1])
        acceleration = attitude.apply(up) * total / body.mass / up[2]
        return {
            "cmd_motor_thrusts": thrusts,
            "cmd_motor_speeds": np.sqrt(np.maximum(thrusts, 0) / body.k_eta),
            "cmd_thrust": total,
            "cmd_moment": np.array(moment),
            "cmd_q": (attitude * turn).as_quat(),
            "cmd_w": rates + spin / body.k_w,
            "cmd_v": x[3:6] + (acceleration - [0, 0, body.g]) / body.k_v,
            "cmd_acc": acceleration,
        }
