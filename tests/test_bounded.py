"""Steps of bounded work, in a `Runner` and in the exported C."""

import pickle

import difftune_mpc as dm
import numpy as np
import pytest
from compiled import STATUSES, Compiled
from independent import assert_close
from test_export import random_problem
from test_export_sensing import heaters, pendulum, side_by_side, tanks


def wall(unit=1.0):
    """A cart that is sent through a wall, and back at its top speed."""
    limits = [
        dm.ControlBounds(-2 * unit, 2 * unit),
        dm.StateBounds([-9 * unit, -unit], [2 * unit, unit]),
    ]
    mpc = dm.DiffMPC(
        dm.systems.double_integrator(0.1), 25, dm.TrackingCost([100, 0.1], 0.01), limits
    )
    return mpc, dm.Task([0, 0], lambda t: [2.5 * unit if t < 5 else -unit, 0], 120)


def states(controller, task):
    return dm.rollout(controller, task, gradient=False).x


@pytest.mark.parametrize("seed", [None, 0, 1, 2])
def test_a_runner_shows_what_the_bound_costs_in_c(tmp_path, seed):
    mpc, task = wall() if seed is None else random_problem(seed)
    runner = dm.Runner(mpc, 1, max_sweeps=10)
    compiled = Compiled(runner, tmp_path, optimise="-O0")
    best, shown, found = states(mpc, task), states(runner, task), compiled.loop(task)
    assert set(compiled.statuses) <= {0, 1} and 1 in compiled.statuses
    assert_close(found, shown, 0.02)
    assert_close(shown, best, 0.1)
    if seed is None:
        assert found[:, 0].max() < 2.01 and np.abs(found[:, 1]).max() < 1.05


@pytest.mark.parametrize("seed", [None, 0, 1])
def test_with_enough_iterations_it_is_the_controller(tmp_path, seed):
    mpc, task = wall() if seed is None else random_problem(seed)
    runner = dm.Runner(mpc, 200, max_sweeps=20)
    assert_close(states(runner, task), states(mpc, task), 1e-3)
    assert_close(Compiled(runner, tmp_path).loop(task), states(mpc, task), 1e-3)


def test_the_next_step_goes_on_from_an_unfinished_one():
    mpc, _ = wall()
    runner, statuses = dm.Runner(mpc, 1, max_sweeps=10, dt=0.001), []
    for _ in range(300):
        u = runner.step([1.5, 0.9], [2.5, 0])
        statuses.append(runner.status)
    assert statuses[0] == "max_iterations" and statuses[-1] == "solved"
    assert u == pytest.approx(mpc.solve([1.5, 0.9], [2.5, 0]).u0, abs=1e-6)


@pytest.mark.parametrize("case", [heaters, pendulum, tanks])
def test_the_filter_and_the_target_are_bounded_alike(tmp_path, case):
    mpc, task, noise = case()
    runner = dm.Runner(mpc, 1, max_sweeps=10, dt=task.dt)
    steps = side_by_side(Compiled(runner, tmp_path, optimise="-O0"), runner, task, noise, 3)
    u, wanted, _, _ = zip(*steps, strict=True)
    assert np.abs(np.subtract(u, wanted)).mean() <= 0.01 * np.abs(wanted).max()


@pytest.mark.parametrize("precision", ["double", "float"])
def test_no_input_takes_more_work_than_the_header_states(tmp_path, precision):
    mpc = random_problem(3)[0]
    compiled = Compiled(dm.Runner(mpc, 2, max_sweeps=7), tmp_path, precision, counted=True)
    header = " ".join((tmp_path / "mpc.h").read_text().replace("*", "").split())
    assert "(exported: 2) times 2 factorisations, max_sweeps + 1 sweeps" in header
    rng, nx, counts, sent = np.random.default_rng(0), mpc.model.nx, [], []
    for _ in range(400):
        x, goal = rng.normal(size=(2, nx)) * 10 ** rng.uniform(-2, [[1], [12]])
        x[0] *= rng.choice([1, np.nan, 1e20], p=[0.9, 0.05, 0.05])
        sent.append(compiled.step(x, np.tile(goal, mpc.horizon + 1))[1])
        counts.append(compiled.counts())
    factorisations, sweeps, evaluations = np.max(counts, axis=0)
    assert factorisations == 2 * 2 and sweeps == 2 * 8 and evaluations <= 2 * 17 + 1
    assert (
        -1.2001 <= np.min(sent) <= np.max(sent) <= 1 and np.abs(np.diff(sent, axis=0)).max() < 0.401
    )


def test_an_infeasible_state_is_never_solved_and_is_left(tmp_path):
    mpc, _ = wall()
    runner = dm.Runner(mpc, 1, max_sweeps=10)
    compiled, x = Compiled(runner, tmp_path, optimise="-O0"), np.array([0, 3.0])
    for _ in range(5):
        status, u = compiled.step(x)
        assert u == pytest.approx(-2, 0.02) and runner.step(x) == pytest.approx(-2, 0.02)
        assert STATUSES[status] == runner.status == "max_iterations"
        x = mpc.model.step(x, u)


@pytest.mark.filterwarnings("ignore:float is likely")
@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1e3])
def test_float_keeps_bounds_of_any_size(tmp_path, unit):
    mpc, task = wall(unit)
    compiled = Compiled(mpc, tmp_path, "float", task=task)
    assert_close(compiled.loop(task) / unit, states(*wall()), 2e-3)
    assert not any(compiled.statuses)
    assert STATUSES[compiled.solve([0, 1.25 * unit])[0]] == "infeasible"


def test_the_bound_is_checked_and_copied():
    mpc, task = wall()
    with pytest.raises(ValueError, match="max_sweeps"):
        dm.Runner(mpc, max_sweeps=0)
    runner = dm.Runner(mpc, 1, max_sweeps=3)
    assert np.array_equal(states(pickle.loads(pickle.dumps(runner)), task), states(runner, task))
    assert not np.allclose(states(dm.Runner(mpc, 1), task), states(runner, task))


def slow_cart(*limits):
    limits = [dm.ControlBounds(-2, 2), dm.RateBounds(-0.3, 0.3), *limits]
    return dm.DiffMPC(dm.systems.double_integrator(0.1), 20, dm.TrackingCost([50, 1], 0.1), limits)


def positions(step, model, steps, glitch=0):
    """Towards 1, with one reading that is off by the glitch."""
    x, found = np.zeros(2), []
    for k in range(steps):
        x = model.step(x, step(x + np.array([glitch * (k == 60), 0]), np.tile([1, 0], (21, 1))))
        found.append(x[0])
    return np.array(found)


@pytest.mark.parametrize(("precision", "sweeps"), [("double", 10), ("float", 10), ("float", None)])
def test_rates_at_a_period_far_below_the_stage(tmp_path, precision, sweeps):
    runner = dm.Runner(slow_cart(), sweeps and 1, max_sweeps=sweeps, dt=0.002)
    compiled, model = Compiled(runner, tmp_path, precision), dm.systems.double_integrator(0.002)
    compiled.start([0])
    runner.reset([0])
    for step in (runner.step, lambda *given: compiled.step(*given)[1]):
        found = positions(step, model, 2500)
        assert found.max() < 1.05 and found[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("glitch", [100, 1e3, 1e6])
def test_one_wild_state_is_soon_forgotten(tmp_path, glitch):
    mpc = slow_cart(dm.StateBounds([-5, -2], [5, 2]))
    runner = dm.Runner(mpc, 1, max_sweeps=10)
    compiled = Compiled(runner, tmp_path)
    for step in (runner.step, lambda *given: compiled.step(*given)[1]):
        errors = np.abs(positions(step, mpc.model, 120, glitch) - 1)
        assert errors[60:].max() < 0.4 and errors[100:].max() < 1e-3


@pytest.mark.filterwarnings("ignore:float is likely")
def test_the_target_comes_back_from_where_the_output_has_no_slope(tmp_path):
    model = dm.Model.continuous(lambda x, u: 0.9 * u - x, 1, 1, 0.2)
    cost = dm.OutputCost(lambda x, u: np.tanh(4 * x), 10, 0.1)
    estimator = dm.Estimator([0], 0.01, offset_free=[0])
    mpc = dm.DiffMPC(model, 8, cost, dm.ControlBounds(-3, 3), estimator=estimator)
    compiled, x = Compiled(dm.Runner(mpc, 1, max_sweeps=10), tmp_path, "float"), np.zeros(1)
    for goal in np.repeat([0.5, 2, 0.5], 150):
        x = model.step(x, compiled.step(x, np.tile([0, goal], 9))[1] + 0.1)
    assert np.tanh(4 * x) == pytest.approx(0.5, abs=1e-3)
