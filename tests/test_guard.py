"""With a guard, no weights reach the machine that have not done well on a model of it."""

import pickle

import difftune_mpc as dm
import numpy as np
import pytest
from plants import cart

MPC = dm.DiffMPC(cart(), 10, dm.TrackingCost(1, 1), dm.ControlBounds(-20, 20))
TASK, LOSS = dm.Task([0, 0], [1, 0], 80), dm.TrackingLoss("p")
FAMILY = dm.Plant(delay=dm.Range(0.1, 0.2), lag=dm.Range(0.1, 0.3))
MACHINE = dm.Plant(delay=0.2, lag=0.25)


def flights(tuner, count):
    """The RMSE of each. The logs know nothing of the machine's actuators."""
    found = []
    for _ in range(count):
        flown = dm.rollout(mpc := tuner.ask(), TASK, LOSS, MACHINE, gradient=False)
        tuner.tell(dm.replay(mpc, TASK, flown.x, flown.u, LOSS))
        found.append(flown.rmse)
    return np.array(found)


@pytest.mark.filterwarnings("ignore:the logged controls")
@pytest.mark.parametrize("optimizer", [None, dm.GradientDescent(2), dm.PolicySearch(3, 900)])
def test_no_flight_is_much_worse_than_the_first(optimizer):
    bold, guarded = (flights(dm.Tuner(MPC, optimizer, guard=g), 10) for g in (None, FAMILY))
    assert guarded.max() < 1.2 * guarded[0] < bold.max()
    assert guarded.min() < 0.8 * guarded[0]


def test_a_tuner_that_is_made_anew_for_each_flight_makes_the_same_flights(tmp_path):
    first = dm.Tuner(MPC, guard=FAMILY)
    wanted = flights(first, 4)
    assert pickle.loads(pickle.dumps(first)).ask().theta == pytest.approx(first.ask().theta)
    found = [flights(dm.Tuner(MPC, guard=FAMILY, checkpoint=tmp_path / "c"), 1)[0] for _ in wanted]
    assert found == pytest.approx(wanted) and found[-1] < found[0]
    # What one guard has passed says nothing of another.
    other = dm.Tuner(MPC, guard=dm.Plant(delay=0.3), checkpoint=tmp_path / "c")
    assert np.array_equal(other.ask().theta, other.result.theta)


def test_weights_that_were_accepted_without_the_guard_are_not_flown_with_it(tmp_path):
    options = {"checkpoint": tmp_path / "c", "progress": False}
    bold = dm.tune(MPC, TASK, LOSS, episodes=8, **options)
    assert dm.assess(bold.mpc, TASK, plant=FAMILY).damping < 0
    for episode in dm.tune(MPC, TASK, LOSS, episodes=10, guard=FAMILY, **options).history[8:]:
        assert dm.assess(MPC.with_theta(episode.theta), TASK, plant=FAMILY).damping > 0


class Hardware:
    def reset(self, x0, seed):
        raise AssertionError("it was flown")

    def step(self, u):
        return u


def test_a_start_that_fails_the_guard_is_refused_before_any_flight():
    eager = MPC.with_theta([1000, 0.01, 0.01])
    with pytest.raises(ValueError, match="the starting weights fail the guard"):
        dm.tune(eager, TASK, LOSS, plant=Hardware(), guard=FAMILY, progress=False)
    tuner = dm.Tuner(eager, guard=FAMILY)
    tuner.tell(dm.rollout(eager, TASK, LOSS))
    for _ in range(2):
        with pytest.raises(ValueError, match="fail the guard"):
            tuner.ask()
    assert len(tuner.history) == 1
    with pytest.raises(TypeError, match="guard must be a Plant"):
        dm.Tuner(MPC, guard=Hardware())
