"""A trace is NumPy's function at the awkward numbers too, and a guard keeps derivatives finite."""

import itertools
import os
import subprocess
import sys

import difftune_mpc as dm
import numpy as np
import pytest
import scipy.special
import sympy as sp
from independent import assert_close, central

EDGES = [
    0,
    1,
    0.5,
    1.5,
    2.5,
    0.1,
    0.3,
    49,
    1000,
    8,
    0.49999999999999994,
    2.0**52 + 1,
    1e-200,
    1e200,
]
EDGES = [sign * float(v) for v in [*EDGES, np.inf] for sign in (1, -1)] + [np.nan]
NUMBERS = EDGES + np.random.default_rng(0).normal(size=4).tolist()
UNARY = """sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh exp expm1 exp2
log log1p log2 log10 sqrt cbrt square reciprocal abs sign floor ceil trunc rint round negative
positive deg2rad degrees logical_not"""
BINARY = """add subtract multiply divide power arctan2 hypot minimum maximum fmin fmax copysign
logaddexp remainder fmod floor_divide heaviside less less_equal greater greater_equal equal
not_equal logical_and logical_or logical_xor"""
OPERATIONS = {
    **{n: lambda a, b, f=getattr(np, n): f(a) for n in UNARY.split()},  # noqa: B008
    **{n: getattr(np, n) for n in BINARY.split()},
    # The sign of a NaN depends on the processor, and the root of −∞ on NumPy's version.
    "copysign": lambda a, b: np.copysign(a, np.where(b == b, b, 1)),
    "power": lambda a, b: np.where((a == -np.inf) & (b == 0.5), 0, np.power(a, b)),
    "expit": lambda a, b: scipy.special.expit(a),
    "where": lambda a, b: np.where(a, b, -1.0),
    "clip": lambda a, b: np.clip(a, -1, b),
    "nan_to_num": lambda a, b: np.nan_to_num(a, nan=2.0, posinf=7.0),
    "interp": lambda a, b: np.interp(a, [0.1, 0.5, 49], [3, 1, 2]),
}
# NumPy's choice between 0 and −0 depends on the processor, or on its version.
EITHER_ZERO = {"power", "minimum", "maximum", "fmin", "fmax", "clip"}


def assert_same(function, pairs, signs=True, rounded=True):
    """The state holds quotients, which is how NaN and infinity get into a model."""

    def step(x, u):
        value = 1.0 * function(x[0] / x[1], x[2] / x[3])
        return [value, np.copysign(1, value), 0, 0]

    model = dm.Model.discrete(step, 4, 1, 1)
    for a, b in pairs:
        x = [(v, 1) if np.isfinite(v) else (np.nan_to_num(np.sign(v)), 0) for v in (a, b)]
        found, sign = model.step(np.ravel(x), 0)[:2]
        wanted = 1.0 * function(np.float64(a), np.float64(b))
        exact = rounded and wanted == np.rint(wanted) and abs(wanted) < 1e15
        np.testing.assert_allclose(found, wanted, 0 if exact else 1e-13, err_msg=f"at {a}, {b}")
        assert not signs or np.isnan(wanted) or sign == np.copysign(1, wanted), (a, b)


@pytest.mark.parametrize("name", OPERATIONS)
@np.errstate(all="ignore")
def test_each_operation_on_states_and_on_constants(name):
    function, signs = OPERATIONS[name], name not in EITHER_ZERO
    # NumPy 1's power is not correctly rounded, so it can land on a whole number.
    checks = signs, name != "power" or not np.__version__.startswith("1.")
    binary = name in BINARY.split() or name in ("where", "clip")
    assert_same(function, itertools.product(NUMBERS, NUMBERS if binary else [0.0]), *checks)
    for c in [0.0, -0.0, 1.0, -1.0, 2.0, 0.1, 49.0] * binary:
        pairs = [(a, 0.0) for a in NUMBERS]
        assert_same(lambda a, b, c=c: function(a, c), pairs, *checks)
        assert_same(lambda a, b, c=c: function(c, a), pairs, *checks)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: np.arctan2(0.0 - a, 0.0 - b),
        lambda a, b: np.arctan2(0 * a, -1) + np.arctan2(b + 0, -1),
        lambda a, b: np.arctan2(-a - b, -1),
        lambda a, b: np.floor(a / 49) + np.floor(b * 0.1 * 10),
        lambda a, b: np.sqrt(a * a - b * b),
        lambda a, b: np.arcsin(a / 49),
        lambda a, b: np.sqrt(a) - np.sqrt(a),
        lambda a, b: 0 * np.log(a),
        lambda a, b: np.where(np.log(a) > -np.inf, b, np.inf),
    ],
)
@np.errstate(all="ignore")
def test_no_simplification_shows(function):
    model = dm.Model.discrete(lambda x, u: [function(*x), 0], 2, 1, 1)
    for x in itertools.product([v for v in NUMBERS if abs(v) < 1e100], repeat=2):
        wanted = function(*np.array(x))
        np.testing.assert_allclose(model.step(x, 0)[0], wanted, 1e-14, 1e-15, err_msg=f"at {x}")


def test_the_interpreter_agrees_too():
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "operation or simplification"]
    environment = os.environ | {"DIFFTUNE_MPC_SIMD": "portable"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    "guarded",
    [
        lambda s: np.arcsin(np.clip(s, -1, 1)),
        lambda s: np.arccos(np.clip(s, -1, 1)),
        lambda s: np.arccosh(np.maximum(s, 1)),
        lambda s: np.sqrt(1 - np.clip(s, -1, 1) ** 2),
        lambda s: np.maximum(s, 0) ** 0.3 + np.maximum(s, 0) ** 1.5,
        lambda s: np.cbrt(np.maximum(s, 0)),
        lambda s: np.maximum(np.log(np.maximum(s, 0)), -5),
        lambda s: np.where(s > 0, s * np.log(s), 0),
        lambda s: np.hypot(np.maximum(s, 0), 0),
    ],
)
@np.errstate(all="ignore")
def test_a_guarded_function_has_finite_derivatives(guarded):
    model = dm.Model.discrete(lambda x, u: [x[0], x[1] + u[0] * (2 + guarded(x[0]))], 2, 1, 1)
    mpc = dm.DiffMPC(model, 3, dm.TrackingCost(1, 1))
    for s in (-1.5, -1, 0, 1, 1.5):
        assert np.isfinite(mpc.solve([s, 1]).jacobian().du0_dx0).all()
    for s in (-1.5, 1.5):
        assert_close(model.jacobians([s, 0], 1)[0][1, 0], central(guarded, s), 1e-7, floor=1)


@pytest.mark.parametrize(
    "beside",
    [
        lambda s, term: np.where(s > 0, term, 0),
        # The opposite choice makes no swap of it where only a comparison or a branch reads that.
        lambda s, term: np.where(s > 0, term, 0) + (np.where(s > 0, 0, term) > 1),
        lambda s, term: np.where(s > 0, term, 0) + np.where(s > 1, np.where(s > 0, 0, term), 0),
    ],
)
@np.errstate(all="ignore")
def test_a_parameter_in_a_branch_that_is_not_taken_has_no_effect(beside):
    k = dm.Parameter("k", 0.5)
    model = dm.Model.discrete(lambda x, u: [x[0] + u[0] - beside(x[0], k * np.sqrt(x[0]))], 1, 1, 1)
    mpc = dm.DiffMPC(model, 3, dm.TrackingCost(1, 1))
    slopes = mpc.solve([-1], [-2]).jacobian().du0_dtheta[0]
    assert slopes[mpc.parameter_names.index("k")] == 0
    assert_close(
        slopes, central(lambda t: mpc.with_theta(t).solve([-1], [-2]).u0[0], mpc.theta), 1e-6
    )


def test_nor_has_one_in_a_row_at_a_stage_where_that_does_not_hold():
    k, model = dm.Parameter("k", 0.5), dm.Model.discrete(lambda x, u: x + u, 1, 1, 1)
    row = dm.Constraint(lambda x, u: [u[0] + k * np.sqrt(x[0] + 1.2)], upper=5, stages=[0])
    solution = dm.DiffMPC(model, 3, dm.TrackingCost(1, 1), [row]).solve([-1], [-2])
    assert solution.x[1, 0] < -1.2
    assert solution.jacobian().du0_dtheta[0, -1] == 0


def test_sympys_functions_trace_also_as_helpers():
    a, b, u = sp.symbols("a b u")
    cases = sp.Piecewise((2 * u, (a > 0) & (a < 1)), (b, (a > 2) | (b < 0)), (u, a < 9))
    outputs = sp.Matrix([cases + sp.Max(a, b, 0) * sp.Heaviside(b), sp.Mod(a, 3) + sp.Min(a, u)])
    function = sp.lambdify(([a, b], [u]), outputs)
    for step in (function, lambda x, u: function(x, u)):
        model = dm.Model.discrete(step, 2, 1, 0.1)
        for z in 2 * np.random.default_rng(0).normal(size=(20, 3)):
            assert_close(model.step(z[:2], z[2:]), function(z[:2], z[2:]).ravel(), 1e-14)
