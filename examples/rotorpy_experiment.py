"""The paper's RotorPy experiment: fit a model, tune under a limit on the rate, and fly Table III.

Prints the tables of docs/results.md and saves the learning curves. Training is checkpointed in
the output folder, so a run that was stopped goes on from there.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import difftune_mpc as dm
import joblib
import numpy as np
from difftune_mpc.trajectories import lissajous, minimum_snap
from rotorpy.trajectories.circular_traj import ThreeDCircularTraj

VEHICLE = "hummingbird"
LOSS = dm.TrackingLoss(states=["px", "py", "pz"])

# The paper's Table IV, in the order position, velocity, quaternion, body rates, thrusts.
INITIAL = [5] * 3 + [0.1] * 3 + [0.1] * 4 + [0.05] * 3 + [0.1] * 4
HAND_TUNED = [10] * 3 + INITIAL[3:]
PAPERS_LEARNED = [5.01, 5.03, 5.0, 0.01, 0.01, 0.1, 0.13, 0.11, 0.09, 0.1, 0.01, 0.01, 0.05]
PAPERS_LEARNED += [0.01] * 4

SECOND_WAYPOINTS: Any = [
    [0, 0, 0],
    [0.4, -0.2, 0.1],
    [0.5, -0.4, 0.5],
    [0.7, -0.1, 0.2],
    [1.1, 0.3, 0.5],
    [1.6, 1, 0.8],
    [0.7, 1.2, 1.2],
]


def circle(radius: float, period: float) -> Any:
    return ThreeDCircularTraj(radius=np.full(3, radius), freq=np.full(3, 1 / period))


# Table III: each path, its duration, and the published RMSE of hand-tuned and learned weights.
FLIGHTS = {
    "Lissajous 1 m, 3 s": (lissajous(1, 3), 3, 0.365, 0.332),
    "Lissajous 1 m, 10 s": (lissajous(1, 10), 10, 0.086, 0.069),
    "Lissajous 1 m, 20 s": (lissajous(1, 20), 20, 0.046, 0.033),
    "Lissajous 3 m, 10 s": (lissajous(3, 10), 10, 0.234, 0.186),
    "Lissajous 5 m, 10 s": (lissajous(5, 10), 10, 0.395, 0.301),
    "Circle 1 m, 10 s": (circle(1, 10), 10, 0.206, 0.194),
    "Circle 3 m, 10 s": (circle(3, 10), 10, 0.594, 0.583),
    "Polynomial 1": (dm.scenarios.load("quadrotor_2").task.x_ref, 10, 0.076, 0.050),
    "Polynomial 2": (minimum_snap(SECOND_WAYPOINTS, speed=2), 10, 0.097, 0.086),
}


# N per step, which is what the paper's learned weights use on the gentle flights.
RATE = 0.135


def controller(theta: Any, model: dm.Model | None = None) -> dm.DiffMPC:
    cost = dm.TrackingCost(Q=theta[:13], R=theta[13:])
    model = model or dm.rotorpy.model(VEHICLE)
    return dm.DiffMPC(model, 10, cost, [dm.rotorpy.thrust_bounds(VEHICLE)])


def fitted(seconds: float) -> Any:
    """The drag, the damping and the motors' lag, from one flight with the initial weights."""
    task = dm.rotorpy.task(VEHICLE, lissajous(2, 5), seconds)
    run = dm.rollout(controller(INITIAL), task, LOSS, dm.rotorpy.Plant(VEHICLE), gradient=False)
    model = dm.rotorpy.model(
        VEHICLE,
        drag=dm.Parameter("drag", [0.1, 0.1]),
        drag_moment=dm.Parameter("drag_moment", 0.0),
        damping=dm.Parameter("damping", [0.1, 0.1]),
    )
    return dm.fit(dm.Plant(model, lag=dm.Parameter("lag", 0.01)), [(run.x, run.u)], task.dt)


def train(
    longest: float = np.inf,
    periods: Any = range(5, 16),
    episodes: tuple[int, int] = (15, 12),
    folder: Path | None = None,
) -> dict[str, dm.TuningResult]:
    """Tune from the paper's initial weights: with its rule, and on a fitted model under a limit.

    A flight lasts one period of its path, or the `longest` time allowed."""
    plant, short = dm.rotorpy.Plant(VEHICLE), min(5, longest)
    real = fitted(short)
    limited = dm.tune(
        controller(INITIAL, real.model),
        [dm.rotorpy.task(VEHICLE, lissajous(size, 10), short) for size in (1, 2)],
        LOSS,
        episodes[1],
        plant=plant,
        like=real.plant,
        require=[dm.specs.control_rate(RATE)],
        checkpoint=folder and folder / "fitted.checkpoint.json",
    )
    if not episodes[0]:
        return {"fitted": limited}
    papers = dm.tune(
        controller(INITIAL),
        [dm.rotorpy.task(VEHICLE, lissajous(1, p), min(p, longest)) for p in periods],
        LOSS,
        episodes[0],
        dm.GradientDescent(0.01),
        plant,
        "gauss_newton",
        checkpoint=folder and folder / "paper.checkpoint.json",
    )
    return {"paper's rule": papers, "fitted": limited}


def fly(mpc: dm.DiffMPC, task: dm.Task, seed: int) -> list[float]:
    """The RMSE (m), effort (N from hover) and rate (N per step), each a root mean square norm.

    A failed solve raises, so a table that is printed had none.
    """
    run = dm.rollout(mpc, task, LOSS, dm.rotorpy.Plant(VEHICLE), gradient=False, seed=seed)
    return [
        run.rmse,
        *(
            np.sqrt(np.mean(np.sum(v**2, axis=1)))
            for v in (run.u - task.u_ref, np.diff(run.u, axis=0))
        ),
    ]


def evaluate(
    trained: dict[str, dm.TuningResult], longest: float = np.inf, seeds: int = 5
) -> dict[str, Any]:
    """For each set of weights, an array of flights × seeds × what `fly` returns."""
    controllers = {
        "hand-tuned": controller(HAND_TUNED),
        "paper's learned": controller(PAPERS_LEARNED),
    }
    controllers["fitted"] = trained["fitted"].mpc
    tasks = [
        dm.rotorpy.task(VEHICLE, path, min(time, longest)) for path, time, *_ in FLIGHTS.values()
    ]
    # Training used the seeds 0 to 10.
    flights = [(task, 100 + seed) for task in tasks for seed in range(seeds)]
    return {
        name: np.reshape(
            joblib.Parallel()(joblib.delayed(fly)(mpc, *flight) for flight in flights),
            (len(tasks), seeds, 3),
        )
        for name, mpc in controllers.items()
    }


def table(scores: dict[str, Any]) -> str:
    """Markdown: the means over the seeds, beside the published figures."""
    lines = [["Flight", "Published: hand-tuned, learned", *scores], ["---"] * (2 + len(scores))]
    for i, (name, (*_, hand_tuned, learned)) in enumerate(FLIGHTS.items()):
        cells = [
            "**{:.3f}** {:.2f} {:.2f}".format(*score[i].mean(axis=0)) for score in scores.values()
        ]
        lines.append([name, f"{hand_tuned:.3f}, {learned:.3f}", *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("rotorpy-results"))
    parser.add_argument(
        "--jobs", type=int, default=-1, help="processes (default: one for each core)"
    )
    parser.add_argument("--seeds", type=int, default=2, help="flights of each path (default: 2)")
    parser.add_argument("--paper-rule", action="store_true", help="also train by the paper's rule")
    options = parser.parse_args()
    options.output.mkdir(exist_ok=True)
    with joblib.parallel_config(n_jobs=options.jobs):
        trained = train(episodes=(15 * options.paper_rule, 12), folder=options.output)
        dm.plots.learning_curve(trained).figure.savefig(options.output / "rotorpy.png", dpi=100)
        for name, result in trained.items():
            print(f"{name}: {result}\nFailed episodes: {result.diagnose().failures}\n", flush=True)
        scores = evaluate(trained, seeds=options.seeds)
    print(table(scores))
    ratios = scores["fitted"].mean(axis=1)[:5] / scores["paper's learned"].mean(axis=1)[:5]
    spread = max(
        (score[..., 0].std(axis=1, ddof=1) / score[..., 0].mean(axis=1)).max()
        for score in scores.values()
    )
    print(
        "\nOn the Lissajous flights, over the paper's learned weights: an RMSE of "
        f"{np.exp(np.log(ratios[:, 0]).mean()):.3f} in the geometric mean, and a control rate of "
        f"at most {ratios[:, 2].max():.3f}."
    )
    print(f"The RMSE's standard deviation over the seeds is at most {spread:.1%} of it.")


if __name__ == "__main__":
    main()
