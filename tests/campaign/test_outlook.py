"""What a campaign that has not converged says of the runs that it needs."""

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.campaign.outlook import by_the_trend
from seqdesign.campaign.stopping import Progress
from simulators import flu

pytestmark = pytest.mark.usefixtures("rough")


def test_a_power_law_is_followed_to_its_target():
    assert by_the_trend([Progress(1, n**-2.0) for n in range(1, 41)], 1e-4) == pytest.approx(60)
    assert by_the_trend([Progress(1, 1 + n / 100) for n in range(1, 41)], 1e-4) == np.inf


def waves(a, b):
    return np.sin(4 * a) * np.cos(3 * b)


@pytest.mark.parametrize(
    ("problem", "simulator"),
    [(flu.problem, flu.simulator), (sd.Problem({"a": (0, 1), "b": (0, 1)}, outputs="y"), waves)],
    ids=["a calibration", "an emulator"],
)
def test_the_estimate_is_borne_out_within_its_stated_factor(problem, simulator):
    campaign = sd.Campaign(problem, simulator, seed=0)
    early, late = campaign.run(12), campaign.run(100)
    assert f"about {early.runs_needed} more runs" in early.summary().opening[1]
    assert late.runs_needed == 0
    assert 1 / 3 < (len(late.runs) - 12) / early.runs_needed < 3


def test_more_runs_will_not_help_a_simulator_that_ignores_its_parameters(line):
    result = sd.Campaign(line[0], lambda x, a, b: x, seed=0).run(8)
    assert result.runs_needed is None
    assert "unlikely to help. Check that the parameters reach" in result.summary().opening[1]


def test_more_runs_will_not_bring_a_noisy_function_to_a_fine_accuracy():
    rng = np.random.default_rng(0)
    campaign = sd.Campaign(sd.Problem({"a": (0, 1)}, outputs="y"), lambda a: rng.normal(a, 0.05), batch_size=3, seed=0)
    assert campaign.run(45).runs_needed is None
    assert not campaign.run(90).converged
