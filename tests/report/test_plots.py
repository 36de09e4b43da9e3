"""The plots draw what they say, whatever things are called."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import seqdesign as sd
from seqdesign.report.style import plain

NAMES = [r"$\frac$", "_b"]


def colours(figure):
    (legend,) = figure.legends
    return {text.get_text(): line.get_color() for text, line in zip(legend.texts, legend.legend_handles, strict=True)}


def test_a_name_that_is_cut_short_gains_no_space():
    assert plain("first_infiltration", 16, 1) == "first_infiltrat…"


@pytest.mark.slow
@pytest.mark.parametrize("curve", [False, True])
def test_the_plots_of_an_emulator(curve):
    x = pd.DataFrame(qmc.LatinHypercube(2, rng=0).random(20), columns=NAMES)
    a, b = x.to_numpy().T
    emulator = sd.Emulator.fit(x, np.outer(2 * a, np.linspace(1, 2, 8)) + b[:, None] if curve else 2 * a + b, seed=0)
    inputs = dict.fromkeys(NAMES, (0, 1))
    shares = sd.sensitivity(emulator, inputs, seed=0)
    figures = [
        sd.plots.emulator(emulator),
        sd.plots.main_effects(shares),
        sd.plots.sensitivity(shares, shapley=True),
        sd.plots.uncertainty(sd.uncertainty(emulator, inputs)),
        sd.plots.validation(sd.validate(emulator)),
        *([sd.plots.sensitivity_along(shares)] if curve else []),
    ]
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures)
    at, effect = figures[1].axes[1].lines[0].get_data()
    np.testing.assert_allclose(effect, at + (1.5 if curve else 1), atol=0.01)
    if curve:
        assert "_b" in [text.get_text() for text in figures[-1].legends[0].get_texts()]
        other = sd.plots.sensitivity_along(sd.sensitivity(emulator, inputs | {NAMES[0]: (0.4, 0.5)}, seed=0))
        assert colours(other) == colours(figures[-1])  # though "_b" now matters most
    else:
        np.testing.assert_allclose([bar.get_width() for bar in figures[2].axes[0].patches], [0.2, 0.8] * 3, atol=0.02)


def test_the_fit_and_the_residuals_are_those_of_the_closed_form(line):
    problem, simulator, mean, _ = line
    result, z = sd.calibrate(problem, simulator, seed=0, draws=1000), problem._observations.field.outputs["y"].mean
    x, predicted = sd.plots.fit(result).axes[0].lines[0].get_data()
    np.testing.assert_allclose(predicted, simulator(x, *mean), atol=0.02)
    np.testing.assert_allclose(
        sd.plots.residuals(result).axes[0].lines[-1].get_ydata(), (z - simulator(x, *mean)) / 0.1, atol=0.3
    )
    assert np.mean(sd.plots.pairs(result).axes[0].lines[0].get_data(), 1) == pytest.approx(mean, abs=0.02)
    for plot, message in (sd.plots.discrepancy, "no discrepancy"), (sd.plots.design, "takes what Campaign.run returns"):
        with pytest.raises(sd.InputError, match=message):
            plot(result)
