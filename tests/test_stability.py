"""Margins and damping, against the eigenvalues of loops that are put together here."""

import itertools
import pickle

import control
import difftune_mpc as dm
import numpy as np
import pytest
from independent import central
from plants import cart, pendulum

DT, R = 0.1, dm.Range
pytestmark = pytest.mark.filterwarnings("ignore:no episode met", "ignore:the plant's delay")


def damping_of(poles):
    s = np.log(poles[np.abs(poles) > 1e-4].astype(complex))
    return (-s.real / np.abs(s)).min(initial=1)


class RandomLoop:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        nx, nu = self.sizes = rng.integers(2, 6), rng.integers(1, 3)
        A = rng.standard_normal((nx, nx))
        A -= (np.linalg.eigvals(A).real.max() + [0.3, 0, -0.4][seed % 3]) * np.eye(nx)
        A[:, 0] *= seed % 3 != 1
        model = dm.Model.linear(A, rng.standard_normal((nx, nu)), DT, continuous=True)
        self.A, self.B = model.jacobians(np.zeros(nx), np.zeros(nu))
        self.C = rng.standard_normal((nu, nx)) if seed % 2 else None
        estimator = None
        if self.C is not None:
            offsets = model.control_names * (seed % 4 == 3)
            estimator = dm.Estimator(lambda x: self.C @ x, 0.1, disturbances=offsets)
        cost = dm.TrackingCost(10 ** rng.uniform(-1, 1, nx), 10 ** rng.uniform(-1, 1, nu))
        self.mpc = dm.DiffMPC(model, 30, cost, estimator=estimator)
        self.lag, self.gain = rng.uniform(0.01, 0.06, nu), rng.uniform(0.9, 1.1, nu)
        self.delay, goal = int(seed % 5 == 0), rng.standard_normal(nx)
        self.plant = dm.Plant(delay=DT * self.delay, lag=self.lag, gain=self.gain)
        references = [goal, lambda t: goal * (t > 2), lambda t: goal * np.sin(t)]
        self.task = dm.Task(np.zeros(nx), references[seed // 3 % 3], 40)
        self.controller = self._controller()

    def _controller(self):
        """From the plant's state to the controls."""
        nx, nu = self.sizes
        K = self.mpc.solve(np.zeros(nx)).jacobian().du0_dx0
        if self.C is None:
            return control.ss([], [], [], K, DT)
        runner = dm.Runner(self.mpc)
        runner.reset(x0=np.zeros(nx))
        runner.step(np.zeros(nu))
        A, B, C, nd = self.A, self.B, self.C, len(runner.disturbances)
        if nd:
            A, B = np.block([[A, B], [0 * B.T, np.eye(nu)]]), np.vstack([B, np.zeros((nu, nu))])
            C, K = np.hstack([C, np.zeros((nu, nu))]), np.hstack([K, -np.eye(nu)])
        process = np.reshape(runner._covariances[1], A.shape)
        P = control.dare(A.T, C.T, process, 0.01 * np.eye(nu))[0]
        L = P @ C.T @ np.linalg.inv(C @ P @ C.T + 0.01 * np.eye(nu))
        keep = np.eye(len(A)) - L @ C
        return control.ss(
            (A + B @ K) @ keep, (A + B @ K) @ L @ self.C, K @ keep, K @ L @ self.C, DT
        )

    def poles(self, gain=1.0, delay=0):
        (nx, nu), c, delay = self.sizes, self.controller, self.delay + delay
        ends = np.cumsum([nx, nu, c.nstates, delay * nu])
        x, level, z, queue = np.split(np.eye(ends[-1]), ends[:-1])
        queue = np.vstack([c.C @ z + c.D @ x, queue])
        level = level - np.expm1(-DT / self.lag)[:, None] * (queue[-nu:] - level)
        after = self.A @ x + gain * self.gain * self.B @ level
        return np.linalg.eigvals(np.vstack([after, level, c.A @ z + c.B @ x, queue[:-nu]]))

    def is_stable(self, gain=1.0, delay=0):
        return np.abs(self.poles(gain, delay)).max() < 1


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_random_linear_loops_have_the_margins_and_the_damping_of_their_eigenvalues(first):
    stable = 0
    for seed in range(first, first + 50):
        loop = RandomLoop(seed)
        report = dm.assess(loop.mpc, loop.task, plant=loop.plant)
        assert report.damping == pytest.approx(damping_of(loop.poles()), abs=1e-5), seed
        delay, (low, high) = report.delay_margin, report.gain_margin
        if not loop.is_stable():
            assert (delay, low, high) == (0, 1, 1), seed
            continue
        stable += 1
        steps = round(min(delay / DT, 40))
        assert all(loop.is_stable(delay=n) for n in range(steps + 1)), seed
        assert steps == 40 or not loop.is_stable(delay=steps + 1), seed
        inside = np.geomspace(max(low, 1e-3) * 1.0001, min(high, 1e6) / 1.0001, 30)
        assert all(map(loop.is_stable, inside)), seed
        assert low == 0 or not loop.is_stable(low / 1.0001), seed
        assert high == np.inf or not loop.is_stable(high * 1.0001), seed
    assert stable > 25


def test_a_saturated_set_point_does_not_hide_one_within_reach():
    heater = dm.Model.continuous(lambda x, u: 0.005 * u - 0.007 * x, 1, 1, 5.0)
    mpc = dm.DiffMPC(heater, 20, dm.TrackingCost(10, 0.01), dm.ControlBounds(0, 100))
    plant = dm.Plant(lag=16, delay=5)
    plain = dm.assess(mpc, dm.Task([0], [20], 50), plant=plant)
    for levels in ([20, 200], [200, 20, -50]):
        report = dm.assess(mpc, dm.Task([0], np.repeat(levels, 50), 50 * len(levels)), plant=plant)
        assert (report.delay_margin, report.damping) == pytest.approx((5, plain.damping))
    assert "at 495 s" in str(report)


def test_a_state_without_weight_that_grows_leaves_no_margin():
    model = dm.Model.linear([[0, 0], [0, 0.5]], [[1], [1]], 0.05, continuous=True)
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost([1, 0], 1))
    report = dm.assess(mpc, dm.Task([0, 0], [1, 0], 100))
    assert (report.delay_margin, report.gain_margin, report.damping) == (0, (1, 1), -1)
    assert "unstable" in str(report)


def test_modes_that_nothing_moves_do_not_count():
    def rhs(x, u):
        return [u[0] - x[0] + x[1], x[2], -x[1]]

    mpc = dm.DiffMPC(dm.Model.continuous(rhs, 3, 1, DT), 10, dm.TrackingCost([1, 0, 0], 1))
    report = dm.assess(mpc, dm.Task([0, 1, 0], [1, 0, 0], 50))
    assert report.damping == 1 and report.gain_margin[1] > 10
    cruise = dm.DiffMPC(cart(), 10, dm.TrackingCost([0, 1], 1))
    assert dm.assess(cruise, dm.Task([0, 0], [0, 1], 50)).damping == 1


def test_a_nonlinear_loop_is_judged_where_it_settles():
    mpc = dm.DiffMPC(pendulum(), 10, dm.TrackingCost([3, 0.1], 1))
    task, heavy = dm.Task([0, 0], [1.5, 0], 1500), {"mass": 1.3}
    rest = dm.rollout(mpc, task, plant=dm.Plant(parameters=heavy), gradient=False).x[-1]
    A = central(lambda x: mpc.model.step(x, mpc.solve(x, [1.5, 0]).u0, parameters=heavy), rest)
    report = dm.assess(mpc, dm.Task([0, 0], [1.5, 0], 5), plant=dm.Plant(parameters=heavy))
    assert report.damping == pytest.approx(damping_of(np.linalg.eigvals(A)), abs=1e-5)


def test_a_long_known_delay_adds_no_modes():
    cost, task = dm.TrackingCost([10, 1], 0.1), dm.Task([0, 0], [1, 0], 200)
    prompt, late = (dm.assess(dm.DiffMPC(cart(), 20, cost, delay=d), task) for d in (0, 6))
    assert late.damping == pytest.approx(prompt.damping, abs=1e-6)


def test_a_slow_sensor_counts():
    mpc, task = dm.DiffMPC(cart(), 10, dm.TrackingCost([10, 1], 1)), dm.Task([0, 0], [1, 0], 50)
    K, (A, B) = mpc.solve([0, 0]).jacobian().du0_dx0, cart(3 * DT).jacobians([0, 0], [0])
    report = dm.assess(mpc, task, plant=dm.Plant(sensor_period=3 * DT))
    assert report.damping == pytest.approx(damping_of(np.linalg.eigvals(A + B @ K)), abs=1e-6)
    growth = [
        np.abs(np.linalg.eigvals(A + g * B @ K)).max()
        for g in report.gain_margin[1] * np.array([1, 1.02])
    ]
    assert growth[0] < 1 < growth[1]


@pytest.mark.parametrize("speed", [2 * np.pi, 6.0, 9.0, 15.0])
def test_a_resonance_between_a_slow_sensors_readings_keeps_its_frequency(speed):
    A = [[0, 1], [-(speed**2), -0.04 * speed]]
    model = dm.Model.linear(A, [[0], [1]], DT / 2, continuous=True)
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost(1e-6, 1))
    report = dm.assess(mpc, dm.Task([1, 0], [0, 0], 60), plant=dm.Plant(sensor_period=1.0))
    assert report.damping == pytest.approx(0.02, abs=1e-3)


@pytest.mark.parametrize(
    "angle",
    [
        lambda t: 1.5 - 1.5 * np.cos(2 * np.pi * t),
        lambda t: 3 * t / 20,
        lambda t: 3 * np.floor(t * 2.5) / 50,
    ],
)
def test_the_extremes_of_a_reference_are_judged(angle):
    mpc = dm.DiffMPC(
        dm.Model.discrete(lambda x, u: x + 0.1 * (1 + x**2) * u, 1, 1, DT), 1, dm.TrackingCost(1, 1)
    )
    plant = dm.Plant(delay=DT)
    top = dm.assess(mpc, dm.Task([3], [3], 5), plant=plant).damping
    report = dm.assess(mpc, dm.Task([0], lambda t: [angle(t)], 200), plant=plant)
    assert top < 0.5 and report.damping < top + 0.03


def test_a_pole_at_minus_one_leaves_no_room_for_more_gain():
    mpc = dm.DiffMPC(dm.Model.linear([[1]], [[1]], DT), 1, dm.TrackingCost(1, 1))
    gain = -2 / mpc.solve([1]).u0[0]
    for share in (1, 1 - 1e-9, 1 - 1e-13):
        report = dm.assess(mpc, dm.Task([1], [0], 5), plant=dm.Plant(gain=gain * share))
        assert report.gain_margin[1] == pytest.approx(1)


def test_without_an_operating_point_there_is_no_number():
    mpc = dm.DiffMPC(cart(), 10, dm.TrackingCost(1, 1), dm.ControlBounds(-1, 1))
    task, gale = dm.Task([0, 0], [1, 0], 50), dm.Plant(disturbances={"force": 3})
    report = dm.assess(mpc, task, plant=gale, require=dm.specs.damping(0.1))
    assert np.isnan([report.damping, report.delay_margin, *report.gain_margin]).all()
    assert "No operating point was found on Plant(disturbances" in str(report)
    assert not report.met and report.plot().axes
    with pytest.raises(ValueError, match="no operating point"):
        dm.tune(mpc, task, plant=gale, require=dm.specs.damping(0.1), progress=False)


def swing(**sensing):
    cost = dm.TrackingCost([30, 0.3], 0.3, rate=0.1)
    return dm.DiffMPC(pendulum(tuned=True), 8, cost, **sensing)


@pytest.mark.parametrize("x_ref", [[1, 0], lambda t: [np.sin(t), np.cos(t)]])
@pytest.mark.parametrize("estimator", [None, {}, {"offset_free": [0]}])
def test_the_dampings_gradient_is_that_of_central_differences(x_ref, estimator):
    mpc = swing(
        lag=0.03, estimator=None if estimator is None else dm.Estimator([0], 0.01, **estimator)
    )
    task, plant = (
        dm.Task([0, 0], x_ref, 60),
        dm.Plant(delay=0.05, lag=0.05, disturbances={"speed": 1}),
    )
    spec = dm.specs.damping(0.5)
    (limit,) = dm.tune(mpc, task, episodes=1, plant=plant, require=spec, progress=False)._limits
    wanted = central(
        lambda z: dm.assess(mpc.with_theta(mpc.theta * np.exp(z)), task, plant=plant).damping,
        np.zeros(len(mpc.theta)),
        1e-3,
    )
    assert np.abs(-limit.gradients[0] * mpc.theta - wanted).max() < 1e-4 * np.abs(wanted).max()


def test_tuning_holds_the_damping_at_every_corner_and_else_says_that_it_rings():
    mpc, task = dm.DiffMPC(cart(), 10, dm.TrackingCost(1, 1)), dm.Task([0, 0], [1, 0], 25)
    family = dm.Plant(delay=R(0, 0.2), lag=R(0.05, 0.2), gain=R(0.6, 1.4))
    options = {"loss": dm.TrackingLoss("p"), "plant": family, "progress": False}
    result = dm.tune(mpc, task, require=dm.specs.damping(0.4), **options)
    corners = itertools.product([0, 0.2], [0.05, 0.2], [0.6, 1.4])
    plants = [dm.Plant(delay=delay, lag=lag, gain=gain) for delay, lag, gain in corners]
    least = dm.assess(result.mpc, task, plant=plants).damping
    assert result.met and 0.4 <= least < 0.43
    assert min(e.specs["damping"] for e in result.history if e.met) >= 0.4
    report = pickle.loads(pickle.dumps(dm.assess(result.mpc, task, plant=family, samples=4)))
    assert report.damping == pytest.approx(least)
    lines = [line.split(":")[0] for line in str(report).splitlines()]
    assert lines.index("Least margins") < lines.index("Margins at the family's centre")
    assert {"Poles", "Sensitivity"} <= {ax.get_title() for ax in report.plot().axes}
    assert "specs.damping" not in str(result)
    assert "specs.damping" in str(dm.tune(mpc, task, **options))


def test_tuning_finds_its_way_from_a_real_pole_that_grows():
    model = dm.Model.linear([[0.5]], [[1.0]], DT, continuous=True)
    mpc, task = dm.DiffMPC(model, 3, dm.TrackingCost(1, 1)), dm.Task([0], [0], 5)
    result = dm.tune(mpc, task, episodes=8, require=dm.specs.damping(0.5), progress=False)
    assert result.history[0].specs == {"damping": -1} and result.met


@pytest.mark.parametrize("at_least", [-0.1, 1.5, np.nan])
def test_a_damping_outside_0_to_1_is_refused(at_least):
    with pytest.raises(ValueError, match="at_least must be"):
        dm.specs.damping(at_least)
