"""Weights in a process's own units, and limits on the first move."""

import difftune_mpc as dm
import numpy as np
import pytest
from independent import assert_close


def scaled_cart(unit):
    """A cart whose position is counted in `unit` metres, with weights to match."""
    model = dm.Model.linear([[0, 1 / unit], [0, 0]], [0, 1], 0.1, continuous=True)
    mpc = dm.DiffMPC(model, 5, dm.TrackingCost([unit**2, 0], 0, rate=1))
    loss = dm.Loss(lambda x, u, x_ref, u_ref: (unit * x[0] - 1) ** 2 + 0.01 * u[0] ** 2)
    return mpc, dm.Task([0, 0], [1 / unit, 0], 40, u_prev=0), loss


@pytest.mark.parametrize("unit", [1e-5, 1e2])
def test_any_start_tunes_with_default_bounds(unit, tmp_path):
    wanted = dm.tune(*scaled_cart(1), progress=False)
    mpc, task, loss = scaled_cart(unit)
    mpc.save(tmp_path / "a.json")
    result = dm.tune(dm.DiffMPC.load(tmp_path / "a.json"), task, loss, progress=False)
    assert result.loss == pytest.approx(wanted.loss, rel=1e-4)
    assert not result.diagnose().at_bound
    result.mpc.save(tmp_path / "a.json")
    assert_close(dm.DiffMPC.load(tmp_path / "a.json").theta, result.theta, 0)


@pytest.mark.parametrize("unit", [1e-5, 1, 1e4])
def test_the_gradient_check_sizes_an_entry_that_is_zero_by_its_effect(unit):
    model = dm.Model.linear([[0, 1], [0, -1]], [0, unit], 0.1, continuous=True)
    offset = dm.Parameter("offset", 0.0)
    cost = dm.TrackingCost([1, 0], 0, rate=0.1 * unit**2)
    mpc = dm.DiffMPC(model, 5, cost, dm.ControlBounds(upper=offset + 1 / unit))
    found = dm.check_gradient(mpc, dm.Task([0, 0], [1, 0], 30, u_prev=0))
    assert found.error < 1e-4
    np.testing.assert_allclose(found.finite_difference, found.gradient, rtol=1e-3)


def test_the_first_move_is_priced_from_u_prev():
    mpc, task, loss = scaled_cart(1)
    task.u_prev = [0.7]
    assert_close(dm.rollout(mpc, task).u[0], mpc.solve([0, 0], [1, 0], u_prev=0.7).u0, 1e-12)
    assert dm.check_gradient(mpc, task, loss).error < 1e-4
    with pytest.raises(ValueError, match="u_prev must have shape"):
        dm.rollout(mpc, dm.Task([0, 0], [1, 0], 3, u_prev=[0, 0]))


@pytest.mark.parametrize("period", [0.02, 0.1, 0.2])
def test_a_rate_bound_is_the_same_per_second_at_any_period(period):
    top = dm.Parameter("top", 0.1)
    model = dm.systems.double_integrator(0.1)
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost(100, 0.01), dm.RateBounds(-top, top))
    task = dm.Task([0, 0], [5, 0], round(0.6 / period), dt=period, u_prev=0)
    run = dm.rollout(mpc, task)
    assert_close(run.u[:, 0], run.t[1:], 1e-7)
    assert dm.check_gradient(mpc, task).error < 1e-5
    assert mpc.solve([0, 0], [5, 0], u_prev=0).u0 == pytest.approx(0.1)
