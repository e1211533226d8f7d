"""Small files never take much memory, and large honest ones are read."""

import io
import math
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest

from odebound import InputError
from odebound.io import numerals, workbooks
from odebound.io.archive import read_archive, write_archive
from odebound.io.data import read_table

HEADER = '{"format": "odebound result", "version": 1}'


def packed(path, members, method=zipfile.ZIP_DEFLATED, understated=()):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
        for name in understated:
            archive.getinfo(name).file_size = 100
    return path


def arrays_of(path):
    with read_archive(path, "result") as (_, arrays):
        return arrays


def assert_refused_in_little_memory(read, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read()
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


def claiming(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.npy", lambda: claiming((3_000_000,)) + bytes(24_000_000), {}, "unpacks to 24 MB"),
        ("header.json", lambda: HEADER + " " * 24_000_000, {}, "unpacks to 24 MB"),
        ("header.json", lambda: HEADER + " " * 24_000_000, {"understated": ["header.json"]}, "damaged"),
        ("header.json", lambda: HEADER, {"method": zipfile.ZIP_BZIP2}, "plain zip"),
        ("a.npy", lambda: claiming((10**8,)), {}, "does not hold the shape"),
        ("a.npy", lambda: claiming((10**9, 0)), {}, "does not hold the shape"),
    ],
)
def test_archives_that_unpack_to_much(tmp_path, name, content, options, message):
    path = packed(tmp_path / "file", {"header.json": HEADER, name: content()}, **options)
    assert_refused_in_little_memory(lambda: arrays_of(path), message)


def test_own_archives_open_at_any_size_and_small_ones_when_packed_again(tmp_path):
    arrays = {"empty": np.empty((1000, 0)), "flags": np.ones(5, bool), "one": np.array(1.0), "big": np.zeros(3_000_000)}
    write_archive(tmp_path / "own", "result", {}, arrays)
    np.testing.assert_equal(arrays_of(tmp_path / "own"), arrays)
    del arrays["big"]
    with zipfile.ZipFile(tmp_path / "own") as own:
        members = {name: own.read(name) for name in own.namelist() if name != "big.npy"}
    np.testing.assert_equal(arrays_of(packed(tmp_path / "again", members)), arrays)


@pytest.fixture(autouse=True)
def lower_limit(monkeypatch):
    """Tracing the memory of more elements would be slow."""
    monkeypatch.setattr(workbooks, "_MOST_HELD_ELEMENTS", 5000)


def workbook(path, part, before, added):
    book = openpyxl.Workbook()
    for row in (["t", "x"], [1, 2]):
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    assert before in members.get(part, "")
    return packed(path, members | {part: members.get(part, "").replace(before, added + before, 1)})


@pytest.mark.parametrize(
    ("part", "before", "element", "count", "message"),
    [
        ("xl/worksheets/sheet1.xml", "</row>", "<c/>", 80_000, "sheet1.xml is over the limit"),
        ("xl/worksheets/sheet1.xml", "</worksheet>", "<a/>", 80_000, "sheet1.xml is over the limit"),
        ("xl/styles.xml", "</cellXfs>", "<xf/>", 80_000, "styles.xml is over the limit"),
        ("xl/worksheets/sheet1.xml", "</sheetData>", "<row/>", 4_000_000, "unpacks to 24 MB"),
    ],
)
def test_workbooks_that_unpack_to_much(tmp_path, part, before, element, count, message):
    path = workbook(tmp_path / "run.xlsx", part, before, element * count)
    assert_refused_in_little_memory(lambda: read_table(path, ["x"]), message)


def test_parts_of_a_workbook_that_are_never_parsed_may_be_long(tmp_path):
    path = workbook(tmp_path / "run.xlsx", "xl/calcChain.xml", "", f"<calcChain>{'<c/>' * 80_000}</calcChain>")
    assert read_table(path, ["x"]).values["x"].tolist() == [2]


def test_a_long_table_is_read_exactly(tmp_path):
    table = np.random.default_rng(0).standard_cauchy((60_000, 2))
    table[::7, 1] = np.nan
    (tmp_path / "run.csv").write_text("t;x\n" + "".join(f"{t!r};{x!r}\n" for t, x in table.tolist()).replace(".", ","))
    found = read_table(tmp_path / "run.csv", ["x"])
    np.testing.assert_equal(np.column_stack([found.times, found.values["x"]]), table)


@pytest.mark.parametrize("mark", ".,")
def test_many_cells_are_read_as_each_is_alone(mark, monkeypatch):
    def alone(cell):
        try:
            return numerals.number(cell, mark)
        except InputError:
            return math.inf

    monkeypatch.setattr(numerals, "_BLOCK", 999)
    rng, pieces = np.random.default_rng(0), [*"0019.,.,-+−e' ", "000", "234", "NA"]
    cells = ["".join(rng.choice(pieces, rng.integers(6))) if k % 9 else rng.random() for k in range(20_000)]
    found = numerals.Numerals(cells).values(mark)
    np.testing.assert_equal(np.where(np.isinf(found), np.inf, found), [*map(alone, cells)])
