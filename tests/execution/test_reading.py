"""A result gives its true values or a failed run, and never another number."""

import json

import numpy as np
import pandas as pd
import pytest

import seqdesign as sd
from seqdesign.execution.folders import Finished
from seqdesign.execution.outcome import RunFailed
from seqdesign.simulator.returned import read_value, wanted_of


def posed(t, outputs=("y",), **more):
    field = dict.fromkeys(outputs, np.ones(np.size(t) or 1)) | ({"t": t} if np.size(t) else {})
    along = ["t"] * bool(np.size(t))
    return sd.Problem({"a": (0, 1)}, field=field, inputs=along, curve=along, outputs=outputs, noise=1, **more)


def read(folder, text, problem, **options):
    """The values of a run that printed this."""
    (folder / "stdout.txt").write_bytes(text.encode())
    (folder / "stderr.txt").touch()
    command = sd.Command(["true", "{a}"], **options)._serving(problem._interface, folder)
    experiment, run = problem._interface.all_experiments, Finished(folder, ["stdout.txt"], [], 0)
    return read_value(
        experiment, command._value(run, experiment.arguments({"a": 0.5}), list(wanted_of(experiment).values()))
    )


FORMATS = [
    lambda y: f"{y:.6f}",
    lambda y: f"{y:.6e}",
    lambda y: f"{y:14.6E}".replace("E", "D"),
    lambda y: f"{y:12.6f}",
]
WRECKS = ["********", "-nan(ind)", "NaN", "1.#QNAN", "-1.#IND00", "Infinity", "nan"]


def written(rng):
    """The text, how to read it, the problem, the true values, and whether anything is wrong with it."""
    origin, size = rng.choice([0, 0, 1990, 2460000, 1.7e9]), int(rng.integers(6, 14))
    t, y, show = np.arange(size) * rng.choice([0.5, 1, 60]), rng.uniform(-90, 90, size).round(3), rng.choice(FORMATS)
    layout, gap = (
        rng.choice(["header", "headless", "log", "column", "row", "json"]),
        str(rng.choice([" ", ",", "\t", ";"])),
    )
    placed = layout in ("header", "headless", "log", "json")
    between = placed and rng.random() < 0.5
    asked = np.sort(np.append(rng.choice(t[:-1], 3, replace=False), t[-1] - between * 0.4 * t[1])) if placed else t
    asked[:-1] += between * 0.25 * t[1]
    rows, truth = [[f"{origin + at:.1f}", show(value)] for at, value in zip(t, y, strict=True)], np.interp(asked, t, y)
    options = {"interpolate": between} | ({"columns": ["t", "y"]} if layout in ("headless", "log") else {})
    damage, i = (
        rng.choice(["", "", "", "wreck", "joined", "cut", "stopped", "passes", "wells", "remark"]),
        rng.integers(size),
    )
    other = [[at, show(value + 1)] for (at, _), value in zip(rows, y, strict=True)]
    if damage == "wreck":
        rows[i][1] = rng.choice(WRECKS)
    elif damage == "joined":
        rows[i] = [rows[i][0] + f"{-abs(y[i]):.6f}"]
    elif damage == "remark":
        rows[i][1] += "WARNING: underflow"
    elif damage == "stopped":
        rows = rows[: rng.integers(1, size)]
    elif damage == "passes":
        rows = other + rows
    elif damage == "wells":
        rows = [row for pair in zip(rows, other, strict=True) for row in pair]
    if damage in ("passes", "wells") and placed and rng.random() < 0.5:
        options["rows"], damage = "last" if damage == "passes" else "first", ""
    lines = [gap.join(row) if placed else row[-1] for row in rows]
    if layout == "json":
        columns = (", ".join(row[j].replace("D", "E") for row in rows if len(row) > j) for j in (0, 1))
        lines = ["solving", '{{"t": [{}], "y": [{}]}}'.format(*columns)]
    elif layout == "log":
        lines = [
            "Solver 2.1",
            "*****",
            *lines[:2],
            "refining the mesh, 3 levels",
            *lines[2:],
            *["done"] * (damage != "cut"),
        ]
    lines = [f"t{gap}y", *lines] if layout == "header" else [" ".join(lines)] if layout == "row" else lines
    end = str(rng.choice(["\n", "\r\n"]))
    text = end.join(lines)[: -rng.integers(1, 7)] if damage == "cut" else end.join(lines) + end * rng.integers(2)
    return text, options, posed(origin + asked), truth, damage


def test_many_layouts_with_and_without_damage(tmp_path):
    failed = 0
    for seed in range(500):
        text, options, problem, truth, damage = written(np.random.default_rng(seed))
        try:
            (values,) = read(tmp_path, text, problem, **options)
        except (RunFailed, sd.InputError):
            values = np.array([np.nan])
        if np.isfinite(values).all():
            np.testing.assert_allclose(values, truth, atol=1e-3, err_msg=f"{options}\n{text}")
        else:
            failed += 1
            assert damage, f"{options}\n{text}"
    assert 150 < failed < 350


@pytest.mark.parametrize("other", ["v = 9", "max-V = 9", "err.V = 9", "dV = 9", "x/V = 9", "V2 = 9", "L2-V: 9"])
def test_a_similar_name_is_not_the_name(tmp_path, other):
    assert read(tmp_path, f"V = 1\nV = 2\n{other}\n", posed([], ["V"])).item() == 2


@pytest.mark.parametrize(
    "text",
    [
        "V = 1\nStd. V = 9\n",
        "V = 1\nL2 V = 9\n",
        "max-V = 9\n",
        "V = 1.50\nV = 1.25\nV = 1.2",
        "V = failed\n42\n",
        '{"V": 1, "V": 2}',
    ],
)
def test_a_name_with_two_readings_fails_the_run(tmp_path, text):
    with pytest.raises(RunFailed):
        read(tmp_path, text, posed([], ["V"]))


def test_case_is_ignored_unless_the_name_is_another_outputs(tmp_path):
    assert read(tmp_path, "t = 1e-3 v = 2\nt = 2e-2 v = 0.577-104\n", posed([], ["V"])).item() == 0.577e-104
    with pytest.raises(RunFailed):
        read(tmp_path, "v = 2\n", posed([], ["V", "v"]))


def test_damage_is_reported_with_its_line_and_only_where_it_matters(tmp_path):
    text, options = "0 1\n1 ****\n2 3\n3 4\n", {"columns": ["t", "y"], "interpolate": True}
    assert read(tmp_path, text, posed([0, 2.5]), **options).tolist() == [[1, 3.5]]
    with pytest.raises(RunFailed, match=r"line 2, is '1 \*\*\*\*'"):
        read(tmp_path, text, posed([0, 1.5]), **options)


def test_rows_are_picked_by_a_column_and_a_header_may_recur(tmp_path):
    text = "well,t,y\nA,0,1\nA,1,2\nwell,t,y\nB,0,3\nB,1,4\n"
    for rows in {"well": "B"}, "last":
        assert read(tmp_path, text, posed([0, 1]), rows=rows).tolist() == [[3, 4]]
    with pytest.raises(RunFailed, match=r"1 in line 2, and 3 in line 5.*rows="):
        read(tmp_path, text, posed([0, 1]))


def test_two_passes_on_different_grids_are_not_mixed(tmp_path):
    text = "t,y\n0,0\n2,2\n4,4\n6,6\n0,0\n1.5,3\n3.5,7\n5,10\n"
    with pytest.raises(RunFailed, match="more than once"):
        read(tmp_path, text, posed([1, 3]), interpolate=True)
    assert read(tmp_path, text, posed([1, 3]), interpolate=True, rows="last").tolist() == [[2, 6]]


def test_times_that_lost_decimals_in_printing_still_match(tmp_path):
    for t in 1990 + np.arange(30) / 12, np.geomspace(1e-6, 1e3, 30) / 3:
        text = "t y\n" + "".join(f"{at:g} {i}\n" for i, at in enumerate(t))
        assert read(tmp_path, text, posed(t)).tolist() == [list(range(30))]


def test_a_program_that_ends_early_holds_its_own_last_row(tmp_path):
    assert read(tmp_path, "t y\n0 4\n1 3\n1.2 2.5\n", posed([0, 1, 2], after_end="hold")).tolist() == [[4, 3, 2.5]]
    with pytest.raises(RunFailed, match=r"ends at line 4, before t = 2.*after_end"):
        read(tmp_path, "t y\n0 4\n1 3\n1.2 2.5\n", posed([0, 1, 2]))


def test_dates_and_names_in_a_programs_table(tmp_path):
    days = np.array(["2024-01-30", "2024-02-01"], "datetime64[D]")
    assert read(tmp_path, "t,y\n01/02/2024,2\n31/01/2024,9\n30/01/2024,1\n", posed(days)).tolist() == [[1, 2]]
    assert read(tmp_path, "t,y\nwest,2\nup,9\neast,1\n", posed(["east", "west"])).tolist() == [[1, 2]]
    assert read(tmp_path, json.dumps({"west": 2, "east": 1}), posed(["east", "west"])).tolist() == [[1, 2]]
    assert read(tmp_path, "west = 2\neast = 1\n", posed(["east", "west"])).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "value",
    [
        pd.DataFrame({"t": [3, 2, 1, 0], "y": [30, 20, 10, 0]}),
        pd.DataFrame({"y": [30, 10, 20]}, pd.Index([3, 1, 2], name="t")),
        pd.Series([0, 10, 20, 30], [0.0, 1.0, 2.0, 3.0]),
        pd.Series([30, 20, 10], [3, 2, 1]),
        {"t": [2, 1, 3], "y": [20, 10, 30]},
        pd.Series([10, 20, 30], [7, 8, 11]),
        pd.Series([10, 20, 30]),
    ],
)
def test_a_function_that_returns_its_own_axis_is_held_to_it(value):
    assert read_value(posed([1, 2, 3])._interface.all_experiments, value).tolist() == [[10, 20, 30]]


@pytest.mark.parametrize("t", [[0.0, 1.0, 2.0], [1.0, 2.5, 3.0], [1.0, 1.0, 3.0]])
def test_a_function_on_another_clock_is_refused(t):
    for value in pd.DataFrame({"t": t, "y": [1, 2, 3]}), pd.Series([1, 2, 3], t):
        with pytest.raises(sd.InputError, match="What the simulator returned"):
            read_value(posed([1, 2, 3])._interface.all_experiments, value)


@pytest.mark.parametrize(
    "footer",
    [
        "\x1b[32mDone.\x1b[0m",
        "Elapsed: 3.2 s",
        "Total,18",
        "----------\nSolved in 12 steps, with u = 7 at last\n3 warnings",
        "CPU 4",
    ],
)
@pytest.mark.parametrize("gap", [",", " ", "\t"])
def test_a_footer_is_no_part_of_the_table(tmp_path, footer, gap):
    table = "t,y\n1,5.5\n2,6.5\n4,7.5\n".replace(",", gap)
    assert read(tmp_path, f"Solver 2.1 starts\n{table}{footer}\n", posed([1, 2, 4])).tolist() == [[5.5, 6.5, 7.5]]
    assert read(tmp_path, table + footer, posed([]), rows="last").tolist() == [[7.5]]
    with pytest.raises(RunFailed, match="ends at line 4, before t = 8"):
        read(tmp_path, table + footer, posed([1, 2, 4, 8]))


@pytest.mark.parametrize(
    "text", ["t,y\n1,5\n2,6\n4\n", "y,u\n5,1\n6,1\nabc,1\n", "y\n5\n6\nFAILED\n", "t y\n1 5\n2 6\nk y u\n1 2 3\n"]
)
def test_a_last_row_that_may_be_damaged_is_not_taken_for_a_footer(tmp_path, text):
    with pytest.raises(RunFailed, match=r"line [45]"):
        read(tmp_path, text, posed([]), rows="last")


def test_a_remark_that_names_a_curve_is_not_its_value(tmp_path):
    assert read(tmp_path, "t,y\n1,5\n2,6\nLargest y = 6\n", posed([1, 2])).tolist() == [[5, 6]]


def test_names_that_look_like_numbers_are_read_as_they_are_written(tmp_path):
    problem = posed(["007", "7", "na"], categories="t")
    assert read(tmp_path, "t,y\nna,3\n7,2\n007,1\n", problem).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("footer", ["Total,11", ",Took 3 s", "Run ended 03/01/2024, 12"])
def test_a_table_of_dates_may_have_a_footer(tmp_path, footer):
    problem = posed(["2024-01-01", "2024-01-02"])
    assert read(tmp_path, f"t,y\n2024-01-01,5\n2024-01-02,6\n{footer}\n", problem).tolist() == [[5, 6]]


def test_a_result_in_another_order_is_aligned_only_once(tmp_path):
    assert read(tmp_path, '{"t": [4, 1, 2], "y": [7, 5, 6]}', posed([1, 2, 4])).tolist() == [[5, 6, 7]]


def test_a_footer_that_begins_like_a_row_is_named_with_a_remedy(tmp_path):
    with pytest.raises(RunFailed, match=r"line 4, .*If that line is only a remark"):
        read(tmp_path, "t y\n1 5\n2 6\n12 steps were taken\n", posed([1, 2]))


def test_times_under_another_name_do_not_pass_unnoticed(tmp_path):
    problem, text = posed([1.0, 2.0, 4.0]), "time,y\n0,5\n1,6\n2,7\n"
    with pytest.warns(sd.InputWarning, match='no column "t", and its first, "time", differs'):
        assert read(tmp_path, text, problem).tolist() == [[5, 6, 7]]
    with pytest.raises(RunFailed, match="nothing to interpolate by"):
        read(tmp_path, text, problem, interpolate=True)
    assert read(tmp_path, "time,y\n1,5\n2,6\n4,7\n", problem, interpolate=True).tolist() == [[5, 6, 7]]
