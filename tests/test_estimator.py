"""The filter, against independent ones, and its gradient against central differences."""

import pickle

import control
import difftune_mpc as dm
import numpy as np
import pytest
from independent import assert_close
from plants import cart, pendulum

R = dm.Range


def covariances(runner):
    n = round(len(runner._covariances[0]) ** 0.5)
    return [np.reshape(entries, (n, n)) for entries in runner._covariances]


def test_on_a_linear_model_it_ends_at_the_kalman_filter():
    model, noise = cart(), 0.02
    estimator = dm.Estimator(["p"], noise, disturbances=["force"])
    runner = dm.Runner(dm.DiffMPC(model, 10, dm.TrackingCost(1, 1), estimator=estimator))
    A, B = model.jacobians([0, 0], [0])
    A, B, C = np.block([[A, B], [0, 0, 1]]), np.append(B, 0), np.eye(3)[:1]
    rng = np.random.default_rng(0)
    for _ in range(400):
        u = runner.step(rng.normal(0, noise, 1))
    prior, process = covariances(runner)
    gain, wanted, _ = control.dlqe(A, np.eye(3), C, process, noise**2)
    assert_close(prior, wanted, 1e-8)
    z = np.append(runner.estimate, runner.disturbances["force"])
    for y in rng.normal(0, noise, (20, 1)):
        z = A @ z + B * u
        z = z + np.linalg.solve(A, gain) @ (y - C @ z)
        u = runner.step(y)
        assert_close([*runner.estimate, runner.disturbances["force"]], z, 1e-7)


def test_on_a_nonlinear_model_it_is_the_plain_extended_filter():
    model, noise = pendulum(), np.array([0.01, 0.03])
    estimator = dm.Estimator(lambda x: [np.sin(x[0]), np.cos(x[0])], noise, disturbances=["mass"])
    runner = dm.Runner(dm.DiffMPC(model, 10, dm.TrackingCost(1, 1), estimator=estimator))
    x, rng = np.array([0.5, 0.0]), np.random.default_rng(1)
    runner.reset(x0=x)
    u = runner.step([np.nan, np.nan], [1, 0])
    (P, Q), z = covariances(runner), np.append(x, 1.0)
    for k in range(60):
        x = model.step(x, u, parameters={"mass": 1.2})
        y = [np.sin(x[0]), np.cos(x[0])] + noise * rng.standard_normal(2)
        y[k % 2] = np.nan if k % 5 == 0 else y[k % 2]

        def step(z, u=u):
            return np.append(model.step(z[:2], u, parameters={"mass": z[2]}), z[2])

        A = np.transpose([(step(z + h) - step(z - h)) / 2e-6 for h in 1e-6 * np.eye(3)])
        z, P, read = step(z), A @ P @ A.T + Q, np.isfinite(y)
        C = np.array([[np.cos(z[0]), 0, 0], [-np.sin(z[0]), 0, 0]])[read]
        K = P @ C.T @ np.linalg.inv(C @ P @ C.T + np.diag(noise[read] ** 2))
        z, P = z + K @ (y - [np.sin(z[0]), np.cos(z[0])])[read], P - K @ C @ P
        u = runner.step(y, [1, 0])
        assert_close([*runner.estimate, runner.disturbances["mass"]], z, 1e-6)
    assert runner.disturbances["mass"] == pytest.approx(1.2, abs=0.1)


def swing(cost=None, limits=(), tuned=False, **sensing):
    cost = cost or dm.TrackingCost([3, 0.5], 0.2, rate=0.1)
    return dm.DiffMPC(pendulum(tuned), 6, cost, limits, **sensing)


def tip(x, u):
    return [np.sin(x[0]), x[1] ** 3 + x[1] + 0.1 * u[0] * np.cos(x[0])]


LOOPS = {
    "a lag": lambda: swing(lag=0.08),
    "a delay": lambda: swing(delay=0.1, tuned=True),
    "a filter": lambda: swing(estimator=dm.Estimator(["angle"], 0.01)),
    "an offset": lambda: swing(
        lag=0.05, delay=0.05, estimator=dm.Estimator([0], 0.01, disturbances=["torque"])
    ),
    "a tuned parameter": lambda: swing(
        tuned=True, delay=0.05, estimator=dm.Estimator([0, 1], 0.01, disturbances=["mass"])
    ),
    "curved sensors": lambda: swing(
        tuned=True, estimator=dm.Estimator(tip, [0.01, 0.02], offset_free=["angle"])
    ),
    "a target at a bound": lambda: swing(
        limits=[dm.ControlBounds(-2, 2)], estimator=dm.Estimator([0], 0.01, offset_free=[0])
    ),
    "outputs": lambda: swing(
        dm.OutputCost(lambda x, u: [np.sin(x[0]), x[1]], [3, 0.5], 0.2),
        estimator=dm.Estimator([0], 0.01, offset_free=[0]),
    ),
    "riccati": lambda: swing(
        dm.TrackingCost([[3, 0.2], [0.2, 0.5]], 0.2, dm.Riccati([0.5, 0])),
        tuned=True,
        estimator=dm.Estimator([0], 0.01, offset_free=[0]),
    ),
}


@pytest.mark.parametrize("name", LOOPS)
@pytest.mark.parametrize("sensor_period", [0, 0.125])
def test_the_gradient_is_exact(name, sensor_period):
    plant = dm.Plant(
        delay=0.05,
        lag=0.04,
        gain=0.9,
        measurement_noise=0.01,
        disturbances={"torque": 0.2, "speed": lambda t: 0.3 * (t > 1)},
        sensor_period=sensor_period,
    )
    goal = {"y_ref" if name == "outputs" else "x_ref": lambda t: [min(0.5 + 0.2 * t, 0.7), 0]}
    task = dm.Task([0.1, 0], steps=60, **goal)
    assert dm.check_gradient(LOOPS[name](), task, plant=plant).error < 1e-5


def test_the_gradient_is_exact_through_follow_and_unequal_delays():
    estimator = dm.Estimator(["px", "py", "heading"], 0.01, offset_free=["px", "py"])
    mpc = dm.DiffMPC(
        dm.systems.unicycle(),
        8,
        dm.TrackingCost(1, 0.1),
        delay=[0.15, 0.05],
        lag=[0, 0.1],
        estimator=estimator,
    )
    ahead = np.arange(9)[:, None] * [0.05, 0, 0]
    task = dm.Task(
        [0, 0.3, 0],
        lambda t: [t, 0, 0],
        40,
        [1, 0],
        dt=0.025,
        follow=lambda x, rows: ahead * (1 + 0.2 * x[1]) + x[0] * np.eye(3)[0],
    )
    plant = dm.Plant(delay=[0.15, 0.025], measurement_noise=0.01, disturbances={"py": 0.1})
    assert dm.check_gradient(mpc, task, plant=plant).error < 1e-5


def test_the_quadrotors_gradient_is_exact():
    case = dm.scenarios.load("quadrotor_in_wind")
    task = dm.Task(case.task.x0, case.task.x_ref, 40, case.task.u_ref, dt=0.01)
    plant = case.plant.sample(2)[0]
    assert dm.check_gradient(case.mpc, task, case.loss, plant).error < 1e-5


def test_a_runner_and_a_replay_repeat_a_rollout():
    mpc, model = LOOPS["an offset"](), pendulum()
    task = dm.Task([0.1, 0], [0.5, 0], 50, [1.0])
    run = dm.rollout(mpc, task, plant=dm.Plant(lag=0.1, disturbances={"torque": 0.3}))
    runner = dm.Runner(pickle.loads(pickle.dumps(mpc)))
    runner.reset(x0=task.x0)
    for k in range(50):
        assert_close(runner.step(run.x[k, :1], [0.5, 0], [1.0]), run.u[k], 1e-6)
        assert_close(runner.estimate, run.estimate[k], 1e-6)
    assert runner.disturbances["torque"] == pytest.approx(run.disturbances["torque"][49])
    replayed = dm.replay(mpc, task, run.x[:, :1], run.u)
    assert_close(replayed.x, run.estimate, 1e-9)
    # On the plant that the controller knows, its estimates are the states.
    run = dm.rollout(mpc, task)
    assert_close(run.estimate, run.x, 1e-9)
    assert_close(dm.replay(mpc, task, run.x[:, 0], run.u).gradient, run.gradient, 1e-6)
    assert model.state_names == mpc.model.state_names and run.x.shape == (51, 2)


class Wheel:
    """Its encoder wraps, and loses every seventh reading."""

    model = pendulum()

    def reset(self, x0, seed):
        self.x, self.k = x0, 0
        return x0

    def step(self, u):
        self.x, self.k = self.model.step(self.x, u), self.k + 1
        return self.x

    def measure(self, x):
        return np.nan if self.k % 7 == 3 else np.angle(np.exp(1j * x[0]))


@pytest.mark.parametrize("measured", [["angle"], lambda x: x[0] % (2 * np.pi)])
def test_an_angle_is_followed_across_its_wrap(measured):
    mpc = swing(estimator=dm.Estimator(measured, 0.01))
    task = dm.Task([2.5, 0], lambda t: [2.5 + 3 * t, 3], 80)
    run = dm.rollout(mpc, task, plant=Wheel())
    assert run.x[-1, 0] > 3 * np.pi
    assert_close(run.estimate, run.x, 1e-9)
    assert dm.check_gradient(mpc, task, plant=Wheel()).error < 1e-5


def test_a_quaternion_may_be_read_with_either_sign():
    case = dm.scenarios.load("quadrotor_in_wind")
    task = dm.Task(case.task.x0, case.task.x_ref, 60, case.task.u_ref, dt=0.01)
    run = dm.rollout(case.mpc, task, case.loss, case.plant.sample(2)[1])
    assert_close(np.linalg.norm(run.estimate[:, 6:10], axis=1), np.ones(61), 1e-12)
    flipped = run.x.copy()
    flipped[np.random.default_rng(0).random(61) < 0.5, 6:10] *= -1
    plain, other = (dm.replay(case.mpc, task, y, run.u, case.loss) for y in (run.x, flipped))
    assert_close(other.estimate, plain.estimate, 1e-10)
    assert_close(other.gradient, plain.gradient, 1e-8)


def test_the_covariance_stays_symmetric_and_positive_over_a_million_steps():
    estimator = dm.Estimator(["p"], 1e-6, offset_free=["p"])
    runner = dm.Runner(dm.DiffMPC(cart(), 1, dm.TrackingCost(1, 1), estimator=estimator))
    readings = np.random.default_rng(0).normal(0, 1e-6, (1_000_000, 1))
    readings[readings > 1e-6] = np.nan
    for y in readings:
        runner.step(y)
    prior = covariances(runner)[0]
    assert np.array_equal(prior, prior.T)
    assert np.linalg.eigvalsh(prior / np.sqrt(np.outer(*[np.diag(prior)] * 2))).min() > 1e-3


@pytest.mark.parametrize("wild", [50.0, -1e6, 1e300, np.inf])
@pytest.mark.parametrize("steps", [[0], [40], range(40, 60)])
def test_wild_readings_pass(wild, steps):
    model = dm.Model.continuous(lambda x, u: [x[1], u[0] - x[0] ** 3 - x[1]], 2, 1, 0.1)
    estimator = dm.Estimator([0], 0.01, offset_free=[0])
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost(1, 1), dm.ControlBounds(-2, 2), estimator=estimator)
    runner, x = dm.Runner(mpc), np.zeros(2)
    for k in range(300):
        u = runner.step(wild if k in steps else x[0], [1, 0])
        assert abs(u[0]) <= 2
        if k == 41 and steps == [40]:
            assert_close(runner.estimate, x, 0.05)
        x = model.step(x, u + 0.2)
    assert runner.status == "solved"
    assert_close(x, [1, 0], 1e-4)


def test_without_x0_it_starts_at_rest_at_the_first_reading():
    model = dm.Model.continuous(lambda x, u: [u[0] - x[0], 2 * x[0] - x[1]], 2, 1, 0.1)
    runner = dm.Runner(dm.DiffMPC(model, 5, dm.TrackingCost(1, 1), estimator=dm.Estimator([1], 1)))
    assert runner.estimate is None and runner.disturbances == {}
    runner.step([np.nan], [9, 9])
    assert runner.status == "not_finite" and runner.estimate is None
    runner.step([4.0], [9, 9])
    assert_close(runner.estimate, [2, 4], 1e-6)


def test_tuning_sets_the_filter_and_keeps_its_rejection():
    estimator = dm.Estimator(["p"], 0.02, offset_free=["p"])
    mpc = dm.DiffMPC(cart(), 10, dm.TrackingCost(1, 1), estimator=estimator)
    assert mpc.parameter_names[3:] == ["filter_noise[p]", "filter_noise[v]", "filter_drift[force]"]
    task, loss = dm.Task([0, 0], [1, 0], 100), dm.TrackingLoss("p", effort=0.01)
    calm = dm.Plant(gain=R(0.99, 1.01), measurement_noise=0.02)
    tuned = dm.tune(mpc, task, loss, 30, plant=calm, progress=False).mpc
    assert (tuned.theta[3:] != 1).all()
    pushed = dm.Plant(disturbances={"force": lambda t: 0.5 * (t > 10)})
    run = dm.rollout(tuned, dm.Task([1, 0], [1, 0], 300), loss, pushed, gradient=False)
    assert abs(run.x[-1, 0] - 1) < 1e-3


def heater(**estimator):
    def rhs(x, u):
        return [u[0] - x[0], x[0] - x[1], x[1]]

    model = dm.Model.continuous(rhs, 3, 1, 0.1, state_names=["core", "skin", "dose"])
    settings = {"measured": ["dose"], "noise": 0.1} | estimator
    return dm.DiffMPC(model, 5, dm.TrackingCost(1, 1), estimator=dm.Estimator(**settings))


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        ({"measured": ["skin"]}, "can't reveal the state dose: measure"),
        ({"disturbances": ["u0", "core"]}, "can't reveal the disturbance u0, core"),
        ({"disturbances": ["wind"]}, "unknown disturbance 'wind'"),
        ({"measured": ["doze"]}, "did you mean 'dose'"),
        ({"offset_free": ["skin", "dose"]}, "1 control can hold only 1"),
        ({"offset_free": ["heat"]}, "unknown name in offset_free"),
        ({"noise": 0}, "noise must be positive"),
        ({"noise": [1, 2]}, "one for each of"),
        ({"measured": []}, "measured is empty"),
    ],
)
def test_bad_estimators_are_refused(estimator, message):
    with pytest.raises(ValueError, match=message):
        heater(**estimator)


def test_a_reading_of_the_wrong_length_is_refused():
    mpc, task = heater(), dm.Task([0, 0, 0], [0, 0, 1], 5)
    with pytest.raises(ValueError, match=r"the reading must have shape \(1,\)"):
        dm.Runner(mpc).step([0, 0, 0])
    with pytest.raises(ValueError, match=r"the readings must have shape \(6, 1\)"):
        dm.replay(mpc, task, np.zeros((6, 3)), np.zeros((5, 1)))
    with pytest.raises(ValueError, match="like the signals"):
        dm.rollout(mpc, task, plant=dm.Plant(measurement_noise=[1, 1, 1]))
