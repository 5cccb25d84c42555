"""Each case breaks one valid call in one way."""

import difftune_mpc as dm
import numpy as np
import pytest
from difftune_mpc import trajectories

NAN, INF = np.nan, np.inf
MODEL = dm.systems.double_integrator(0.1)


def build(cost=None, constraint=None, **options):
    arguments = {
        "model": MODEL,
        "horizon": 4,
        "cost": cost or dm.TrackingCost(1, 1),
        "constraints": constraint,
    }
    return dm.DiffMPC(**arguments | options)


MPC = build(constraint=dm.ControlBounds(-1, dm.Parameter("top", 1, (0, 2), tune=False)))
WIDE = build(model=dm.Model.linear(np.eye(30), np.ones(30), 0.1))
TASK = dm.Task([0, 0], [1, 0], 5)
VALUE_ERRORS = [
    (
        lambda: dm.Model.continuous(lambda x, u: x[:1], 2, 1, 0.1),
        r"rhs must return 2 numbers, got shape \(1,\)",
    ),
    (lambda: dm.Model.continuous(lambda x, u: [x[2], u], 2, 1, 0.1), "index 2"),
    (lambda: dm.Model.continuous(lambda x, u: [x[1], x], 2, 1, 0.1), "different shapes"),
    (lambda: dm.Model.discrete(lambda x, u: x * NAN, 2, 1, 0.1), "finite"),
    (lambda: dm.Model.continuous(lambda x, u: x, 2, 1, 0), "dt must be finite and positive"),
    (lambda: dm.Model.continuous(lambda x, u: x, 2, 1, 0.1, "rk45"), "did you mean 'rk4'"),
    (lambda: dm.Model.discrete(lambda x, u: x, 2, 1, 1, state_names=["a", "a"]), "state_names"),
    (lambda: dm.Model.linear(np.ones((2, 3)), [0, 1], 1), "A must be square"),
    (lambda: dm.Model.linear(np.eye(2), [0, 1, 2], 1), "B must have shape"),
    (lambda: dm.Model.linear(np.eye(2), [0, INF], 1), "B must be finite"),
    (lambda: dm.Model.linear(np.ones((4, 2, 2)), np.ones((3, 2, 1)), 1), "stage axes"),
    (
        lambda: build(model=dm.Model.linear(np.ones((3, 2, 2)), [0, 1], 1)),
        "stage axis of the model has length 3",
    ),
    (lambda: MODEL.step([0, NAN], 0), "x must be finite"),
    (lambda: dm.TrackingCost([1, -1], 1), "Q must not be negative"),
    (lambda: dm.TrackingCost(1, NAN), "R must be finite"),
    (lambda: dm.TrackingCost([[1, 0.5], [0, 1]], 1), "Q is not symmetric"),
    (lambda: dm.TrackingCost([[1, 2], [2, 1]], 1), "Q is not positive semidefinite"),
    (lambda: dm.TrackingCost(np.ones((5, 2)), 1), "per_stage=True"),
    (lambda: dm.TrackingCost(5, 1, bounds=(1, 2)), "outside the bounds"),
    (lambda: dm.TrackingCost(1, 1, bounds=(2, 1)), "crossed"),
    (lambda: dm.QuadraticCost(-np.eye(3), np.zeros(3)), "C is not positive semidefinite"),
    (lambda: build(dm.QuadraticCost(np.eye(3), np.zeros((2, 3)))), "stage axis of c"),
    (lambda: build(dm.TrackingCost([1, 1, 1], 1)), "Q must have size 2"),
    (
        lambda: build(dm.TrackingCost(np.ones((7, 2)), 1, per_stage=True)),
        "stage axis of Q has length 7",
    ),
    (lambda: build(dm.TrackingCost(1, 1, angles=["yaw"])), "unknown name in angles 'yaw'"),
    (lambda: build(dm.TrackingCost(1, 1, quaternions=[0])), "four states"),
    (lambda: build(dm.Cost(lambda x, u, x_ref, u_ref: x**2)), "must return 1 number"),
    (lambda: dm.ControlBounds(1, -1), "crossed"),
    (lambda: dm.StateBounds([0, NAN], 1), "lower of StateBounds must be finite"),
    (lambda: build(constraint=dm.StateBounds([0, 0, 0], 1)), r"shape \(2,\)"),
    (lambda: build(constraint=dm.RateBounds(np.zeros((6, 1)), 1)), "stage axis"),
    (lambda: build(constraint=dm.ControlBounds(0, 1, stages="terminal")), "no row at stage 4"),
    (lambda: build(constraint=dm.StateBounds(0, 1, stages=[5])), "outside a horizon"),
    (lambda: build(constraint=dm.LinearConstraint([1, 1], 1)), "3 columns"),
    (lambda: dm.LinearConstraint(np.ones((2, 3)), [1, 2, 3]), r"l must have shape \(2,\)"),
    (lambda: dm.Soft(-1), "not be negative"),
    (lambda: dm.Soft(), "needs a positive"),
    (
        lambda: build(
            constraint=dm.StateBounds(0, 1, soft=dm.Soft(dm.Parameter("w", 1)))
        ).with_theta([1, 1, 1, -1]),
        "penalty",
    ),
    (
        lambda: build(dm.TrackingCost([dm.Parameter("w", 1), 1], 1)).with_theta([1, -1]),
        "w = -1 is outside",
    ),
    (lambda: dm.Parameter("", 1), "name is missing"),
    (lambda: dm.Parameter("a", 3, bounds=(0, 1)), "outside its bounds"),
    (
        lambda: build(constraint=dm.ControlBounds(dm.Parameter("a", 0), dm.Parameter("a", 1))),
        "two parameters are named 'a'",
    ),
    (
        lambda: build(constraint=dm.ControlBounds(0, dm.Parameter("Q", 1))),
        "two parameters are named 'Q'",
    ),
    (lambda: build(horizon=0), "horizon must be at least 1"),
    (lambda: build(tolerance=2), "tolerance"),
    (lambda: build(qp_solver="hpipm"), "unknown qp_solver"),
    (lambda: MPC.with_theta([1, 1]), r"theta must have shape \(3,\)"),
    (lambda: MPC.with_theta([1, -1, 1]), r"Q\[v\] is negative"),
    (lambda: MPC.with_theta([1, 1e4, 1]), "outside its bounds"),
    (lambda: MPC.with_theta({"Q": [1, 1]}), r"missing the parameters \['R'\]"),
    (
        lambda: build(dm.TrackingCost(np.eye(2), 1)).with_theta([1, 2, 1, 1]),
        "not positive semidefinite",
    ),
    (lambda: MPC.solve([0, 0, 0]), r"x0 must have shape \(2,\), got \(3,\)"),
    (lambda: MPC.solve([0, INF]), "x0 must be finite"),
    (lambda: MPC.solve(np.ma.masked_equal([0, 1.0], 1)), "x0 must be finite"),
    (lambda: MPC.solve([0, 0], np.zeros((4, 2))), r"x_ref must have shape .*\(5, 2\)"),
    (lambda: MPC.solve([0, 0], None, [NAN]), "u_ref must be finite"),
    (lambda: MPC.solve([0, 0], parameters={"tip": 1}), "unknown parameter 'tip'"),
    (lambda: MPC.solve([0, 0], parameters={"top": 3}), "top = 3 is outside"),
    (lambda: MPC.solve([0, 0], parameters={"top": [1, 1]}), "top must have shape"),
    (lambda: MPC.solve([0, 0], warm_start=build(horizon=3).solve([0, 0])), "warm_start"),
    (lambda: MPC.solve([0, 0]).jacobian("bfgs"), "hessian"),
    (lambda: MPC.solve([0, 0]).vjp(x=np.zeros((4, 2))), r"x must have shape \(5, 2\)"),
    (lambda: MPC.solve_batch([0, 0]), r"\(samples, 2\)"),
    (lambda: dm.Task([0, 0], [1, 2, 3], 5), "x_ref must have shape"),
    (lambda: dm.Task([0, 0], [1, 0], 0), "steps"),
    (lambda: dm.rollout(MPC, dm.Task([0], [0], 5)), "x0 must have shape"),
    (
        lambda: dm.rollout(MPC, dm.Task([0, 0], lambda t: [NAN if t > 0.25 else 0, 0], 5)),
        r"x_ref\(0.3\) must be finite",
    ),
    (lambda: dm.rollout(MPC, dm.Task([0, 0], trajectories.circle(), 5)), "with_velocity"),
    (
        lambda: dm.rollout(MPC, dm.Task([0, 0], [0, 0], 5, parameters={"top": lambda t: 9 * t})),
        "outside its bounds",
    ),
    (lambda: dm.rollout(MPC, TASK, dm.TrackingLoss([2])), "states has the index 2"),
    (lambda: dm.rollout(MPC, TASK, plant=dm.systems.unicycle()), "the plant has 3 states"),
    (lambda: dm.rollout(MPC, TASK, plant=dm.Model.linear(np.eye(2), [0, 1], 0.03)), "no multiple"),
    (lambda: dm.replay(MPC, TASK, np.zeros((5, 2)), np.zeros(5)), r"x must have shape \(6, 2\)"),
    (lambda: dm.TrackingLoss(effort=-1), "effort"),
    (lambda: dm.tune(MPC, []), "tasks is empty"),
    (lambda: dm.tune(MPC, TASK, episodes=0), "episodes"),
    (lambda: dm.tune(MPC, TASK, n_jobs=0), "n_jobs"),
    (lambda: dm.tune(build(dm.Cost(lambda x, u, x_ref, u_ref: u @ u)), TASK), "nothing to tune"),
    (lambda: dm.GradientDescent(-1), "learning_rate"),
    (lambda: dm.scenarios.load("quadrotor"), "unknown scenario.*quadrotor_1"),
    (lambda: trajectories.minimum_snap([[0, 0, 0]]), "at least 2"),
    (lambda: trajectories.minimum_snap([[0, 0], [1, 1], [1, 1]]), "repeated point: row 2"),
    (lambda: trajectories.sampled([0, 2, 1], [0, 1, 2]), "times must increase"),
]
BEYOND_A_LIMIT = [
    lambda: build(horizon=10**9),
    lambda: build(max_iterations=10**30),
    lambda: dm.Model.discrete(lambda x, u: x, 10**9, 1, 1),
    lambda: dm.Model.continuous(lambda x, u: x, 2, 1, 1, substeps=10**9),
    lambda: build(model=dm.Model.discrete(lambda x, u: x, 500, 1, 1), horizon=10_000),
    lambda: build(constraint=dm.LinearConstraint(np.ones((20_000, 3)), 1)),
    lambda: dm.Parameter("a", np.zeros(2_000_000)),
    lambda: dm.Parameter("a", np.broadcast_to(0.0, 10**12)),
    lambda: dm.Task([0, 0], np.broadcast_to(0.0, (10**12, 2)), 5),
    lambda: dm.TrackingCost(np.broadcast_to(1.0, (10**6, 10**6)), 1),
    lambda: MPC.solve_batch(np.broadcast_to(0.0, (10**12, 2))),
    lambda: dm.rollout(
        WIDE, dm.Task([0] * 30, [0] * 30, 8 * 10**6), plant=dm.NoisyPlant(WIDE.model, 1)
    ),
    lambda: dm.Task([0, 0], [0, 0], 10**12),
    lambda: dm.rollout(MPC, dm.Task([0, 0], [0, 0], 5, dt=1e9)),
]
TYPE_ERRORS = [
    (lambda: dm.Model.discrete(lambda x, u: None, 1, 1, 1), "must return numbers"),
    (lambda: dm.Model.discrete("f", 1, 1, 1), "must be a function"),
    (lambda: dm.Model.linear(np.eye(2), [0, 1]), "dt"),
    (lambda: build(horizon=2.5), "horizon must be an integer"),
    (lambda: build(model=lambda x, u: x), "model must be a Model"),
    (lambda: build(cost=[1, 1]), "cost must be"),
    (lambda: build(constraint=[(-1, 1)]), "constraints must hold"),
    (lambda: build(constraint=dm.Constraint(lambda x, u: x[0] <= 1)), "write a - b"),
    (lambda: build(horizont=3), r"DiffMPC\(\) got an unexpected keyword"),
    (lambda: MPC.solve(["0", "0"]), "x0 must hold real numbers"),
    (lambda: MPC.solve([1j, 0]), "x0 must hold real numbers"),
    (lambda: MPC.solve([0, 0], warm_start=np.zeros(4)), "warm_start"),
    (lambda: MPC.solve(None), "x0 must hold real numbers"),
    (lambda: dm.rollout(MPC, TASK, loss=lambda x: x), r"Loss\(...\)"),
    (lambda: dm.rollout(MPC, TASK, plant=object()), "reset"),
    (lambda: dm.tune(MPC, TASK, optimizer="adam"), "optimizer"),
]


@pytest.mark.parametrize(
    ("kind", "call", "message"),
    [(ValueError, *case) for case in VALUE_ERRORS]
    + [(ValueError, call, "limit") for call in BEYOND_A_LIMIT]
    + [(TypeError, *case) for case in TYPE_ERRORS],
)
def test_the_error_names_the_cause_and_the_controller_works_on(kind, call, message):
    before = MPC.solve([1, 0]).u
    with pytest.raises(kind, match=message):
        call()
    np.testing.assert_array_equal(MPC.solve([1, 0]).u, before)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(1 << 29)
    with pytest.raises(ValueError, match="size limit"):
        dm.DiffMPC.load(tmp_path / "huge")


@pytest.mark.parametrize(
    "convert",
    [
        lambda v: v.tolist(),
        lambda v: tuple(v),
        lambda v: v.astype(int),
        lambda v: v.astype(np.float32),
        lambda v: v.astype(">f8"),
        lambda v: v.reshape(len(v), -1),
        lambda v: np.asfortranarray(v),
        lambda v: np.repeat(v[::-1], 2, axis=0)[::-2],
    ],
)
def test_any_form_of_array_just_works(convert):
    def result(given):
        Q, x0, x_ref = (
            given(np.array([3.0, 1])),
            given(np.array([1.0, 2])),
            given(np.arange(10.0).reshape(5, 2)),
        )
        mpc = build(dm.TrackingCost(Q, 1), dm.StateBounds(upper=given(np.array([5.0, 2]))))
        return [*mpc.solve(x0, x_ref).u[:, 0], dm.rollout(mpc, dm.Task(x0, x_ref, 3)).loss]

    assert result(convert) == result(lambda v: v)


def test_a_size_limit_holds_for_the_whole_job(mpc, task, tmp_path):
    family, long = dm.Plant(gain=dm.Range(0.9, 1.1)), dm.Task(task.x0, task.x0, 10**6)
    for job in (dm.assess, dm.tune):
        with pytest.raises(ValueError, match="on each of 100 plants would take"):
            job(mpc, long, plant=family, samples=100)
    with pytest.raises(ValueError, match=r"a table of shape \(3000, 3000\) would take"):
        dm.Lookup([np.arange(3000)] * 2, np.ones((3000, 3000)))
    np.savetxt(path := tmp_path / "log.csv", np.outer(range(100), np.ones(4)), header="time p v u")
    with pytest.raises(ValueError, match="a log of 99 s at this dt would take"):
        dm.read_log(path, dm.systems.double_integrator(0.1), dt=2e-6, resample=True)
