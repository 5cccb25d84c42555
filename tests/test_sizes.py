"""Each size of the compiled kernels, and sparse dynamics, against the textbook recursion."""

import difftune_mpc as dm
import numpy as np
import pytest
from independent import assert_close, central
from scipy.optimize import lsq_linear

HORIZON = 5


def lqr_gain(A, B, theta):
    Q, R = np.diag(theta[: len(A)]), np.diag(theta[len(A) :])
    P = Q
    for _ in range(HORIZON):
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = Q + A.T @ P @ (A + B @ K)
    return K


def assert_as_lqr(A, B, rng):
    nx, nu = B.shape
    x0, theta = rng.normal(size=nx), rng.uniform(0.5, 2, nx + nu)
    mpc = dm.DiffMPC(dm.Model.linear(A, B, dt=0.1), HORIZON, dm.TrackingCost(1, 1))
    solution = mpc.with_theta(theta).solve(x0, np.zeros(nx))
    found = solution.jacobian()
    assert_close(solution.u0, lqr_gain(A, B, theta) @ x0, 1e-9)
    assert_close(found.du0_dx0, lqr_gain(A, B, theta), 1e-9)
    by_theta = central(lambda theta: lqr_gain(A, B, theta) @ x0, theta)
    assert_close(found.du0_dtheta, by_theta, 1e-6)


@pytest.mark.parametrize("nu", [1, 2, 3, 4, 5])
def test_dense_systems_of_every_small_size(nu):
    rng = np.random.default_rng(nu)
    for nx in range(1, 18):
        assert_as_lqr(rng.normal(size=(nx, nx)) / np.sqrt(nx), rng.normal(size=(nx, nu)), rng)


@pytest.mark.parametrize(("nx", "nu"), [(16, 1), (21, 6), (34, 3), (47, 9)])
def test_banded_systems_with_a_state_that_nothing_reads(nx, nu):
    rng = np.random.default_rng(nx)
    A = np.triu(np.tril(rng.normal(size=(nx, nx)), 2), -2) / 2
    A[:, -1] = A[5] = 0
    assert_as_lqr(A, rng.normal(size=(nx, nu)) * (rng.random((nx, nu)) < 0.3), rng)


@pytest.mark.parametrize("nu", [1, 2, 3, 4])
def test_bounded_plans_of_every_small_size_are_those_of_bounded_least_squares(nu):
    rng = np.random.default_rng(nu)
    for nx in range(1, 15):
        A, B = rng.normal(size=(nx, nx)) / np.sqrt(nx), rng.normal(size=(nx, nu))
        x0, model = 3 * rng.normal(size=nx), dm.Model.linear(A, B, dt=0.1)
        mpc = dm.DiffMPC(model, HORIZON, dm.TrackingCost(1, 1), [dm.ControlBounds(-0.2, 0.2)])
        # Each state as a matrix on [x0, u_0, u_1, …].
        states, controls = [np.eye(nx, nx + HORIZON * nu)], np.eye(nx + HORIZON * nu)[nx:]
        for t in range(HORIZON):
            states.append(A @ states[-1] + B @ controls[t * nu :][:nu])
        rows = np.vstack([*states, controls])
        best = lsq_linear(rows[:, nx:], -rows[:, :nx] @ x0, (-0.2, 0.2), "bvls", tol=1e-13).x
        assert_close(mpc.solve(x0, np.zeros(nx)).u.ravel(), best, 1e-6)
