"""From a log of two sensors to a running controller, on `tclab`'s simulated heater board.

Needs `pip install tclab`. Files go to the current folder.
"""

import contextlib
import io
import random
from typing import Any

import difftune_mpc as dm
import numpy as np
import tclab

PERIOD, SENSORS = 5.0, ["T1", "T2"]
GUESSES = {"gain1": 0.01, "gain2": 0.01, "loss": 0.01, "coupling": 0.001, "sensor": 10, "room": 20}
P = {name: dm.Parameter(name, guess) for name, guess in GUESSES.items()}


def rhs(x: Any, u: Any) -> Any:
    """Two heaters that warm each other, and a sensor that follows each."""
    flow = P["coupling"] * (x[0] - x[1])
    heat = np.array([P["gain1"] * u[0] - flow, P["gain2"] * u[1] + flow])
    return np.concatenate([heat - P["loss"] * (x[:2] - P["room"]), (x[:2] - x[2:]) / P["sensor"]])


def board() -> Any:
    with contextlib.redirect_stdout(io.StringIO()):
        return tclab.TCLabModel(synced=False)


def record(path: str) -> None:
    """Random steps of both heaters, for 3,000 s."""
    lab, rows = board(), []
    steps = np.repeat(np.random.default_rng(0).uniform(0, 100, (15, 2)), 40, axis=0)
    for k, (first, second) in enumerate(steps):
        lab.update(PERIOD * k)
        rows.append([PERIOD * k, lab.T1, lab.T2, lab.Q1(first), lab.Q2(second)])
    np.savetxt(path, rows, header="time T1 T2 Q1 Q2")


def wanted(t: float) -> list[float]:
    return 2 * ([45.0, 35.0] if t < 600 else [55.0, 45.0] if t < 1200 else [50.0, 40.0])


def control(mpc: dm.DiffMPC) -> tuple[float, float, float]:
    """The RMSE of the true temperatures, their offset in the last 300 s, and the control rate."""
    lab, runner, errors, sent = board(), dm.Runner(mpc, dt=PERIOD), [], []
    for k in range(600):
        sent.append(runner.step([lab.T1, lab.T2], wanted(PERIOD * k)))
        lab.Q1(sent[-1][0])
        lab.Q2(sent[-1][1])
        if PERIOD * k == 1800:
            lab.Ta -= 5
        lab.update(t := PERIOD * (k + 1))
        errors.append(np.subtract([lab._T1, lab._T2], wanted(t)[:2]))
    rmse, rate = (
        np.sqrt(np.mean(np.sum(np.square(v), 1))) for v in (errors, np.diff(sent, axis=0))
    )
    return rmse, np.abs(np.mean(errors[-60:], axis=0)).max(), rate


def main() -> tuple[float, float, float]:
    random.seed(0)
    record("board.csv")
    names: dict[str, Any] = {"state_names": ["H1", "H2", *SENSORS], "control_names": ["Q1", "Q2"]}
    model = dm.Model.continuous(rhs, 4, 2, 2 * PERIOD, **names)
    log = dm.read_log("board.csv", model, PERIOD, measured=SENSORS)
    real = dm.fit(dm.Plant(model, delay=dm.Range(0, 30)), [log], PERIOD, measured=SENSORS)
    print(real)
    real.plot().savefig("fit.png")

    estimator = dm.Estimator(SENSORS, real.noise, offset_free=SENSORS)
    cost, limits = dm.TrackingCost(1, 1), [dm.ControlBounds(0, 100)]
    mpc = dm.DiffMPC(real.model, 15, cost, limits, delay=real.delay, estimator=estimator)
    task, smooth = dm.Task([21] * 4, wanted, 600, dt=PERIOD), [dm.specs.control_rate(6)]
    result = dm.tune(mpc, task, dm.TrackingLoss(SENSORS), plant=real.family, require=smooth)

    rmse, offset, rate = control(result.mpc)
    print(f"RMSE {rmse:.2f} K, offset {offset:.2f} K, control rate {rate:.1f}")
    return rmse, offset, rate


if __name__ == "__main__":
    main()
