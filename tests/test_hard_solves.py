import runpy
import signal
from pathlib import Path

import difftune_mpc as dm
import numpy as np
import pytest
from scipy.optimize import minimize

GALLERY = Path(__file__).parents[1] / "examples" / "gallery"
# The loss of a loop of so many steps with IPOPT as its solver.
BY_IPOPT = {
    "stirred_tank": (50, 0.00374316496),
    "batch_reactor": (150, -103.173976),
    "cart_pole": (100, 104.608251),
    # Not from IPOPT itself: the first 18 steps of a run that had IPOPT's loss after 26.
    "race_car": (18, 9.44256545),
    "chain": (25, 55.3235464),
    "arm": (1, 0.697692947),
}


def example(name):
    return runpy.run_path(str(GALLERY / f"{name}.py"))


@pytest.mark.parametrize("name", BY_IPOPT)
def test_the_gallerys_loops_are_ipopts(name):
    names = example(name)
    names["task"].steps, loss = BY_IPOPT[name]
    assert dm.rollout(names["mpc"], names["task"], names["loss"]).loss == pytest.approx(loss, 1e-6)


def test_the_kite_finds_ipopts_plan_and_keeps_flying():
    names = example("kite")
    assert names["mpc"].solve([0.6, 0.4, 0.5], u_prev=0).cost == pytest.approx(-2517.9932)
    loop = names["mpc"], names["task"], names["loss"]
    assert dm.rollout(*loop).loss == pytest.approx(-6110.67, 0.01)
    assert dm.check_gradient(*loop).error < 1e-4


def test_a_kite_with_a_hard_floor_is_not_left_parked():
    names = example("kite")
    limits = [*names["limits"][:2], dm.Constraint(names["height"], 100, np.inf)]
    mpc = dm.DiffMPC(names["model"], 80, names["cost"], limits)
    assert dm.rollout(mpc, names["task"], names["loss"], gradient=False).loss < -5500


def test_the_race_car_keeps_to_its_minima_when_a_weight_changes():
    names = example("race_car")
    mpc, task, loss = names["mpc"], names["task"], names["loss"]
    assert dm.check_gradient(mpc, task, loss, entries=[0, 6]).error < 1e-3
    # From step 18 on there are several, and IPOPT's own choice depends on where it starts.
    task.steps = 26
    assert dm.rollout(mpc, task, loss).loss == pytest.approx(15.4187954, 1e-3)


def test_the_double_pendulum_finds_its_way_under_the_obstacle():
    mpc, rng = example("double_pendulum")["mpc"], np.random.default_rng(0)
    for _ in range(6):
        other = mpc.with_theta(mpc.theta * np.exp(0.5 * rng.normal(size=2)))
        start = [-0.8, 0, 0, 0, 0, 0] + 1e-3 * rng.normal(size=6)
        assert other.solve(start, [0.8, 0, 0, 0, 0, 0], u_prev=[0]).x[-1, 0] > 0.5


def test_the_double_pendulums_gradient_is_checked_within_one_minimum():
    names = example("double_pendulum")
    names["task"].steps = 110
    assert dm.check_gradient(names["mpc"], names["task"], names["loss"], entries=[0]).error < 1e-2


def test_the_double_pendulum_from_far_starts():
    names, rng = example("double_pendulum"), np.random.default_rng(0)
    mpc = dm.DiffMPC(names["model"], 30, names["cost"], names["limits"])
    starts = rng.uniform([-1, 2, 2, -1, -2, -2], [1, 4.3, 4.3, 1, 2, 2], (20, 6))
    assert mpc.solve_batch(starts, [-0.8, 0, 0, 0, 0, 0], u_prev=[0]).solved.all()


def test_an_unstable_step_is_named_and_radau_solves_it():
    names = example("polymer")
    explicit = dm.Model.continuous(names["reactor"], 10, 3, 50 / 3600)
    with pytest.raises(dm.SolveError, match="radau"):
        dm.DiffMPC(explicit, 20, names["cost"], names["limits"]).solve(names["start"])
    assert (
        dm.check_gradient(
            names["mpc"], dm.Task(names["start"], steps=3, u_prev=[0, 350, 350]), names["loss"]
        ).error
        < 1e-4
    )


@pytest.mark.parametrize("goal", [5.2, 6.3, 7.2])
def test_an_optimum_on_a_breakpoint_is_found_and_flagged(goal):
    speeds = np.arange(11.0)
    model = dm.Model.discrete(
        lambda v, u: v + 0.2 * (u - np.interp(v, speeds, 0.05 * speeds**2)), 1, 1, 0.2
    )
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost(1, 0.1))

    def cost(us, v=goal // 1):
        return (
            (v - goal) ** 2
            + sum(((v := model.step(v, u)[0]) - goal) ** 2 + 0.1 * u * u for u in us)
        ) / 2

    plan = mpc.solve(goal // 1, goal)
    assert plan.cost <= minimize(cost, plan.u[:, 0], method="Powell", tol=1e-10).fun + 1e-7
    assert plan.jacobian().one_sided
    moved = [mpc.solve(goal // 1 + d, goal).u0[0] for d in (2e-4, 1e-4)]
    slope = mpc.solve(goal // 1 + 1.5e-4, goal).jacobian().du0_dx0[0, 0]
    assert slope == pytest.approx((moved[0] - moved[1]) / 1e-4, 1e-2)


@pytest.mark.parametrize("size", [np.abs, lambda u: np.where(u > 0, u, -u)])
def test_a_cost_on_the_size_of_a_control_is_the_soft_row(size):
    model, task = dm.systems.double_integrator(0.1), dm.Task([0, 0], [1, 0], 15)
    w = dm.Parameter("w", 0.1, bounds=(0.01, 1))

    def smooth(x, u, r, _):
        return (x - r) @ (x - r) + 0.01 * u[0] ** 2

    kinked = dm.DiffMPC(model, 10, dm.Cost(lambda x, u, *r: smooth(x, u, *r) + w * size(u[0])))
    soft = dm.DiffMPC(model, 10, dm.Cost(smooth), [dm.ControlBounds(0, 0, soft=dm.Soft(w))])
    ours, wanted = dm.rollout(kinked, task), dm.rollout(soft, task)
    np.testing.assert_allclose(ours.u, wanted.u, atol=1e-5)
    np.testing.assert_allclose(ours.gradient, wanted.gradient, 1e-3)


def test_an_optimum_that_is_not_unique_is_accepted():
    def step(x, u):
        h = u[1] / 20
        return [x[0] + h * x[1] + h * h * u[0] / 2, x[1] + h * u[0]]

    limits = [
        dm.ControlBounds([-1, 0.1], [1, 10]),
        dm.StateBounds([1, 0], [1, 0], stages="terminal"),
    ]
    mpc = dm.DiffMPC(
        dm.Model.discrete(step, 2, 2, 1), 20, dm.Cost(lambda x, u, *_: u[1] / 20), limits
    )
    assert mpc.solve([0, 0]).cost == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("start", [0, 15])
def test_empty_tanks_fill_whenever_they_are_asked_to(start):
    def tanks(x, u):
        flow = 0.5 * np.sqrt(np.maximum(x, 0))
        return [u[0] - flow[0], flow[0] - flow[1]]

    model = dm.Model.continuous(tanks, 2, 1, 0.5, "euler")
    mpc = dm.DiffMPC(model, 20, dm.TrackingCost([0, 10], 0.1), [dm.ControlBounds(0, 1)])
    task = dm.Task([0, 0], lambda t: [0, t >= start], 70)
    assert dm.rollout(mpc, task, gradient=False).x[-1, 1] == pytest.approx(1, abs=0.01)


def test_what_turned_nan_is_named():
    model, plain = dm.systems.double_integrator(0.1), dm.TrackingCost(1, 1)
    root = dm.Model.discrete(lambda x, u: [np.sqrt(x[0]), u[0]], 2, 1, 1)
    for mpc, name in [
        (dm.DiffMPC(root, 3, plain), "the model"),
        (dm.DiffMPC(model, 3, dm.Cost(lambda x, u, *_: np.log(x[0]) + u @ u)), "the cost"),
        (
            dm.DiffMPC(model, 3, plain, [dm.Constraint(lambda x, u: np.log(x[0]) + u[0])]),
            "the constraint Constraint",
        ),
    ]:
        with pytest.raises(dm.SolveError, match=f"It is {name}"):
            mpc.solve([-1, 0])


def test_a_bump_far_away_is_nothing():
    def plan(bump):
        cost = dm.Cost(lambda x, u, r, _: (x - r) @ (x - r) + u @ u + bump(x[0]))
        return dm.DiffMPC(dm.systems.double_integrator(0.1), 10, cost).solve([0, 0], [1, 0]).u

    np.testing.assert_allclose(plan(lambda p: 1 / np.exp((p - 30) ** 2)), plan(lambda p: 0))


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
def test_a_signal_ends_a_solve_from_within():
    names, calls = example("kite"), []
    mpc = dm.DiffMPC(names["model"], 3000, names["cost"], names["limits"])

    def handler(*_):
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt

    former = signal.signal(signal.SIGALRM, handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
        with pytest.raises(KeyboardInterrupt):
            mpc.solve([0.6, 0.4, 0.5], check=False)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, former)


@pytest.mark.parametrize(("growth", "horizon"), [(1.3, 20), (1.5, 30), (2.0, 20)])
def test_rows_that_pin_the_controls_of_an_unstable_plan_leave_no_derivative(growth, horizon):
    model = dm.Model.linear([[growth]], [[1, 0.5]], dt=1)
    rows = [[0, 1, 1], [0, 1, -1], [0, -1, 1], [0, -1, -1]]
    limits = dm.LinearConstraint(rows, np.full(4, 0.1))
    solution = dm.DiffMPC(model, horizon, dm.TrackingCost(1, [1, 1]), [limits]).solve([3.0])
    assert np.abs(solution.jacobian().du0_dx0).max() < 1e-7


@pytest.mark.parametrize(("growth", "horizon"), [(1.5, 30), (2.0, 20)])
def test_a_free_control_before_a_saturated_unstable_plan_has_its_derivative(growth, horizon):
    model = dm.Model.linear([[growth]], [[1, 1e-5]], dt=1)
    first = dm.ControlBounds([-0.1, -np.inf], [0.1, np.inf])
    later = dm.ControlBounds(-0.1, 0.1, stages=list(range(1, horizon)))
    mpc = dm.DiffMPC(model, horizon, dm.TrackingCost(1, [1, 1e3]), [first, later])
    difference = (mpc.solve([3.001]).u0 - mpc.solve([2.999]).u0) / 0.002
    found = mpc.solve([3.0]).jacobian().du0_dx0[:, 0]
    np.testing.assert_allclose(found, difference, rtol=1e-6, atol=1e-7)
