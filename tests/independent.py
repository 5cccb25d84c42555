"""References that share no code with the solver: central differences, and CasADi with IPOPT."""

import casadi as ca
import numpy as np


def assert_close(found, wanted, relative, floor=0.0):
    """Relative to the largest entry, or to `floor` if that is larger."""
    found, wanted = np.asarray(found), np.asarray(wanted)
    assert found.shape == wanted.shape
    scale = max(np.abs(wanted).max(initial=0), floor)
    np.testing.assert_allclose(found, wanted, rtol=0, atol=relative * scale, equal_nan=False)


def central(function, at, step=1e-5):
    """The Jacobian, with the axes of `at` last."""
    at = np.asarray(at, dtype=float)
    units = step * np.eye(at.size).reshape(-1, *at.shape)
    columns = [(np.asarray(function(at + e)) - function(at - e)) / (2 * step) for e in units]
    return np.moveaxis(np.reshape(columns, (at.size, *np.shape(function(at)))), 0, -1).reshape(
        np.shape(function(at)) + at.shape
    )


class Ipopt:
    """A plan from `x0`. Add to `cost`, and constrain `x[t]` and `u[t]` with `hard` and `soft`."""

    def __init__(self, step, x0, nu, horizon):
        self.opti, self.cost = ca.Opti(), 0
        self.x = [self.opti.variable(len(x0)) for _ in range(horizon + 1)]
        self.u = [self.opti.variable(nu) for _ in range(horizon)]
        self.opti.subject_to(self.x[0] == np.asarray(x0, dtype=float))
        for t in range(horizon):
            self.opti.subject_to(self.x[t + 1] == step(t, self.x[t], self.u[t]))
            self.opti.set_initial(self.x[t + 1], np.asarray(x0, dtype=float))

    def hard(self, g):
        self.opti.subject_to(g <= 0)

    def soft(self, g, linear, quadratic):
        slack = self.opti.variable()
        self.opti.subject_to([g <= slack, slack >= 0])
        self.cost += linear * slack + 0.5 * quadratic * slack**2

    def assert_agrees(self, solution, start_there=False):
        """With `start_there`, IPOPT confirms a local minimum that need not be the only one."""
        for variables, values in [(self.x, solution.x), (self.u, solution.u)] * start_there:
            for variable, value in zip(variables, values, strict=True):
                self.opti.set_initial(variable, value)
        options = {
            "tol": 1e-11,
            "print_level": 0,
            "sb": "yes",
            "bound_relax_factor": 0,
            "mu_init": 1e-6 if start_there else 0.1,
        }
        self.opti.minimize(self.cost)
        self.opti.solver("ipopt", {"print_time": False}, options)
        found = self.opti.solve()
        assert_close(solution.x, [np.ravel(found.value(x)) for x in self.x], 1e-6, floor=1)
        assert_close(solution.u, [np.ravel(found.value(u)) for u in self.u], 1e-6, floor=1)
        assert_close(solution.cost, found.value(self.cost), 1e-7, floor=1)


def half_square(weight, error):
    weight = np.asarray(weight, dtype=float)
    return 0.5 * ca.bilin(ca.DM(np.diag(weight) if weight.ndim == 1 else weight), error, error)
