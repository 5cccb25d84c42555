"""A controller as C99: the solver in `c/`, around the generated problem."""

from __future__ import annotations

import hashlib
import math
import re
import warnings
from importlib import resources
from pathlib import Path

import numpy as np

from .._closed_loop import Task
from .._controller import period_of, unwrapped, values_of
from .._core import HESSIANS, SOLVER_CONSTANTS, DiffMPC, Runner
from .._support import PathLike, as_path, check, not_overwritten, write_atomically
from .c_functions import array, number
from .c_problem import Problem, identifier
from .c_records import Records, against_float, records_for

_SOLVER = ["stages.c", "qp.c", "split.c", "sqp.c", "start.c", "escape.c"]
_STAMP = "/* Written by difftune-mpc, which replaces this file only while it is unchanged: {} */\n"


def _source(name: str) -> str:
    return resources.files(__package__).joinpath("c").joinpath(name).read_text("ascii")


def _stamped(text: str) -> str:
    return _STAMP.format(hashlib.sha256(text.encode()).hexdigest()[:12]) + text


def _check_replaceable(path: Path) -> None:
    if path.exists():
        text = path.read_text("utf-8", errors="replace") if path.is_file() else ""
        if text != _stamped(text.partition("\n")[2]):
            raise not_overwritten(f"{path} was not written by export_c, or has been edited since")


def _period(controller: DiffMPC | Runner, task: Task | None) -> float | None:
    """The control period in seconds, if the Runner or the task has one."""
    own = period_of(controller) if isinstance(controller, Runner) else None
    if own and task and task.dt and not math.isclose(own, task.dt):
        raise ValueError(f"the Runner's dt is {own:g}, but the task's is {task.dt:g}")
    return own or (check.positive("dt", task.dt) if task and task.dt is not None else None)


def _records(mpc: DiffMPC, records: Records | None, single: bool) -> str:
    nothing, nu = np.zeros((0, mpc.model.nu)), mpc.model.nu
    start, y, x_ref, u_ref, u, u_prev, period, plans = records or Records(
        nothing, nothing, nothing, nothing, nothing, None, 1.0, []
    )
    # References that stay the same are stored once, since constants take RAM on some chips.
    x_ref, u_ref = (rows[:1] if (rows == rows[:1]).all() else rows for rows in (x_ref, u_ref))
    counts = {
        "STEPS": len(u),
        "HAS_PREVIOUS": int(u_prev is not None),
        "X_REF": x_ref[0].size if len(x_ref) > 1 else 0,
        "U_REF": u_ref[0].size if len(u_ref) > 1 else 0,
    }
    sizes = np.abs(np.vstack([np.zeros(nu), u, *(plan.u for plan in plans)])).max(axis=0)
    arrays = {
        "start": start,
        "y": y,
        "x_ref": x_ref,
        "u_ref": u_ref,
        "u": u,
        "previous": np.zeros(nu) if u_prev is None else u_prev,
        "period": [period],
        "slack": (5e-3 if single else 1e-5) * (sizes + 0.01 * sizes.max() + 0.01),
    }
    return "".join(f"enum {{ RECORDED_{name} = {n} }};\n" for name, n in counts.items()) + "".join(
        array("mpc_real", f"recorded_{name}", (number(v, single) for v in np.ravel(values)))
        for name, values in arrays.items()
    )


def _constants(solver: str) -> str:
    """Those of the core's table that the C uses."""
    used = [(name, v) for name, v in SOLVER_CONSTANTS if re.search(rf"\b{name}\b", solver)]
    choices = ", ".join(f"{{REAL({share!r}), REAL({shift!r})}}" for share, shift in HESSIANS)
    return (
        "/* The solver's constants. */\n"
        + "".join(
            f"enum {{ {name} = {v:.0f} }};\n" if v % 1 == 0 else f"#define {name} REAL({v!r})\n"
            for name, v in used
        )
        + "/* The share of the curvature of the dynamics and the rows, and the shift. */\n"
        + f"static const real hessian_choices[][2] = {{\n    {choices}}};\n"
        + f"enum {{ CHOICES = {len(HESSIANS)} }};\n"
    )


def _with_prefix(texts: list[str], prefix: str) -> list[str]:
    """An inner name gives way if the prefix would make another like it."""

    def renamed(name: str) -> str:
        if re.match(r"(mpc|MPC)(_|\.[ch])", name):
            return (prefix if name[0] == "m" else prefix.upper()) + name[3:]
        return name

    word = r"\b(?:mpc\.[ch]\b|[A-Za-z]\w*)"
    public, names = (set(re.findall(word, text)) for text in (texts[0], "".join(texts)))
    taken = {renamed(name) for name in names if renamed(name) != name} & (names - public)
    return [re.sub(word, lambda m: renamed(m[0]) + "_own" * (m[0] in taken), t) for t in texts]


def export_c(
    mpc: DiffMPC | Runner,
    folder: PathLike,
    name: str = "mpc",
    precision: str = "double",
    *,
    task: Task | None = None,
) -> list[Path]:
    """Write the controller as C99: `name.h`, `name.c` and the self-test `name_test.c`.

    `name` is the prefix of all that they define, and `precision` is "double" or "float". The
    self-test repeats the first steps of `task`, or of a small move that is made up.

    A `Runner` passes on its `max_iterations`, `max_sweeps` and `dt`. A lag, a delay and an
    estimator are written for one control period: that `dt`, or the task's, or else the model's.
    """
    period = _period(mpc, None if task is None else check.instance("task", task, Task))
    mpc, limits = unwrapped(mpc)
    check.instance("mpc", mpc, DiffMPC)
    if limits and limits[1]:
        raise ValueError("the C has no clock; give the Runner max_sweeps in place of time_limit")
    single = check.choice("precision", precision, ["double", "float"]) == "float"
    prefix, folder = identifier(check.instance("name", name, str)), as_path("folder", folder)
    # A header must not hide one of the C library's.
    prefix += "_mpc" * (
        prefix.lower() in ("math", "string", "strings", "stdio", "stddef", "features")
    )
    paths = [folder / f"{prefix}{ending}" for ending in (".h", ".c", "_test.c")]
    for path in paths:
        _check_replaceable(path)

    problem = Problem(mpc, single, period, limits or (None, None, None))
    records = records_for(mpc, task, period)
    if records is None:
        advice = "no made-up start could be solved, so the self-test has no steps; pass task="
        warnings.warn(advice, RuntimeWarning, stacklevel=2)
    constants = [v for _, v in problem.listings["write_values"]["constants"]]
    if single and (cause := against_float(mpc, np.append(constants, values_of(mpc)), records)):
        advice = f'float is likely too coarse for this controller: {cause}. Use precision="double"'
        warnings.warn(advice, RuntimeWarning, stacklevel=2)

    has_tables = any(listing["tables"] for listing in problem.listings.values())
    parts = [
        _source("basics.c"),
        *[_source("tables.c")] * has_tables,
        problem.data(),
        problem.functions(),
    ]
    solver = "\n".join(map(_source, [*_SOLVER, *problem.front.sources, "loop.c"]))
    texts = [
        _source("solver.h").replace('#include "sizes.h"\n', problem.header()),
        "\n".join([*parts, _constants(solver), solver]),
        _source("self_test.c").replace(
            '#include "records.h"\n', "\n" + _records(mpc, records, single)
        ),
    ]
    texts = _with_prefix(texts, prefix)
    texts[0] = "/*\n" + "".join(f" * {line}\n" for line in problem.comment()) + " */\n" + texts[0]
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in zip(paths, texts, strict=True):
        write_atomically(path, _stamped(text).encode())
    return paths
