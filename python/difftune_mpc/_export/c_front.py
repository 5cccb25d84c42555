"""The sizes and tables of the C export's lag, delay, estimator and target."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .c_functions import Listing, array, number

_KINDS = ("", "_slopes", "_curvature")


class Front:
    """From the crate's `PortableFront`, and the controller as its file has it."""

    def __init__(self, parts: Mapping[str, Any], problem: Mapping[str, Any], sizes: Any) -> None:
        self._parts, self._parameters = parts, problem["parameters"]
        self._sensing = problem.get("sensing") or {}
        self._estimator = self._sensing.get("estimator") or {}
        self._target = self._estimator.get("target") or {}
        self.listings: dict[str, Listing] = {
            f"write_{name}{kind}": listing
            for name, listings in parts["functions"]
            for kind, listing in zip(_KINDS, listings, strict=False)
        }
        for unused in ["write_reading", *["write_step_slopes"] * (not self._estimator)]:
            self.listings.pop(unused, None)
        self.signals: list[str] = self._estimator.get("signals", [])
        self.disturbances: list[str] = [d["name"] for d in self._estimator.get("disturbances", ())]
        self.sources = [
            *["lead.c"] * bool(self._sensing),
            *["dense.c", "guess.c", "noise.c", "filter.c"] * bool(self._estimator),
            *["target.c"] * bool(self._target),
        ]
        nx, nu, width = sizes["NX"], sizes["NU"], sizes["REFERENCES"]
        hidden = np.count_nonzero(self._sensing.get("lag", ())) + sum(
            self._sensing.get("waits", ())
        )
        self.sizes = {
            "SIGNALS": len(self.signals) or nx,
            "DISTURBANCES": len(self.disturbances),
            "HAS_FRONT": int(bool(self._sensing)),
            "HAS_FILTER": int(bool(self._estimator)),
            "DELAY": max(parts["delay"], default=0),
            "OWN_STATES": nx + int(hidden),
            "SUPPLIED": len(parts["supplied"]),
            "TARGET_ROWS": len(self._target["function"]["outputs"]) if self._target else 0,
            "SHIFTS": nu + (width - nx or nx),
        }
        self._all = {**sizes, **self.sizes}
        self.sizes["SCRATCH"] = self._scratch() if self._estimator else 0

    def _scratch(self) -> int:
        """The most numbers that any part takes with `new_zeros`."""
        s = self._all
        nx, nu, ny, nd = s["NX"], s["NU"], s["SIGNALS"], s["DISTURBANCES"]
        ne, nw, most, sources = nx + nd, nx + nd + nu, max(nx, ny), 3 * (nx + ny)
        settle = 3 * nw + most * (nw + 2) + min(most, nw) * (min(most, nw) + 1)
        inform = 2 * nx * nx + 5 * nx * ny + 3 * ny * ny + 2 * ny * nd + nd * nd
        at_points = max(2 * nw + nx + ny + settle, 7 * nx * nx, inform)
        design = max(3 * (nx + ny) * nw + at_points, nd * (nd + sources + 1))
        predict = max((nd + 2) * sources, (nx + 1) * nw, 2 * ne)
        needs = [
            s["PARAMETERS"] + nx + nd * nd + design,
            2 * ne * (ne + 1) + predict,
        ]
        if rows := s["TARGET_ROWS"]:
            nt = nx + nu
            stiff = rows - s["SHIFTS"] + len(self._target["exact"])
            system = (nt + stiff) * (nt + stiff + 1) + stiff * (stiff - 1) // 2
            given = nd + 2 * s["REFERENCES"] + nu
            needs.append(given + (4 + rows + nt) * nt + 3 * rows + system)
        return int(max(needs))

    def memory(self) -> tuple[int, int]:
        """The reals and the integers that it adds to a solver, without the scratch."""
        s = self._all
        nx, nu, ny, nd = s["NX"], s["NU"], s["SIGNALS"], s["DISTURBANCES"]
        references = (s["HORIZON"] + 1) * s["REFERENCES"] + s["HORIZON"] * nu
        lead = (s["DELAY"] + 3) * nu + s["OWN_STATES"] + references
        own = (
            (nx + nd) * (nx + nd + 1) + 3 * nd * (nx + ny) + 2 * nx + nu + ny + s["PARAMETERS"] + 3
        )
        target = 3 * (nx + nu) + 2 * (s["SHIFTS"] + s["TARGET_ROWS"])
        reals = s["HAS_FRONT"] * lead + s["HAS_FILTER"] * own + bool(self._target) * target
        return reals, s["HAS_FRONT"] * 18 + s["HAS_FILTER"] * ny + s["TARGET_ROWS"] // 2

    def _waits(self, stages: float) -> list[tuple[int, int, int, float]]:
        """Each hidden stage gets the mean of the controls that act in it."""
        hidden = [(j, s) for j, count in enumerate(self._sensing["waits"]) for s in range(count)]
        return [
            (i, j, step, (min((s + 1) / stages, step + 1) - max(s / stages, step)) * stages)
            for i, (j, s) in enumerate(hidden)
            for step in range(int(s / stages), math.ceil((s + 1) / stages))
        ]

    def _lead(self, seconds: float, stages: float) -> tuple[Any, Any, Any]:
        parts, waits = self._parts, self._waits(stages)
        lead, times, forecasts = min(parts["delay"]), np.array(parts["times"]), parts["forecasts"]
        counts = {
            "LEAD": lead,
            "WAITS": len(waits),
            "FORECASTS": len(forecasts[0]) if forecasts else 0,
            "COST_ANGLES": len(parts["angles"]),
            "COST_QUATERNIONS": len(parts["quaternions"]),
        }
        places = [d["on"] for d in self._estimator.get("disturbances", ())]
        integers = {
            "control_delay": parts["delay"],
            "control_lags": [int(lag > 0) for lag in self._sensing["lag"]],
            "later_stage": times.searchsorted((times + lead * seconds) * (1 + 1e-12), "right") - 1,
            "forecast_first": [first for step in forecasts[:1] for first, _ in step],
            "forecast_then": [then for step in forecasts for _, then in step],
            "cost_angle": parts["angles"],
            "cost_quaternion": np.ravel(parts["quaternions"]),
            "disturbance_control": [on.get("control", -1) for on in places],
        }
        for k, name in enumerate(("state", "control", "step")):
            integers[f"wait_{name}"] = [wait[k] for wait in waits]
        shares = [wait[3] for wait in waits]
        reals = {"control_blend": parts["blend"], "stage_time": times, "wait_share": shares}
        return counts, integers, reals

    def _filter(self) -> tuple[Any, Any, Any]:
        e, parameters = self._estimator, self._parameters
        starts = np.cumsum([0, *(len(p["value"]) for p in parameters)])
        places = [d["on"].get("parameter") for d in e["disturbances"]]
        declared = [value for p in parameters if p["tune"] for value in p["declared"]]
        bounds = [
            far if at is None or (bound := parameters[at[0]][side][at[1]]) is None else bound
            for at in places
            for side, far in (("lower", -math.inf), ("upper", math.inf))
        ]
        counts = {
            "TUNABLE": len(declared),
            "ATTITUDES": len(e["attitudes"]),
            "SIGNAL_ANGLES": len(e["angles"]),
            "SIGNAL_QUATERNIONS": len(e["quaternions"]),
        }
        integers = {
            "attitude_state": np.ravel(e["attitudes"]),
            "angle_signal": e["angles"],
            "quaternion_signal": np.ravel(e["quaternions"]),
            "noise_setting": e["settings"],
            "disturbance_parameter": [-1 if at is None else starts[at[0]] + at[1] for at in places],
        }
        reals = {"signal_noise": e["noise"], "declared_theta": declared}
        return counts, integers, reals | {"disturbance_bounds": bounds}

    def _steady(self) -> tuple[Any, Any, Any]:
        s, target = self._all, self._target
        counts = {"EQUATIONS": target["equations"], "TRACKS_STATES": s["REFERENCES"] == s["NX"]}
        return counts, {"error_is_exact": [i in target["exact"] for i in range(s["SHIFTS"])]}, {}

    def data(self, seconds: float, stages: float, single: bool) -> Iterable[str]:
        """For a control period of so many seconds and stages."""
        yield f"#define SECONDS {number(seconds, single)}\n"
        yield f"#define STAGES {number(stages, single)}\n"
        groups = [self._lead(seconds, stages)] if self._sensing else []
        groups += [self._filter()] if self._estimator else []
        groups += [self._steady()] if self._target else []
        for counts, integers, reals in groups:
            yield from (f"enum {{ {name} = {int(n)} }};\n" for name, n in counts.items())
            yield from (array("int", name, map(int, each)) for name, each in integers.items())
            for name, values in reals.items():
                yield array("real", name, (number(value, single) for value in values))
