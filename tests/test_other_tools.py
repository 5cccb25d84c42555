"""CasADi models, python-control systems, and weights for acados."""

import casadi as ca
import control
import difftune_mpc as dm
import numpy as np
import pytest
import scipy.signal
from independent import assert_close


@pytest.mark.parametrize("symbols", [ca.SX, ca.MX])
def test_a_casadi_model_has_casadis_values_and_derivatives(symbols):
    x, u, p = symbols.sym("x", 4), symbols.sym("u", 2), symbols.sym("p")
    inertia = ca.vertcat(ca.horzcat(2 + ca.cos(x[1]), x[0]), ca.horzcat(x[0], 9))
    expr = ca.vertcat(
        ca.if_else(ca.logic_and(x[0] > 0, x[1] != 3), ca.sqrt(x[0]), p * ca.fabs(x[2]) ** 1.5)
        + ca.atan2(x[1], x[3]) * ((x[0] > 0) + (x[1] > 0)),
        ca.fmax(x[3], ca.tanh(u[0])) / (1 + ca.norm_2(x))
        + ca.sign(x[0]) * ca.exp(-(u[1] ** 2))
        + ca.fmod(x[2], 0.3),
        ca.mtimes(ca.inv(inertia) if symbols is ca.SX else inertia, u),
    )
    model = dm.Model.from_casadi(
        x, u, expr, 0.1, continuous=False, p=p, p_value=dm.Parameter("p", 0.7)
    )
    wanted = ca.Function("f", [x, u, p], [expr, ca.jacobian(expr, ca.vertcat(x, u))])
    for z in np.random.default_rng(0).normal(size=(10, 6)):
        value, jacobian = wanted(z[:4], z[4:], 0.7)
        assert_close(model.step(z[:4], z[4:]), value.full().ravel(), 1e-12)
        assert_close(np.hstack(model.jacobians(z[:4], z[4:])), jacobian.full(), 1e-12)


def test_a_continuous_casadi_model_keeps_its_names():
    px, py, heading, speed, turn = map(ca.SX.sym, ["px", "py", "heading", "speed", "turn"])
    rhs = ca.vertcat(speed * ca.cos(heading), speed * ca.sin(heading), turn)
    model = dm.Model.from_casadi(ca.vertcat(px, py, heading), ca.vertcat(speed, turn), rhs, dt=0.05)
    assert repr(model) == repr(dm.systems.unicycle())
    assert_close(
        model.step([1, 2, 3], [4, 5]), dm.systems.unicycle().step([1, 2, 3], [4, 5]), 1e-14
    )


def test_what_casadi_has_and_we_lack_is_named():
    x, u, y = ca.SX.sym("x"), ca.SX.sym("u"), ca.MX.sym("y")
    table = ca.rootfinder("table", "newton", {"x": x, "p": u, "g": x**3 + x - u})
    for arguments, message in [
        ((x, u, ca.erf(x)), "erf"),
        ((x, u, x * ca.SX.sym("mass")), "mass"),
        ((y, ca.MX.sym("u"), table(0, y)), "unsupported"),
        ((x, u, ca.vertcat(x, u)), "1 entries"),
    ]:
        with pytest.raises(ValueError, match=message):
            dm.Model.from_casadi(*arguments, dt=0.1)


def test_a_state_space_system_is_a_linear_model_and_gives_the_lqr_gain():
    matrices = [[0, 1], [-2, -0.3]], [[0], [1]], [[1, 0]], [[0]]
    system = control.ss(*matrices, states=["angle", "rate"])
    sampled = system.sample(0.1)
    gain, riccati, _ = control.dlqr(sampled, np.eye(2), 0.5)
    for model in (
        dm.Model.linear(system, dt=0.1),
        dm.Model.linear(sampled),
        dm.Model.linear(scipy.signal.StateSpace(*matrices), dt=0.1),
    ):
        mpc = dm.DiffMPC(model, 5, dm.TrackingCost(1, 0.5, Qf=riccati))
        assert_close(mpc.solve([1, 0]).jacobian().du0_dx0, -gain, 1e-9)
    assert dm.Model.linear(system, dt=0.1).state_names == ("angle", "rate")
    with pytest.raises(ValueError, match=r"step 0\.1"):
        dm.Model.linear(sampled, dt=0.2)


def test_acados_weights_undo_its_scaling_by_dt():
    model = dm.systems.double_integrator(0.1)
    W, W_e = dm.acados_weights(
        dm.DiffMPC(model, 3, dm.TrackingCost([[2, 1], [1, 3]], 4, Qf=[5, 6]))
    )
    assert_close(W, [[20, 10, 0], [10, 30, 0], [0, 0, 40]], 1e-15)
    assert_close(W_e, np.diag([5, 6]), 0)
    staged = dm.TrackingCost(np.arange(1, 9).reshape(4, 2), 1, per_stage=True)
    W, W_e = dm.acados_weights(dm.DiffMPC(model, 3, staged))
    assert_close([*W[:, 0, 0], W_e[0, 0]], [10, 30, 50, 7], 1e-15)
    with pytest.raises(ValueError, match="rate"):
        dm.acados_weights(dm.DiffMPC(model, 3, dm.TrackingCost(1, 1, rate=1)))


def test_a_state_space_that_may_be_either_must_be_told_which():
    system = control.ss([[1, 0.1], [0, 1]], [[0], [0.1]], np.eye(2), 0, None)
    with pytest.raises(ValueError, match="pass continuous="):
        dm.Model.linear(system, dt=0.1)
    assert_close(dm.Model.linear(system, dt=0.1, continuous=False).step([1, 1], 0), [1.1, 1], 1e-15)
    held = dm.Model.linear(system, dt=0.1, continuous=True)
    assert held.step([0, 1], 0)[1] == pytest.approx(np.exp(0.1))


@pytest.mark.parametrize(("own", "continuous", "next_state"), [(0, False, np.e), (1, True, 1)])
def test_a_state_space_that_is_contradicted_says_so(own, continuous, next_state):
    with pytest.warns(RuntimeWarning, match=f"continuous={continuous} is ignored"):
        model = dm.Model.linear(control.ss(1, 1, 1, 0, own), dt=1, continuous=continuous)
    assert model.step(1, 0) == pytest.approx(next_state)


@pytest.mark.parametrize("p", [[], ca.SX(), ca.DM(0, 1)], ids=type)
def test_an_acados_model_without_parameters(p):
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    assert dm.Model.from_casadi(x, u, u, 0.5, p=p, p_value=np.array([])).step(1, 2) == 2


@pytest.mark.parametrize("weight", ["Qf", "rate"])
def test_acados_weights_drop_no_weight_that_is_a_parameter(weight):
    cost = dm.TrackingCost(1, 1, **{weight: dm.Parameter("w", 50.0)})
    with pytest.raises(ValueError, match=weight):
        dm.acados_weights(dm.DiffMPC(dm.systems.double_integrator(0.1), 3, cost))


def test_acados_weights_undo_each_stages_own_length():
    model = dm.Model.continuous(lambda x, u: u, 1, 1, [0.1, 0.2, 0.5])
    W, W_e = dm.acados_weights(dm.DiffMPC(model, 3, dm.TrackingCost(1, 2)))
    assert_close(W, [np.diag([w, 2 * w]) for w in (10, 5, 2)], 1e-14)
    assert_close(W_e, [[1]], 0)
