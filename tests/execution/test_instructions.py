"""Instruction files on the points where PEST++ and pyEMU differ, and as people save them."""

import pytest

import seqdesign as sd
from seqdesign.execution.reading.instructions import Instructions
from seqdesign.simulator.alignment import Damaged


@pytest.fixture
def read(tmp_path):
    def applied(lines, result):
        (tmp_path / "out.ins").write_bytes(lines if isinstance(lines, bytes) else f"pif ~\n{lines}\n".encode())
        (tmp_path / "out.txt").write_bytes(result if isinstance(result, bytes) else result.encode())
        return Instructions.read(tmp_path / "out.ins").applied(tmp_path / "out.txt")

    return applied


@pytest.mark.parametrize(
    ("lines", "result"),
    [
        ("l1 w !x!", "day\t \t7\n"),
        ("l1 w !x!", "3, 7, 9\n"),
        ("l1 w w !x!", "3,5,7,9\n"),
        ("l1 w !x!", "well,7 m\n"),
        ("l1 !dum! !x!", "3,7 9\n"),
        ("l1 ~,~ !x!", "3,7 9\n"),
        ("~level~ !x!", "LEVEL 7\n"),
        ("l1\n~level~ !x!", "computing the level\nLEVEL 7\n"),
        ("l1 ~level~ !x!", "LEVEL 7\nlevel written\n"),
        ("~step~ ~flow~ !x!", "Step 1 Flow 7\nlast step\n"),
        ("~Level~ !x!", "Level 7\nLEVEL 9\n"),
        ("l1 !x! ~-~ !dum!", "7.0-9.5\n"),
        ("~Überlauf~ !x!", "Überlauf 7\n"),
        ("~Überlauf~ !x!", "Überlauf 7\n".encode("cp1252")),
        ("pif ~\n~Уровень воды~ !x!\n".encode("cp1251"), "Уровень воды 7\n".encode("cp1251")),
        ("l1 !x!", "0.7D+01\x1a"),
    ],
)
def test_a_single_reading_is_taken_without_a_warning(read, lines, result):
    assert read(lines, result) == {"x": 7}


@pytest.mark.parametrize(
    ("lines", "result"),
    [
        ("l1 w !x!", "3,5 7\n"),
        ("l1 w !x!", "3,5\t7\n"),
        ("~LEVEL~ !x!", "starting level 5\nLEVEL 7\n"),
        ("l1 ~Q~ !x!", "q 5 Q 7\n"),
        ("l1 ~LEVEL~ !x!", "level 5\nLEVEL 7\n"),
        ("~step~ ~FLOW~ !x!", "Step 1 flow 5\nStep 1 FLOW 7\n"),
        ("l1 !dum! ~=~ !x!", "a=5 b=7\n"),
    ],
)
def test_of_two_readings_that_of_pestpp_is_taken_with_a_warning(read, lines, result):
    with pytest.warns(sd.InputWarning, match='can read "x" from out.txt in two ways'):
        assert read(lines, result) == {"x": 7}


def test_a_line_advance_is_repeated_until_its_marker_is_found_with_a_warning(read):
    with pytest.warns(sd.InputWarning, match="line 2 of out.ins leads to"):
        assert read("l1 ~Q~ !x!", "title\nQ 7\n") == {"x": 7}


@pytest.mark.parametrize(
    ("lines", "result", "kind"),
    [
        ("l1 w !x!", "3,5 ******\n", Damaged),
        ("~LEVEL~ !x!", "starting level 5\nLEVEL ******\n", Damaged),
        ("~LEVEL~ !x!", "starting level 5\nLEVEL diverged\n", sd.InputError),
    ],
)
def test_a_spoilt_value_is_not_replaced_by_the_other_reading(read, lines, result, kind):
    with pytest.raises(kind, match="would fit if markers ignore case"):
        read(lines, result)


@pytest.mark.parametrize(
    "saved",
    [
        "PIF ~\r\nL1 W !A!\r\n~b =~ !b(2):x!\r\n".encode("utf-16"),
        b"\xef\xbb\xbf\n pif\t~ \n\nl1\tw\t!a! \n~b =~\n& !b(2):x!\n\x1a",
        b"pif ~\r# the ~ first\rl1 w !a! # metres\r~b =~ (b(2):x)4:6",
    ],
)
def test_instructions_are_read_however_they_were_saved(read, saved):
    assert read(saved, "a 1\nb = 2\n") == {"a": 1, "b(2):x": 2}
