"""A heading that wraps, or a quaternion that changes its sign, changes nothing."""

import pickle

import difftune_mpc as dm
import numpy as np
import pytest
from independent import assert_close

UNICYCLE = dm.systems.unicycle(0.1)
LOSS = dm.TrackingLoss(angles=[2])


def wrapped(x):
    return np.where([0, 0, 1], (np.asarray(x) + np.pi) % (2 * np.pi) - np.pi, x)


def circle(t):
    return np.array([np.sin(t + 2.53), 1 - np.cos(t + 2.53), t + 2.53])


class Sensed:
    """A model whose state passes through `change` after each step."""

    def __init__(self, model, change):
        self.model, self.change = model, change

    def reset(self, x0, seed):
        self.x = x0
        return x0

    def step(self, u):
        self.x = self.change(self.model.step(self.x, u))
        return self.x


def by_chord(x, u, x_ref, u_ref):
    return (x - x_ref)[:2] @ (x - x_ref)[:2] - np.cos(x[2] - x_ref[2]) + 0.1 * u @ u


COSTS = [dm.TrackingCost(1, 0.1, angles=[2]), dm.TrackingCost([1, 1, 0], 0.1), dm.Cost(by_chord)]


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("limit", [np.inf, 8, 4])
def test_a_compass_changes_no_control(cost, limit):
    mpc = pickle.loads(
        pickle.dumps(dm.DiffMPC(UNICYCLE, 10, cost, dm.ControlBounds(-limit, limit)))
    )
    task = dm.Task(circle(0), circle, 80, u_ref=[1, 1])
    plain = dm.rollout(mpc, task, LOSS)
    compass = dm.rollout(mpc, task, LOSS, Sensed(UNICYCLE, wrapped))
    assert_close(compass.u, plain.u, 1e-6)
    assert_close(compass.gradient * mpc.theta, plain.gradient * mpc.theta, 1e-5, floor=1e-6)
    plan = None
    for k, (x, u) in enumerate(zip(compass.x, plain.u, strict=False)):
        plan = mpc.solve(x, [circle(0.1 * (k + t)) for t in range(11)], [1, 1], warm_start=plan)
        assert_close(plan.u0, u, 1e-6)


def test_a_quaternion_may_flip_at_any_step():
    model, rng = dm.systems.quadrotor(), np.random.default_rng(0)
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost(1, 1, quaternions="qw"), dm.ControlBounds(0, 0.14))
    task = dm.Task(np.eye(13)[6], dm.trajectories.lissajous(), 40, [0.03 * 9.81 / 4] * 4)
    loss = dm.TrackingLoss(quaternions="qw")

    def flipped(x):
        return np.concatenate([x[:6], rng.choice([-1, 1]) * x[6:10], x[10:]])

    plain = dm.rollout(mpc, task, loss)
    run = dm.rollout(mpc, task, loss, Sensed(model, flipped))
    assert_close(run.u, plain.u, 1e-6)
    assert_close(run.gradient, plain.gradient, 1e-5)
    assert_close(dm.replay(mpc, task, run.x, run.u, loss).gradient, plain.gradient, 1e-5)


def test_references_are_interpolated_the_short_way_round():
    mpc, times = dm.DiffMPC(UNICYCLE, 10, COSTS[0]), 0.04 * np.arange(90)
    rows = circle(times).T
    for make in (lambda r: r, lambda r: dm.trajectories.sampled(times, r)):
        plain, jumping = (
            dm.rollout(mpc, dm.Task(rows[0], make(r), 50, [1, 1], dt=0.04), LOSS)
            for r in (rows, wrapped(rows))
        )
        assert_close(jumping.u, plain.u, 1e-7)


def test_a_reference_of_quaternions_is_interpolated_on_one_side():
    mpc = dm.DiffMPC(dm.systems.quadrotor(), 5, dm.TrackingCost(1, 1, quaternions="qw"))
    rows = np.zeros((30, 13))
    rows[:, 6], rows[:, 9] = np.cos(0.01 * np.arange(30)), np.sin(0.01 * np.arange(30))
    plain, jumping = (
        dm.rollout(mpc, dm.Task(rows[0], r, 10, [0.0736] * 4, dt=0.02))
        for r in (rows, rows * (-1.0) ** np.arange(30)[:, None])
    )
    assert_close(jumping.u, plain.u, 1e-7)


def test_a_state_that_is_no_angle_is_interpolated_straight():
    mpc = dm.DiffMPC(UNICYCLE, 4, dm.TrackingCost(1, 0.1))
    ramp = dm.rollout(mpc, dm.Task([0, 0, 0], lambda t: [0, 0, 100 * t], 5, dt=0.04))
    rows = dm.rollout(mpc, dm.Task([0, 0, 0], np.outer(range(20), [0, 0, 4]), 5, dt=0.04))
    assert_close(rows.u, ramp.u, 1e-7)
