"""The trials so far as a file, which docs/file-formats.md describes."""

from __future__ import annotations

import base64
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._closed_loop import Limit, Rollout, run_from_plain, run_to_plain
from .._controller import to_json
from .._core import DiffMPC
from .._support import (
    Array,
    PathLike,
    as_path,
    has_content,
    not_overwritten,
    read_limited,
    write_atomically,
)
from .identity import Identity, differences, digest, encode
from .trial import Trial, best_of

_FORMAT = "difftune-mpc-checkpoint"
_VERSION = 3


class Progress(NamedTuple):
    trials: Sequence[Trial] = ()
    initial_runs: Sequence[Rollout] = ()
    best_runs: Sequence[Rollout] = ()
    # A guard in words, and the next weights that it passed.
    vetted: tuple[str, Array] | None = None


def _decode(plain: dict[str, Any]) -> Any:
    if plain.keys() != {"shape", "float64"}:
        return plain
    return (
        np.frombuffer(base64.b64decode(plain["float64"]), "<f8")
        .astype(float)
        .reshape(plain["shape"])
    )


def _plain_trial(trial: Trial) -> dict[str, Any]:
    if trial.failure is None:
        return vars(trial) | {"limits": [vars(limit) for limit in trial.limits]}
    return {
        name: getattr(trial, name)
        for name in ("theta", "failure", "survival", "remedies", "is_unstable")
    }


def _trial(plain: dict[str, Any]) -> Trial:
    limits = tuple(Limit(**limit) for limit in plain.pop("limits", ()))
    return Trial(**plain, limits=limits)


def _migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """Version 1 had no specs, no `u_prev` and no run that failed. Version 2 had no estimates."""
    for run in content["initial_runs"] + content["best_runs"] if version == 1 else ():
        run |= {"u_prev": None, "failure": None}
    for run in content["initial_runs"] + content["best_runs"] if version <= 2 else ():
        run["estimates"] = None
    return content


class Checkpoint:
    """A file for one problem: a starting controller, and fingerprints of the rest by name."""

    def __init__(self, path: PathLike, mpc: DiffMPC, problem: dict[str, str]) -> None:
        self._path, self._mpc, self._problem = as_path("checkpoint", path), mpc, problem

    def write(self, progress: Progress) -> None:
        content = {
            "controller": to_json(self._mpc).decode(),
            "problem": self._problem,
            "trials": [_plain_trial(trial) for trial in progress.trials],
            "initial_runs": [run_to_plain(run) for run in progress.initial_runs],
            "best_runs": [run_to_plain(run) for run in progress.best_runs],
            "vetted": progress.vetted,
        }
        file = {
            "format": _FORMAT,
            "version": _VERSION,
            "sha256": digest(content),
            "content": content,
        }
        write_atomically(self._path, json.dumps(file, default=encode).encode())

    def read(self, identity: Identity) -> Progress:
        if not has_content(self._path):
            return Progress()
        try:
            return self._progress(self._content(read_limited(self._path)), identity)
        except ValueError as error:
            raise not_overwritten(f"{self._path}: {error}") from None

    @staticmethod
    def _content(data: bytes) -> Any:
        opening = json.dumps({"format": _FORMAT})[:-1].encode()
        try:
            file = json.loads(data, object_hook=_decode)
        except (ValueError, TypeError, RecursionError):
            if opening.startswith(data[: len(opening)]):
                raise ValueError("the checkpoint is truncated or damaged") from None
            file = None
        if not isinstance(file, dict) or file.get("format") != _FORMAT:
            raise ValueError("this is a foreign file, not a difftune-mpc checkpoint")
        version = file.get("version")
        if isinstance(version, int) and version > _VERSION:
            raise ValueError(
                f"the checkpoint has format version {version}, newer than this release reads "
                f"({_VERSION})"
            )
        is_known = version in range(1, _VERSION + 1)
        if not is_known or file.get("sha256") != digest(file.get("content")):
            raise ValueError("the checkpoint is damaged: its checksum does not match")
        return _migrated(file["content"], file["version"])

    def _progress(self, content: dict[str, Any], identity: Identity) -> Progress:
        initial = [run_from_plain(self._mpc, plain) for plain in content["initial_runs"]]
        trials = [_trial(plain) for plain in content["trials"]]

        # Only the right controller takes the best weights.
        def best_runs() -> list[Rollout]:
            best = self._mpc.with_theta(best_of(trials).theta)
            return [run_from_plain(best, plain) for plain in content["best_runs"]]

        if differing := differences(content, initial, best_runs, self._mpc, identity):
            raise ValueError(
                "this is the checkpoint of another problem, which differs in its "
                f"{', '.join(differing)}"
            )
        return Progress(trials, initial, best_runs(), content.get("vetted"))
