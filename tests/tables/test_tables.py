import contextlib
import csv
import io
import math
import random
import struct
import subprocess
import sys

import numpy as np
import pytest

from seqdesign.errors import InputError, InputWarning
from seqdesign.tables import read_table

CLEAN = "height,time\n0.178,0.27\n1234.5,-0.22\n"
VALUES = {"height": [0.178, 1234.5], "time": [0.27, -0.22]}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "ball.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def as_lists(frame):
    return {name: [None if value != value else value for value in frame[name]] for name in frame}


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        (CLEAN, [2, 3]),
        *[(CLEAN.encode(name), [2, 3]) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]],
        *[(CLEAN.replace("\n", end), [2, 3]) for end in ["\r\n", "\r", "\r\r\n", ",\n", ",,\n"]],
        *[(CLEAN.replace(",", separator), [2, 3]) for separator in [";", "\t", "   ", " , ", ",\t", ",,", "\t\t"]],
        (CLEAN + "\x1a", [2, 3]),
        ("height;time\n0,178;0,27\n1.234,5;−0,22", [2, 3]),
        ("height time\n0,178 0,27\n1234,5 -0,22", [2, 3]),
        ("height;time\n0,178;0,27\n1\u202f234,5;-0,22", [2, 3]),
        ('"height","time"\n"0.178","0.27"\n"1,234.5","-0.22"', [2, 3]),
        ('height,time\n"0,178","0,27"\n"1234,5","-0,22"', [2, 3]),
        ("  height  time\n  1.78D-01  .27\n\t1'234.5 -2.2d-1\n", [2, 3]),
        ("sep=|\n" + CLEAN.replace(",", "|"), [3, 4]),
        ("Ball drop\n" + CLEAN, [3, 4]),
        ("Ball drop, second try\n" + CLEAN, [3, 4]),
        ("Ball drop,\n,\n" + CLEAN, [4, 5]),
        ("Operator,Ann\nSamples,2\n\n" + CLEAN, [5, 6]),
        ('# a 5" ball, "dropped\n% 1 2\n' + CLEAN, [4, 5]),
        ("# " + CLEAN.replace(",", " "), [2, 3]),
        ("#" + CLEAN, [2, 3]),
        ("```csv\n" + CLEAN + "```\n", [3, 4]),
        *[
            (CLEAN.replace("time\n", f"time\n{units}\n"), [3, 4])
            for units in ["m,s", "[m],(s)", "-,-", "m/s^2,", "1/s,%"]
        ],
        (",height,time\n\n,0.178,0.27\n,,\n  \n# again\n,1234.5,-0.22\n,,\n", [3, 7]),
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, content, lines):
    frame = read(content)
    assert as_lists(frame) == VALUES
    assert list(frame.dtypes) == [np.float64, np.float64]
    assert (frame.index.name, list(frame.index)) == ("line", lines)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("time\n1\n2", {"time": [1, 2]}),
        ("Fall time (s)\n0.5\n2", {"Fall time (s)": [0.5, 2]}),
        ("Ball drop\ntime\n0,5\n2,25", {"time": [0.5, 2.25]}),
        ("time\ns\n0.5", {"time": [0.5]}),
        ("time\n-\n0.5", {"time": [None, 0.5]}),
        ("Height (m)  Time [s]\n1 2", {"Height (m)": [1], "Time [s]": [2]}),
        ("Height, m;Time, s\n0,5;1,5", {"Height, m": [0.5], "Time, s": [1.5]}),
        ("m,s\n1,2", {"m": [1], "s": [2]}),
        ("Flu, boarding school\nday,cases\n1,3", {"day": [1], "cases": [3]}),
        ("# run 3, by Ann\nt\n0,5", {"t": [0.5]}),
        ("I\n1", {"I": [1]}),
        ("2theta\n1", {"2theta": [1]}),
        ("time,10,20\n1,2,3", {"time": [1], "10": [2], "20": [3]}),
        (",a\n0,5\n1,6", {"column 1": [0, 1], "a": [5, 6]}),
        ("a,b\n1,\n2,", {"a": [1, 2], "b": [None, None]}),
        ("a,b\n#N/A,n/a\nNaN,-inf\nNULL,1", {"a": [None] * 3, "b": [None, -math.inf, 1]}),
        ("id,x\n#1,2\n#b,3", {"id": ["#1", "#b"], "x": [2, 3]}),
        ("a,b\nx,y\nz,w", {"a": ["x", "z"], "b": ["y", "w"]}),
        ("x,note\n1,a;5\n2,on 12 May", {"x": [1, 2], "note": ["a;5", "on 12 May"]}),
        ("x;note\n1;1,234\n2;fine\n3;NA", {"x": [1, 2, 3], "note": ["1,234", "fine", None]}),
        ("x;y\n−1,5;1\noops;2\n1,0D+03;3", {"x": ["-1.5", "oops", "1.0e+03"], "y": [1, 2, 3]}),
        ("x;y\n1.5;1\n1,23;2", {"x": ["1.5", "1,23"], "y": [1, 2]}),
        ("a;b\n1,234;0,5", {"a": [1.234], "b": [0.5]}),
        ("a;b\n1.234;0,5", {"a": [1234], "b": [0.5]}),
        ('a,b\n"1,234",0.5', {"a": [1234], "b": [0.5]}),
        ("a,b\n1.234,5", {"a": [1.234], "b": [5]}),
    ],
)
def test_reads(read, content, expected):
    assert as_lists(read(content)) == expected


@pytest.mark.parametrize(
    "row", ["0.1x,0.2", "abc,0.2", "O.1,O.2", "0.1m,0.2s", "l2,x0.5", "(0.1),(0.2)", "m,0.2", "#REF!,#DIV/0!", "oops,"]
)
@pytest.mark.parametrize("title", ["", "Ball drop\n"])
def test_a_first_row_with_a_typo_is_kept(read, title, row):
    frame = read(f"{title}height,time\n{row}\n1,2\n3,4\n")
    assert list(frame["height"]) == [row.split(",")[0], "1", "3"]


@pytest.mark.parametrize("cell", ["0.2x", "O.2", "about 3", "0..2", "<5"])
def test_a_typo_at_the_top_of_a_single_column_is_kept(read, cell):
    assert as_lists(read(f"time\n{cell}\n1\n2\n")) == {"time": [cell, "1", "2"]}


def test_lines_are_counted_through_a_cell_that_spans_them(read):
    frame = read('x,note\n1,"wind,\n# then rain"\n2,calm\n')
    assert frame["note"].to_dict() == {2: "wind,\n# then rain", 4: "calm"}


@pytest.mark.parametrize(
    ("name", "encoding"), [("Höhe (µm) °C", "cp1252"), ("Высота падения мяча", "cp1251"), ("ボールの高さ", "cp932")]
)
def test_code_pages_are_detected(read, name, encoding):
    with contextlib.nullcontext() if encoding == "cp1252" else pytest.warns(InputWarning, match="a guess"):
        assert list(read(f"{name};t\n1;2\n".encode(encoding))) == [name, "t"]


def test_settings_settle_what_the_file_does_not(read):
    assert as_lists(read("a;b\n1,234;1.234", decimal=",")) == {"a": [1.234], "b": [1234]}
    assert as_lists(read("a;b\n1,234;1.234", decimal=".")) == {"a": [1234], "b": [1.234]}
    assert list(read("výška_č\n1".encode("cp1250"), encoding="cp1250")) == ["výška_č"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('a,b\n1,2\n3,"1,234"', {}, 'line 3, column "b": "1,234" could be 1234 or 1.234. Set decimal='),
        ("a;b\n1.234;2", {}, 'line 2, column "a".*decimal='),
        ('a,b\n1.234,"1,2"', {}, 'line 2, column "a".*decimal='),
        ("a,b\n1,2\n3\n4,5", {}, 'line 3, ends before column "b"'),
        ("a,b\n1\n2,3\n4,5", {}, 'line 2, ends before column "b"'),
        ("a,b\n1,2\n3,4,5\n6,7", {}, 'line 3, has "5" in column 3'),
        ("a,b\n0,1,0,2\n0,3,0,4", {}, 'line 2, has "2" in column 4'),
        ("a,b, a\n1,2,3", {}, 'line 1: columns 1 and 3 are both named "a"'),
        ("1,2\n3,4", {}, "line 1: there is no header"),
        ("0.1x,2\n3,4", {}, "line 1: there is no header"),
        ("a,b\nfoo,bar\n1,2", {}, "line 1 .* line 2 .* could each be the header"),
        ("Drop height,Fall time\nNA,abc\n1,2", {}, "line 1 .* line 2 .* could each be the header"),
        ("a,b\n1,2\n3\n4\n5", {}, 'line 3, ends before column "b"'),
        ("a,b\n", {}, "no rows"),
        (" \n", {}, "is empty"),
        ('a,b\n1,"x\n2,y\n3,z', {}, "line 2, opens a quote"),
        ('a,b\n1,x\n2,"\n3,"\n', {}, "line 3, opens a quote"),
        ('a,b\n1,x\n2,"y', {}, "line 3, opens a quote"),
        (b"PK\x03\x04rest", {}, "is not a workbook that can be read"),
        (b"a,b\n1,2\n\x00\x01", {}, "line 3, holds binary data"),
        (b"a\n\xe9", {"encoding": "utf-8"}, "line 2, is not utf-8 text.*encoding"),
        (CLEAN, {"encoding": "klingon"}, 'no text encoding "klingon"'),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=rf"ball\.csv.*{message}"):
        read(content, **options)


def test_a_path_that_is_no_file_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv does not exist"):
        read_table(tmp_path / "gone.csv")
    with pytest.raises(InputError, match="is a directory"):
        read_table(tmp_path)


def test_random_dialects_read_back_exactly(read):
    rng = random.Random(0)

    def number():
        value = struct.unpack("d", rng.randbytes(8))[0]
        return rng.choice([value if math.isfinite(value) else 0.0, rng.gauss(0, 100), float(rng.randrange(99))])

    for _ in range(300):
        names = rng.sample(["height", "Time (s)", "x1", "Höhe", "in_bed", "t"], rng.randint(1, 5))
        rows = [[number() for _ in names] for _ in range(rng.randint(1, 6))]
        mark = rng.choice(".,")
        text = io.StringIO()
        writer = csv.writer(
            text,
            delimiter=rng.choice(",;\t "),
            quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
            lineterminator=rng.choice(["\n", "\r\n", "\r"]),
        )
        text.write(rng.choice(["", "# run 3, by Ann\n", "Results of the second drop test today\n\n"]))
        writer.writerows([names, *[["[m]"] * len(names)] * rng.randint(0, 1)])
        writer.writerows([repr(value).replace(".", mark) for value in row] for row in rows)
        frame = read(text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
        assert (list(frame), frame.to_numpy().tolist()) == (names, rows), text.getvalue()


def test_any_bytes_give_a_table_or_an_input_error(read):
    rng = random.Random(0)
    pieces = [*'12,,;\t ."\n\n\n\r#-ab', "sep=", "NA", "m", "(s)", "1,234", "é", "\ufeff", "# "]
    tables = 0
    for i in range(1500):
        start = rng.choice([b"", b"", b"a,b\n", b"\xff\xfe"])
        rest = "".join(rng.choices(pieces, k=rng.randrange(25))).encode() if i % 10 else rng.randbytes(30)
        try:
            frame = read(start + rest)
        except InputError:
            continue
        tables += 1
        assert not frame.empty
        assert frame.index.is_unique
    assert tables > 50


def test_reading_tables_does_not_import_torch():
    code = "import sys, seqdesign.tables; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
