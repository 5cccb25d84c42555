"""The parts of the C export that depend on the problem."""

from __future__ import annotations

import json
import re
import textwrap
import unicodedata
from collections.abc import Iterable

import numpy as np

from .._controller import (
    Limits,
    at_period,
    description_of,
    outputs_of,
    portable_of,
    to_json,
    values_of,
)
from .._core import SOLVER_CONSTANTS, DiffMPC
from .c_front import Front
from .c_functions import array, function, is_looped, number

_FUNCTIONS = [
    *(
        f"write_{last}{part}"
        for part in ("values", "derivatives", "curvature")
        for last in ("", "last_")
    ),
    "write_prices",
    "write_bounds",
]
# With more operations than this, the curvature would crowd a microcontroller's flash.
_SMALL_CURVATURE = 6000


def identifier(text: str) -> str:
    """What is left of a name in C, never empty and starting with a letter."""
    letters = "_".join(re.findall(r"[A-Za-z0-9]+", text))[:48].rstrip("_")
    return letters if letters[:1].isalpha() else f"n{letters}"


def _spelled(text: str) -> str:
    """With a Greek letter's name in its place, and the code of any other that is not ASCII."""

    def name(match: re.Match[str]) -> str:
        words = unicodedata.name(match[0], "").split()
        if words[:1] == ["GREEK"] and len(words) == 4:
            return words[3].title() if words[1] == "CAPITAL" else words[3].lower()
        return f"u{ord(match[0]):04x}"

    return re.sub(r"[^\0-\x7f]", name, text)


def inert(text: str) -> str:
    """A name that can neither end a comment nor join lines."""
    return re.sub(r"[^A-Za-z0-9_\[\](),.#+= -]", "_", _spelled(text))[:80]


def _listed(title: str, names: Iterable[str]) -> list[str]:
    return textwrap.wrap(f"{title}: {', '.join(map(inert, names))}", 94, subsequent_indent="  ")


class Problem:
    """Text with `mpc_` and `MPC_` for the prefix, but for `comment`."""

    def __init__(self, mpc: DiffMPC, single: bool, period: float | None, limits: Limits) -> None:
        self._seconds = period or mpc.model.dt
        self._period = period / mpc.model.dt if period else 0.0
        self._mpc, self._single = mpc, single
        self._parts, front = portable_of(at_period(mpc, self._seconds))
        self._values = [*values_of(mpc), *front["supplied"]]
        settings, parts = json.loads(to_json(mpc))["controller"], self._parts
        self.listings = dict(zip(_FUNCTIONS, parts["functions"], strict=True))
        exact = not single or len(self.listings["write_curvature"]["code"]) <= _SMALL_CURVATURE
        if not exact:
            del self.listings["write_curvature"], self.listings["write_last_curvature"]
        self._tolerance = max(settings["tolerance"], 5e-5 if single else 1e-11)
        self.sizes = {
            "NX": mpc.model.nx,
            "NU": mpc.model.nu,
            "HORIZON": mpc.horizon,
            "REFERENCES": mpc.model.nx + outputs_of(mpc),
            "PARAMETERS": values_of(mpc).size,
            "ITERATIONS": settings["max_iterations"],
            "STEP_ITERATIONS": limits[0] or 0,
            "SWEEPS": limits[2] or 0,
            "SINGLE": int(single),
            "EXACT_HESSIAN": int(exact),
            "IS_QUADRATIC": int(parts["quadratic"]),
            "PLAN_STATES": parts["states"],
            "ROWS": len(mpc.constraint_names),
            "SLOPES": len(parts["slopes"]),
            "CURVATURES": len(parts["hessian"]),
            "STAGE_INPUTS": len(parts["tables"]),
        }
        self.front = Front(front, settings, self.sizes)
        self.listings |= self.front.listings
        looped = [l["slots"] for l in self.listings.values() if is_looped(l)]
        self.sizes |= self.front.sizes | {"WORK": max(looped, default=0)}

    def solver_bytes(self) -> int:
        """A little more than the size of `mpc_solver`."""
        s, nu, horizon = self.sizes, self.sizes["NU"], self.sizes["HORIZON"]
        nx, nz, rows = s["PLAN_STATES"], s["PLAN_STATES"] + nu, s["ROWS"] + 1
        point, (front, integers) = nz + nx + rows, self.front.memory()
        matrices = s["SLOPES"] + 1 + (1 + s["EXACT_HESSIAN"]) * (s["CURVATURES"] + 1)
        stage = 4 * point + 3 * rows + s["STAGE_INPUTS"] + 1 + matrices
        once = s["PARAMETERS"] + s["SUPPLIED"] + s["WORK"] + nu + rows + 2 * nz + 10
        qp = (horizon + 1) * (2 * point + nx * nx) + horizon * nu * nz + nz * (nx + nz)
        reals = (horizon + 1) * stage + horizon * (nu + nz * nx) + once + front
        reals += max(qp, s["SCRATCH"] + 1)
        return int(reals * (4 if self._single else 8) + (horizon + 1) * rows + 4 * integers + 104)

    def _work(self) -> list[str]:
        """The bound on a step, in words."""
        s, constants = self.sizes, dict(SOLVER_CONSTANTS)
        iterations, sweeps = s["STEP_ITERATIONS"] or s["ITERATIONS"], s["SWEEPS"]
        text = (
            f"Work: with max_sweeps set (exported: {sweeps or 'not set'}), a step takes at most "
            f"max_iterations (exported: {iterations}) times 2 factorisations, max_sweeps + 1 "
            f"sweeps, 1 evaluation of the derivatives and {constants['HALVINGS']:.0f} of the "
            "values, and 1 more of the derivatives, for any input. "
            "Without, an iteration may take hundreds of factorisations."
        )
        if s["HAS_FILTER"]:
            text += " The filter adds a step of its own"
            solves = f", and the target {constants['TARGET_SOLVES']:.0f} small linear systems"
            text += solves * bool(s["TARGET_ROWS"]) + (
                ". A step that starts the filter from a reading adds a guess. Unless mpc_start has "
                "had u_prev and x0, it also works out the filter's noise, which takes as long as "
                "several steps."
            )
        return textwrap.wrap(text, 94, subsequent_indent="  ")

    def comment(self) -> list[str]:
        mpc, outputs, front = self._mpc, outputs_of(self._mpc), self.front
        stack = max(l["slots"] for l in self.listings.values() if not is_looped(l))
        timed = f"Its lag, delay and estimator are for a step every {self._seconds:g} s."
        fixed = "Its Riccati weight stays that of the exported parameters."
        return [
            f"{mpc.model.nx} states, {mpc.model.nu} controls, a horizon of {mpc.horizon} stages, "
            f"the first of {mpc.model.dt:g} s, in {'float' if self._single else 'double'}.",
            *[timed] * self.sizes["HAS_FRONT"],
            *[fixed] * description_of(mpc).has_riccati,
            f"RAM: a solver takes up to {self.solver_bytes()} bytes, and a solve about "
            f"{1024 + 3 * stack * (4 if self._single else 8)} bytes of stack.",
            *self._work(),
            *_listed("States", mpc.model.state_names),
            *_listed("Controls", mpc.model.control_names),
            *_listed("Signals", front.signals) * bool(front.signals),
            *_listed("Disturbances", front.disturbances) * bool(front.disturbances),
            *[f"Each row of x_ref has the states, and then {outputs} outputs."] * bool(outputs),
            *_listed("The first parameters", mpc.parameter_names[:200]),
        ]

    def header(self) -> str:
        lines = [f"typedef {'float' if self._single else 'double'} mpc_real;", ""]
        lines += [f"#define MPC_{name} {size}" for name, size in self.sizes.items()]
        lines.append(f"#define MPC_PERIOD {number(self._period, self._single)}")
        lines += [f"#define MPC_TOLERANCE {number(self._tolerance, self._single)}", ""]
        lines.append(
            "/* Where each parameter starts in a solver's. A matrix is its lower triangle, by "
            "rows. */"
        )
        taken, spans = set[str](), list(description_of(self._mpc).spans.items())
        # A name that is not ASCII has two macros: without such letters, and with them spelled out.
        for name, span in spans + [(_spelled(n), span) for n, span in spans if not n.isascii()]:
            label = identifier(name).upper()
            while label in taken:
                label += "_2"
            taken.add(label)
            lines.append(f"#define MPC_AT_{label} {span.start}")
        return "\n".join(lines) + "\n"

    def _reals(self, name: str, values: Iterable[float]) -> str:
        return array("real", name, (number(value, self._single) for value in values))

    def data(self) -> str:
        parts, rows = self._parts, self.sizes["ROWS"]
        holds = np.ones((self._mpc.horizon + 1) * rows, dtype=int)
        holds[parts["unused_rows"]] = 0
        slopes, hessian = (
            np.reshape(parts[n], (-1, 2)).astype(int).T for n in ("slopes", "hessian")
        )
        inputs = [entry for table in parts["tables"] for entry in table]
        integers = {
            "row_start": np.searchsorted(slopes[0], np.arange(rows + 1)),
            "slope_row": slopes[0],
            "slope_column": slopes[1],
            "hessian_row": hessian[0],
            "hessian_column": hessian[1],
            "input_entry": [-1 if at is None else at for at, _ in inputs],
            "angle_state": parts["angles"],
            "quaternion_state": [i for q in parts["quaternions"] for i in q],
        }
        flags: dict[str, Iterable[int]] = {
            "row_holds": holds,
            "row_is_rate": [int(r in parts["rate_rows"]) for r in range(rows)],
            "row_on_controls": map(int, parts["on_controls"]),
        }
        return "".join(
            [
                f"enum {{ ANGLES = {len(parts['angles'])} }};\n",
                f"enum {{ QUATERNIONS = {len(parts['quaternions'])} }};\n",
                f"enum {{ ROWS_ON_STATES = {parts['on_controls'].count(False)} }};\n",
                *(array("int", name, entries) for name, entries in integers.items()),
                *(array("unsigned char", name, entries) for name, entries in flags.items()),
                self._reals("input_value", (value for _, value in inputs)),
                self._reals("exported_parameters", self._values),
                *self.front.data(self._seconds, self._period or 1.0, self._single),
            ]
        )

    def functions(self) -> str:
        pools = dict.fromkeys(tuple(l["tables"]) for l in self.listings.values() if l["tables"])
        names = {pool: f"tables{k}" for k, pool in enumerate(pools)}
        # A problem may need only one of the two.
        used = ["(void)table_search, (void)table_fetch;"] * bool(pools)
        return "\n".join(
            [
                *(self._reals(name, pool) for pool, name in names.items()),
                *(
                    function(
                        name, listing, names.get(tuple(listing["tables"]), ""), self._single, used
                    )
                    for name, listing in self.listings.items()
                ),
            ]
        )
