"""`mpc_start` and `mpc_step` beside a `Runner`, which gets the same readings."""

import runpy
import subprocess
from pathlib import Path

import difftune_mpc as dm
import numpy as np
import pytest
from compiled import STATUSES, STRICT, Compiled
from difftune_mpc._cli import main
from difftune_mpc._controller import description_of

ACCURACY = {"double": 2e-5, "float": 1e-2}
LIMITS = [dm.ControlBounds(-2, 2)]


def heaters():
    case = runpy.run_path(str(Path(__file__).parents[1] / "examples/sensing.py"))["heaters"]()
    # The second set point is out of reach.
    goal = lambda t: [45, 35] * 2 if t < 150 else [38, 95] * 2  # noqa: E731
    return case.mpc, dm.Task([21] * 4, goal, 70, [30, 30], dt=5.0), 0.1


def pendulum():
    """Its angle wraps, its mass is estimated, and its moves are limited."""
    mass = dm.Parameter("mass", 1.0, (0.8, 1.1), tune=False)
    model = dm.Model.continuous(lambda x, u: [x[1], (u[0] - np.sin(x[0])) / mass], 2, 1, 0.1)
    estimator = dm.Estimator([0], 0.01, disturbances=["u0", mass], offset_free=[0])
    cost, limits = dm.TrackingCost([10, 1], 0.1, angles=[0]), [*LIMITS, dm.RateBounds(-1, 1)]
    mpc = dm.DiffMPC(model, 8, cost, limits, lag=0.05, delay=0.2, estimator=estimator)
    return (
        mpc,
        dm.Task([2.8, 0], lambda t: [(3 + t / 10 + np.pi) % (2 * np.pi) - np.pi, 0.1], 70),
        0.01,
    )


def tanks():
    """In SI units, with an output to track and a sensor that is not linear."""

    def rhs(x, u):
        flows = 2e-4 * np.sqrt(x)
        return [(u[0] - flows[0]) / 0.01, (flows[0] - flows[1]) / 0.01]

    model = dm.Model.continuous(rhs, 2, 1, 5.0)
    estimator = dm.Estimator(lambda x: [1e4 * x[1] + 3e3 * x[1] ** 2], 10, offset_free=[0])
    cost = dm.OutputCost(lambda x, u: [x[1]], 100, 1e7)
    mpc = dm.DiffMPC(model, 10, cost, [dm.ControlBounds(1e-5, 3e-4)], estimator=estimator)
    return mpc, dm.Task([0.3, 0.3], steps=70, u_ref=[1e-4], y_ref=[0.5]), 10


def unequal_delays():
    """No estimator, but a Riccati weight, a forecast, and a period of its own."""
    push = dm.Parameter("push", np.linspace(0, 1, 9), tune=False, per_stage=True)
    model = dm.Model.continuous(lambda x, u: [x[1] + u[1], u[0] - np.sin(x[0]) + push], 2, 2, 0.1)
    cost = dm.TrackingCost([10, 1], 0.5, Qf=dm.Riccati())
    mpc = dm.DiffMPC(model, 8, cost, LIMITS, lag=[0.1, 0], delay=[0.16, 0.4])
    return mpc, dm.Task([0, 0], lambda t: [np.sin(t), np.cos(t)], 70, dt=0.04), 0.0


def walled_cart():
    limits = [*LIMITS, dm.StateBounds(upper=[np.inf, 0.7])]
    estimator = dm.Estimator([0, 1], 0.002)
    model = dm.systems.double_integrator(0.1)
    mpc = dm.DiffMPC(model, 6, dm.TrackingCost([4, 1], 0.3), limits, estimator=estimator)
    return mpc, dm.Task([0, 0], [3, 0], 70), 0.002


def levitator():
    """Without a `u_ref`, the reference has no current, at which the pull has no slope."""
    pull = 9.81 * (0.014 / 0.8) ** 2
    model = dm.Model.continuous(lambda x, u: [x[1], 9.81 - pull * (u[0] / x[0]) ** 2], 2, 1, 0.002)
    cost = dm.TrackingCost([1.4e5, 130], 5, Qf=dm.Riccati([0.014, 0], [0.8]))
    estimator = dm.Estimator([0], 1e-5, offset_free=[0])
    return dm.DiffMPC(model, 20, cost, dm.ControlBounds(0, 2), estimator=estimator)


@pytest.mark.parametrize("precision", [None, *ACCURACY])
@pytest.mark.parametrize("limits", [{}, {"max_iterations": 1, "max_sweeps": 10}])
def test_a_target_is_a_steady_state_where_u_ref_has_no_effect(tmp_path, precision, limits):
    runner, x = dm.Runner(levitator(), **limits), np.array([0.014, 0])
    runner.reset([0.8])
    if precision:
        compiled = Compiled(runner, tmp_path, precision, "-O0", task=dm.Task(x, x, 5, [0.8]))
        compiled.start([0.8])
    for _ in range(300):
        x_ref = np.tile([0.012, 0], (21, 1))
        u = compiled.step(x[:1], x_ref)[1] if precision else runner.step(x[:1], x_ref)
        x = runner.mpc.model.step(x, 0.95 * u)
        assert 0.011 < x[0] < 0.015
    assert x[0] == pytest.approx(0.012, abs=1e-6)


def side_by_side(compiled, runner, task, noise, seed):
    """Both controllers' controls and statuses, on a run's readings with all kinds of failure."""
    mpc, rng = runner.mpc, np.random.default_rng(seed)
    sampled, sensing = dm._closed_loop.sample_task(task, mpc), description_of(mpc).sensing
    nx, plant = mpc.model.nx, dm.Plant(gain=0.9, lag=sensing.lag, delay=sensing.delay)
    run = dm.rollout(mpc, task, dm.Loss(lambda x, u, *_: u @ u), plant, gradient=False)
    u_prev, x0 = run.u[0] if seed & 1 else None, run.x[0] if seed & 2 else None
    compiled.start(u_prev, x0)
    runner.reset(u_prev, x0=x0)
    for k, (x, u) in enumerate(zip(run.x, run.u, strict=False)):
        y = sensing.read(x, u) if sensing.signals else x
        y = y + noise * rng.normal(size=len(y))
        x_ref = dm._closed_loop.window_of(sampled.x_ref, k, mpc.horizon + 1)
        u_ref = dm._closed_loop.window_of(sampled.u_ref, k, mpc.horizon)
        kind = rng.choice(5, p=[0.8, 0.08, 0.04, 0.04, 0.04]) if k > 0 or seed == 1 else 0
        y[rng.integers(len(y))] += [0, np.nan, np.inf, 1e4 * noise * (k > 5), 0][kind]
        x_ref[-1, -1] += np.nan if kind == 4 else 0
        y_ref = x_ref[:, nx:] if x_ref.shape[1] > nx else None
        status, u = compiled.step(y, x_ref, u_ref)
        wanted = runner.step(y, x_ref[:, :nx], u_ref, y_ref=y_ref)
        yield u, wanted, STATUSES[status], runner.status


@pytest.mark.filterwarnings("ignore:float is likely")
@pytest.mark.parametrize("precision", ACCURACY)
@pytest.mark.parametrize("case", [heaters, pendulum, tanks, unequal_delays, walled_cart])
def test_a_step_is_a_runners_whatever_fails(tmp_path, case, precision):
    mpc, task, noise = case()
    compiled = Compiled(mpc, tmp_path, precision, "-O0", task=task)
    stated = int((tmp_path / "mpc.h").read_text().split("up to ")[1].split()[0])
    assert 0 <= stated - compiled.library.solver_size() < 250
    for seed in range(4):
        steps = side_by_side(compiled, dm.Runner(mpc, dt=task.dt), task, noise, seed)
        u, wanted, statuses, theirs = zip(*steps, strict=True)
        assert statuses == theirs and "not_finite" in statuses
        np.testing.assert_allclose(u, wanted, 0, ACCURACY[precision] * np.abs(wanted).max())


@pytest.mark.parametrize("x0", [None, [0, 0]])
def test_a_filter_that_is_lost_starts_anew(tmp_path, x0):
    mpc = walled_cart()[0]
    compiled, runner, seen = Compiled(mpc, tmp_path, optimise="-O0"), dm.Runner(mpc), set()
    compiled.start(None, x0)
    runner.reset(x0=x0)
    for y in [[0, 0]] * 3 + [[1e9, 0]] * 5 + [[0, 5]] * 12 + [[0, 0]] * 20:
        status, u = compiled.step(y, np.tile([y[0], 0], 7))
        assert u == pytest.approx(runner.step(y, [y[0], 0]), abs=1e-4)
        assert STATUSES[status] == runner.status
        seen.add(runner.status)
    assert seen == {"solved", "infeasible"}


def test_float_keeps_the_filter_sound_and_leaves_no_offset(tmp_path):
    """A sensor that is a million times finer than the first guess, over a long run."""
    estimator = dm.Estimator([0], 1e-6, offset_free=[0])
    model = dm.Model.linear([[1, 0.1, 0], [0, 1, 0.1], [0, 0, 0.8]], [[0], [0], [0.2]], 0.1)
    mpc = dm.DiffMPC(model, 12, dm.TrackingCost([9, 1, 0.1], 0.1), LIMITS, estimator=estimator)
    compiled, x = Compiled(mpc, tmp_path, "float"), np.zeros(3)
    compiled.start()
    for _ in range(5000):
        status, u = compiled.step(x[:1], np.tile([0.5, 0, 0], 13))
        x = model.step(x, 0.9 * u + 0.3)
        assert status == 0
    assert x[0] == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("case", [heaters, pendulum, tanks, unequal_delays, walled_cart])
def test_the_self_test_passes_within_the_solvers_memory(tmp_path, case):
    mpc, task, _ = case()
    files = dm.export_c(dm.Runner(mpc, 1, max_sweeps=5), tmp_path, task=task)[1:]
    command = ["cc", "-std=c99", "-fsanitize=address,undefined", "-fno-sanitize-recover", *STRICT]
    subprocess.run([*command, *files, "-lm", "-o", tmp_path / "a"], check=True)
    subprocess.run([tmp_path / "a"], check=True)
    subprocess.run(["c++", "-x", "c++", "-fsyntax-only", *STRICT, *files], check=True)


def test_the_period_is_the_exported_one(tmp_path):
    mpc, task, _ = heaters()
    compiled = Compiled(mpc, tmp_path, optimise="-O0", task=task)
    compiled.start([30, 30])
    compiled.set("period", 1)
    status, u = compiled.step([21, 21])
    assert STATUSES[status] == "wrong_period" and u == pytest.approx(30)
    with pytest.raises(ValueError, match="dt is 2, but the task's is 5"):
        dm.export_c(dm.Runner(mpc, dt=2), tmp_path, task=task)
    with pytest.raises(ValueError, match="no clock"):
        dm.export_c(dm.Runner(mpc, time_limit=1), tmp_path)
    mpc.save(saved := tmp_path / "saved.json")
    assert not main(["export", str(saved), f"--output={tmp_path}", "--dt=2", "--max-sweeps=7"])
    header = (tmp_path / "mpc.h").read_text()
    assert "a step every 2 s" in header and "(exported: 7)" in header


@pytest.mark.filterwarnings("ignore:float is likely")
@pytest.mark.parametrize("precision", ACCURACY)
@pytest.mark.parametrize("wild", [1e7, 1e30])
def test_wild_readings_leave_no_trace(tmp_path, wild, precision):
    """The set point is out of reach, so where it rests depends on the target's units."""
    model = dm.Model.continuous(lambda x, u: [u[0] - x[0] + 0.5 * x[1], u[1] - x[1]], 2, 2, 0.2)
    cost = dm.OutputCost(lambda x, u: [x[0] + 0.2 * x[0] ** 3, x[0] + x[1]], 10, 0.1)
    estimator = dm.Estimator([0, 1], 0.01, offset_free=[0, 1])
    mpc = dm.DiffMPC(model, 8, cost, dm.ControlBounds(-1, 1), estimator=estimator)
    compiled, runner = Compiled(mpc, tmp_path, precision, "-O0"), dm.Runner(mpc)
    for step in (
        lambda y: runner.step(y, y_ref=[1, 3]),
        lambda y: compiled.step(y, np.tile([0, 0, 1, 3], 9))[1],
    ):
        states = [np.zeros(2)]
        for k in range(500):
            states.append(model.step(states[-1], step(states[-1] + wild * (100 <= k < 108))))
        assert states[-1] == pytest.approx(states[99], abs=2e-3)


@pytest.mark.parametrize("name", ["target", "write", "recorded", "row", "take"])
def test_a_prefix_may_be_a_word_of_the_solvers(tmp_path, name):
    mpc, task, _ = pendulum()
    files = dm.export_c(mpc, tmp_path, name, task=task)
    assert f" {name}_step(" in files[0].read_text()
    subprocess.run(["cc", *STRICT, "-fsyntax-only", *files[1:]], check=True)
