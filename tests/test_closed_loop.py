"""Rollouts: references, plants, control periods and replays."""

import _thread
import threading

import cases
import difftune_mpc as dm
import numpy as np
import pytest
from independent import assert_close, central
from plants import Unicycle


def by_hand(mpc, task, plant, period):
    x, solution = [task.x0], None
    for k in range(task.steps):
        x_ref = [task.x_ref(k * period + t * mpc.model.dt) for t in range(mpc.horizon + 1)]
        solution = mpc.solve(x[-1], x_ref, warm_start=solution)
        x.append(plant.step(x[-1], solution.u0))
    return np.array(x)


@pytest.mark.parametrize("period", [0.05, 0.01, 0.02, 0.1, 0.0137])
def test_a_rollout_is_a_loop_of_solves_at_any_control_period(mpc, task, loss, period):
    task = dm.Task(task.x0, task.x_ref, 30, dt=period)
    run = dm.rollout(mpc, task, loss)
    plant = dm.systems.unicycle(period)
    assert_close(run.x, by_hand(mpc, task, plant, period), 1e-6)
    errors = np.sum((run.x - [task.x_ref(t) for t in run.t])[1:, :2] ** 2, axis=1)
    assert_close([run.loss, run.rmse], [errors.sum(), np.sqrt(errors.mean())], 1e-12)
    assert dm.check_gradient(mpc, task, loss).error < 1e-5


@pytest.mark.parametrize("make", [cases.unicycle, cases.quadrotor])
def test_a_smooth_loop_mostly_guesses_its_next_plan_to_the_tolerance(make):
    """A poor guess changes no result, so nothing else would notice it."""
    case = make()
    assert dm.rollout(case.controller(), case.task())._iterations < 0.3 * case.steps


def test_the_forms_of_a_reference_agree():
    mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 5, dm.TrackingCost(1, 1))

    def run(x_ref, **options):
        return dm.rollout(mpc, dm.Task([0, 0], x_ref, 20, **options)).x

    np.testing.assert_array_equal(run([1, 0]), run(lambda t: [1, 0]))
    assert_close(run([[0, 1], [0.1, 1], [0.2, 1]]), run(lambda t: [min(t, 0.2), 1]), 1e-12)
    assert_close(run(dm.trajectories.sampled([0, 9], [0, 9])), run(lambda t: [t, 1]), 1e-12)
    between_rows = run([[0.04 * k, 1] for k in range(50)], dt=0.04)
    assert_close(between_rows, run(lambda t: [t, 1], dt=0.04), 1e-12)


def test_the_gradient_is_exact_for_another_model_and_with_noise(mpc, task, loss):
    slipping = dm.Model.continuous(
        lambda x, u: [0.8 * u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), 1.1 * u[1]], 3, 2, 0.01
    )
    noisy = dm.NoisyPlant(slipping, process_noise=0.002, measurement_noise=[0.01, 0.01, 0])
    for plant in (slipping, noisy):
        assert dm.check_gradient(mpc, task, loss, plant, seed=3).error < 1e-5
    same, again, other = (dm.rollout(mpc, task, loss, noisy, seed=seed).x for seed in (1, 1, 2))
    np.testing.assert_array_equal(same, again)
    assert np.abs(same - other).max() > 1e-3


def test_measurement_noise_reaches_the_controller_and_not_the_state(mpc, task):
    run = dm.rollout(mpc, task, plant=dm.NoisyPlant(mpc.model, measurement_noise=0.05))
    assert_close(
        run.x[1:], [mpc.model.step(x, u) for x, u in zip(run.x, run.u, strict=False)], 1e-14
    )
    assert np.abs(run.u - dm.rollout(mpc, task).u).max() > 0.01


def test_tuning_a_model_constant_leaves_the_plant_alone(task):
    gain = dm.Parameter("gain", 1.0)
    model = dm.Model.continuous(
        lambda x, u: [gain * u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]], 3, 2, 0.05
    )
    mpc = dm.DiffMPC(model, 5, dm.TrackingCost(1, 1)).with_theta([1, 1, 1, 1, 1, 3])
    assert_close(dm.rollout(mpc, task).x, by_hand(mpc, task, dm.systems.unicycle(), 0.05), 1e-7)


def test_a_python_plant_and_a_replay_give_the_native_result(mpc, task, loss):
    native = dm.rollout(mpc, task, loss)
    for run in (
        dm.rollout(mpc, task, loss, Unicycle()),
        dm.replay(mpc, task, native.x, native.u, loss),
    ):
        assert_close(run.x, native.x, 1e-12)
        assert_close(run.gradient, native.gradient, 1e-10)
    assert dm.rollout(mpc, task, loss, gradient=False).gradient is None


def test_the_gauss_newton_matrix_is_that_of_the_residuals(mpc, task, loss):
    jacobian = central(lambda t: dm.rollout(mpc.with_theta(t), task).x[1:, :2].ravel(), mpc.theta)
    assert_close(dm.rollout(mpc, task, loss)._curvature, 2 * jacobian.T @ jacobian, 1e-5)


def test_a_thousand_parameters_have_the_gradient_of_their_shared_weights():
    shared, task, loss, _ = dm.scenarios.load("quadrotor_1")
    cost = dm.TrackingCost(np.eye(13), 1, per_stage=True)
    mpc = dm.DiffMPC(shared.model, 10, cost, [dm.ControlBounds(0, 0.14375)])
    gradient = dm.rollout(mpc, task, loss).gradient
    Q, R = gradient[:1001].reshape(11, 91).sum(axis=0), gradient[1001:].reshape(10, 4).sum(axis=0)
    diagonal = np.equal(*np.tril_indices(13))
    assert_close(np.append(Q[diagonal], R), dm.rollout(shared, task, loss).gradient, 1e-8)


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (lambda x: 1 / 0, dm.PlantError, "ZeroDivisionError"),
        (lambda x: x[:2], dm.PlantError, r"shape \(3,\)"),
        (lambda x: (x, 0.0, False, {}), dm.PlantError, "state alone"),
        (lambda x: None, dm.PlantError, "state alone"),
        (lambda x: x * np.nan, dm.SolveError, "NaN"),
    ],
)
def test_a_broken_plant_names_the_task_and_the_step(mpc, task, fault, error, message):
    with pytest.raises(error, match=f"task 1: at step 5: .*{message}"):
        dm.tune(mpc, [task, task], plant=Unicycle(bad_run=2, fault=fault), progress=False)


def test_a_failed_solve_names_its_step():
    limits = [dm.ControlBounds(-1, 1), dm.StateBounds(upper=[1, np.inf])]
    shortsighted = dm.DiffMPC(
        dm.systems.double_integrator(0.1), 2, dm.TrackingCost([99, 0.01], 0.01), limits
    )
    with pytest.raises(dm.InfeasibleError, match="at step 13") as caught:
        dm.rollout(shortsighted, dm.Task([0, 0], [5, 0], 50))
    assert caught.value.step == 13


def test_ctrl_c_stops_a_rollout_which_does_not_hold_the_gil(mpc, task):
    before, endless = dm.rollout(mpc, task).u, dm.Task(task.x0, [1, 1, 0], 10_000_000)
    with pytest.raises(KeyboardInterrupt) as caught:
        threading.Timer(0.3, _thread.interrupt_main).start()
        dm.rollout(mpc, endless)
    assert "run_loop(" in str(caught.traceback[-1].statement)
    np.testing.assert_array_equal(dm.rollout(mpc, task).u, before)


def test_controls_that_rest_at_zero_are_no_jump():
    bias = dm.Parameter("bias", 1.0)
    model = dm.Model.discrete(lambda x, u: x + 0.1 * (u + bias - 1), 1, 1, 0.1)
    mpc, task = dm.DiffMPC(model, 5, dm.TrackingCost(1, 1)), dm.Task([0], [0], 20)
    report = str(dm.check_gradient(mpc, task))
    assert "rough" not in report and "one-sided" not in report


@pytest.mark.parametrize(("bounds", "jump"), [((1, 2), 0), ((0, 1), 0), (None, 0.5)])
def test_the_gradient_check_marks_a_one_sided_difference(bounds, jump):
    gain = dm.Parameter("gain", 1.0, bounds)
    model = dm.Model.discrete(lambda x, u: x + (gain + jump * (gain > 1)) * u, 1, 1, 0.1)
    mpc, task = dm.DiffMPC(model, 5, dm.TrackingCost(1, 1)), dm.Task([0], [1], 20)
    found = dm.check_gradient(mpc, task)
    title, _, *rows = str(found).splitlines()
    assert found.error < 1e-6
    assert "one-sided for 1 of 3" in title
    assert [row.split()[0] for row in rows if row.endswith("one-sided")] == ["gain"]
    assert "one-sided" not in str(dm.check_gradient(mpc, task, entries=[0, 1]))


@pytest.mark.parametrize("spared", [{1, *range(14, 50)}, {1, 4, 15}])
def test_the_gradient_check_gets_past_jumps_that_come_by_chance(mpc, task, spared):
    class Fickle(Unicycle):
        def step(self, u):
            return super().step(u + 0.1 * np.cos(self.runs**2) * (self.runs not in spared))

    found = dm.check_gradient(mpc, task, plant=Fickle(), entries=[0])
    assert found.error < 1e-5
    assert "cut" not in str(found)


def test_the_gradient_check_takes_the_start_of_a_state_that_only_like_has(mpc, task):
    fuller = dm.Model.discrete(
        lambda x, u: [x[0] + u[0], x[1], x[2] + u[1], x[3]],
        nx=4,
        nu=2,
        dt=0.05,
        state_names=[*mpc.model.state_names, "charge"],
        control_names=mpc.model.control_names,
    )
    charged = dm.Task([*task.x0, 1], task.x_ref, task.steps)
    found = dm.check_gradient(mpc, charged, plant=Unicycle(), like=fuller, entries=[0])
    assert_close(found.finite_difference, dm.rollout(mpc, task).gradient[:1], 1e-5)
