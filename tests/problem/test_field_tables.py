"""Several tables, dates, names, curves that end early, and what is refused or pointed out."""

import datetime as dt
import json
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

import seqdesign as sd
from seqdesign.cli.main import main
from seqdesign.simulator.returned import read_value

pytestmark = pytest.mark.usefixtures("rough")

TIMES, FREQUENCIES = np.linspace(0, 3, 12), np.array([0.5, 1.5, 2.0, 4.0])
BOX = {"k": (3, 5), "c": (0.2, 1)}


def spring(t, f, k, c):
    response = 1 / np.hypot(k - f**2, c * f)
    return {"ring": np.exp(-c * t / 2) * np.cos(k**0.5 * t), "gain": response, "sag": 1 / k}


def three_tables():
    true = spring(TIMES, FREQUENCIES, 4, 0.5)
    return [{"t": TIMES, "ring": true["ring"]}, {"f": FREQUENCIES, "gain": true["gain"]}, {"sag": [0.25]}]


def rig(**more):
    stated = {"inputs": ["t", "f"], "curve": ["t", "f"], "outputs": ["ring", "gain", "sag"], "noise": 0.02}
    return sd.Problem(BOX, **{"field": three_tables()} | stated | more)


def test_each_output_comes_back_along_its_own_inputs(tmp_path):
    result = sd.Campaign(rig(), spring, directory=tmp_path, seed=0).run(40)
    axes = np.meshgrid(np.linspace(3.7, 4.3, 121), np.linspace(0.35, 0.65, 121))
    k, c = (axis.reshape(-1, 1) for axis in axes)
    true, there = spring(TIMES, FREQUENCIES, 4, 0.5), spring(TIMES, FREQUENCIES, k, c)
    weights = np.exp(-sum(((true[y] - there[y]) ** 2).sum(1) for y in true) / (2 * 0.02**2))
    exact = np.cov(np.hstack([k, c]).T, aweights=weights).diagonal() ** 0.5
    assert result.converged
    np.testing.assert_allclose(result.posterior.sample(4000, seed=0).std(), exact, rtol=0.08)
    assert [np.shape(result.runs[name][0]) for name in ("t", "f", "ring", "gain", "sag")] == [
        (12,),
        (4,),
        (12,),
        (4,),
        (),
    ]
    assert result.predict({"f": [2.0]}, output="gain")["mean"][0] == pytest.approx(1, abs=0.03)
    assert result.predict(output="sag")["mean"][0] == pytest.approx(0.25, abs=0.002)
    assert np.isfinite(result.emulator.predict({"k": [4], "c": [0.5]}).mean).sum() == 12 + 4 + 1
    assert len(result.cross_validate().predictions) == 17
    pd.testing.assert_frame_equal(sd.Campaign(rig(), directory=tmp_path).runs, result.runs)
    assert sd.calibrate(rig(), runs=result.runs, seed=0).estimate == pytest.approx(result.estimate, rel=0.01)
    assert [axes.get_xlabel() for axes in sd.plots.fit(result).axes] == ["t", "f", "sag, measured"]


def test_a_shared_input_is_the_union_and_an_output_may_be_nan_where_it_was_not_measured():
    def simulator(t, load, a):
        assert t.tolist() == [0, 1, 2, 3]
        return {"u": load * a * t, "v": np.where(t % 2, a + t, np.nan)}

    field = [{"t": [2, 0, 2], "load": [1, 1, 2], "u": [4, 0, 8]}, {"t": [3, 1], "v": [5, 3]}]
    problem = sd.Problem({"a": (1, 3)}, field=field, inputs=["t", "load"], curve="t", outputs=["u", "v"], noise=0.1)
    result = sd.Campaign(problem, simulator, seed=0).run(25)
    assert result.posterior.sample(4000, seed=0).a.agg(["mean", "std"]).tolist() == pytest.approx(
        [2, 0.1 / 22**0.5], rel=0.06
    )
    assert result.predict({"t": [1]}, output="v")["mean"][0] == pytest.approx(3, abs=0.01)
    with pytest.raises(sd.InputError, match="NaN"):
        result.predict({"t": [2]}, output="v")


def test_several_tables_go_through_ask_tell_and_predict(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for i, table in enumerate(three_tables()):
        pd.DataFrame(table).to_csv(f"{i}.csv", index=False)
    (tmp_path / "campaign.toml").write_text(
        '[parameters]\nk = [3, 5]\nc = 0.5\n[problem]\nfield = ["0.csv", "1.csv", { file = "2.csv" }]\n'
        'inputs = ["t", "f"]\ncurve = ["t", "f"]\noutputs = ["ring", "gain", "sag"]\nconstraints = ["k < 9 * c"]\n'
        'noise = { ring = 0.02, sag = 0.02, gain = { model = "LogNormal", sd = 0.05, correlation = true } }\n'
    )
    assert main(["ask", "-n", "6", "-o", "runs.csv"]) == 0
    runs = pd.read_csv("runs.csv")
    values = spring(runs.t, runs.f, runs.k, runs.c)
    runs.assign(**values).to_csv("runs.csv", index=False)
    assert (len(runs), main(["tell", "runs.csv"]), main(["predict", "-o", "new.csv"])) == (6 * 17, 0, 0)
    assert runs.k.max() < 4.5
    predicted = pd.read_csv("new.csv")
    assert predicted[["ring_mean", "gain_mean", "sag_mean"]].count().tolist() == [12, 4, 1]
    assert predicted.sag_mean.max() == pytest.approx(0.25, abs=0.005)


DAYS = np.datetime64("2024-01-30") + np.array([0, 1, 4, 14])


def dated(field, **more):
    return sd.Problem({"k": (0.01, 0.5)}, field=field, inputs="day", curve="day", outputs="y", **{"noise": 0.01} | more)


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y", "%Y/%m/%d 00:00", "%Y-%m-%dT01:00+01:00", "xlsx"],
)
def test_dates_are_read_however_they_are_written(form, tmp_path):
    path = tmp_path / ("days.xlsx" if form == "xlsx" else "days.csv")
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in [("day", "y"), *((day, 1.5) for day in DAYS.tolist())]:
            book.active.append(row)
        book.save(path)
    else:
        path.write_text("day,y\n" + "".join(f"{day.strftime(form)},1.5\n" for day in DAYS.tolist()))
    given = sd.Campaign(dated(path), seed=0).ask()[0].arguments["day"]
    assert given.dtype.kind == "M"
    np.testing.assert_array_equal(given, DAYS)


def test_where_day_and_month_cannot_be_told_apart_the_user_is_asked(tmp_path):
    (path := tmp_path / "days.csv").write_text("day,y\n01/02/2024,1\n01/03/2024,2\n")
    with pytest.raises(sd.InputError, match=r"line 2.*day or the month.*dayfirst"):
        dated(path)
    assert [
        str(dated(sd.read_table(path, dayfirst=first))._interface.grid.given["day"][0]) for first in (True, False)
    ] == [
        "2024-02-01",
        "2024-01-02",
    ]
    path.write_text("day,y\n13/02/2024,1\n02/14/2024,2\n")
    with pytest.raises(sd.InputError, match=r"line 3.*not a date with the day first"):
        dated(path)


@pytest.mark.filterwarnings("ignore:At day = 2024-01-30T12")
def test_a_campaign_along_dates(tmp_path):
    def simulator(day, k):
        return np.exp(-k * ((day - DAYS[0]) / np.timedelta64(1, "D")))

    problem = dated({"day": pd.to_datetime(DAYS), "y": simulator(DAYS, 0.1)}, noise=sd.Normal(0.01, correlation=2))
    result = sd.Campaign(problem, simulator, directory=tmp_path, seed=0).run(20)
    for x in (
        {"day": ["2024-01-30 12:00"]},
        [dt.datetime(2024, 1, 30, 12)],
        DAYS[:1] + np.timedelta64(12 * 3600 * 10**9, "ns"),
    ):
        assert result.predict(x)["mean"][0] == pytest.approx((1 + np.exp(-0.1)) / 2, abs=0.002)
    assert sd.Campaign(problem, directory=tmp_path).result().estimate == result.estimate
    assert sd.calibrate(problem, runs=result.runs, seed=0).estimate["k"] == pytest.approx(0.1, abs=0.002)
    figure = sd.plots.fit(result)
    figure.draw_without_rendering()
    assert "Feb" in [label.get_text() for label in figure.axes[0].get_xticklabels()]
    sd.write_report(result, tmp_path / "report.html")

    (tmp_path / "in.txt").write_text("{day} {k}")
    sd.Command(["awk", "BEGIN { print 1, 2, 3, 4 }"], template=tmp_path / "in.txt", folder=tmp_path / "calls")(
        day=DAYS, k=0.1
    )
    assert (tmp_path / "calls/call/in.txt").read_text().startswith("2024-01-30 2024-01-31 ")
    assert json.loads((tmp_path / "calls/call/arguments.json").read_text())["day"][3] == "2024-02-13"


def test_a_curve_of_names_is_matched_by_name(tmp_path):
    def simulator(well, a):
        assert well.tolist() == ["east", "north", "west"]
        return {"west": a, "spare": 0.0, "north": 2 * a, "east": 3 * a}

    field = {"well": ["north", "west", "east"], "head": [4, 2, 6]}
    problem = sd.Problem({"a": (1, 3)}, field=field, inputs="well", curve="well", outputs="head", noise=0.1)
    result = sd.Campaign(problem, simulator, directory=tmp_path, seed=0).run(15)
    assert result.predict({"well": ["east"]})["mean"][0] == pytest.approx(6, abs=0.02)
    assert len(sd.Campaign(problem, directory=tmp_path).runs) == len(result.runs)
    with pytest.raises(sd.InputError, match='not "east"'):
        read_value(problem._interface.all_experiments, pd.Series({"north": 1, "west": 2, "East": 3}))
    sd.write_report(result, tmp_path / "report.html")


def test_a_curve_that_ends_early_goes_on_as_declared():
    def battery(t, a):
        return (4 - a * t)[4 - a * t > 2.5]

    stated = {
        "field": {"t": [0, 1, 2, 3], "v": [4, 3.6, 3.2, 2.8]},
        "inputs": "t",
        "curve": "t",
        "outputs": "v",
        "noise": 0.05,
    }
    for how, end in ("hold", 3), (2.5, 2.5):
        problem = sd.Problem({"a": (0.1, 1)}, after_end=how, **stated)
        for value in battery(np.arange(4), 1), [4, 3, np.nan, np.nan]:
            assert read_value(problem._interface.all_experiments, value).tolist() == [[4, 3, end, end]]
    assert np.isnan(read_value(problem._interface.all_experiments, [4, np.nan, 3])).sum() == 1
    runs = sd.Campaign(sd.Problem({"a": (0.1, 0.7)}, **stated), battery, seed=0).run(12).runs
    assert (runs.run_reason.str.contains("after_end") == (runs.a > 0.5)).all()
    assert (runs.a > 0.5).any()


def simple(y=(1.0, 2, 3, 4), parameters=None, x=(1, 2, 3, 4), **more):
    stated = {"field": {"x": x, "y": y, "n": [4, 4, 4, 2]}, "inputs": "x", "outputs": "y", "curve": "x"} | more
    return sd.Problem(parameters or {"a": (0, 1), "b": (0, 1)}, **stated)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: simple([1, -2, 3, 4], noise=sd.LogNormal()), "row 1.*must be positive"),
        (lambda: simple([1, -9999, 3, 4], noise=sd.Poisson()), "code for no value"),
        (lambda: simple([1, 2.5, 3, 4], noise=sd.NegativeBinomial()), "2.5.*row 1.*whole"),
        (lambda: simple(noise=sd.Binomial("n")), "row 3.*more than its trials"),
        (lambda: simple(noise=sd.Binomial(True)), "trials cannot be inferred"),
        (lambda: simple(noise=sd.Poisson), r"Poisson\(\)"),
        (lambda: sd.Normal(covariance=[[1, 2], [2, 1]]), "not positive definite"),
        (lambda: sd.Normal(1, covariance=np.eye(2)), 'leave out "sd"'),
        (lambda: simple(noise=sd.Normal(covariance=np.eye(3))), "3 rows.*4 measurements"),
        (lambda: sd.Normal(relative=0.1, transform="log"), "relative and transform"),
        (lambda: sd.Normal(transform="logs"), "Box–Cox"),
        (lambda: sd.StudentT(dof=-1), "dof of StudentT"),
        (lambda: sd.Normal(correlation=stats.norm()), "negative"),
        (lambda: simple(noise=sd.Normal(correlation=1), curve=()), "name one in curve"),
        (lambda: simple(x=[1, 1, 2, 3], noise=sd.Normal(correlation=1)), "replicates"),
        (lambda: simple([1, "<2", 3, 4], noise=sd.Normal(correlation=1)), "censored.*correlation"),
        (lambda: simple(constraints=["a > 0.5", "a + b > 3"]), r'No parameter values meet the constraint "a \+ b > 3"'),
        (lambda: simple(constraints="a == b"), "equality"),
        (lambda: simple(constraints="a + b"), "true or false"),
        (lambda: simple(constraints="a < c"), '"c", which is not among'),
        (lambda: simple(constraints="a.real < open('x')"), "It may hold parameters"),
        (lambda: simple(parameters={"a": 1}), "Every parameter is fixed"),
        (lambda: simple(parameters={("a", "b"): stats.multivariate_normal(np.zeros(3))}), "over 3 numbers"),
        (lambda: simple(parameters={("a", "b"): {"a": [1, 2], "b": [1, 3]}}), "2 draws"),
        (lambda: simple(after_end="last"), '"hold"'),
        (lambda: rig(field=[*three_tables(), {"t": [1], "f": [1], "gain": [1]}]), "in one table and"),
        (lambda: rig(field=three_tables()[:2]), 'None of the field.s tables has a column "sag"'),
    ],
)
def test_a_mistake_is_named_before_any_run(make, message):
    with pytest.raises(sd.InputError, match=message):
        make()


def test_limits_are_read_in_the_files_own_decimal_mark(tmp_path):
    (path := tmp_path / "lab.csv").write_text("x;y\n1;<0,020\n2;0,5\n3;≥ 300\n4;\n", "utf-8")
    problem = simple(field=path, noise=0.1)
    rows = problem._observations.field.outputs["y"].rows
    assert (rows.z.tolist(), rows.side.tolist(), problem._empty_cells) == ([0.02, 0.5, 300], [-1, 0, 1], {"y": 1})
    assert simple(["<3", "<=3", ">3", ">=3"], noise=sd.Poisson())._observations.field.outputs["y"].rows.z.tolist() == [
        2,
        3,
        3,
        2,
    ]


def test_a_code_for_no_value_is_pointed_out_and_an_ordinary_99_is_not(tmp_path):
    (path := tmp_path / "lab.csv").write_text("x,y\n1,0.5\n2,-9999\n3,0.7\n4,0.6\n")
    with pytest.warns(sd.InputWarning, match='-9999 in column "y", line 3'):
        problem = simple(field=path, noise=1e4)
    assert "line 3" in sd.calibrate(problem, lambda x, a, b: a + b * x, seed=0, draws=200).warnings[0]
    assert simple([70, 85, 99, 91])._data_warnings == []


def test_unicode_forms_are_one_category_and_other_spellings_are_named():
    forms = [unicodedata.normalize(form, "béton") for form in ("NFD", "NFC")]
    assert simple(x=[*forms, "ｓｔｅｅｌ", "steel"], curve=()).levels == {"x": ("béton", "steel")}
    with pytest.warns(sd.InputWarning, match=r'"Steel", "steel" and "steel\."'):
        simple(x=["steel", "Steel", "steel.", "brass"], curve=())
    assert simple(x=["A+", "A-", "v1.1", "v11"], curve=())._data_warnings == []


def test_an_encoding_is_read_or_said_to_be_a_guess(tmp_path):
    (path := tmp_path / "lab.csv").write_bytes("Höhe,Größe\n1,béton\n".encode() + b"2,20\xb0\n")
    with pytest.warns(sd.InputWarning, match="stray bytes, the first in line 3"):
        assert sd.read_table(path).to_dict("list") == {"Höhe": [1, 2], "Größe": ["béton", "20°"]}
    path.write_bytes("x,y\n钢,1\n铝,2\n".encode("gbk"))
    with pytest.warns(sd.InputWarning, match="a guess"):
        sd.read_table(path)
    assert sd.read_table(path, encoding="gbk").x.tolist() == ["钢", "铝"]


def test_a_slow_discrepancy_says_what_it_will_cost():
    field = {"x": np.arange(1461), "y": np.arange(1461)}
    assert simple(field=field, discrepancy=True)._observations.errors["y"].filtered
    with pytest.warns(sd.InputWarning, match=r"1,461 settings.*cube.*hours"):
        simple(field=field, discrepancy=True, noise=sd.StudentT())


def test_draws_keep_to_a_constraint_that_few_meet():
    names = "abcdefg"
    prior = simple(parameters=dict.fromkeys(names, (0, 1)), constraints=" < ".join(names))._observations.parameters
    draws = prior.draw(2000, np.random.default_rng(0))
    assert (np.diff(draws) > 0).all()
    np.testing.assert_allclose(draws.mean(0), np.arange(1, 8) / 8, atol=0.03)  # the order statistics
    assert prior.log_density(draws[:1])[0] == pytest.approx(np.log(5040), abs=0.2)


def test_a_prior_of_draws_keeps_their_bounds_and_whole_numbers():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.uniform(2, 3, 4000), "b": rng.lognormal(0, 1, 4000), "n": rng.poisson(3, 4000)})
    prior = simple(parameters={("a", "b", "n"): table})._observations.parameters
    draws = prior.rounded(prior.draw(20_000, rng))
    assert np.c_[prior.low, prior.high][:2].ravel().tolist() == pytest.approx([2, 3, 0, np.inf], abs=0.002)
    for name, column in zip(table, draws.T, strict=True):
        assert stats.ks_2samp(column, table[name]).statistic < 0.04
