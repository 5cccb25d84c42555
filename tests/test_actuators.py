"""What a controller knows of its actuators, a plant's disturbances and sensors, and `Riccati`."""

import control
import difftune_mpc as dm
import numpy as np
import pytest
from independent import assert_close
from plants import cart, pendulum


def test_a_known_delay_only_makes_the_loop_later():
    cost, task = dm.TrackingCost([10, 1], 0.1), dm.Task([0, 0], [1, 0], 60)
    prompt = dm.rollout(dm.DiffMPC(pendulum(), 10, cost), task)
    late = dm.rollout(dm.DiffMPC(pendulum(), 10, cost, delay=0.3), task, plant=dm.Plant(delay=0.3))
    assert_close(late.x[6:], prompt.x[:-6], 1e-7)


def test_a_known_delay_does_not_lag_a_ramp():
    mpc = dm.DiffMPC(cart(), 5, dm.TrackingCost(10, 0.1), delay=0.75)
    task = dm.Task([0, 0], lambda t: [t, 1], 600, [0.4], dt=0.05)
    assert_close(dm.rollout(mpc, task).x[-1], [30, 1], 1e-6)


def test_lags_and_unequal_delays_are_states_written_by_hand():
    A, B = np.array([[0.9, 0.2], [-0.1, 1.0]]), np.array([[1.0, 0.3], [0.2, -0.5]])
    blend = -np.expm1(-0.1 / 0.25)

    def by_hand(z, u):
        level = z[2] + blend * (u[0] - z[2])
        return [*(A @ z[:2] + B @ np.array([level, z[3]])), level, z[4], u[1]]

    mpc = dm.DiffMPC(
        dm.Model.linear(A, B, 0.1), 8, dm.TrackingCost(1, 1), lag=[0.25, 0], delay={"u1": 0.2}
    )
    whole = dm.DiffMPC(
        dm.Model.discrete(by_hand, 5, 2, 0.1), 8, dm.TrackingCost([1, 1, 0, 0, 0], 1)
    )
    run = dm.rollout(mpc, dm.Task([1, -1], [0, 0], 30, u_prev=[0.5, -0.2]))
    wanted = dm.rollout(whole, dm.Task([1, -1, 0.5, -0.2, -0.2], None, 30), dm.TrackingLoss([0, 1]))
    assert_close(run.u, wanted.u, 1e-8)
    assert_close(run.gradient, wanted.gradient[[0, 1, 5, 6]], 1e-7)
    solution = mpc.solve([1, -1], u_prev=[0.5, -0.2])
    assert_close(solution.u0, run.u[0], 1e-8)
    assert solution.x.shape == (9, 2) and len(mpc.theta) == 4


@pytest.mark.parametrize("u_prev", [None, np.array([0.4])])
def test_a_solve_has_exact_derivatives_through_the_delay(u_prev):
    cost = dm.TrackingCost([3, 1], 0.3, dm.Riccati(), rate=0.2)
    mpc = dm.DiffMPC(pendulum(tuned=True), 5, cost, lag=0.07, delay=0.1)
    rng, t = np.random.default_rng(0), np.arange(6.0)[:, None]
    given = {
        "x0": np.array([0.3, -0.2]),
        "x_ref": t**1.5 * [0.1, -0.05],
        "u_ref": np.sin(t[:5] + 0.3),
    }
    given |= {"theta": mpc.theta} | ({} if u_prev is None else {"u_prev": u_prev})
    x, u = rng.standard_normal((6, 2)), rng.standard_normal((5, 1))

    def solved(theta, **rest):
        return mpc.with_theta(theta).solve(**rest)

    solution = solved(**given)
    pullback, jacobian = solution.vjp(x, u), solution.jacobian()
    by_name = {"x0": jacobian.du0_dx0, "theta": jacobian.du0_dtheta, "u_prev": jacobian.du0_du_prev}
    for name, value in given.items():
        move = 1e-5 * rng.standard_normal(value.shape)
        up, down = (solved(**given | {name: value + sign * move}) for sign in (1, -1))
        change = np.sum((up.x - down.x) * x) + np.sum((up.u - down.u) * u)
        assert 2 * np.sum(getattr(pullback, name) * move) == pytest.approx(change, rel=1e-5)
        if name in by_name:
            assert_close(2 * by_name[name] @ move, up.u0 - down.u0, 1e-5)


def test_riccati_makes_any_horizon_the_lqr_and_follows_the_weights():
    model, point = pendulum(), [np.pi, 0]
    mpc = dm.DiffMPC(model, 1, dm.TrackingCost(1, 1, dm.Riccati(point)))
    for theta in ([1, 1, 1], [30, 0.1, 0.02]):
        gain = control.dlqr(*model.jacobians(point, [0]), np.diag(theta[:2]), theta[2])[0]
        assert_close(-mpc.with_theta(theta).solve(point, point).jacobian().du0_dx0, gain, 1e-8)


def test_riccati_takes_a_quadrotor_at_hover():
    hover, level = [0.03 * 9.81 / 4] * 4, np.eye(13)[6]
    mpc = dm.DiffMPC(dm.systems.quadrotor(), 2, dm.TrackingCost(1, 1, dm.Riccati(level, hover)))
    task = dm.Task(level + 0.3 * np.eye(13)[0], level, 300, hover)
    assert_close(dm.rollout(mpc, task).x[-1], level, 1e-4)


def test_a_riccati_point_that_cannot_be_stabilised_is_refused():
    with pytest.raises(ValueError, match="can't be stabilised at the point of Riccati"):
        dm.DiffMPC(dm.systems.unicycle(), 5, dm.TrackingCost(1, 1, dm.Riccati()))
    moving = dm.DiffMPC(dm.systems.unicycle(), 5, dm.TrackingCost(1, 1, dm.Riccati(u=[1, 0])))
    with pytest.raises(ValueError, match="this one is Riccati"):
        dm.acados_weights(moving)


@pytest.mark.parametrize("integrator", ["rk4", "euler", "radau"])
def test_a_plants_disturbances_are_the_model_written_with_them(integrator):
    def model(push, offset, mass):
        def rhs(x, u):
            return [x[1] + push, (u[0] + offset) / mass - np.sin(x[0])]

        return dm.Model.continuous(rhs, 2, 1, 0.1, integrator)

    mpc = dm.DiffMPC(model(0, 0, dm.Parameter("m", 1, tune=False)), 5, dm.TrackingCost(1, 1))
    task = dm.Task([0, 0], [1, 0], 20, dt=0.05)
    pushed = dm.Plant(gain=0.8, disturbances={"x0": 0.2, "u0": lambda t: -0.5, "m": 1.5})
    run = dm.rollout(mpc, task, plant=pushed)
    wanted = dm.rollout(mpc, task, plant=dm.Plant(model(0.2, -0.5, 1.5), gain=0.8))
    assert_close(run.x, wanted.x, 1e-9)
    assert_close(run.gradient, wanted.gradient, 1e-7)


def test_a_slow_sensor_is_held_without_an_estimator():
    mpc, task = dm.DiffMPC(cart(), 5, dm.TrackingCost(1, 1)), dm.Task([0, 0], [1, 0], 12)
    run = dm.rollout(mpc, task, plant=dm.Plant(sensor_period={"v": 0.3}))
    for k, u in enumerate(run.u):
        assert_close(mpc.solve([run.x[k, 0], run.x[k // 3 * 3, 1]], [1, 0]).u0, u, 1e-7)
    assert dm.check_gradient(mpc, task, plant=dm.Plant(sensor_period={"v": 0.3})).error < 1e-6


def test_a_model_steps_with_other_parameters():
    model, x, u = pendulum(), [0.3, 0.1], np.array([2.0])
    assert_close(model.step(x, u, parameters={"mass": 2}), model.step(x, u / 2), 1e-12)
    heavy, light = model.jacobians(x, u, parameters={"mass": 2}), model.jacobians(x, u / 2)
    assert_close(np.hstack(heavy), np.hstack([light[0], light[1] / 2]), 1e-12)
    with pytest.raises(ValueError, match="did you mean 'mass'"):
        model.step(x, u, parameters={"mas": 2})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dm.DiffMPC(cart(), 5, dm.TrackingCost(1, 1), lag=-1), "lag must be a time"),
        (
            lambda: dm.DiffMPC(cart(), 5, dm.TrackingCost(1, 1), delay=[1, 2]),
            "delay must be a time",
        ),
        (lambda: dm.DiffMPC(cart(), 5, dm.TrackingCost(1, 1), delay=1e9), "beyond the limit"),
        (lambda: dm.Plant(cart(), disturbances={"wind": 1}), "unknown disturbance 'wind'"),
        (lambda: dm.Plant(disturbances={"v": np.nan}), "the disturbance v must be finite"),
        (lambda: dm.Plant(sensor_period=-1), "sensor_period must not be negative"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_forecast_is_read_from_the_plans_own_times():
    def controls(delay):
        load = dm.Parameter("load", np.zeros(20), tune=False, per_stage=True)
        model = dm.Model.discrete(lambda x, u: 0.9 * x + u + load, 1, 1, 0.1)
        mpc = dm.DiffMPC(model, 20, dm.TrackingCost(1, 1e-9), delay=delay)
        return mpc.solve([0], u_prev=[0], parameters={"load": np.arange(20.0)})

    assert_close(controls(0).u[:3, 0], [0, -1, -2], 1e-6)
    # Over the delay, the loads 0, 1 and 2 act unopposed.
    assert_close(controls(0.3).x[0], [2.9], 1e-9)
    assert_close(controls(0.3).u[:3, 0], [-3 - 0.9 * 2.9, -4, -5], 1e-6)


@pytest.mark.parametrize("dt", [0.05, 0.02])
def test_unequal_delays_in_a_loop_that_is_faster_than_its_model(dt):
    model = dm.Model.linear(-np.eye(2), [[1, 0.5], [-0.3, 1]], 0.1, continuous=True)
    mpc = dm.DiffMPC(model, 15, dm.TrackingCost(10, 0.01), delay=[0.2, 0.6], lag=[0, 0.2])
    run = dm.rollout(mpc, dm.Task([1, 1], steps=round(30 / dt), dt=dt), gradient=False)
    assert np.abs(run.x[-1]).max() < 1e-6
