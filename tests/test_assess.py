"""The report's figures against NumPy on the runs, and its margins against python-control."""

import warnings

import control
import difftune_mpc as dm
import numpy as np
import pytest
from independent import assert_close

CART = dm.systems.double_integrator(0.1)
MPC = dm.DiffMPC(CART, 10, dm.TrackingCost([10, 0.1], 0.1))


def printed(report, name):
    (line,) = [line for line in str(report).splitlines() if line.lstrip().startswith(name)]
    return float(line.removeprefix(f"  {name}").split()[0])


def test_each_spec_has_the_value_that_the_runs_show():
    task, plants = dm.Task([0, 0], [1, 0], 50, 0.1), dm.Plant(lag=dm.Range(0, 0.1)).sample(3)
    runs = [dm.rollout(MPC, task, plant=plant) for plant in plants]
    x, u = np.array([run.x for run in runs]), np.array([run.u for run in runs])
    wanted = {
        dm.specs.control_rate(9): np.sqrt(np.mean(np.diff(u, axis=1) ** 2)),
        dm.specs.effort(9): np.sqrt(np.mean((u - 0.1) ** 2)),
        dm.specs.overshoot("p", 9): x[..., 0].max() - 1,
        dm.specs.settling("p", 9, 1.5): np.abs(x[:, 15:, 0] - 1).max(),
        dm.specs.keep(dm.StateBounds(upper={"v": 1})): x[..., 1].max() - 1,
        dm.specs.custom(lambda x, u, x_ref, u_ref: -u, 9): -u.min(),
    }
    report = dm.assess(MPC, task, plant=plants, require=list(wanted))
    for spec, value in wanted.items():
        assert printed(report, spec.name) == pytest.approx(value, rel=1e-3)
    assert_close(report.rmse, [run.rmse for run in runs], 1e-12)
    assert report.control_rate == pytest.approx(next(iter(wanted.values())))
    assert (report.met, report.failures) == (False, 0)
    assert "NOT MET" in report._repr_html_()
    band = report.plot().subfigs[0].axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == x[..., 0].max()


def test_each_step_of_a_reference_is_judged_in_its_own_direction():
    task = dm.Task([0, 0], lambda t: [1 if t < 4.95 else -2, 0], 100)
    x = dm.rollout(MPC, task).x[:, 0]
    report = dm.assess(MPC, task, require=[dm.specs.overshoot(0, 9), dm.specs.settling(0, 9, 2)])
    assert printed(report, "overshoot(0)") == pytest.approx(-2 - x.min(), rel=1e-3)
    late = max(np.abs(x[20:40] - 1).max(), np.abs(x[70:] + 2).max())
    assert printed(report, "settling(0, within 2 s)") == pytest.approx(late, rel=1e-3)


def test_a_step_is_judged_until_the_next_comes_within_a_horizon_of_unequal_stages():
    model = dm.Model.continuous(lambda x, u: [x[1], u[0]], 2, 1, [0.1, 0.1, 0.4, 0.8, 0.8])
    mpc = dm.DiffMPC(model, 5, dm.TrackingCost([100, 1], 0.1))
    task = dm.Task([0, 0], lambda t: [1 if t < 7.95 else 2, 0], 160)
    x = dm.rollout(mpc, task).x[:, 0]
    late = max(np.abs(x[40:58] - 1).max(), np.abs(x[120:] - 2).max())
    report = dm.assess(mpc, task, require=dm.specs.settling(0, 9, 4))
    assert printed(report, "settling(0, within 4 s)") == pytest.approx(late, rel=1e-3)


def test_a_run_that_fails_is_counted_and_shown():
    limits = [dm.ControlBounds(-1, 1), dm.StateBounds(upper={"p": 1.1})]
    mpc = dm.DiffMPC(CART, 20, dm.TrackingCost([10, 1], 0.1), limits)
    plants = [dm.Plant(), dm.Plant(delay=0.5)]
    report = dm.assess(mpc, dm.Task([0, 0], [1, 0], 50), plant=plants, require=dm.specs.effort(9))
    assert np.isinf(report.rmse).tolist() == [False, True]
    assert (report.failures, report.met, report.control_rate, report.delay_margin) == (
        1,
        False,
        np.inf,
        0,
    )
    for text in ("1 failed: RMSE inf", "infeasible", "Worst plant: Plant(delay=0.5)"):
        assert text in str(report)
    assert report.plot().axes


@pytest.mark.parametrize(
    ("A", "dt", "Q", "reference"),
    [
        ([[0, 1], [0, -0.05]], 0.1, [10, 1], [1, 0]),
        ([[0, 1], [0, -0.05]], 0.01, [1, 1], [0, 0]),
        ([[0, 1], [9, 0]], 0.02, [100, 1], [0.1, 0]),
        ([[0, 1], [-4, -0.2]], 0.05, [5, 1], lambda t: [np.sin(t), np.cos(t)]),
    ],
)
def test_margins_are_python_controls_on_a_linear_loop(A, dt, Q, reference):
    model = dm.Model.linear(A, [0, 1], dt, continuous=True)
    mpc = dm.DiffMPC(model, 30, dm.TrackingCost(Q, 0.1))
    gain = -mpc.solve([0, 0]).jacobian().du0_dx0
    loop = control.ss(*model.jacobians([0, 0], 0), gain, 0, dt)
    response = control.frd(loop, np.geomspace(1e-3, np.pi / dt, 3000)[:-1], smooth=True)
    _, phases, _, _, crossings, _ = control.stability_margins(response, returnall=True)
    report = dm.assess(mpc, dm.Task([0, 0], reference, 200))
    delay = min(np.radians(phases % 360) / crossings)
    assert delay - dt - 0.02 * delay < report.delay_margin <= delay
    # These loops cross the negative axis at the two ends of the frequencies.
    low, high = (
        -1 / loop(z).real if abs(z - max(loop.poles().real)) > 1e-9 else 0 for z in (1, -1)
    )
    assert report.gain_margin == pytest.approx((max(low, 0), high), rel=0.03)


def test_a_simulator_has_margins_when_asked():
    class Simulator:
        def reset(self, x0, seed):
            self.x = x0
            return x0

        def step(self, u):
            self.x = CART.step(self.x, u)
            return self.x

    task = dm.Task([0, 0], [1, 0], 150)
    report = dm.assess(MPC, task, plant=Simulator())
    assert "ask for .delay_margin" in str(report)
    exact = dm.assess(MPC, task)
    assert report.delay_margin == exact.delay_margin > 0
    assert 0.9 < report.gain_margin[1] / exact.gain_margin[1] <= 1
    assert np.isnan(report.damping)
    like = dm.assess(MPC, task, plant=Simulator(), like=dm.Plant())
    assert (like.gain_margin, like.damping) == (exact.gain_margin, exact.damping)
    steps = dm.assess(MPC, dm.Task([0, 0], lambda t: [t > 5, 0], 150), plant=Simulator())
    assert np.isnan(steps.delay_margin) and "simulator: not determined" in str(steps)
    with pytest.raises(ValueError, match="with like="):
        dm.assess(MPC, task, plant=Simulator(), require=dm.specs.damping(0.1))


def test_a_result_from_the_bare_model_says_when_it_is_fragile():
    mpc, task = dm.DiffMPC(CART, 10, dm.TrackingCost(1, 1)), dm.Task([0, 0], [1, 0], 50)
    eager = str(dm.tune(mpc, task, dm.TrackingLoss("p"), progress=False))
    calm = str(dm.tune(mpc, task, dm.TrackingLoss(effort=1), progress=False))
    assert "delay margin from" in eager and "delay margin from" in calm
    assert "Plant" in eager and "Plant" not in calm


def test_a_pendulum_that_falls_to_another_rest_has_lost_its_margin():
    model = dm.Model.continuous(
        lambda x, u: [x[1], 4 * np.sin(x[0]) - 0.1 * x[1] + u[0]], 2, 1, 0.05
    )
    mpc = dm.DiffMPC(model, 12, dm.TrackingCost([5, 0.5], 0.1))
    gain = mpc.solve([0, 0]).jacobian().du0_dx0[0, 0]
    low, _ = dm.assess(mpc, dm.Task([0.1, 0], [0, 0], 60)).gain_margin
    assert low == pytest.approx(-4 / gain, rel=0.1)


def test_a_short_task_has_the_margins_of_a_long_one():
    mpc = dm.DiffMPC(dm.systems.double_integrator(0.02), 10, dm.TrackingCost(1, 1))
    short = dm.assess(mpc, dm.Task([0, 0], lambda t: [np.sin(t), np.cos(t)], 10))
    assert short.delay_margin == dm.assess(mpc, dm.Task([0, 0], [1, 0], 5000)).delay_margin > 1


@pytest.mark.parametrize(
    "reference",
    [lambda t: float(t // 4 % 2 == 0), lambda t: np.interp(t, [2, 2.2, 8, 8.2], [0, 1, 1, 0])],
)
def test_overshoot_judges_short_levels_and_ramps(reference):
    mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 50, dm.TrackingCost([10, 0.1], 0.1))
    task, plant = dm.Task([0, 0], lambda t: [reference(t), 0], 120), dm.Plant(lag=0.1, delay=0.1)
    p = dm.rollout(mpc, task, plant=plant).x[:, 0]
    most = max(p.max() - 1, -p.min())
    for limit, met in ((0.95 * most, False), (1.05 * most, True)):
        assert (
            dm.assess(mpc, task, plant=plant, require=[dm.specs.overshoot("p", limit)]).met == met
        )


def test_an_overshoot_that_no_task_can_show_is_named():
    swing, spec = dm.Task([0, 2], [0, 0], 60), dm.specs.overshoot("p", 0.001)
    with pytest.warns(RuntimeWarning, match=r"overshoot\(p\) judges no step"):
        dm.assess(MPC, swing, require=spec)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not dm.assess(MPC, [swing, dm.Task([0, 0], [1, 0], 60)], require=spec).met


@pytest.mark.parametrize(("start", "goal"), [(np.pi, 0), (-np.pi, 0), (0, np.pi), (0, -np.pi)])
def test_an_overshoot_after_half_a_turn(start, goal):
    mpc = dm.DiffMPC(CART, 10, dm.TrackingCost([10, 0.01], 0.1, angles=["p"]))
    task = dm.Task([start, 0], [goal, 0], 60)
    beyond = np.abs(dm.rollout(mpc, task).x[:, 0] - start).max() - np.pi
    report = dm.assess(mpc, task, require=dm.specs.overshoot("p", 9))
    assert printed(report, "overshoot(p)") == pytest.approx(beyond, rel=1e-3)


def test_a_run_that_runs_away_is_not_met_although_small_motions_are_damped():
    """Beyond a distance of 1, the bounded control can't bring it back."""
    model = dm.Model.continuous(lambda x, u: [x[0] + u[0]], 1, 1, 0.1)
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost(10, 0.1), dm.ControlBounds(-1, 1))
    tasks, damped = [dm.Task([x0], [0], 60) for x0 in (0.9, 1.1)], dm.specs.damping(0.3)
    assert dm.assess(mpc, tasks[0], require=damped).met
    report = dm.assess(dm.Runner(mpc, max_iterations=5), tasks, require=damped)
    assert not report.met and not report.failures and report.damping > 0.3
    assert "1 of 2 runs ran away" in str(report) and "without the Runner's limits" in str(report)


def test_a_loop_that_is_pushed_off_the_origin_for_good_is_not_met():
    model = dm.Model.continuous(lambda x, u: [x[0] + u[0]], 1, 1, 0.1)
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost(10, 0.1), dm.ControlBounds(-1, 1))
    pushed = dm.Plant(disturbances={"x0": lambda t: 2.0 * (1 < t < 3)})
    assert not dm.assess(mpc, dm.Task([0], [0], 100), plant=pushed).met


@pytest.mark.parametrize("start", [0, 1e-3])
@pytest.mark.parametrize("when", [5.5, 7, 9.5])
def test_a_late_push_on_a_loop_that_holds_is_no_runaway(start, when):
    model = dm.systems.double_integrator(0.1)
    pushed = dm.Plant(disturbances={"v": lambda t: 1.0 * (t > when)})
    for cost, goal in [
        (dm.TrackingCost(10, 0.1), {"x_ref": [0, 0]}),
        (dm.OutputCost(lambda x, u: [x[0]], 10, 0.1), {"y_ref": [0]}),
    ]:
        task = dm.Task([start, 0], steps=100, **goal)
        assert dm.assess(dm.DiffMPC(model, 10, cost), task, plant=pushed).met


def test_a_position_that_runs_on_under_speed_control_is_no_runaway():
    for cost in (dm.TrackingCost([0, 10], 0.1), dm.Cost(lambda x, u, *_: (x[1] - 1) ** 2 + u @ u)):
        mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 10, cost)
        assert dm.assess(mpc, dm.Task([0, 0], [0, 1], 300)).met


class Simulated:
    def __init__(self, model):
        self.model = model

    def reset(self, x0, seed):
        self.x = x0
        return x0

    def step(self, u):
        self.x = self.model.step(self.x, u)
        return self.x


def test_a_simulator_that_runs_away_still_gets_its_report():
    model = dm.Model.continuous(lambda x, u: [x[0] + u[0]], 1, 1, 0.1)
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost(10, 0.1), dm.ControlBounds(-1, 1))
    task = dm.Task([1.1], [0], 60)
    report = dm.assess(mpc, task, plant=Simulated(model))
    assert report.rmse[0] == pytest.approx(dm.rollout(mpc, task).rmse) and report.rmse[0] > 10


def test_a_runners_limits_from_before_max_sweeps_still_give_margins():
    """A pickled report keeps them as a pair, and kicks its simulator only when asked."""
    runner, task = dm.Runner(MPC, 2), dm.Task([0, 0], [1, 0], 200)
    old, new = (dm.assess(runner, task, plant=Simulated(CART)) for _ in range(2))
    old._central.jobs = [job._replace(limits=(2, None)) for job in old._central.jobs]
    assert old.delay_margin == new.delay_margin > 0
