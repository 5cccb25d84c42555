"""The exceptions. Bad input is a plain `ValueError` or `TypeError`."""

from __future__ import annotations

from typing import Any


class SolveError(RuntimeError):
    """A solve failed, has no derivative, or its closed loop diverged.

    `status` names the cause and `step` is the closed loop's step, if there is one.
    """

    __module__ = "difftune_mpc"

    def __init__(
        self,
        message: str,
        status: str = "failed",
        step: int | None = None,
        constraint: str | None = None,
        stage: int | None = None,
    ) -> None:
        super().__init__(message)
        self.status, self.step, self.constraint, self.stage = status, step, constraint, stage


class InfeasibleError(SolveError):
    """No plan meets the constraints. `constraint` and `stage` name the row most at fault."""

    __module__ = "difftune_mpc"


class PlantError(RuntimeError, ValueError):
    """A plant raised an exception or returned something that is not a state.

    When it comes from `tune`, `result` is the `TuningResult` of the episodes that were finished.
    """

    __module__ = "difftune_mpc"
    result: Any = None


def prefixed(error: Exception, prefix: str) -> Exception:
    """Say in the message of `error` where it happened."""
    error.args = (f"{prefix}: {error}",)
    return error
