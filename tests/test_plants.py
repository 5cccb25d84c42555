"""Native plants against loops written by hand, and their gradients against central differences."""

import warnings

import difftune_mpc as dm
import numpy as np
import pytest
from difftune_mpc import _closed_loop as loop
from independent import assert_close, central

DRAG = dm.Parameter("drag", 0.3, tune=False)
NAMES = {"state_names": ["p", "v"], "control_names": ["push", "trim"]}


def rhs(x, u):
    return [x[1] + 0.1 * u[1], u[0] - DRAG * x[1] - np.sin(x[0])]


MODEL = dm.Model.continuous(rhs, 2, 2, 0.1, **NAMES)
# Its states and controls stand in another order, and the push passes through a valve.
VALVED = dm.Model.continuous(
    lambda x, u: [5 * (u[1] - x[0]), *rhs([x[2], x[1]], [x[0], u[0]])[::-1]],
    3,
    2,
    0.1,
    state_names=["valve", "v", "p"],
    control_names=["trim", "push"],
)
MPC = dm.DiffMPC(
    MODEL, 6, dm.TrackingCost([4, 1], [0.3, 1], rate=0.2), dm.ControlBounds(-1.5, 1.5), 1e-11
)
TASK = dm.Task([0, 0], [1, 0], 40, u_ref=[0.2, 0], u_prev=[0.1, -0.1])
PLANTS = {
    "delay": dm.Plant(delay=0.2),
    "lag": dm.Plant(lag=[0.15, 0]),
    "gain": dm.Plant(gain={"push": 1.2}),
    "parameter": dm.Plant(parameters={"drag": 0.9}),
    "schedule": dm.Plant(parameters={"drag": lambda t: 0.3 + t / 4}),
    "noise": dm.Plant(process_noise=0.003, measurement_noise=[0.01, 0.02]),
    "more states": dm.Plant(VALVED),
    "all": dm.Plant(
        VALVED, delay=0.1, lag=0.05, gain=0.9, parameters={"drag": 0.5}, process_noise=0.002
    ),
}
SPECS = [
    dm.specs.control_rate(1),
    dm.specs.effort(1),
    dm.specs.overshoot("p", 1),
    dm.specs.settling("p", 1, 2),
    dm.specs.keep(dm.StateBounds(upper=[9, 0.1])),
    dm.specs.keep(dm.Constraint(lambda x, u: x[1] * u[1] + x[0] * u[0])),
    dm.specs.keep(dm.RateBounds(lower=[-0.01, -np.inf])),
    dm.specs.custom(lambda x, u, x_ref, u_ref: x[1] * u[0], 1),
    dm.specs.custom(lambda x, u, x_ref, u_ref: x - x_ref, 1, "rms"),
]


class ByHand:
    """A plant's equations as a simulator."""

    def __init__(self, model=MODEL, delay=0, lag=1e-9, gain=1, drag=None, start=(0.1, -0.1)):
        self.settings = model, delay, 1 - np.exp(-0.1 / np.array(lag)), np.array(gain), drag
        self.start = np.array(start)

    def reset(self, x0, seed):
        self.queue, self.level, self.k = [self.start] * self.settings[1], self.start, 0
        self.x = x0 if self.settings[0] is MODEL else np.array([0, x0[1], x0[0]])
        return x0

    def step(self, u):
        model, _, blend, gain, drag = self.settings
        self.queue.append(u)
        self.level = self.level + blend * (self.queue.pop(0) - self.level)
        if drag:
            c = drag(0.1 * self.k) - 0.3
            model = dm.Model.continuous(lambda x, u: rhs(x, u) - c * x * [0, 1], 2, 2, 0.1)
        order = slice(None, None, -1 if model is VALVED else 1)
        self.x, self.k = model.step(self.x, (gain * self.level)[order]), self.k + 1
        return self.x[order][:2]


@pytest.mark.parametrize(
    ("name", "simulator"),
    [
        ("delay", ByHand(delay=2)),
        ("lag", ByHand(lag=[0.15, 1e-9])),
        ("gain", ByHand(gain=[1.2, 1])),
        ("parameter", ByHand(drag=lambda t: 0.9)),
        ("schedule", ByHand(drag=lambda t: 0.3 + t / 4)),
        ("more states", ByHand(VALVED)),
    ],
)
def test_a_plant_is_its_equations_and_lends_them_its_gradient(name, simulator):
    native = dm.rollout(MPC, TASK, plant=PLANTS[name])
    like = dm.rollout(MPC, TASK, plant=simulator, like=PLANTS[name])
    logged = dm.replay(MPC, TASK, native.x, native.u, like=PLANTS[name])
    for run in (like, logged):
        assert_close(run.x, native.x, 1e-10)
        assert_close(run.gradient, native.gradient, 1e-8)
    assert (
        np.abs(dm.replay(MPC, TASK, native.x, native.u).gradient / native.gradient - 1).max() > 0.02
    )


def test_the_actuators_start_at_the_reference_without_u_prev():
    task = dm.Task([0, 0], [1, 0], 9, u_ref=[0.2, 0])
    wanted = dm.rollout(MPC, task, plant=ByHand(delay=3, lag=0.2, start=[0.2, 0]))
    assert_close(dm.rollout(MPC, task, plant=dm.Plant(delay=0.3, lag=0.2)).x, wanted.x, 1e-12)


@pytest.mark.parametrize("x0", [[0.7, 0, 0.2], {"p": 0.2, "v": 0, "valve": 0.7}], ids=type)
def test_a_task_may_start_the_plants_further_states(x0):
    run = dm.rollout(MPC, dm.Task(x0, [1, 0], 1), plant=VALVED)
    assert_close(run.x[1], VALVED.step([0.7, 0, 0.2], run.u[0, ::-1])[:0:-1], 1e-14)


def test_a_forecast_reaches_both_the_controller_and_the_plant():
    outside = dm.Parameter("outside", np.full(9, 50.0), tune=False, per_stage=True)
    model = dm.Model.discrete(lambda x, u: x + 0.05 * (outside - x) + 3 * u, 1, 1, 1)
    weather = {"outside": lambda t: 50 + 15 * np.sin((t + np.arange(9)) / 4)}
    mpc, task = (
        dm.DiffMPC(model, 8, dm.TrackingCost(1, 0.01)),
        dm.Task(60, 60, 24, parameters=weather),
    )
    assert np.abs(dm.rollout(mpc, task, plant=dm.Plant(parameters=weather)).x - 60).max() < 1e-3


@pytest.mark.parametrize("name", PLANTS)
def test_the_gradient_of_the_loss_and_of_each_spec(name):
    def judged(theta, hessian=None):
        trials = loop.Trials.of(MPC.with_theta(theta), [TASK], None, [PLANTS[name]], None, 3)
        jobs = [job._replace(hessian=hessian) for job in loop.with_specs(trials.jobs, SPECS)]
        (run,) = loop.run_all(jobs, 1)
        return run, loop.limits_of(SPECS, [run], None)

    def values(theta):
        run, limits = judged(theta)
        return [run.loss, *(limit.levels[0] for limit in limits)]

    run, limits = judged(MPC.theta, "exact")
    found = [run.gradient, *(limit.gradients[0] for limit in limits)]
    for gradient, wanted in zip(found, central(values, MPC.theta), strict=True):
        assert_close(gradient, wanted, 1e-5, floor=1e-4)


def test_samples_cover_a_family_evenly_and_reach_its_harsh_corner():
    ranges = {"delay": dm.Range(0, 0.2), "lag": [dm.Range(0.1, 0.3), 0], "gain": dm.Range(0.8, 1.2)}
    family = dm.Plant(**ranges, parameters={"drag": dm.Range(0, 1)})
    plants = family.sample(12, seed=4)
    shares = np.array(
        [
            [p.delay / 0.2, p.lag[0] / 0.2 - 0.5, p.gain / 0.4 - 2, p.parameters["drag"]]
            for p in plants
        ]
    )
    assert (np.arange(12) == np.sort((12 * shares).astype(int), axis=0).T).all()
    assert shares[0, :3].min() > 0.99
    assert repr(plants) == repr(family.sample(12, seed=4)) != repr(family.sample(12, seed=5))


@pytest.mark.parametrize(("delay", "kept"), [(0.04, "0 s.*make it 0.1"), (0.145, "0.1 s.*it 0.2")])
def test_a_delay_that_rounding_cuts_short_is_named(delay, kept):
    fixed, family = dm.Plant(delay=delay), dm.Plant(delay=dm.Range(0, delay))
    run = dm.rollout(MPC, TASK)
    for call in (
        lambda: dm.rollout(MPC, TASK, plant=fixed),
        lambda: dm.replay(MPC, TASK, run.x, run.u, like=fixed),
        lambda: dm.assess(MPC, TASK, plant=family),
        lambda: dm.tune(MPC, TASK, episodes=1, plant=family, progress=False),
    ):
        with pytest.warns(RuntimeWarning, match=f"simulated as only {kept}") as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]


def test_a_family_whose_longest_delay_is_simulated_draws_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for longest in (0.08, 0.1, 0.24):
            assert not dm.assess(MPC, TASK, plant=dm.Plant(delay=dm.Range(0, longest))).failures


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dm.Plant(delay=-0.1), "delay must not be negative"),
        (lambda: dm.Plant(lag=[0, dm.Range(-1, 1)]), "lag must not be negative"),
        (lambda: dm.Plant(gain=np.nan), "gain must be finite"),
        (lambda: dm.Range(2, 1), "reversed"),
        (lambda: dm.Plant(MODEL, gain=[1, 1, 1]), "like the controls"),
        (lambda: dm.Plant(MODEL, parameters={"darg": 1}), "unknown parameter.*did you mean 'drag'"),
        (lambda: dm.rollout(MPC, TASK, plant=dm.Plant(parameters={"m": 1})), "unknown parameter"),
        (
            lambda: dm.rollout(MPC, TASK, plant=dm.Plant(dm.systems.unicycle())),
            r"lacks \['p', 'v'\]",
        ),
        (lambda: dm.rollout(MPC, TASK, plant=dm.Plant(lag=dm.Range(0, 1))), "is a family"),
        (
            lambda: dm.rollout(MPC, TASK, plant=ByHand(), like=dm.Plant(lag=dm.Range(0, 1))),
            "family",
        ),
        (lambda: dm.rollout(MPC, TASK, like=dm.Plant()), "like is for a simulator"),
        (lambda: dm.tune(MPC, TASK, plant=[]), "empty"),
        (lambda: dm.Tuner(MPC, require=dm.specs.overshoot("q", 1)), "unknown name in state 'q'"),
        (lambda: dm.assess(MPC, TASK, require=dm.specs.settling(0, 1, 99)), "judges no step"),
        (lambda: dm.Tuner(MPC, dm.PolicySearch(), require=SPECS), "needs the TrustRegion"),
        (lambda: dm.specs.custom(np.sum, 1, "mean"), "unknown over"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
