"""A traced function must be the function: NumPy on numbers is the reference."""

import math
import pickle
import threading

import difftune_mpc as dm
import numpy as np
import pytest
import scipy.linalg
from independent import assert_close, central
from numpy import array
from numpy.linalg import solve

M = np.array([[2.0, 0.3, -1], [0.1, 1.5, 0.4], [-0.7, 0.2, 3]])


def mass_matrix(x):
    return np.array([[x[0], 1.0, 0], [np.cos(x[1]), 0, x[2]], [0.3, x[1] ** 2, 2]])


def assigned(x, u):
    dx = np.zeros_like(x)
    dx[0], dx[1:] = u[0], x[:2] * x[2]
    dx += 1
    x[0] = 5
    return dx * x


def in_place(x, u):
    """Each write shows only beyond the points at which a trace is checked."""
    own, roots, level = np.array(x, dtype=float), np.sqrt(x + 1.2), np.zeros_like(x[:1])
    np.clip(x, -1.1, 1.1, out=x)
    np.clip(u, -1.1, 1.1, u)
    np.nan_to_num(roots, copy=False)
    np.asarray(own, dtype=float)[0] = np.minimum(own[0], 1.1)
    np.array(own, dtype=float)[1] = 9
    np.mean(own, keepdims=True, out=level)
    return x + own + roots + level + u.sum()


def unpacked(x, u):
    a, b, c = x
    return (a * b, 2, c / (1 + u[0] ** 2))


UNARY = (
    "sin cos tan arctan sinh cosh tanh arcsinh exp expm1 exp2 abs square cbrt sign floor ceil "
    "trunc rint negative deg2rad degrees reciprocal sinc"
)
INSIDE_ONE = "sqrt log log1p log2 log10 arcsin arccos arctanh"
BINARY = (
    "arctan2 hypot minimum maximum fmin fmax copysign logaddexp remainder fmod floor_divide "
    "heaviside"
)
FUNCTIONS = {
    **{n: lambda x, u, n=n: getattr(np, n)(x * u[0]) for n in UNARY.split()},
    **{n: lambda x, u, n=n: getattr(np, n)(1 / (1.5 + x**2)) for n in INSIDE_ONE.split()},
    **{n: lambda x, u, n=n: getattr(np, n)(x, u[0] * x[::-1]) for n in BINARY.split()},
    "arccosh": lambda x, u: np.arccosh(2 + x * x),
    "powers": lambda x, u: [x[0] ** -2, abs(x[1]) ** 1.5, 2 ** x[2] + (1 + u[0] ** 2) ** x[0]],
    "assigned": assigned,
    "in place": in_place,
    "unpacked": unpacked,
    "matmul": lambda x, u: M @ x + x @ M + mass_matrix(x).T @ M @ x + np.dot(M, x) + M.dot(x),
    "column": lambda x, u: M @ x.reshape(3, 1) + np.array([[u[0]], [0], [1]]),
    "joined": lambda x, u: (
        np.concatenate([x[2:], [u[0]], np.zeros(1)]) + np.hstack([1, x[0], u[1]])
    ),
    "stacked": lambda x, u: np.vstack([x, [1, u[0], 0]]).sum(axis=0) + np.stack([x[1], u[0], 1.0]),
    "r_": lambda x, u: np.sin(np.r_[x[:2], 1.0]) + np.append(u, x[0]) + np.roll(x, 1),
    "block": lambda x, u: np.block([[np.diag(x[:2]), np.ones((2, 1))], [np.outer(u[:1], x)]]) @ x,
    "cross": lambda x, u: (
        np.cross(x, M @ x) + np.cross([0, 0, 1], x) + np.cross([u[0], 0, 1], M[0])
    ),
    "norm": lambda x, u: [
        np.linalg.norm(x, n) * np.linalg.norm([u[0], 2]) for n in (None, 1, np.inf)
    ],
    "row norms": lambda x, u: (
        np.linalg.norm(mass_matrix(x), axis=1) * np.linalg.norm(np.outer(x, u))
    ),
    "solve": lambda x, u: np.linalg.solve(mass_matrix(x), np.array([u[0], 1, x[0]])),
    "solve lists": lambda x, u: [*np.linalg.solve([[0, x[0]], [x[1], 1]], [1, u[0]]), 0],
    "solve constants": lambda x, u: np.linalg.solve(M, x) + np.linalg.solve(mass_matrix(x), M[0]),
    "imported names": lambda x, u: solve(array([[x[0], 0, 1], [0, 1, 0], [1, 0, 9]]), x),
    "inv": lambda x, u: np.linalg.inv(mass_matrix(x)) @ x * np.linalg.det(mass_matrix(x)),
    "large det": lambda x, u: x * np.linalg.det(np.kron(mass_matrix(x), M[:2, :2])),
    "where": lambda x, u: np.where((x > 0) & (x < u[0] + 1) | ~(x >= -1), x**2, -x),
    "where scalars": lambda x, u: [np.where(x[0] > 0, u[0], 2), (x[1] <= 0) * x[2], x[0] != x[1]],
    "guarded root": lambda x, u: np.where(x > 0, np.sqrt(x) + np.log(x), x),
    "clip": lambda x, u: np.clip(x, -0.5, [0.2, np.inf, 1]) + x.clip(0, None) + np.clip(u[0], 0, 1),
    "mixed array": lambda x, u: np.maximum(np.cos(np.array([x[0], 1.0, u[1]], dtype=float)), 0.8),
    "reductions": lambda x, u: [x.max() + np.min(x), np.prod(x) + x.mean(), np.sum(x > 0) + sum(u)],
    "cumsum": lambda x, u: np.cumsum(x) + np.diff(np.append(x, 0)) + np.trace(np.outer(x, x)),
    "einsum": lambda x, u: np.einsum("ij,j->i", M, x) + np.polyval([1, 2, 3], x),
    "interp": lambda x, u: np.interp(x, [-1, 0, 1], [3, 1, 2]),
    "select": lambda x, u: np.select([x < -1, x < 0], [x * x, np.sin(x)], 2.0),
    "methods": lambda x, u: np.maximum(M.dot(x), 0) + np.maximum(np.r_[x[0], 1.0, u[0]], 0),
    "conditions": lambda x, u: (x > 0).astype(float) + (x > 0.5).astype(float) + (x > 0) * (x < 1),
    "steps": lambda x, u: np.interp(x, [-1, 0, 0, 1], [3, 1, 5, 2], left=7, right=-1),
    "sigmoid": lambda x, u: 2 / (1 + np.exp(-1000 * x)) + x / (np.exp(u[0]) + 3),
    "like": lambda x, u: np.ones_like(x) + np.full_like(x, 2) + np.asarray(x).astype(float).copy(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@np.errstate(invalid="ignore", over="ignore")
def test_values_and_both_derivatives(name):
    function, rng = FUNCTIONS[name], np.random.default_rng(0)
    model = dm.Model.discrete(function, nx=3, nu=2, dt=1)

    def numeric(z):
        return np.ravel(function(z[:3].copy(), z[3:].copy())).astype(float)

    for z in rng.normal(size=(6, 5)):
        assert_close(model.step(z[:3], z[3:]), numeric(z), 1e-12, floor=1)
        assert_close(np.hstack(model.jacobians(z[:3], z[3:])), central(numeric, z, 1e-6), 1e-6, 1)

    # The derivative of a solution reads the second derivatives of the model.
    mpc, x0 = dm.DiffMPC(model, 1, dm.TrackingCost(0.02, 50), tolerance=1e-11), [0.63, -0.41, 0.87]
    found = mpc.solve(x0, None, [0.7, 0.3]).jacobian().du0_dx0
    assert_close(found, central(lambda x: mpc.solve(x, None, [0.7, 0.3]).u0, x0), 1e-5, 1e-5)


def into_zeros(x, u):
    dx = np.zeros(2)
    dx[0] = x[1]
    return dx


def onto_zeros(x, u):
    dx = np.zeros(2)
    dx += x
    return dx


def masked(x, u):
    x[x < 0] = 0
    return x


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (lambda x, u: x if x[0] > 0 else -x, "np.where"),
        (lambda x, u: x if x[0] == 0 else -x, "np.where"),
        (lambda x, u: x if np.any(x > 0) else -x, "np.where"),
        (lambda x, u: [max(x[0], 0), x[1]], "np.maximum"),
        (lambda x, u: [math.sin(x[0]), x[1]], "np.sin"),
        (lambda x, u: [float(x[0]), x[1]], "float"),
        (lambda x, u: [round(x[0]), x[1]], "np.floor"),
        (into_zeros, "np.zeros_like"),
        (onto_zeros, "np.zeros_like"),
        (masked, "np.where"),
        (lambda x, u: [M[0][x[0]], 0], "np.where"),
        (lambda x, u: (x > 0) + (x > 1), r"a \| b"),
        (lambda x, u: x ^ 2, r"power with \*\*"),
        (lambda x, u: [10 ^ x[0], x[1]], r"power with \*\*"),
        (lambda x, u: [(x[0] > 0) * x[0] ^ u[0], x[1]], r"power with \*\*"),
        (lambda x, u: x * (dm.Parameter("a", 3.0) ^ dm.Parameter("n", 2.0)), r"power with \*\*"),
        (lambda x, u: np.where((x > 2) & u > 0, x, -x), "brackets"),
        (lambda x, u: np.where((x[0] > 2) | u[0] > 0, x, -x), "brackets"),
        (lambda x, u: np.where(~x > 0, x, -x), "brackets"),
        (lambda x, u: np.sort(x), "np.sort"),
        (lambda x, u: np.linalg.eigvalsh(np.outer(x, x)), "eigvalsh"),
        (lambda x, u: np.isnan(x), "isnan"),
        (lambda x, u: np.array(3 * x, dtype=int), "np.floor"),
        (lambda x, u: x if np.isscalar(x[0]) else -x, "on numbers"),
        (lambda x, u: x + np.random.default_rng().normal(size=2), "random"),
    ],
)
def test_what_cannot_be_traced_says_what_to_write(function, advice):
    with pytest.raises(TypeError, match=advice):
        dm.Model.discrete(function, nx=2, nu=1, dt=1)
    assert np.array is array
    assert np.linalg.solve is solve


@pytest.mark.parametrize("x", [[1, 1], [1, -1], [-1, 1], [-1, -1]])
def test_the_operators_on_bits_take_whatever_is_true_or_false(x):
    def step(x, u):
        chosen = np.where(u[0] > 0, x > 0, False)
        return [1.0 * ((1 - (x[0] > 0)) ^ (1 - (x[1] > 0)) ^ True), 1.0 * (chosen[0] ^ chosen[1])]

    assert_close(dm.Model.discrete(step, 2, 1, 1).step(x, 1), step(np.array(x), [1]), 0)
    on, off = dm.Parameter("on", 1.0), dm.Parameter("off", 0.0)
    model = dm.Model.discrete(lambda x, u: np.where((on ^ off) & ~off & (x > 0), 2, 3), 2, 1, 1)
    assert_close(model.step(x, 0), np.where(np.array(x) > 0, 2, 3), 0)


def test_numpy_works_as_usual_in_other_threads_during_a_trace():
    found = []

    def step(x, u):
        other = threading.Thread(
            target=lambda: found.append(np.linalg.solve(M, np.array([1, 2, 3])))
        )
        other.start()
        other.join()
        return x

    dm.Model.discrete(step, 1, 1, 1)
    np.testing.assert_array_equal(found[0], solve(M, [1, 2, 3]))


def test_quadratic_drag_is_differentiable_at_rest():
    model = dm.Model.continuous(lambda v, u: u - np.linalg.norm(v) * v, 2, 2, 0.1)
    np.testing.assert_allclose(model.jacobians([0, 0], [0, 0])[0], np.eye(2))
    assert dm.DiffMPC(model, 5, dm.TrackingCost(1, 1)).solve([0, 0], [1, 0]).u0[0] > 0


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("rk4", 4)])
def test_integrators_converge_at_their_order(integrator, order):
    def error(substeps):
        model = dm.Model.continuous(lambda x, u: -M @ x, 3, 1, 0.1, integrator, substeps)
        return np.abs(model.jacobians([1, 2, 3], 0)[0] - scipy.linalg.expm(-0.1 * M)).max()

    assert np.log2(error(4) / error(8)) == pytest.approx(order, abs=0.1)


def test_the_zero_order_hold_is_exact_with_and_without_parameters():
    wanted = scipy.linalg.expm(0.7 * np.array([[0, 1, 0, 0], [-30, -2, 1, 0.5], [0] * 4, [0] * 4]))
    for k in (30, dm.Parameter("k", 30)):
        model = dm.Model.linear([[0, 1], [-k, -2]], [0, 1], 0.7, offset=[0, 0.5], continuous=True)
        assert_close(model.step([1, 2], 3), wanted[:2] @ [1, 2, 3, 1], 1e-12)


def test_a_deep_expression_does_not_overflow_the_stack():
    def step(x, u):
        y = x[0]
        for _ in range(10_000):
            y = np.tanh(y) + 1e-6 * u[0]
        return [y]

    model = pickle.loads(pickle.dumps(dm.Model.discrete(step, 1, 1, 1)))
    solution = dm.DiffMPC(model, 2, dm.TrackingCost(1, 1)).solve([0.5], [0.1])
    assert_close(solution.x[1], step([0.5], solution.u0), 1e-7)
