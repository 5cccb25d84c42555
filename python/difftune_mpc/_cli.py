"""The command line."""

from __future__ import annotations

import argparse
import csv
import io
import runpy
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import scenarios
from ._closed_loop import assess, is_several
from ._controller import check_replaceable
from ._core import DiffMPC, Runner, __version__
from ._export import export_c
from ._ros import run_node
from ._support import PlantError, SolveError, write_atomically
from ._tuning import TuningResult, tune

_FAILED, _MISTAKE, _INTERRUPTED = 1, 2, 130
_FOR_ROS = ("mpc", "task", "columns", "types", "safe")
_OPTIONAL = (
    "loss",
    "episodes",
    "optimizer",
    "plant",
    "hessian",
    "n_jobs",
    "seed",
    "require",
    "samples",
    "like",
    "guard",
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="difftune-mpc",
        description="Tune a model predictive controller by differentiating its closed loop.",
        epilog="Exit codes: 0 done, 1 a solve or the plant failed, 2 bad input, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="tune a scenario and save a figure")
    demo.add_argument(
        "scenario", nargs="?", default="quadrotor_1", help=f"one of {', '.join(scenarios.names())}"
    )
    own = commands.add_parser(
        "tune",
        help="tune the problem in a Python file; save the controller, history and figure",
        description=(
            "FILE is run, and must define mpc and task (or tasks). It may define "
            f"{', '.join(_OPTIONAL)}."
        ),
    )
    own.add_argument("file", type=Path, metavar="FILE")
    own.add_argument(
        "--checkpoint", type=Path, metavar="PATH", help="save each episode here, and resume from it"
    )
    export = commands.add_parser("export", help="write a saved controller as C")
    export.add_argument(
        "file", type=Path, metavar="FILE", help="a controller, such as FILE.mpc.json"
    )
    export.add_argument("--name", default="mpc", help="the files' name and prefix (default: mpc)")
    export.add_argument("--precision", choices=["double", "float"], default="double")
    export.add_argument("--dt", type=float, metavar="SECONDS", help="the control period")
    for limit in ("iterations", "sweeps"):
        export.add_argument(f"--max-{limit}", type=int, metavar="N", help="as for a Runner")
    ros = commands.add_parser(
        "ros",
        help="run a controller as a ROS 2 node",
        description=f"FILE is run, and must define {', '.join(_FOR_ROS)}.",
    )
    ros.add_argument("file", type=Path, metavar="FILE")
    ros.add_argument(
        "--ros-args", nargs=argparse.REMAINDER, default=[], help="all the rest, for ROS"
    )
    for command in (demo, own):
        command.add_argument("--episodes", type=int, metavar="N", help="how many (default: 20)")
    for command in (demo, own, export):
        command.add_argument(
            "--output",
            type=Path,
            default=Path(),
            metavar="FOLDER",
            help="where to save (default: here)",
        )
    return parser


def _defined_in(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"{path} is not a file")
    sys.path.insert(0, str(path.resolve().parent))
    try:
        return runpy.run_path(str(path))
    except Exception as error:
        raise ValueError(_located(error, path, f"{type(error).__name__}: {error}")) from None


def _read_problem(path: Path) -> dict[str, Any]:
    """The arguments of `tune` that a user's file defines."""
    names = _defined_in(path)
    if "mpc" not in names or not {"task", "tasks"} & names.keys():
        raise ValueError(f"{path} must define mpc, and task or tasks")
    tasks = names["tasks"] if "tasks" in names else names["task"]
    return {"mpc": names["mpc"], "tasks": tasks} | {
        key: names[key] for key in _OPTIONAL if key in names
    }


def _located(error: BaseException, path: Path | None, message: str) -> str:
    """The message, after the line of the user's file that led to it."""
    frames = [
        frame
        for e in (error, error.__cause__)
        if e
        for frame in traceback.extract_tb(e.__traceback__)
    ]
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    return f"{path}, line {lines[-1]}: {message}" if lines else message


def _as_text(cell: str | None) -> str | None:
    """With a quote before what a spreadsheet would take for a formula."""
    return f"'{cell}" if cell and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _history(result: TuningResult) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    specs = list({name: None for episode in result.history for name in episode.specs})
    names = ["episode", "loss", "rmse", *result.mpc.parameter_names, "failure", *specs]
    writer.writerow(map(_as_text, names))
    writer.writerows(
        [i, e.loss, e.rmse, *e.theta.tolist(), _as_text(e.failure), *map(e.specs.get, specs)]
        for i, e in enumerate(result.history, 1)
    )
    # Without its mark, a spreadsheet on Windows reads UTF-8 as the local code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _run(options: argparse.Namespace) -> int:
    if options.command == "export":
        limits = {name: getattr(options, name) for name in ("max_iterations", "max_sweeps", "dt")}
        runner = Runner(DiffMPC.load(options.file), **limits)
        print("Saved", *export_c(runner, options.output, options.name, options.precision))
        return 0
    if options.command == "ros":
        names = _defined_in(options.file)
        if missing := [name for name in _FOR_ROS if name not in names]:
            raise ValueError(f"{options.file} must define {', '.join(missing)}")
        run_node(names, ["--ros-args", *options.ros_args])
        return 0
    own = options.command == "tune"
    if own:
        name = options.file.stem
        problem = _read_problem(options.file) | {"checkpoint": options.checkpoint}
    else:
        case = scenarios.load(name := options.scenario)
        problem = {"mpc": case.mpc, "tasks": case.task, "loss": case.loss}
        problem |= {"plant": case.plant, "require": case.require}
    if options.episodes is not None:
        problem["episodes"] = options.episodes
    options.output.mkdir(parents=True, exist_ok=True)
    controller, history, figure = (
        options.output / f"{name}{end}" for end in (".mpc.json", ".history.csv", ".png")
    )
    if own:
        check_replaceable(controller)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "tuning was interrupted|no episode met")
        result = tune(**problem)
    if own:
        result.mpc.save(controller)
        write_atomically(history, _history(result))
    import matplotlib

    matplotlib.use("agg")
    result.plot().savefig(figure, dpi=120)
    print(result)
    saved = [controller, history, figure] if own else [figure]
    if is_several(problem.get("plant")) and not result.interrupted:
        known = {
            key: problem[key]
            for key in ("tasks", "loss", "plant", "require", "like")
            if key in problem
        }
        report = assess(result.mpc, **known, seed=problem.get("seed", 0) + 1)
        print(f"\nWith plants and noise drawn anew:\n{report}")
        saved.append(options.output / f"{name}.assessment.png")
        report.plot().savefig(saved[-1], dpi=120)
    print("Saved", *saved)
    if result.interrupted:
        raise KeyboardInterrupt
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    try:
        return _run(options)
    except KeyboardInterrupt:
        print("difftune-mpc: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        # The user's functions run inside `tune` too, and may raise anything.
        expected = isinstance(error, ValueError | TypeError | OSError | SolveError)
        message = str(error) if expected else f"{type(error).__name__}: {error}"
        print(
            f"difftune-mpc: error: {_located(error, getattr(options, 'file', None), message)}",
            file=sys.stderr,
        )
        return _FAILED if isinstance(error, SolveError | PlantError) else _MISTAKE
