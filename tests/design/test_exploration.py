"""The search for other fits: each of its devices, on a case that is solved with it and not without."""

import re
from dataclasses import replace

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.campaign import calibrating
from seqdesign.design import descent, exploration, places, policy, restarts
from seqdesign.design.explored import BORDER, MIRROR, Explored, Trials
from simulators import awkward
from simulators.larger import CASES

T = np.linspace(0, 3, 10)
NOWHERE = np.empty((0, 1))
AROUND_ONE_MODE = [-2, -1.6, -0.5, 0.2, 0.8, 1, 1.08, 1.12, 1.2, 1.5, 2]


def curve(parameters, simulator, truth, noise):
    field = {"t": T, "y": simulator(T, *truth)}
    return sd.Problem(parameters, field=field, inputs=["t"], outputs=["y"], noise=noise, curve=["t"])


def table(simulator, a):
    return {"a": a, "y": [simulator(T, one) for one in a]}


def cosine(t, a):
    return np.cos(a * t)


def sine(t, a):
    return np.sin(a * t)


def negative(result):
    return (result.posterior._draws[:, 0] < 0).mean()


def switch_off(monkeypatch, *devices):
    for name in devices:
        if name == "gaps":
            monkeypatch.setattr(places, "GAPS", (1.0, 1.0))
        else:
            monkeypatch.setattr(exploration, name, lambda *given, name=name: {} if "symm" in name else NOWHERE)


@pytest.mark.slow
def test_descent_finds_a_fit_on_a_ridge_sooner(monkeypatch):
    case = CASES["ridge"]

    def best(seed):
        runs = sd.Campaign(case.problem(), case.formula, seed=seed).run(30).runs
        return (case.residuals(runs[list(case.parameters)].to_numpy()) ** 2).mean(1).min() / case.noise**2

    descended = [best(seed) for seed in range(3)]
    monkeypatch.setattr(descent, "step", lambda *given, **options: None)
    assert np.median(descended) < np.median([best(seed) for seed in range(3)]) / 2


@pytest.mark.parametrize("device", ["likely_symmetries", "other_minima"])
def test_either_device_alone_leads_to_a_mirror_image(device, monkeypatch):
    problem, runs = curve({"a": (-2, 2)}, cosine, [1.1], 0.02), table(cosine, AROUND_ONE_MODE)
    switch_off(monkeypatch, *{"gaps", "least_implausible", "likely_symmetries", "other_minima"} - {device})
    result = sd.Campaign(problem, cosine, runs=runs, seed=0).run(20)
    assert result.converged
    assert negative(result) == pytest.approx(0.5, abs=0.1)
    switch_off(monkeypatch, device)
    assert negative(sd.Campaign(problem, cosine, runs=runs, seed=0).run(20)) < 0.01


def test_more_given_runs_do_not_end_the_search():
    runs = table(cosine, [*AROUND_ONE_MODE, *np.linspace(1.011, 1.191, 40)])
    result = sd.Campaign(curve({"a": (-2, 2)}, cosine, [1.1], 0.02), cosine, runs=runs, seed=0).run(20)
    assert result.converged
    assert negative(result) == pytest.approx(0.5, abs=0.1)


def test_a_search_under_a_narrower_prior_does_not_count(tmp_path):
    assert (
        sd.Campaign(curve({"a": (-0.6, 4)}, cosine, [1.1], 0.02), cosine, directory=tmp_path, seed=0).run(40).converged
    )
    wider = sd.Campaign(curve({"a": (-1.4, 4)}, cosine, [1.1], 0.02), cosine, directory=tmp_path)
    assert not wider.result().converged
    result = wider.run(60)
    assert result.converged
    assert negative(result) == pytest.approx(0.5, abs=0.1)


def test_a_search_is_not_made_again_for_other_noise(tmp_path):
    first = sd.Campaign(curve({"a": (0, 4)}, cosine, [1.1], 0.02), cosine, directory=tmp_path, seed=0).run(40)
    again = sd.Campaign(curve({"a": (0, 4)}, cosine, [1.1], 0.03), cosine, directory=tmp_path).run(40)
    assert again.converged
    assert again._inference.search.explored.purposes[: len(first.runs)] == first._inference.search.explored.purposes
    assert first._inference.search.explored.searched


def test_a_wide_stretch_of_the_prior_does_not_go_without_a_run(monkeypatch):
    def simulator(t, a):
        return (a - 4 * max(a - 2, 0) ** 2 / 3) * t  # a straight line in a, for all that the given runs show

    problem, runs = curve({"a": (0, 4)}, simulator, [1.0], 0.05), table(simulator, np.linspace(0, 2, 9))

    def far():
        result = sd.Campaign(problem, simulator, runs=runs, kernel="rbf", seed=0).run(40)
        return (result.posterior._draws > 2).mean()

    # The modes are at 1 and 3.32, where the slopes in a are 1 and −2.52.
    assert far() == pytest.approx(1 / 3.52, abs=0.07)
    switch_off(monkeypatch, "gaps")
    assert far() == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_gaps_are_narrower_in_a_parameter_that_the_simulator_varies_fast_with(seed):
    """Sampled at whole times, the frequencies 1, 2π − 1 and 2π + 1 look the same."""
    t = np.arange(1.0, 13.0)

    def simulator(t, frequency, size):
        return size * np.cos(frequency * t) * np.exp(-t / 5)

    field = {"t": t, "y": simulator(t, 1, 1)}
    problem = sd.Problem(
        {"frequency": (0, 9), "size": (0.2, 2)}, field=field, inputs="t", outputs="y", curve="t", noise=0.05
    )
    result = sd.Campaign(problem, simulator, seed=seed).run(120)
    shares = np.histogram(result.posterior._draws[:, 0], [0, np.pi, 2 * np.pi, 9])[0] / len(result.posterior._draws)
    assert result.converged
    assert shares == pytest.approx([1 / 3] * 3, abs=0.07)


@pytest.mark.slow
@pytest.mark.usefixtures("rough")
def test_measurements_in_the_wrong_units_end_at_a_bound_with_a_warning():
    field = {"t": T, "y": 3000 * np.exp(-0.4 * T)}
    problem = sd.Problem({"a": (0, 10), "k": (0, 2)}, field=field, inputs="t", outputs="y", curve="t", noise=50)
    result = sd.Campaign(problem, lambda t, a, k: a * np.exp(-k * t), seed=0).run(70)
    assert result.converged
    assert '"a" presses on its upper prior bound' in result.warnings[0]


def test_the_least_implausible_places_hold_a_mode_that_the_emulator_does_not_hint_at(monkeypatch):
    def simulator(t, a):
        return np.sin((a - 0.6 * np.exp(-(((a - 1.1) / 0.25) ** 2)) * (a > 0.8)) * t)

    problem = curve({"a": (0, 2)}, simulator, [0.55], 0.02)
    runs = table(simulator, [0, 0.2, 0.4, 0.5, 0.55, 0.6, 0.7, 1.7, 1.85, 2])
    switch_off(monkeypatch, "gaps", "likely_symmetries")

    def beyond():
        result = sd.Campaign(problem, simulator, runs=runs, kernel="matern52", seed=0).run(25)
        return (result.posterior._draws > 0.8).mean()

    assert beyond() > 0.2
    switch_off(monkeypatch, "least_implausible")
    assert beyond() == 0


@pytest.mark.parametrize(("failed", "pending", "tested"), [(0, 0, True), (1, 0, True), (0, 1, False), (2, 0, False)])
def test_the_border_of_the_failures_is_tested_one_run_at_a_time_until_two_have_failed(failed, pending, tested):
    """The posterior is about 0.5 ± 0.1. Failures near 0.7 put the border at 0.6, where the emulator is unsure."""

    def simulator(t, a):
        return np.sin(a * t) / 10 if a < 0.69 else np.nan * t

    problem, runs = curve({"a": (0, 1)}, simulator, [0.5], 0.03), table(simulator, [0, 0.1, 0.2, 0.3])
    start = [{"a": a} for a in (0.7, 0.71, 0.72, 0.5)]
    campaign = sd.Campaign(problem, simulator, runs=runs, start=start, kernel="matern32", seed=0)
    search = campaign.run(4)._inference.search
    earlier, more = search.explored, failed + pending
    explored = Explored(
        np.vstack([earlier.theta, 0.65 + 0.01 * np.arange(more)[:, None]]),
        earlier.purposes + (BORDER,) * more,
        np.append(earlier.worth, np.ones(more)),
        np.append(earlier.ended, np.arange(more) < failed),
    )
    purpose, particles = replace(search, explored=explored).places
    assert (purpose == BORDER) == tested
    assert not tested or (particles > 0.6).all()


@pytest.mark.usefixtures("rough")
def test_a_carried_sample_that_misses_part_of_the_posterior_does_not_end_the_campaign(monkeypatch):
    def simulator(t, a):
        return np.sin(a * t) / 10

    def stale(*given, sampled=calibrating._sampled):
        population = sampled(*given)
        return population[np.resize(np.flatnonzero(population.points[:, 0] < 0.4), len(population.points))]

    def farthest():
        result = sd.Campaign(problem, simulator, runs=runs, kernel="matern32", seed=0).run(8)
        return result.runs.a.max()

    problem, runs = curve({"a": (0, 1)}, simulator, [0.5], 0.05), table(simulator, np.linspace(0, 0.4, 6))
    switch_off(monkeypatch, "gaps", "least_implausible", "likely_symmetries", "other_minima")
    monkeypatch.setattr(calibrating, "_sampled", stale)
    assert farthest() > 0.65
    monkeypatch.setattr(calibrating, "_afresh", lambda sample, rng: sample)
    assert farthest() < 0.65


def test_a_campaign_that_goes_on_after_it_has_converged_does_not_sample_afresh_after_every_batch(monkeypatch):
    def counted(sample, rng, afresh=calibrating._afresh):
        sampled_at.append(len(sample.target.surrogate.runs))
        return afresh(sample, rng)

    def line(t, a):
        return a * t

    sampled_at = []
    monkeypatch.setattr(calibrating, "_afresh", counted)
    result = sd.Campaign(curve({"a": (0, 1)}, line, [0.5], 0.05), line, seed=0).run(16, stop_early=False)
    assert result.converged
    assert len(sampled_at) == 1
    assert sampled_at[0] < 14


def test_another_criterion_does_not_converge_without_the_search():
    problem, runs = curve({"a": (-2, 2)}, cosine, [1.1], 0.02), table(cosine, AROUND_ONE_MODE)
    result = sd.Campaign(problem, cosine, criterion=lambda state: policy.choose(state), runs=runs, seed=0).run(25)
    assert result.converged
    assert negative(result) == pytest.approx(0.5, abs=0.1)


def test_modes_get_the_weights_that_quadrature_gives_and_are_shown_apart():
    case = awkward.CASES["stretched"]
    aspect, load = np.meshgrid(np.linspace(0.25, 4, 1500), np.linspace(2.5, 3.5, 100))
    values = case.formula(case.field.x.to_numpy(), aspect[..., None], load[..., None])
    density = np.exp(-((values - case.field.y.to_numpy()) ** 2).sum(-1) / (2 * case.noise**2))
    result = sd.Campaign(case.problem(), case.formula, seed=0).run(case.budget)
    assert result.converged
    weights = [len(rows) / len(result.posterior._draws) for rows in result.posterior._modes]
    assert weights == pytest.approx([share := density[aspect > 1].sum() / density.sum(), 1 - share], abs=0.05)
    rows = result.summary().rows
    assert [row[0].split(",")[0] for row in rows[3:]] == [
        "mode 1",
        "  aspect",
        "  load",
        "mode 2",
        "  aspect",
        "  load",
    ]
    assert [float(rows[i][1]) for i in (4, 7)] == pytest.approx([2, 0.5], rel=0.05)
    assert "It found 2 modes." in result.summary().opening[2]
    assert 'separate modes, which differ in "aspect".' in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "batch"), [("pools", 1), ("pools", 6), ("hysteresis", 1)])
def test_symmetric_modes_are_found_and_weigh_the_same(name, batch):
    case = awkward.CASES[name]
    result = sd.Campaign(case.problem(), case.formula, batch_size=batch, seed=0).run(case.budget)
    assert result.converged
    assert [len(rows) / 4000 for rows in result.posterior._modes] == pytest.approx([0.5, 0.5], abs=0.1)


def test_a_probable_symmetry_is_tested_before_the_posterior_has_settled():
    case = awkward.CASES["pools"]
    campaign = sd.Campaign(case.problem(), case.formula, seed=0)
    for runs in range(11, case.budget):
        inference = campaign.run(runs)._inference
        if MIRROR in inference.search.explored.purposes:
            break
    assert all(batch.unresolved is None for batch in inference.progress[:-1])


def test_confirming_runs_serve_a_fringe_beyond_the_posteriors_own_draws(line):
    sample = sd.Campaign(*line[:2], seed=0).run(20)._inference.sample

    def reach(push):
        return np.vstack([policy._support(sample, np.random.default_rng(i), push) for i in range(5)]).std(0)

    assert (reach(policy.FRINGE) > 1.3 * reach(0.0)).all()


def test_while_nothing_fits_the_posterior_reaches_beyond_the_minimum_that_the_runs_are_in(monkeypatch):
    problem, runs = curve({"a": (0.3, 5)}, sine, [4.0], 0.05), table(sine, np.linspace(1, 1.8, 10))

    def reach():
        result = sd.Campaign(problem, runs=runs, kernel="matern52", seed=0).result()
        return np.ptp(np.quantile(result.posterior._draws, [0.05, 0.95]))

    assert reach() > 0.5
    monkeypatch.setattr(calibrating, "misfit_temperature", lambda *given: 1.0)
    assert reach() < 0.1


@pytest.mark.parametrize("noise", [0.05, None])
def test_descents_from_other_starts_lead_out_of_a_local_minimum(noise, monkeypatch):
    def simulator(t, a):
        return sine(t, a) + 4 * t  # so that inferred noise stays small beside the signal

    t, a = np.linspace(0, 3, 40), np.linspace(1, 1.8, 10)
    field = {"t": t, "y": np.random.default_rng(0).normal(simulator(t, 4), 0.05)}
    problem = sd.Problem({"a": (0.3, 5)}, field=field, inputs="t", outputs="y", curve="t", noise=noise)
    runs = {"a": a, "y": [simulator(t, one) for one in a]}
    switch_off(monkeypatch, "gaps", "least_implausible", "likely_symmetries", "other_minima")
    monkeypatch.setattr(calibrating, "misfit_temperature", lambda *given: 1.0)

    def estimate():
        return sd.Campaign(problem, simulator, runs=runs, kernel="matern52", seed=0).run(30).estimate["a"]

    assert estimate() == pytest.approx(4, abs=0.05)
    monkeypatch.setattr(restarts, "AGREEING", 1)
    assert estimate() < 2.5


@pytest.mark.usefixtures("rough")
def test_a_fit_that_explains_little_is_accepted_only_once_narrow_gaps_are_filled(monkeypatch):
    t = np.linspace(0, 12, 40)
    field = {"t": t, "y": np.sin(2 * t)}
    problem = sd.Problem({"a": (-1, 1), "b": (-1, 1)}, field=field, inputs="t", outputs="y", curve="t", noise=0.05)

    def widest_gap():
        result = sd.Campaign(problem, lambda t, a, b: a * t + b, seed=0).run(80)
        assert result.converged
        return max(np.diff(np.sort([-1, *result.runs[name], 1])).max() / 2 for name in "ab")

    # The limit is 6% of the prior. A gap is measured by 1,000 draws, and so with a standard error of 0.8%.
    assert widest_gap() < 0.09
    monkeypatch.setattr(restarts.Descents, "on_a_plateau", False)
    assert widest_gap() > 0.12


@pytest.mark.usefixtures("rough")
def test_a_model_that_misfits_is_blamed_only_once_descents_agree():
    field = {"t": T, "y": T**2}
    problem = sd.Problem({"a": (0, 5), "b": (-3, 3)}, field=field, inputs="t", outputs="y", curve="t", noise=0.1)
    campaign = sd.Campaign(problem, lambda t, a, b: a * t + b, seed=0)
    early, late = campaign.run(7), campaign.run(60)
    assert "no run fits" in early.summary().opening[1]
    assert not any("discrepancy" in warning for warning in early.warnings)
    assert late.converged
    assert re.search(r"descents, [3-9] ended at the best fit", late.summary().opening[2])
    assert any("discrepancy" in warning for warning in late.warnings)
    assert list(late.estimate.values()) == pytest.approx(np.polyfit(T, T**2, 1), abs=0.02)


def trials(squares, worth=1.0, pending=0):
    ended = np.arange(len(squares)) < len(squares) - pending
    return Trials(np.array(squares, float), np.broadcast_to(worth, len(squares)), ended)


def test_a_run_is_fruitless_unless_it_matches_the_best_fit_or_halves_the_record():
    assert trials([900, 800, 300, np.inf, 12, 500]).fruitless(10, match=5) == 4
    assert trials([900, 800, 700], [1, 1 / 2, 1 / 3]).fruitless(10, match=5) == pytest.approx(11 / 6)


def test_a_descent_stalls_when_its_last_steps_gain_little():
    assert trials([900, 100, 99, 98, 97]).stalled(3, 0.15)
    assert not trials([900, 100, 99, 98, 80]).stalled(3, 0.15)
    assert not trials([900, 100, 99, np.inf, np.inf], pending=2).stalled(3, 0.15)
    assert not trials([900, 100, 99, 98, 97], [1, 1, 1, 1 / 2, 1 / 3]).stalled(3, 0.15)
