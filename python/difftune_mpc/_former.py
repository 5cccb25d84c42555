"""The private modules that pickles of earlier releases name, and where their contents are now.

A pickle finds a class by its module's name. So a class that moves leaves an entry here.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "_closed_loop.margins": "_closed_loop.stability.operating",
    "_acados": "_export.acados",
    "_batch": "_controller.batch",
    "_checks": "_support.check",
    "_constraints": "_problem.constraints",
    "_derivatives": "_controller.derivatives",
    "_files": "_controller.saving",
    "_gradient_check": "_closed_loop.judging.gradient_check",
    "_layer": "_controller.layer",
    "_model": "_problem.model",
    "_task": "_closed_loop.tasks.task",
    "_weights": "_problem.weights",
    **{
        f"_tuning.{name}": f"_tuning.optimizers.{name}"
        for name in ("chart", "gradient_descent", "policy_search", "quadratic", "trust_region")
    },
    **{
        f"_closed_loop.{name}": f"_closed_loop.{folder}.{name}"
        for folder, names in {
            "tasks": ("losses", "reference", "table", "task"),
            "plants": ("plant", "sampled_plant", "simulator"),
            "running": ("job", "parallel", "result", "simulation", "trials"),
            "judging": ("assessment", "figures", "gradient_check", "limit", "specs"),
        }.items()
        for name in names
    },
}


class _Former(ModuleType):
    """Imports its successor only when it is asked for a name."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        package, former = self.__name__.split(".", 1)
        return getattr(importlib.import_module(f"{package}.{_MOVED[former]}"), name)


def register(package: str) -> None:
    for former in _MOVED:
        sys.modules.setdefault(f"{package}.{former}", _Former(f"{package}.{former}"))
