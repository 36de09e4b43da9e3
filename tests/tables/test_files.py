"""Workbooks, long files, headers that differ, the tables that are written, and the limits on size."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import seqdesign as sd
from seqdesign.tables import frame
from seqdesign.tables.writing import table_text


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_reads_as_the_clean_table(tmp_path):
    rows = [
        ["Tests in May"],
        [],
        [None, "t", "y", "kind"],
        [None, "s", "m"],
        [None, 1, 1.234, "a"],
        [],
        [None, 2, "0,5", "b"],
    ]
    path = workbook(tmp_path / "a.xlsx", notes=[["See the next sheet"]], data=[*rows, [None, 3, "#N/A", "a"]])
    expected = pd.DataFrame(
        {"t": [1.0, 2, 3], "y": [1.234, 0.5, np.nan], "kind": list("aba")}, pd.Index([5, 7, 8], name="line")
    )
    for sheet in None, "Data", 2:
        pd.testing.assert_frame_equal(sd.read_table(path, sheet=sheet), expected, check_exact=True)


def test_a_workbook_that_leaves_a_choice_is_refused(tmp_path):
    path = workbook(tmp_path / "a.xlsx", May=[["y"], [1], [2]], June=[["y"], [0.5], ["1,234"]])
    for sheet, message in (None, "Set sheet to one"), ("Jun", 'Did you mean "June"'), ("June", 'line 3, column "y"'):
        with pytest.raises(sd.InputError, match=message):
            sd.read_table(path, sheet=sheet)


def test_a_damaged_workbook_gives_a_table_or_an_input_error(tmp_path):
    whole, rng, refused = workbook(tmp_path / "a.xlsx", a=[["y"], [1], [2]]).read_bytes(), np.random.default_rng(0), 0
    for _ in range(150):
        at = rng.integers(4, len(whole))
        (tmp_path / "b.xlsx").write_bytes(whole[:at] + rng.bytes(3) + whole[at + rng.choice([3, 10**6]) :])
        try:
            assert sd.read_table(tmp_path / "b.xlsx").y.tolist() == [1, 2]
        except sd.InputError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")])
def test_a_long_file_reads_as_it_would_cell_by_cell(tmp_path, monkeypatch, separator, decimal):
    rng, n = np.random.default_rng(0), 4500
    table = pd.DataFrame(
        {"kind": rng.choice(["a", "b"], n), "i": range(n), "y": rng.normal(size=n) * 10.0 ** rng.integers(-30, 30, n)}
    )
    lines = table.assign(w=rng.random(n).round(3) + 1).to_csv(sep=separator, decimal=decimal, index=False).splitlines()
    for at, cells in {3000: ["c", "1", "NA", "2"], 3500: ["a", "1O", "−1", "3"], 4000: ["# note"]}.items():
        lines.insert(at, separator.join(cells))
    (tmp_path / "long.csv").write_text("\n".join(lines), "utf-8")
    taken, take = [], frame.take_plain_rows
    monkeypatch.setattr(frame, "take_plain_rows", lambda *given: taken.append(take(*given)) or taken[-1])
    fast = sd.read_table(tmp_path / "long.csv")
    monkeypatch.setattr(frame, "HEAD", 10**6)
    slow = sd.read_table(tmp_path / "long.csv")
    assert len(taken[0]) > 2400
    pd.testing.assert_frame_equal(fast.drop(columns="i"), slow.drop(columns="i"), check_exact=True)
    assert fast.i[3501] == "1O"
    assert fast.i.drop(3501).astype(float).equals(slow.i.drop(3501).astype(float))


def test_headers_may_differ_in_case_or_be_mapped():
    field = {" TIME ": [1, 2], "lambda": [3, 4], "Flux (W)": [5, 6], "SD": [1, 1]}
    stated = {"field": field, "inputs": ["time", "wave"], "outputs": ["flux"], "noise": "sd"}
    problem = sd.Problem({"a": (0, 1)}, **stated, columns={"wave": "lambda", "flux": "flux (w)"})
    assert problem._observations.field.locations("flux").tolist() == [[1, 3], [2, 4]]
    assert problem._observations.field.outputs["flux"].mean.tolist() == [5, 6]
    with pytest.raises(sd.InputError, match='map "wave" to it in columns'):
        sd.Problem({"a": (0, 1)}, **stated)
    with pytest.raises(sd.InputError, match='no column "t"'):
        sd.Problem({"a": (0, 1)}, field={"T": [1, 2], "y": [1, 2]}, inputs=["t", "T"], outputs=["y"])


@pytest.mark.parametrize("decimal", [".", ","])
def test_a_written_table_holds_no_formula_and_reads_back(tmp_path, decimal):
    table = pd.DataFrame(
        {"=name": ["=1+1", "@SUM(A1)", "+x", "-y", "a;=b,=c"], "y": [-1.234, 0.1 + 0.2, 1e-300, 5.0, np.nan]}
    )
    (tmp_path / "t.csv").write_text(text := table_text(table, decimal))
    assert text.count("'") == 7
    pd.testing.assert_frame_equal(sd.read_table(tmp_path / "t.csv").reset_index(drop=True), table, check_exact=True)


def stated(p=1, n=3, noise=1, **more):
    field = {"x": np.arange(n), "y": np.arange(n)}
    return sd.Problem({f"a{j}": (0, 1) for j in range(p)}, field=field, inputs="x", outputs="y", noise=noise, **more)


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (lambda n: stated(p=n), 30),
        (lambda n: stated(n=n), 2000),
        (lambda n: stated(n=n, curve="x", discrepancy=True, noise=sd.Poisson()), 2000),
        (lambda n: stated(n=n, curve="x"), 50_000),
        (lambda n: sd.Campaign(stated(), runs={"x": np.zeros(n), "a0": np.linspace(0, 1, n), "y": np.zeros(n)}), 3000),
    ],
)
@pytest.mark.filterwarnings("ignore:The discrepancy")
def test_each_limit_is_allowed_and_one_more_is_refused(make, most):
    make(most)
    with pytest.raises(sd.InputError, match=f"the most is {most:,}"):
        make(most + 1)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(100 * 2**20 + 1)
    with pytest.raises(sd.InputError, match="101 MB; the most is 100"):
        sd.read_table(tmp_path / "big.csv")
