"""Whatever carries the model's names is matched by them, in any order."""

import difftune_mpc as dm
import numpy as np
import pandas as pd
import pytest
from independent import assert_close

STATES, CONTROLS = ["p", "v"], ["push", "brake"]


def plain(values, names):
    return np.array(values, dtype=float)


def as_dict(values, names):
    return dict(zip(names[::-1], plain(values, names).T[::-1].tolist(), strict=True))


def as_pandas(values, names):
    return (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(as_dict(values, names))


def everything(given):
    def rhs(x, u):
        slopes = [x[1], u[0] - 0.3 * u[1]]
        return slopes if given is plain else {"v": slopes[1], "p": slopes[0]}

    model = dm.Model.continuous(rhs, 2, 2, 0.1, state_names=STATES, control_names=CONTROLS)
    limits = [
        dm.ControlBounds(given([-1, -2], CONTROLS), given([0.5, 3], CONTROLS)),
        dm.StateBounds(upper=given([9, 0.1], STATES), soft=dm.Soft(given([1, 5], STATES))),
        dm.LinearConstraint(given([0, 1, 0, -1], STATES + CONTROLS), 0.3),
    ]
    cost = dm.TrackingCost(given([9, 1], STATES), given([0.1, 2], CONTROLS), rate=1)
    mpc = dm.DiffMPC(model, 3, cost, limits)
    x0, u, rows = given([0.2, 0], STATES), given([0.1, 0], CONTROLS), np.arange(8).reshape(4, 2)
    task = dm.Task(x0, given(rows, STATES), 3, lambda t: u, u_prev=u)
    run = dm.rollout(mpc, task, plant=dm.NoisyPlant(model, given([0.1, 0], STATES)))
    solution = mpc.solve(x0, given(rows, STATES), u, u)
    found = [
        model.step(x0, u),
        solution.u,
        solution.vjp(x=given(rows, STATES)).theta,
        mpc.solve(x0, [given(row, STATES) for row in rows]).u,
        mpc.solve(x0, parameters={"Q": given([1, 7], STATES)}).u,
        mpc.solve_batch(given(rows[:3], STATES), x0, u, u).u,
        run.x,
        dm.replay(mpc, task, given(run.x, STATES), given(run.u, CONTROLS)).gradient,
        dm.DiffMPC(model, 2, dm.QuadraticCost(1, given([1, 2, 3, 4], STATES + CONTROLS))).theta,
    ]
    return np.concatenate([np.ravel(part) for part in found])


@pytest.mark.parametrize("given", [as_dict, as_pandas])
def test_labels_in_another_order_give_the_same_result(given):
    np.testing.assert_array_equal(everything(given), everything(plain))


def test_matrices_are_matched_on_both_axes():
    A, B, Q = np.array([[1, 0.1], [0, 0.9]]), np.array([[0], [0.1]]), np.array([[4, 1], [1, 2]])
    a, q = (pd.DataFrame(m, STATES, STATES).loc[["v", "p"]] for m in (A, Q))
    model = dm.Model.linear(a[["v", "p"]], pd.DataFrame(B, STATES)[::-1], 0.1, state_names=STATES)
    assert_close(np.hstack(model.jacobians([0, 0], 0)), np.hstack([A, B]), 0)
    mpc = dm.DiffMPC(model, 3, dm.TrackingCost(q, 1))
    assert mpc.parameters["Q"].tolist() == Q.tolist()
    theta = pd.Series(2 * mpc.theta, mpc.parameter_names)[::-1]
    assert_close(mpc.with_theta(theta).theta, 2 * mpc.theta, 0)


def test_what_is_left_out_added_or_foreign():
    model = dm.systems.double_integrator(0.1)
    mpc = dm.DiffMPC(model, 3, dm.TrackingCost(1, 1), dm.StateBounds(upper={"v": 1}))
    assert mpc.constraint_names == ["StateBounds[v upper]"]
    wanted = mpc.solve([1, 0]).u
    for x0 in ({"time": 7, "v": 0, "p": 1}, {"a": 1, "b": 0}, {"p": 1, "speed": 0}):
        assert_close(mpc.solve(pd.Series(x0)).u, wanted, 0)
    for x0 in (pd.Series({"v": 0, "position": 1}), {"p": 1}, {"p": 1, "v": 0, "w": 0}):
        with pytest.raises(ValueError, match=r"x0 has the labels .* the names are \['p', 'v'\]"):
            mpc.solve(x0)


def test_a_table_may_be_columns_of_a_frame():
    table = pd.DataFrame({"v": [0, 1, 2.0], "drag": [0, 1, 4.0]}, index=[5, 6, 7])
    model = dm.Model.discrete(lambda x, u: np.interp(x, table.v, table.drag), 1, 1, 0.1)
    assert model.step(1.5, 0) == 2.5


def test_labels_count_in_parameters_trajectories_and_later_rows():
    model = dm.systems.double_integrator(0.1)
    swapped = dm.Parameter("q", pd.Series({"v": 1, "p": 3}), bounds=(0.1, 9))
    named, plain = (dm.DiffMPC(model, 1, dm.TrackingCost(Q, 1)) for Q in (swapped, [3, 1]))
    rows = [[1, 0], pd.Series({"v": 0, "p": 1})]
    assert named.solve([0, 1], rows).cost == pytest.approx(plain.solve([0, 1], [1, 0]).cost)
    path = dm.trajectories.sampled(range(4), pd.DataFrame({"v": [0.0] * 4, "p": [1.0] * 4}))
    assert dm.rollout(plain, dm.Task([0, 0], path, 2)).x_ref[0].tolist() == [1, 0]


def test_a_plant_whose_state_has_moved_is_refused():
    mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 2, dm.TrackingCost(1, 1))
    other = dm.Model.discrete(lambda x, u: x + u, 2, 1, 0.1, state_names=["v", "w"])
    with pytest.raises(ValueError, match="lacks"):
        dm.rollout(mpc, dm.Task([0, 0], [1, 0], 2), plant=other)
