import csv
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sleepnet.core.errors import InputError
from sleepnet.io.tables.reading import parse_number, parse_numbers, read_sheets
from sleepnet.io.tables.writing import write_table


@pytest.mark.parametrize(
    ("text", "cells"),
    [
        ("a;b\n1,5;2,5\n", [["a", "b"], ["1,5", "2,5"]]),
        ("a,b,c\n1,x;y,2\n3,x;y,4\n", [["a", "b", "c"], ["1", "x;y", "2"], ["3", "x;y", "4"]]),
        ("sep=;\na;b\n1;2\n", [["a", "b"], ["1", "2"]]),
        ('a,b\n1,"two\nlines"\n', [["a", "b"], ["1", "two\nlines"]]),
        ('a\tb\n1\t"x\n2\ty\n3\tz"\n', [["a", "b"], ["1", '"x'], ["2", "y"], ["3", 'z"']]),
        ("seconds\n0,5\n1\n", [["seconds"], ["0,5"], ["1"]]),
        ("epoch,stage\n1,2\n2,2\n", [["epoch", "stage"], ["1", "2"], ["2", "2"]]),
    ],
)
def test_rows(tmp_path, text, cells):
    (tmp_path / "table.csv").write_text(text)
    assert [row.cells for row in read_sheets(tmp_path / "table.csv")[0] if row.cells] == cells


def test_a_stray_windows_letter_in_utf8(tmp_path):
    (tmp_path / "table.csv").write_bytes("Éveil,".encode() + "Zoë".encode("cp1252"))
    assert read_sheets(tmp_path / "table.csv")[0][0].cells == ["Éveil", "Zoë"]


@pytest.mark.parametrize(
    ("cell", "value"),
    [("1,5", 1.5), ("1.234,5", 1234.5), ("1,234.5", 1234.5), ("1\u202f234", 1234), ("1,5E+02", 150), ("inf", None)],
)
def test_numbers(cell, value):
    assert parse_number(cell) == value


def test_the_column_tells_thousands_from_decimals():
    assert parse_numbers(["960", "990", "1,020"]) == [960, 990, 1020]
    assert parse_numbers(["0,000", "30,000", "60,000"]) == [0, 30, 60]


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_decimal_comma_reads_as_the_point_does(value):
    assert parse_number(repr(value).replace(".", ",")) == value


def test_a_workbook_that_unpacks_too_far(tmp_path):
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b"x")
        archive.filelist[0].file_size = 10**9
    with pytest.raises(InputError, match="unpacks to over"):
        read_sheets(tmp_path / "bomb.xlsx")


def test_a_small_workbook_with_millions_of_cells(tmp_path):
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b"<c/>" * 2_100_000)
    with pytest.raises(InputError, match="cells and values, the limit"):
        read_sheets(tmp_path / "bomb.xlsx")


def test_an_old_excel_file(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(100))
    with pytest.raises(InputError, match=r"Save it as plain \.xlsx"):
        read_sheets(tmp_path / "old.xls")


def test_too_many_rows(tmp_path):
    (tmp_path / "long.txt").write_text("\n" * 500_000 + "W\n")
    with pytest.raises(InputError, match="500,000 rows"):
        read_sheets(tmp_path / "long.txt")


def test_written_text_cannot_run_as_a_formula(tmp_path):
    write_table(tmp_path / "t.csv", ["@a"], [["=1+1", "-2+3", " +x", "-2.5", -2.5, None, np.float32("nan"), "a\rb"]])
    with (tmp_path / "t.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["'@a"], ["'=1+1", "'-2+3", "' +x", "-2.5", "-2.5", "", "", "a\rb"]]


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["60", "810.5", "2,580"], [60, 810.5, 2580]),
        (["60", "810,5", "2.580"], [60, 810.5, 2580]),
        (["0", "60", "2,580"], [0, 60, 2580]),
        (["0", "1.5", "2.580"], [0, 1.5, 2.58]),
        (["0", "1,250", "2,580"], [0, 1.25, 2.58]),
    ],
)
def test_a_columns_other_cells_show_what_a_sign_means(cells, numbers):
    assert parse_numbers(cells) == numbers
