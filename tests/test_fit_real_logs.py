"""`fit` on logs with what real ones have: few sensors, feedback, pushes, gaps and wild readings."""

import pickle
import runpy
from pathlib import Path

import difftune_mpc as dm
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter

P = dm.Parameter


def first_order(rate, gain, dt=0.1, **options):
    return dm.Model.continuous(lambda x, u: [gain * u[0] - rate * x[0]], 1, 1, dt, **options)


def spring(stiffness, friction):
    return dm.Model.continuous(
        lambda x, u: [x[1], u[0] - stiffness * np.sin(x[0]) - friction * x[1]], 2, 1, 0.05
    )


def logged(model, steps=400, noise=0.01, wait=0, feedback=0, pushes=None, x0=0.0, seed=0):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.normal(size=(steps // 10, model.nu)), 10, axis=0)
    x, errors = np.zeros((steps + 1, model.nx)) + x0, rng.normal(0, noise, (steps + 1, model.nx))
    for k in range(steps):
        u[k] -= feedback * (x[k, 0] + errors[k, 0])
        acting = [u[k - w, j] * (k >= w) for j, w in enumerate(np.broadcast_to(wait, model.nu))]
        x[k + 1] = model.step(x[k], acting) + (0 if pushes is None else pushes[k])
    return x + errors, u


def assert_holds(fit, **truth):
    for name, value in truth.items():
        span = fit.family.parameters[name]
        assert abs(fit.parameters[name] - value) < 3 * fit.std[name] < 0.5 * abs(value), name
        assert span.low <= value <= span.high


def test_the_estimate_is_the_maximum_of_a_kalman_filters_likelihood():
    def model(a, b):
        return dm.Model.discrete(lambda x, u: [a * x[0] + b * u[0]], 1, 1, 0.1)

    pushes = np.random.default_rng(1).normal(0, 0.1, 600)
    y, u = logged(model(0.9, 0.5), 600, noise=0.1, feedback=0.5, pushes=pushes)

    def misfit(z):
        (a, b), (q, r) = z[:2], np.exp(2 * z[2:])
        x, p, total = y[0, 0], r, 0.0
        for reading, control in zip(y[1:, 0], u[:, 0], strict=True):
            x, p = a * x + b * control, a * a * p + q
            total += (reading - x) ** 2 / (p + r) + np.log(p + r)
            x, p = x + p / (p + r) * (reading - x), p * r / (p + r)
        return total / 2

    best = minimize(misfit, [0.9, 0.5, -2, -2]).x
    fit = dm.fit(model(P("a", 0.5), P("b", 1.0)), [(y, u)])
    for name, value in zip("ab", best, strict=False):
        assert abs(fit.parameters[name] - value) < 0.3 * fit.std[name]
    assert [*fit.family.process_noise, *fit.noise] == pytest.approx(np.exp(best[2:]), rel=0.03)


@pytest.mark.parametrize("factor", [0.1, 10])
def test_one_sensor_with_gaps_and_a_guess_that_is_ten_times_off(factor):
    x, u = logged(spring(4, 0.8), wait=3, x0=[0.5, -1])
    x[1::3, 0] = x[100:130, 0] = x[:, 1] = np.nan
    plant = dm.Plant(spring(P("k", 4 * factor), P("c", 0.8 / factor)), delay=dm.Range(0, 2))
    for fit in (dm.fit(plant, [(x, u)]), dm.fit(plant, [(x[:, 0], u)], measured=[0])):
        assert_holds(fit, k=4, c=0.8)
        assert (fit.delay, fit.lag) == (pytest.approx(0.15), 0)
        assert [fit.noise[0], fit.rmse[0]] == pytest.approx([0.01, 0.01], rel=0.15)


def test_sensors_that_are_functions_and_have_unknowns():
    x, u = logged(spring(4, 0.8), noise=0, x0=[0.4, 0])
    y = np.column_stack([2 * np.sin(x[:, 0]), np.angle(np.exp(1j * (x[:, 0] + 3)))])
    y += np.random.default_rng(0).normal(0, 0.01, y.shape)
    arm = P("arm", 1.0)

    def sensors(x):
        return [arm * np.sin(x[0]), np.arctan2(np.sin(x[0] + 3), np.cos(x[0] + 3))]

    fit = dm.fit(spring(P("k", 1.0), P("c", 2.0)), [(y, u)], measured=sensors)
    assert fit.parameters == pytest.approx({"k": 4, "c": 0.8, "arm": 2}, rel=0.02)
    assert fit.rmse == pytest.approx([0.01, 0.01], rel=0.15)


def test_lasting_pushes_under_feedback_bias_nothing_and_go_into_the_family():
    pushes = lfilter([0.02], [1, -0.95], np.random.default_rng(2).normal(size=1500))
    run = logged(first_order(1, 0.9), 1500, feedback=3, pushes=pushes)
    fit = dm.fit(first_order(P("rate", 0.3), P("gain", 2.0)), [run])
    assert_holds(fit, rate=1, gain=0.9)
    span = fit.family.disturbances["x0"]
    assert [span.low, span.high] == pytest.approx(np.quantile(pushes, [0.025, 0.975]) / 0.1, 0.3)
    assert fit.noise == pytest.approx([0.01], rel=0.2)


def test_a_rough_model_still_has_the_best_free_run():
    true = dm.Model.continuous(lambda x, u: [x[1] - 0.3 * x[0], 2 * (u[0] - x[1])], 2, 1, 0.1)
    x, u = logged(true, 600, noise=0.002)

    def error(z):
        kept = np.exp(-0.1 * z[0])
        free = lfilter([z[1] / z[0] * (1 - kept)], [1, -kept], u[:, 0])
        return np.sqrt(np.mean((free - x[1:, 0]) ** 2))

    fit = dm.fit(first_order(P("rate", 1.0), P("gain", 1.0)), [(x[:, :1], u)])
    assert error(list(fit.parameters.values())) < 1.05 * minimize(error, [0.3, 1]).fun
    assert fit.score([(x[:, :1], u)]) == pytest.approx(fit.rmse, rel=0.05)


def test_a_wild_reading_is_named_and_a_kick_is_not():
    pushes = np.random.default_rng(0).normal(0, 0.01, 400)
    pushes[200] = 0.5
    x, u = logged(first_order(1, 0.9), pushes=pushes)
    x[[0, 77, 310], 0] += [30, 0.3, -1e6]
    fit = dm.fit(first_order(P("rate", 0.3), P("gain", 2.0)), [(x, u)])
    assert_holds(fit, rate=1, gain=0.9)
    assert str(fit).endswith("wild: x0 in row 0, x0 in row 77, x0 in row 310")


def test_each_control_has_its_delay_and_an_offset_can_be_unknown():
    def model(rate):
        return dm.Model.continuous(lambda x, u: [u[0] + u[1] - rate * x[0]], 1, 2, 0.1)

    run = logged(model(1), wait=[1, 6], pushes=np.full(400, 0.03 * -np.expm1(-0.1) / 0.1))
    delay, push = [dm.Range(0, 1), dm.Range(0, 1)], {"x0": P("push", 0.0)}
    fit = dm.fit(dm.Plant(model(P("rate", 3.0)), delay=delay, disturbances=push), [run])
    assert fit.delay == pytest.approx([0.1, 0.6])
    assert fit.plant.disturbances["x0"] == pytest.approx(0.3, rel=0.02)


def test_the_family_keeps_correlations_and_signs():
    def model(factor, energy):
        def rhs(x, u):
            return [1 - factor * np.exp(-energy / (1 + 0.01 * u[0])) * x[0]]

        return dm.Model.continuous(rhs, 1, 1, 0.1)

    x, u = logged(true := model(np.exp(5), 5), noise=0.02, x0=1)
    fit = dm.fit(model(P("factor", 50.0), P("energy", 4.0)), [(x, u)])
    span = fit.family.parameters["factor"]
    assert 0 < 1.5 * span.low < span.high
    for plant in pickle.loads(pickle.dumps(fit)).family.sample(16):
        drawn = model(**plant.parameters)
        assert drawn.step([1], [0]) == pytest.approx(true.step([1], [0]), abs=0.001)
        assert span.low <= plant.parameters["factor"] <= span.high


def test_the_printed_fit_says_what_is_wrong():
    run = logged(first_order(1, 0.9))
    text = str(dm.fit(first_order(P("rate", 0.1, bounds=(0, 0.2)), 3), [run]))
    assert text.index("spread") < text.index("estimate")
    assert "The fit is poor" in text and "On a limit" in text
    coarse = first_order(P("rate", 1.0), P("gain", 1.0), integrator="euler")
    assert "more substeps" in str(dm.fit(coarse, [logged(first_order(8, 8, substeps=8))]))


@pytest.mark.parametrize("level", [0, 1])
def test_a_log_at_rest_determines_nothing(level):
    y = level + np.random.default_rng(0).normal(0, 0.01, 301)
    plant = dm.Plant(first_order(P("rate", 1.0), P("gain", 2.0)), delay=dm.Range(0, 1))
    assert dm.fit(plant, [(y, np.full(300, level))]).undetermined == ["rate", "gain", "delay"]


def test_a_long_log_is_used_whole():
    u = np.repeat(np.random.default_rng(0).normal(size=2000), 10) * (np.arange(20_000) > 9000)
    x = lfilter([0, 0.9 * -np.expm1(-0.1)], [1, -np.exp(-0.1)], np.append(u, 0))
    x += np.random.default_rng(1).normal(0, 0.05, len(x))
    model = first_order(P("rate", 0.3), P("gain", 2.0))
    whole, part = dm.fit(model, [(x, u)]), dm.fit(model, [(x[-2751:], u[-2750:])])
    assert_holds(whole, rate=1, gain=0.9)
    assert whole.std["gain"] == pytest.approx(part.std["gain"] / 2, rel=0.3)


def test_a_failure_in_tune_shows_the_plant():
    mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 10, dm.TrackingCost(1, 1))
    for gain in (3e10, dm.Range(3e10, 3.0001e10)):
        with pytest.raises(dm.SolveError, match=r"The plant is Plant\(gain=3e\+10\)"):
            dm.tune(mpc, dm.Task([0, 0], [1, 0], 99), None, 1, plant=dm.Plant(gain=gain))


def test_the_heater_board_from_its_log_to_a_runner(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/heater_board.py"))
    rmse, offset, rate = example["main"]()
    assert rmse <= 3.33 and offset < 0.3 and rate < 1.1 * 6


def test_repeats_sentinels_and_a_shorter_step_than_the_models():
    y, u = logged(first_order(1, 0.9), 600)
    held, lost = np.repeat(y[::3], 3, axis=0)[:601], y.copy()
    lost[np.random.default_rng(0).random(601) < 0.08] = lost[200:204] = -127
    for readings, note in ((held, "repeats its last"), (lost, "wild")):
        fit = dm.fit(first_order(P("rate", 3.0), P("gain", 0.3), dt=0.5), [(readings, u)], 0.1)
        assert_holds(fit, rate=1, gain=0.9)
        assert note in str(fit)
    with pytest.raises(ValueError, match="no signal ever changes"):
        dm.fit(first_order(P("rate", 3.0), 1), [(0 * y + 3, u)])


def test_the_answer_to_a_pulse_is_not_wild():
    u = 10.0 * (np.arange(600) % 100 == 50)
    y = lfilter([0, 0.5], [1, -0.05], np.append(u, 0)) + np.random.default_rng(0).normal(
        0, 0.01, 601
    )
    a, b = P("a", 0.5), P("b", 1.0)
    assert_holds(
        dm.fit(dm.Model.discrete(lambda x, u: a * x + b * u, 1, 1, 0.1), [(y, u)]), a=0.05, b=0.5
    )


def test_a_heading_wraps_in_spite_of_a_glitch_and_a_gap():
    model, rng = dm.systems.unicycle(), np.random.default_rng(0)
    u, x = np.repeat(rng.normal([1, 1], [0.3, 1], (30, 2)), 20, axis=0), [np.array([0, 0, 2.5])]
    for row in u:
        x.append(model.step(x[-1], row * [0.9, 1.2]))
    y = x + rng.normal(0, 0.01, (601, 3))
    y[:, 2] = np.angle(np.exp(1j * y[:, 2]))
    y[100, 2], y[300:380] = 40, np.nan
    fit = dm.fit(dm.Plant(model, gain=P("gain", [0.5, 2.0])), [(y, u)])
    assert fit.parameters["gain"] == pytest.approx([0.9, 1.2], rel=0.002)
    assert fit.rmse.max() < 0.02


def test_a_reactor_that_runs_away_at_the_guess():
    def tank(rate, energy, cooling):
        def rhs(x, u):
            burnt = rate * np.exp(-energy * (1 / x[1] - 1 / 350)) * x[0]
            return [1 - x[0] - burnt, 350 - x[1] + 209 * burnt + cooling * (292 + 3 * u[0] - x[1])]

        return dm.Model.continuous(rhs, 2, 1, 0.05, substeps=4)

    x, u = logged(tank(1, 8750, 2.09), 600, 0.05, x0=[0.9, 315])
    guess = tank(P("rate", 3.0), P("energy", 12000.0), P("cooling", 1.0))
    assert_holds(dm.fit(guess, [(x[:, 1], u)], measured=[1]), rate=1, energy=8750, cooling=2.09)
