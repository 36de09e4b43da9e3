"""Times are placed where they were meant, or the doubt is named."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import seqdesign as sd
from seqdesign.simulator.returned import read_value
from seqdesign.tables.dates import read_dates

HOURS = pd.date_range("2024-05-01", periods=48, freq="h")
LOCAL = HOURS[10:30:5].tz_localize("Etc/GMT+6")


def posed(times, **more):
    field = more.pop("field", None) or {"t": times, "y": np.arange(len(times), dtype=float)}
    return sd.Problem({"a": (0, 1)}, field=field, **{"inputs": "t", "curve": "t", "outputs": "y", "noise": 1} | more)


def read(problem, value):
    return read_value(problem._interface.all_experiments, value)[0].tolist()


def given(problem):
    return problem._interface.grid.given["t"]


def on(times):
    return pd.DataFrame({"t": times, "y": np.arange(len(times), dtype=float)})


@pytest.mark.parametrize("form", [lambda frame: frame, lambda frame: frame.set_index("t")["y"].rename_axis(None)])
def test_a_result_is_matched_across_zones_and_warned_of_if_only_one_side_has_one(form):
    assert read(posed(LOCAL), form(on(HOURS.tz_localize("Etc/GMT+4")))) == [12, 17, 22, 27]
    with pytest.warns(sd.InputWarning, match="times of the field have a time zone, and those of the simulator"):
        assert read(posed(LOCAL), form(on(HOURS))) == [16, 21, 26, 31]
    with pytest.warns(sd.InputWarning, match="times of the simulator's result have a time zone"):
        read(posed(LOCAL.tz_localize(None)), form(on(HOURS.tz_localize("Etc/GMT+6"))))


def test_times_that_are_handed_back_need_no_zone():
    problem = posed(LOCAL)
    assert read(problem, on(given(problem)[::-1])) == [3, 2, 1, 0]


def test_a_result_that_lacks_a_time_for_want_of_a_zone_names_the_zone():
    with pytest.raises(sd.InputError, match=r"has no row at.*time zone"):
        read(posed(LOCAL), on(HOURS[10::5]))


def test_tables_and_grids_that_differ_in_having_a_zone_are_warned_of():
    with pytest.warns(sd.InputWarning, match=r"the field\[0\] table have a time zone.*field\[1\] table have none"):
        posed([], field=[on(LOCAL), on(HOURS)])
    with pytest.warns(sd.InputWarning, match="those of the curve table have none"):
        posed(LOCAL, curve={"t": HOURS})
    posed(LOCAL, curve={"t": HOURS.tz_localize("UTC")})


def test_a_direct_calibration_keeps_what_was_warned_of():
    def simulator(t, a):
        return {"y": a * t, "date": HOURS.to_numpy()[:3]}

    with pytest.warns(sd.InputWarning, match='"date" differs') as caught:
        result = sd.calibrate(posed([1.0, 2.0, 4.0]), simulator, seed=0, draws=200)
    assert [str(one.message) for one in caught] == result.warnings[:1]


def test_a_prediction_at_times_with_no_zone_is_warned_of():
    result = sd.calibrate(posed(LOCAL), lambda t, a: np.full(len(t), a), seed=0, draws=200)
    with pytest.warns(sd.InputWarning, match="those of the x table have none"):
        result.predict({"t": [HOURS[20]]})
    result.predict({"t": [LOCAL[1]]})
    assert "the simulator gets them in UTC" in result.summary()


def test_a_zone_outlasts_dayfirst(tmp_path):
    Path(path := tmp_path / "gauge.csv").write_text("t,y\n01/02/2024 02:00+02:00,1\n02/02/2024 02:00+02:00,2\n")
    assert sd.read_table(path, dayfirst=True)["t"].tolist() == ["2024-02-01T00:00:00Z", "2024-02-02T00:00:00Z"]


def years(cells, **more):
    return pd.DatetimeIndex(read_dates(cells, str, **more)).year.tolist()


@pytest.mark.parametrize(
    "full", [range(1966, 1972), range(1920, 1976), range(1945, 2021), range(1998, 2003), [1970, 2024], [1971, 1968]]
)
def test_years_of_two_digits_are_read_as_one_series(full):
    assert years([f"06/15/{year % 100:02}" for year in full]) == list(full)
    assert years([f"15-Jun-{year % 100:02}" for year in full]) == list(full)


def test_years_of_two_digits_that_cannot_be_placed_are_refused_or_warned_of():
    with pytest.raises(sd.InputError, match="which century"):
        posed([f"06/15/{year % 100:02}" for year in range(1900, 2010)])
    with pytest.warns(sd.InputWarning, match="taken for 2068-06-15, which is in the future"):
        posed(["06/15/67", "06/15/68"])


def test_dates_that_may_have_the_year_first_are_warned_of():
    with pytest.warns(sd.InputWarning, match=r"taken for 2015-01-24.*if the year came first"):
        posed(["24/01/15", "24/01/16", "24/01/17"])
    posed(["15/01/24", "16/01/24", "17/01/24"])


@pytest.mark.parametrize("cell", ["2024-07-01 10:00 CEST", "24-07-01 10:00", "00:30.5"])
def test_times_that_are_taken_as_words_are_warned_of(cell):
    with pytest.warns(sd.InputWarning, match="taken as words"):
        posed([cell])
    posed([cell], categories="t")


def test_a_results_years_of_two_digits_go_by_those_that_were_asked_for():
    assert read(posed(["1951-06-15", "1952-06-15"]), on(["06/15/50", "06/15/51", "06/15/52"])) == [1, 2]


@pytest.mark.parametrize(
    "cells",
    [
        ["12:00", "36:00", "120:30"],
        ["12:00:00", "1 day, 12:00:00", "5 days, 0:30:00"],
        ["0 days 12:00:00", "1 days 12:00:00", "5 days 00:30:00"],
        pd.to_timedelta([12, 36, 120.5], "h"),
        [dt.timedelta(hours=hours) for hours in (12, 36, 120.5)],
    ],
)
def test_elapsed_times_count_from_the_start_of_1970(cells):
    assert ((given(posed(cells)) - np.datetime64(0, "s")) / np.timedelta64(1, "h")).tolist() == [12, 36, 120.5]


def test_times_of_day_that_pass_midnight_are_warned_of():
    with pytest.warns(sd.InputWarning, match="seems to pass midnight.*row 2"):
        posed(["22:00", "23:00", "00:00", "01:00"])
    posed(["09:00", "10:00", "11:00", "08:00"])


@pytest.mark.parametrize(
    "value",
    [
        pd.DataFrame({"time": [0.0, 1.0, 3.0], "y": [5, 6, 7]}),
        pd.DataFrame({"y": [5, 6, 7], "time": [0.0, 2.0, 4.0]}),
        pd.DataFrame({"y": [5, 6, 7], "time": [4.0, 1.0, 2.0]}),
        pd.DataFrame({"y": [5, 6, 7], "date": HOURS[:3]}),
        pd.Series([5, 6, 7], pd.Index([0, 1, 2], name="day")),
        pd.Series([5, 6, 7], HOURS[:3]),
        {"time": np.array([0.0, 1.0, 2.0]), "y": np.array([5.0, 6.0, 7.0])},
        {"s": [1.0, 2.5, 4.0], "y": [5, 6, 7]},
        {"time": [0, 1, 2], "y": [5, 6, 7]},
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_functions_times_under_another_name_are_warned_of(value):
    with pytest.warns(sd.InputWarning, match='no column "t".*differs from the "t".*taken in their order'):
        assert read(posed([1.0, 2.0, 4.0]), value) == [5, 6, 7]


def test_dates_and_words_under_another_name_are_warned_of():
    with pytest.warns(sd.InputWarning, match='"date", differs'):
        read(posed(HOURS[:3]), pd.DataFrame({"date": HOURS[1:4], "y": [5, 6, 7]}))
    with pytest.warns(sd.InputWarning, match='"well", differs'):
        read(posed(["north", "east"]), pd.DataFrame({"well": ["north", "east"], "y": [5, 6]}))


@pytest.mark.parametrize(
    "value",
    [
        pd.DataFrame({"time": [1, 2, 4], "y": [5, 6, 7]}),
        pd.DataFrame({"step": [0, 1, 2], "time": [1, 2, 4], "y": [5, 6, 7]}),
        pd.DataFrame({"susceptible": [9, 7, 2], "y": [5, 6, 7], "recovered": [0, 1, 5]}),
        {"total": np.array([10.0, 30.0, 70.0]), "y": np.array([5.0, 6.0, 7.0])},
        {"y": [5, 6, 7], "steps": 40, "log": ["a", "b", "c"], "states": [[1], [2, 3]]},
    ],
)
def test_other_columns_are_no_cause_for_a_warning(value):
    assert read(posed([1.0, 2.0, 4.0]), value) == [5, 6, 7]


def test_a_programs_doubt_comes_back_from_its_worker_and_outlasts_the_campaign(tmp_path, rough):
    script = 'BEGIN { print "t,y"; for (h = 0; h < 24; h++) printf "2024-05-01 %02d:00,%.9g\\n", h, a * h / 5 }'
    program, problem = sd.Command(["awk", "-v", "a={a}", script]), posed(LOCAL[:2])
    with pytest.warns(sd.InputWarning, match="time zone"):
        sd.Campaign(problem, program, directory=tmp_path, seed=0, workers=2).run(4)
    assert "time zone" in sd.Campaign(problem, directory=tmp_path).result().warnings[0]
