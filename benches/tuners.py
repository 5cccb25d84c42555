"""Tuning as a whole: the best RMSE so far, against rollouts and against seconds."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cma
import difftune_mpc as dm
import matplotlib.pyplot as plt
import numpy as np
import optuna

ROLLOUTS = 300
SEEDS = 3
LOG_BOUNDS = np.log([0.01, 1000])
FIGURE = Path(__file__).resolve().parents[1] / "docs/figures/tuners.png"


class Trace:
    """Runs a scenario's rollouts, and notes when each ended and its RMSE."""

    def __init__(self, scenario: dm.scenarios.Scenario) -> None:
        self.scenario, self.start = scenario, time.perf_counter()
        self.points: list[tuple[float, float]] = []

    def run(self, mpc: dm.DiffMPC, hessian: str | None = None) -> dm.Rollout | None:
        _, task, loss, _ = self.scenario
        try:
            run = dm.rollout(mpc, task, loss, gradient=bool(hessian), hessian=hessian or "exact")
        except dm.SolveError:
            run = None
        self.points.append((time.perf_counter() - self.start, run.rmse if run else np.inf))
        return run

    def score(self, logs: Any) -> float:
        run = self.run(self.scenario.mpc.with_theta(np.clip(np.exp(logs), 0.01, 1000)))
        return float(np.log(run.rmse)) if run else 10.0


def _ours(
    trace: Trace, optimizer: Any, hessian: str | None, seed: int, rollouts: int = ROLLOUTS
) -> None:
    tuner = dm.Tuner(trace.scenario.mpc, optimizer, seed=seed)
    for _ in range(rollouts):
        tuner.tell(trace.run(tuner.ask(), hessian))


def _cma(trace: Trace, seed: int) -> None:
    start = np.log(trace.scenario.mpc.theta)
    trace.score(start)
    search = cma.CMAEvolutionStrategy(
        start, 2.0, {"bounds": list(LOG_BOUNDS), "seed": seed + 1, "verbose": -9}
    )
    while len(trace.points) < ROLLOUTS:
        samples = search.ask()
        search.tell(samples, [trace.score(sample) for sample in samples])


def _optuna(trace: Trace, seed: int) -> None:
    names = trace.scenario.mpc.parameter_names
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.enqueue_trial(dict.fromkeys(names, 0.0))
    study.optimize(
        lambda trial: trace.score([trial.suggest_float(name, *LOG_BOUNDS) for name in names]),
        ROLLOUTS,
    )


TUNERS: dict[str, Callable[[Trace, int], None]] = {
    "TrustRegion (default)": lambda trace, seed: _ours(trace, dm.TrustRegion(), "exact", seed, 20),
    "the paper's rule": lambda trace, seed: _ours(
        trace, dm.GradientDescent(trace.scenario.learning_rate), "gauss_newton", seed
    ),
    "PolicySearch": lambda trace, seed: _ours(trace, dm.PolicySearch(), None, seed),
    "CMA-ES": _cma,
    "Optuna (TPE)": _optuna,
}


def report() -> None:
    names = ["double_integrator_1", "unicycle_2", "quadrotor_1"]
    figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), sharey="col", layout="constrained")
    for name, (by_rollout, by_time) in zip(names, axes.T, strict=True):
        scenario = dm.scenarios.load(name)
        dm.tune(*scenario[:3], episodes=2, progress=False)
        for label, tuner in TUNERS.items():
            curves = []
            for seed in range(SEEDS):
                tuner(trace := Trace(scenario), seed)
                seconds, rmse = np.array(trace.points[:ROLLOUTS]).T
                curves.append([seconds, np.minimum.accumulate(rmse)])
            seconds, best = np.median(curves, axis=0)
            by_rollout.loglog(
                np.arange(1, len(best) + 1), best, label=label, drawstyle="steps-post"
            )
            by_time.loglog(seconds, best, drawstyle="steps-post")
            print(
                f"{name}, {label}: RMSE {best[-1]:.4g} after {len(best)} rollouts, "
                f"{seconds[-1]:.2f} s"
            )
        by_rollout.set(title=name, xlabel="rollouts")
        by_time.set(xlabel="seconds")
    for ax in axes[:, 0]:
        ax.set_ylabel("best RMSE so far (m)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(FIGURE, dpi=90)
    print(f"Saved {FIGURE}")
