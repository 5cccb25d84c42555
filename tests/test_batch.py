"""`solve_batch`, and the PyTorch and JAX layers over it."""

import difftune_mpc as dm
import numpy as np
import pytest
from independent import assert_close

X0 = np.array([[0.0, 0.1, 0.2], [0.3, -0.2, 0.1], [-0.5, 0.4, -0.3]])
INFEASIBLE = X0 + np.array([[0], [5], [0]])


@pytest.fixture(scope="module")
def mpc():
    limits = [
        dm.ControlBounds(-0.6, 0.6),
        dm.StateBounds(upper=dm.Parameter("wall", 2, tune=False)),
    ]
    return dm.DiffMPC(
        dm.systems.unicycle(0.2), 4, dm.TrackingCost([4, 4, 1], [1, 0.5]), limits, 1e-11
    )


@pytest.fixture(scope="module")
def inputs(mpc):
    rng = np.random.default_rng(0)
    return (
        X0,
        mpc.theta * rng.uniform(0.5, 2, (3, 5)),
        0.5 * rng.normal(size=(3, 5, 3)),
        np.array([0.1, 0.2]),
    )


def test_a_batch_equals_its_single_solves(mpc, inputs):
    x0, theta, x_ref, u_ref = inputs
    walls = [0.25, 0.35, 0.45]
    batch = mpc.solve_batch(x0, x_ref, u_ref, theta=theta, parameters={"wall": walls})
    pulled = batch.vjp(u=np.ones((3, 4, 2)))
    for i in range(3):
        single = mpc.with_theta(theta[i]).solve(
            x0[i], x_ref[i], u_ref, parameters={"wall": walls[i]}
        )
        np.testing.assert_array_equal(batch.x[i], single.x)
        np.testing.assert_array_equal(pulled.theta[i], single.vjp(u=np.ones((4, 2))).theta)
    warm = mpc.solve_batch(x0, x_ref, u_ref, None, batch, theta=theta, parameters={"wall": walls})
    assert [solution.iterations for solution in warm] == [0, 0, 0]
    assert mpc.solve_batch(np.zeros((0, 3))).u0.shape == (0, 2)


def test_one_infeasible_sample_does_not_spoil_the_rest(mpc):
    batch = mpc.solve_batch(INFEASIBLE)
    assert list(batch.status) == ["solved", "infeasible", "solved"]
    np.testing.assert_array_equal(batch.u0[2], mpc.solve(X0[2]).u0)
    assert np.isnan(batch.u0[1]).all()
    assert np.isnan(batch.vjp(u=np.ones((3, 4, 2)), check=False).x0).any(axis=1).tolist() == [
        0,
        1,
        0,
    ]
    with pytest.raises(dm.InfeasibleError, match="sample 1"):
        batch.vjp(u=np.ones((3, 4, 2)))
    with pytest.raises(dm.InfeasibleError, match="sample 1"):
        mpc.solve_batch(INFEASIBLE, check=True)


def test_a_reference_that_could_be_per_stage_or_per_sample_is_refused(mpc):
    with pytest.raises(ValueError, match="per stage or per sample"):
        mpc.solve_batch(np.zeros((5, 3)), np.zeros((5, 3)))


@pytest.mark.heavy
def test_the_torch_layer(mpc, inputs):
    import torch

    layer, tensors = dm.torch.MPCLayer(mpc), [torch.tensor(v, requires_grad=True) for v in inputs]
    assert torch.autograd.gradcheck(layer, tensors, atol=1e-7, rtol=1e-5)
    assert torch.autograd.gradcheck(
        layer, [t[0] if t.ndim > 1 else t for t in tensors], atol=1e-7, rtol=1e-5
    )
    _, u = layer(torch.tensor(X0, dtype=torch.float32), torch.tensor([0.01, 1, 1, 1, 1]))
    assert u.dtype == torch.float32

    x0 = torch.tensor(INFEASIBLE, requires_grad=True)
    with pytest.raises(dm.InfeasibleError, match="sample 1"):
        layer(x0)
    _, u = dm.torch.MPCLayer(mpc, check=False)(x0)
    assert torch.autograd.grad(u.sum(), x0, retain_graph=True)[0].isnan().any(dim=1).tolist() == [
        0,
        1,
        0,
    ]
    assert torch.autograd.grad(u[[0, 2]].sum(), x0)[0].isfinite().all()


@pytest.mark.heavy
def test_the_jax_function(mpc, inputs):
    import jax
    from jax.test_util import check_grads

    plan = dm.jax.mpc_function(mpc)
    assert_close(jax.jit(plan)(X0)[1], mpc.solve_batch(X0).u, 1e-6)
    with jax.enable_x64():
        check_grads(jax.jit(plan), inputs, order=1, modes=["rev"], eps=1e-6, atol=1e-6, rtol=1e-6)
        each = jax.vmap(jax.jacrev(lambda *a: plan(*a)[1][0], argnums=1), (0, 0, 0, None))
        solutions = mpc.solve_batch(inputs[0], *inputs[2:], theta=inputs[1])
        assert_close(jax.jit(each)(*inputs), [s.jacobian().du0_dtheta for s in solutions], 1e-7)

        with pytest.raises(Exception, match="infeasible"):
            jax.block_until_ready(plan(INFEASIBLE))
        lenient = dm.jax.mpc_function(mpc, check=False)
        gradient = jax.grad(lambda x0: lenient(x0)[1].sum())(INFEASIBLE)
        assert np.isnan(gradient).any(axis=1).tolist() == [0, 1, 0]


@pytest.mark.heavy
def test_the_torch_layer_follows_a_list_and_refuses_second_derivatives(mpc):
    import torch

    layer, theta = dm.torch.MPCLayer(mpc), torch.tensor(mpc.theta, requires_grad=True)

    def effort(theta):
        return layer(X0[1], theta)[1].square().sum()

    (wanted,), (found,) = (
        torch.autograd.grad(effort(t), theta) for t in (theta, [*theta[:4], 0.5])
    )
    assert_close(found[:4], wanted[:4], 1e-12)
    for second in (torch.autograd.functional.hessian, torch.autograd.functional.hvp):
        with pytest.raises(RuntimeError, match="first derivatives"):
            second(effort, theta, *[theta] * (second.__name__ == "hvp"))


@pytest.mark.heavy
def test_the_layers_are_differentiable_in_a_reference_of_outputs():
    import jax
    import torch

    cost = dm.OutputCost(lambda x, u: [np.sin(x[0]) + x[1]], 5, 1)
    mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 4, cost)
    layer, goal = dm.torch.MPCLayer(mpc), torch.full((5, 1), 0.3).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda y: layer(goal.new_zeros(2), y_ref=y), [goal])
    layer(goal.new_zeros(2), y_ref=goal)[0].sum().backward()
    plan = dm.jax.mpc_function(mpc)
    slope = jax.grad(lambda y: plan(np.zeros(2), y_ref=y)[0].sum())(np.full((5, 1), 0.3))
    np.testing.assert_allclose(slope, goal.grad, atol=1e-6)
    with pytest.raises(ValueError, match="tracks y_ref"):
        layer([0, 0], x_ref=[1, 0])
