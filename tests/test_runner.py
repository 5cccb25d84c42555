import pickle

import difftune_mpc as dm
import numpy as np
import pytest

PENDULUM = dm.Model.continuous(lambda x, u: [x[1], u[0] - 9.81 * np.sin(x[0])], 2, 1, 0.05)
SWING = dm.DiffMPC(PENDULUM, 20, dm.TrackingCost([10, 1], 0.1), [dm.ControlBounds(-8, 7.3)])
UP = dm.Task([0, 0], [np.pi, 0], 100)


@pytest.mark.parametrize("most", [None, 1, 2])
def test_a_loop_by_hand_is_the_rollout_and_swings_up(most):
    runner, x = dm.Runner(SWING, most, dt=0.05), np.zeros(2)
    run = dm.rollout(runner, UP)
    for wanted in run.u:
        u = runner.step(x, [np.pi, 0])
        assert u == wanted and -8 <= u <= 7.3
        x = PENDULUM.step(x, u)
    assert abs(x[0] - np.pi) < 1e-3 and run.gradient is None
    assert dm.assess(runner, UP).rmse[0] == run.rmse


def test_without_limits_it_is_the_controller_with_its_rates():
    mpc = dm.DiffMPC(PENDULUM, 10, dm.TrackingCost(1, 0.1, rate=1), [dm.RateBounds(-0.5, 0.5)])
    task = dm.Task([1, 0], [0, 0], 30, dt=0.01, u_prev=2)
    np.testing.assert_allclose(dm.rollout(dm.Runner(mpc), task).u, dm.rollout(mpc, task).u)
    runner = dm.Runner(mpc)
    runner.reset(u_prev=2)
    np.testing.assert_allclose(runner.step([1, 0]), mpc.solve([1, 0], u_prev=2).u0)


@pytest.mark.parametrize(
    ("limits", "status"), [((1, None), "max_iterations"), ((None, 1e-9), "time_limit")]
)
def test_a_limit_is_a_status(limits, status):
    runner = pickle.loads(pickle.dumps(dm.Runner(SWING, *limits)))
    assert runner.status is None
    assert runner.step([0, 0], [np.pi, 0]) > 0 and runner.status == status


def test_after_a_failure_it_follows_its_last_good_plan():
    mpc = dm.DiffMPC(
        PENDULUM, 5, dm.TrackingCost(9, 1), [dm.ControlBounds(1, 8), dm.StateBounds(upper=[9, 3])]
    )
    runner, plan = dm.Runner(mpc), mpc.solve([0, 0], [1, 0])
    assert runner.step([np.nan, 0]) == 1 and runner.status == "not_finite"
    runner.step([0, 0], [1, 0])
    for t, (x, goal, status) in enumerate(
        [([0, 50], 1, "infeasible"), ([0, 0], np.inf, "not_finite")] * 3, 1
    ):
        np.testing.assert_allclose(runner.step(x, [goal, 0]), plan.u[min(t, 4)])
        assert runner.status == status
    np.testing.assert_allclose(runner.step([0, 0], [1, 0]), plan.u0)
    assert runner.status == "solved"


def test_a_fallback_keeps_the_rates_of_a_short_period():
    limits = [dm.RateBounds(-0.1, 0.1), dm.ControlBounds(-1, 1)]
    runner = dm.Runner(dm.DiffMPC(PENDULUM, 9, dm.TrackingCost(99, 0.01), limits), dt=0.01)
    runner.reset(u_prev=0)
    sent = [runner.step(x, [1, 0])[0] for x in [[0, 0]] + [[np.nan, 0]] * 12]
    moves = np.diff([0, *sent])
    assert moves.max() == pytest.approx(0.02) and sent[-1] > 0.1
    runner.reset(u_prev=5)
    assert runner.step([0, 0]) == 1


@pytest.mark.parametrize(
    "top", [lambda v: np.where(v > 1, 2, 0), np.floor, lambda v: 2 * np.sign(v)]
)
def test_a_bound_that_switches_with_the_state_is_not_taken_at_zero(top):
    limits = [dm.Constraint(lambda x, u: u[0] - top(x[1])), dm.ControlBounds(1, 3)]
    mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 3, dm.TrackingCost([0, 10], 0.01), limits)
    assert dm.Runner(mpc).step([0, 2.1], [0, 5]) == pytest.approx(2)


def test_parameters_hold_for_one_step():
    top = dm.Parameter("top", 5.0, tune=False)
    runner = dm.Runner(
        dm.DiffMPC(PENDULUM, 10, dm.TrackingCost(99, 0.01), [dm.ControlBounds(upper=top)])
    )
    assert runner.step([0, 0], [3, 0], parameters={"top": 2}) == pytest.approx(2)
    assert runner.step([np.nan, 0], parameters={"top": 1}) == 1
    assert runner.step([0, 0], [3, 0]) == pytest.approx(5)


def test_bad_input():
    for make, kind, message in [
        (lambda: dm.Runner(SWING, 0), ValueError, "max_iterations"),
        (lambda: dm.Runner(SWING, time_limit=-1), ValueError, "time_limit"),
        (lambda: dm.Runner(PENDULUM), TypeError, "mpc"),
        (lambda: dm.Runner(SWING).step([0]), ValueError, "shape"),
        (lambda: dm.rollout(dm.Runner(SWING), UP, gradient=True), ValueError, "no gradient"),
    ]:
        with pytest.raises(kind, match=message):
            make()


def test_one_iteration_from_the_first_step_on_flies_the_tuned_quadrotor():
    mpc, task, loss, _ = dm.scenarios.load("quadrotor_1")
    tuned = dm.tune(mpc, task, loss, progress=False)
    assert dm.rollout(dm.Runner(tuned.mpc, 1), task, loss).rmse <= 1.1 * tuned.rmse


def test_it_has_no_gradient_to_check():
    with pytest.raises(TypeError, match="mpc must be a DiffMPC"):
        dm.check_gradient(dm.Runner(SWING), UP)
