"""A share of benches/stress.py."""

import pytest
import stress


@pytest.mark.parametrize("family", range(len(stress.FAMILIES)), ids=stress.FAMILIES)
@pytest.mark.parametrize(("qp_solver", "count"), [("riccati", 200), ("osqp", 30)])
def test_every_verdict_is_right(family, qp_solver, count):
    seeds = range(family, count, len(stress.FAMILIES))
    assert {seed: stress.judge(seed, qp_solver) for seed in seeds} == dict.fromkeys(seeds, "right")
