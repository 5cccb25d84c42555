import pickle

import casadi as ca
import difftune_mpc as dm
import numpy as np
import pytest
from scipy import interpolate as si

GRID, OTHER = np.array([0, 0.4, 1, 1.3, 2.1, 3]), np.array([-1, 0, 0.5, 2, 2.5])
VALUES, SURFACE = np.sin(2 * GRID), np.sin(GRID[:, None] + OTHER**2)
POINTS = np.random.default_rng(0).uniform(-2, 4, (40, 2))


def traced(function):
    return dm.Model.discrete(lambda x, u: [function(x), u[0]], 2, 1, 1)


@pytest.mark.parametrize(
    "spline",
    [
        si.CubicSpline(GRID, VALUES),
        si.CubicSpline(GRID, VALUES, extrapolate=False),
        si.CubicSpline(GRID, [*VALUES[:-1], 0], bc_type="periodic"),
        si.PchipInterpolator(GRID, VALUES),
        si.make_interp_spline(GRID, VALUES, k=0),
        si.make_interp_spline(GRID, VALUES, k=1),
        si.make_interp_spline(GRID, VALUES, k=5),
        *(si.UnivariateSpline(GRID, VALUES, s=0, ext=ext) for ext in (0, 1, 3)),
    ],
)
def test_a_scipy_spline_keeps_its_values_everywhere(spline):
    table = dm.Lookup(spline)
    model, wanted = traced(lambda x: table(x[0])), spline(POINTS[:, 0])
    np.testing.assert_allclose(table(POINTS[:, 0]), wanted, atol=1e-10)
    np.testing.assert_allclose([model.step(p, 0)[0] for p in POINTS], wanted, atol=1e-10)


def test_tables_of_two_dimensions():
    spline = si.RectBivariateSpline(GRID, OTHER, SURFACE)
    lines = si.RegularGridInterpolator((GRID, OTHER), SURFACE, bounds_error=False, fill_value=None)
    inside = np.clip(POINTS, [0, -1], [3, 2.5])
    for table, points, wanted in [
        (dm.Lookup(spline), POINTS, spline.ev(*POINTS.T)),
        (dm.Lookup((GRID, OTHER), SURFACE), inside, spline.ev(*inside.T)),
        (dm.Lookup((GRID, OTHER), SURFACE, "linear"), POINTS, lines(POINTS)),
    ]:
        model = traced(table)
        np.testing.assert_allclose([model.step(p, 0)[0] for p in points], wanted, atol=1e-12)
        np.testing.assert_allclose(table(*points.T), wanted, atol=1e-12)


def test_beyond_its_ends_a_table_goes_on_straight():
    spline, table = si.CubicSpline(GRID, VALUES), dm.Lookup(GRID, VALUES)
    assert table(5) == pytest.approx(spline(3) + 2 * spline(3, 1))
    assert table(-1) == pytest.approx(spline(0) - spline(0, 1))


@pytest.mark.parametrize("kind", ["linear", "bspline"])
@pytest.mark.parametrize("symbol", [ca.MX, ca.SX])
def test_casadis_interpolants_and_their_slopes(kind, symbol):
    x, u = symbol.sym("x", 2), symbol.sym("u")
    line = ca.interpolant("line", kind, [GRID], VALUES)
    sheet = ca.interpolant("sheet", kind, [GRID, OTHER], SURFACE.ravel("F"))
    value = line(x[0]) + sheet(x)
    for expr in (ca.vertcat(value, u), ca.gradient(value, x)):
        model, own = dm.Model.from_casadi(x, u, expr, 1, False), ca.Function("f", [x, u], [expr])
        for p in POINTS:
            np.testing.assert_allclose(model.step(p, 1), own(p, 1).full().ravel(), atol=1e-9)


def test_a_table_is_saved_and_differentiated():
    table = dm.Lookup((GRID, OTHER), SURFACE)
    model = dm.Model.continuous(lambda x, u: [x[1], u[0] - table(x[0], x[1])], 2, 1, 0.1)
    mpc = pickle.loads(pickle.dumps(dm.DiffMPC(model, 8, dm.TrackingCost(1, 0.1))))
    assert dm.check_gradient(mpc, dm.Task([0.1, 0], [2, 0], 25)).error < 1e-5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), "strictly increasing"),
        (([0, 1, 2], [1, 2]), r"shape \(3,\)"),
        (([0, 1], [1, np.nan]), "finite"),
        (([0, 1], [1, 2], "nearest"), "kind"),
    ],
)
def test_a_bad_table_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        dm.Lookup(*arguments)


def test_a_wide_network_is_traced_saved_and_differentiated():
    first, second = np.random.default_rng(1).normal(size=(2, 40, 2))

    def step(x, u):
        return x + 0.02 * (np.tanh(first @ x + u[0]) @ second)

    model = pickle.loads(pickle.dumps(dm.Model.discrete(step, 2, 1, 1)))
    np.testing.assert_allclose(model.step([1, 2], 3), step(np.array([1, 2]), [3]))
    mpc = dm.DiffMPC(model, 5, dm.TrackingCost(1, 1))
    assert dm.check_gradient(mpc, dm.Task([1, 0], [0, 0], 8)).error < 1e-6
