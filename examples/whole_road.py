"""From one flight to a tuned controller: fly, read the log, fit, tune on the fit, and fly again.

RotorPy's Crazyflie stands in for the machine. Files go to the current folder.
"""

from pathlib import Path
from typing import Any

import difftune_mpc as dm
import numpy as np
from rotorpy.environments import Environment
from rotorpy.trajectories.lissajous_traj import TwoDLissajous
from rotorpy.vehicles.crazyflie_params import quad_params as vehicle
from rotorpy.vehicles.multirotor import Multirotor

PERIOD, SECONDS = 0.01, 8
PATH = TwoDLissajous(A=1, B=0.5, a=0.8, b=1.6, height=0)

# RotorPy's CSV file has the rotors' speeds, and the model takes their thrusts.
COLUMNS: dict[str, Any] = {
    **{f"p{axis}": f"mocap_{axis}" for axis in "xyz"},
    **{f"v{axis}": f"mocap_{axis}dot" for axis in "xyz"},
    **{name: f"mocap_{name}" for name in ("qw", "qx", "qy", "qz", "wx", "wy", "wz")},
    **{f"f{i}": lambda log, i=i: vehicle["k_eta"] * log[f"r{i}des"] ** 2 for i in (1, 2, 3, 4)},
}


def controller(model: dm.Model) -> dm.DiffMPC:
    return dm.DiffMPC(model, 10, dm.TrackingCost(1, 1), [dm.rotorpy.thrust_bounds(vehicle)])


def fly(mpc: dm.DiffMPC, log: Path) -> float:
    """Saves the flight, and returns its RMSE."""
    hover = np.sqrt(vehicle["mass"] * 9.81 / 4 / vehicle["k_eta"])
    start = {name: np.zeros(3) for name in ("x", "v", "w", "wind")}
    start |= {"q": np.array([0.0, 0, 0, 1]), "rotor_speeds": np.full(4, hover)}
    world = Environment(
        Multirotor(vehicle, start),
        dm.rotorpy.Controller(mpc, vehicle, PATH),
        PATH,
        sim_rate=1 / PERIOD,
    )
    flight = world.run(SECONDS, use_mocap=True, terminate=False, plot=False, animate_bool=False)
    world.save_to_csv(str(log))
    errors = flight["state"]["x"] - flight["flat"]["x"]
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))


def main() -> tuple[float, float]:
    np.random.seed(0)  # noqa: NPY002 (RotorPy draws its noise from this generator)
    before = fly(controller(dm.rotorpy.model(vehicle)), log := Path("untuned.csv").absolute())

    model = dm.rotorpy.model(vehicle, drag=dm.Parameter("drag", [0.1, 0.1], bounds=(0, 5)))
    unknown = dm.Plant(
        model,
        lag=dm.Parameter("lag", 0.02),
        gain=dm.Parameter("gain", 1.0),
        delay=dm.Range(0, 0.03),
    )
    real = dm.fit(unknown, [dm.read_log(log, model, PERIOD, COLUMNS)], PERIOD)
    print(real)
    real.plot().savefig("fit.png")

    task = dm.rotorpy.task(vehicle, PATH, SECONDS, PERIOD)
    loss, smooth = dm.TrackingLoss(["px", "py", "pz"]), [dm.specs.control_rate(0.003)]
    result = dm.tune(controller(real.model), task, loss, plant=real.family, require=smooth)

    after = fly(result.mpc, Path("tuned.csv").absolute())
    print(f"RMSE in flight: {before:.3f} m untuned, {after:.3f} m tuned")
    return before, after


if __name__ == "__main__":
    main()
