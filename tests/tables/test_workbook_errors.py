"""A workbook's elapsed times, and its cells whose formulas gave no value."""

import zipfile

import numpy as np
import openpyxl
import pytest
import xlwt

import seqdesign as sd

ROWS = [["t", "y"], [1, 5], [2, "#DIV/0!"], [3, "#N/A"], [4, "#REF!"], [5, 6]]


def xlsx(path, rows, shown="General"):
    book = openpyxl.Workbook()
    book.active.append(["#NAME?"])
    sheet = book.create_sheet("tests")
    for row in rows:
        sheet.append(row)
    for cell in sheet["A"][1:]:
        cell.number_format = shown
    book.save(path)


def xls(path, rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("tests")
    for i, (first, second) in enumerate(rows):
        sheet.write(i, 0, first)
        if str(second).startswith("#"):
            sheet.row(i).set_cell_error(1, second.replace("#N/A", "#N/A!"))
        else:
            sheet.write(i, 1, second)
    book.save(path)


def ods(path, rows):
    """An error is saved with the value zero, as some programs do."""

    def cell(value):
        if isinstance(value, int) or value.startswith("#"):
            error = isinstance(value, str)
            kind = f'office:value-type="float" office:value="{0 if error else value}"' + ' c:value-type="error"' * error
        else:
            kind = 'office:value-type="string"'
        return f"<table:table-cell {kind}><text:p>{value}</text:p></table:table-cell>"

    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "c"))
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><table:table table:name="tests">{body}</table:table>'
            "</office:document-content>",
        )


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_an_error_is_empty_and_is_warned_of(tmp_path, write):
    write(path := tmp_path / f"book.{write.__name__}", ROWS)
    with pytest.warns(sd.InputWarning, match="has #DIV/0! in the cell B3, and 1 more such cell. Such a cell is taken"):
        frame = sd.read_table(path)
    np.testing.assert_array_equal(frame["y"], [5, np.nan, np.nan, np.nan, 6])


def test_so_is_a_formula_that_was_never_calculated(tmp_path):
    xlsx(tmp_path / "book.xlsx", [["t", "y"], [1, 5], [2, "=B2*2"], [3, 6]])
    with pytest.warns(sd.InputWarning, match="a formula with no saved value in the cell B3"):
        sd.read_table(tmp_path / "book.xlsx")


def test_elapsed_times_are_times(tmp_path):
    xlsx(tmp_path / "book.xlsx", [["t", "y"], [-0.25, 1], [0.5, 2], [1.5, 3], [10.0, 4]], "[h]:mm")
    problem = sd.Problem({"a": (0, 1)}, field=tmp_path / "book.xlsx", inputs="t", curve="t", outputs="y", noise=1)
    times = sd.Campaign(problem).ask()[0].arguments["t"]
    assert ((times - np.datetime64(0, "s")) / np.timedelta64(1, "h")).tolist() == [-6, 12, 36, 240]
