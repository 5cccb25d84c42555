"""An exported controller, compiled and called from Python."""

import ctypes
import re
import subprocess

import difftune_mpc as dm
import numpy as np

STATUSES = ["solved", "max_iterations", "infeasible", "stalled", "not_finite", "wrong_period"]
STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
GLUE = """
#include "mpc.h"
int solver_size(void) { return (int)sizeof(mpc_solver); }
void set_period(mpc_solver *s, double period) { s->period = (mpc_real)period; }
void set_parameter(mpc_solver *s, int i, double value) { s->parameters[i] = (mpc_real)value; }
void set_previous(mpc_solver *s, int j, double u) {
    s->previous[j] = (mpc_real)u;
    s->has_previous = 1;
}
"""


class Compiled:
    def __init__(self, mpc, folder, precision="double", optimise="-O1", counted=False, **options):
        self.mpc, self.dtype = getattr(mpc, "mpc", mpc), np.dtype(precision[0])
        dm.export_c(mpc, folder, precision=precision, **options)
        (folder / "glue.c").write_text(GLUE)
        if counted:
            source = (folder / "mpc.c").read_text()
            for k, name in enumerate(["factor", "sweep", "evaluate"]):
                source = re.sub(rf"(static \w+ {name}\(.*\{{)", rf"\1 counts[{k}]++;", source)
            (folder / "mpc.c").write_text("int counts[3];\n" + source)
        command = [
            "cc",
            "-std=c99",
            *STRICT,
            optimise,
            "-fPIC",
            "-shared",
            "mpc.c",
            "glue.c",
            "-lm",
        ]
        subprocess.run([*command, "-o", "mpc.so"], cwd=folder, check=True)
        self.library = ctypes.CDLL(str(folder / "mpc.so"))
        self.solver = (ctypes.c_double * (self.library.solver_size() // 8 + 1))()
        self.library.mpc_reset(self.solver)

    def set(self, what, *arguments):
        getattr(self.library, f"set_{what}")(
            self.solver, *arguments[:-1], ctypes.c_double(arguments[-1])
        )

    def pointers(self, *arrays):
        return [None if a is None else np.ascontiguousarray(a, self.dtype).ctypes for a in arrays]

    def solve(self, x, x_ref=None, u_ref=None, most=0, function="mpc_solve"):
        """The status and the control."""
        u, given = np.zeros(self.mpc.model.nu, self.dtype), self.pointers(x, x_ref, u_ref)
        return self.library[function](self.solver, *given, most, u.ctypes), u.astype(float)

    def counts(self):
        """The factorisations, sweeps and evaluations since the last call, if they are `counted`."""
        counts = (ctypes.c_int * 3).in_dll(self.library, "counts")
        found, counts[:] = list(counts), [0, 0, 0]
        return found

    def start(self, u_prev=None, x0=None):
        self.library.mpc_start(self.solver, *self.pointers(u_prev, x0))

    def step(self, y, x_ref=None, u_ref=None, most=0):
        return self.solve(y, x_ref, u_ref, most, "mpc_step")

    def loop(self, task, most=0):
        """The states on the controller's model, for a task at the model's own period."""
        sampled, horizon = dm._closed_loop.sample_task(task, self.mpc), self.mpc.horizon
        self.library.mpc_reset(self.solver)
        for j, u in enumerate([] if sampled.u_prev is None else sampled.u_prev):
            self.set("previous", j, u)
        states, self.statuses = [sampled.x0], []
        for k in range(task.steps):
            x_ref, u_ref = (
                rows[np.minimum(k * a + b * np.arange(horizon + 1), len(rows) - 1)]
                for rows, (a, b) in (sampled.x_ref, sampled.u_ref)
            )
            x_ref = (
                np.broadcast_to(task.follow(states[-1], x_ref), x_ref.shape)
                if task.follow
                else x_ref
            )
            status, u = self.solve(states[-1], x_ref, u_ref, most)
            self.statuses.append(status)
            states.append(self.mpc.model.step(states[-1], u))
        return np.array(states)
