"""Data files as people save them give the numbers of a clean file, or a message that names the row and the cause."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pytest

from odebound import InputError
from odebound.io import data, workbooks
from odebound.io.data import read_table

NAMES = ["x", "rate_1", "μ"]
CLEAN = "t,x,rate_1\n0.5,1.25,-3\n2,0.001,4.5\n1,7,0\n"


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, **options):
        path = tmp_path / "run.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, names, **options)

    return read


def assert_clean(found):
    assert found.times.tolist() == [0.5, 2, 1]
    assert {name: x.tolist() for name, x in found.values.items()} == {"x": [1.25, 0.001, 7], "rate_1": [-3, 4.5, 0]}


def headed(header):
    return CLEAN.replace("t,x,rate_1", header)


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "commented header": "# " + CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": 't,x,rate_1\n"0,5","1,25",-3\n2,"0,001","4,5"\n1,7,0\n',
    "stated delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "padding": CLEAN.replace(",", " ,\u00a0"),
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n , ,\n"),
    "empty columns": re.sub(r"(?m)^.+$", r",\g<0>,,", CLEAN),
    "letter case": headed("TIME,X,Rate 1"),
    "spellings": "t,x,rate_1\n.5,+1.25,−3\n2.,1E-3,0.45D1\n01,7.0,-0\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_other_forms_give_the_same_numbers_without_a_note(read, content):
    found = read(content)
    assert_clean(found)
    assert found.notes == []
    assert found.deviations == {}


NOTED = {
    "title": ("Run 3, x and rate_1 against time\n\n" + CLEAN, "Row 1: above the header"),
    "title with names": ("x,rate_1\n" + CLEAN, "Row 1: above the header"),
    "settings": ("Operator;Ann\nx;3\n" + CLEAN.replace(",", ";"), "Rows 1, 2: above the header"),
    "windows": (("Essai à 25 °C\n" + CLEAN).encode("cp1252"), "Row 1: above"),
    "units": (headed("Time (s),x [mol/L],rate_1 / (1/s)"), "No unit is converted"),
    "units between spaces": (headed("Time (s),x [g],rate_1").replace(",", " "), "No unit is converted"),
    "header of two lines": (headed('"Time\n(s)",x,rate_1'), "No unit is converted"),
    "units row": (headed("t,x,rate_1\ns,mol/L,1/s"), "Row 2: taken for units"),
    "other time": (headed("minutes,x,rate_1"), "'minutes' was taken for the time"),
    "comment": (CLEAN + "# 3,4,5\n", "Row 5: marked with #"),
    "row numbers": (",t,x,rate_1\n0,0.5,1.25,-3\n1,2,0.001,4.5\n2,1,7,0\n", "only counts the rows"),
    "nothing but NA": (CLEAN + "NA,NA,NA\n", "Row 5: without a time or a value"),
}


@pytest.mark.parametrize(("content", "note"), NOTED.values(), ids=NOTED)
def test_what_is_skipped_or_assumed_is_noted(read, content, note):
    found = read(content)
    assert_clean(found)
    assert note in " ".join(found.notes)


@pytest.mark.parametrize("missing", ["", "NA", "n/a", "NaN", "#N/A", "-", "—", "null"])
def test_missing_values_and_repeated_times(read, missing):
    found = read(f"x,t,μ\n{missing},1,2\n3,1,{missing}\n")
    assert found.times.tolist() == [1, 1]
    np.testing.assert_equal(found.values, {"x": [np.nan, 3], "μ": [2, np.nan]})
    assert found.notes == ["Row 2: no value of x.", "Row 3: no value of μ."]


def test_a_short_row_lacks_its_last_cells(read):
    found = read("t,x,μ\n1,2\n2,3,4\n")
    np.testing.assert_equal(found.values["μ"], [np.nan, 4])
    assert "Row 2: shorter" in found.notes[0]


@pytest.mark.parametrize("header", ["x_sd", "x sd", "sd(x)", "sigma_x", "X (SD)", "x_std (g)", "σ(x)", "SD of x [g]"])
def test_deviations(read, header):
    found = read(f"t,x,{header},μ\n1,2,0.1,5\n2,,,6\n")
    np.testing.assert_equal(found.deviations, {"x": [0.1, np.nan]})
    assert list(found.values) == ["x", "μ"]


def test_names_win_over_other_readings(read):
    found = read("T,t,a,A,a_sd,x[0],x[1] (g),µ\n1,2,3,4,5,6,7,8\n", ["T", "a", "A", "a_sd", "x[0]", "x[1]", "μ"])
    assert found.times.tolist() == [2]
    assert [x[0] for x in found.values.values()] == [1, 3, 4, 5, 6, 7, 8]
    assert found.deviations == {}


def test_columns_can_be_mapped_and_ignored(read):
    content = "Sample,Age (d),Conc.,Spread,T\nfirst,1,2,0.5,warm\nsecond,3,4,0.25,cold\n"
    found = read(content, columns={"age": "t", "Conc.": "x", "Spread": "sd(x)"}, ignore=["Sample", "T"])
    assert (found.times.tolist(), found.values["x"].tolist()) == ([1, 3], [2, 4])
    assert found.deviations["x"].tolist() == [0.5, 0.25]
    assert read("t,T,x\n1,300,2\n", ignore=["T"]).times.tolist() == [1]
    assert list(read("t,x (g)\n1,2\n", columns={"x": "μ"}).values) == ["μ"]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ('t,x\n1,"1,234.5"\n2,"2,000"\n', [1234.5, 2000]),
        ("t;x\n1;1.234,5\n2;2.000\n", [1234.5, 2000]),
        ("t;x\n1;1\u202f234,5\n2;2'000\n", [1234.5, 2000]),
        ("t;x\n1;1,234\n", [1.234]),
        ("t,x\n1,1.234\n", [1.234]),
        ("t;x\n0.5;1.234\n", [1.234]),
    ],
)
def test_thousands(read, content, values):
    assert read(content).values["x"].tolist() == values


REFUSED = [
    ("", "it is empty"),
    ("t,x\n", "no measured value under the header in row 1"),
    ("1,2\n3,4\n", "no row is a header"),
    ("t,x\n1,2\n\nt,x,μ\n3,4,5\n", "row 2: no header stands above"),
    ("x\n1\n2\n", "no row is a header"),
    ("t,rat_1\n1,2\n", "row 1: the column 'rat_1' is unknown.*`ignore`.*did you mean 'rate_1'"),
    ("a,b\n1,2\n", "the column 'b' is unknown"),
    ("t,x/μ\n1,2\n", "the column 'x/μ' is unknown"),
    ("x,μ\n1,2\n", "no column holds the time"),
    ("t,x,X\n1,2,3\n", "'x' and 'X' both stand for x"),
    ("t,x,\n1,2,3\n", "column 3 has no header, and holds '3' in row 2"),
    ("t,x\n1,2\n0,5,1,5\n", "row 3: '1' stands under no header; with decimal commas"),
    ("t x μ\n1 2 3\n4 5\n", "row 3: it is unclear which"),
    ("t,x\n1,2\n,3\n", "row 3: the time is missing"),
    ("t,x\n1,2\n2,<0.1\n", "row 3, column 'x': '<0.1' is not a number"),
    ("t,x\n1O,2O\n2,3\n", "row 2, column 't': '1O' is not a number"),
    ("t,x\nstart,1\n2,3\n", "row 2, column 't': 'start' is not a number"),
    ("t,x\n1,2\nMean,2\n", "row 3, column 't': 'Mean' is not a number"),
    ("t,x\n1,inf\n", "'inf' is not a number"),
    ("t,x\n1,1_0\n", "'1_0' is not a number"),
    ("t,x\n1,1e999\n", "too large"),
    ("t,x\n00:30,2\n01:00,3\n", "row 2.*give the time elapsed"),
    ("t,x\n1,2\nt,x\n3,4\n", "row 3: the header is repeated"),
    ("t;x\n1;0,5\n2;0.5\n", "row 3: '0.5' has another decimal mark than '0,5' in row 2"),
    ("t\tx\n1\t1,234\n", "row 2: the comma in '1,234' may mark decimals or thousands"),
    ("t;x\n1;1.234\n", "row 2: the point in '1.234' may mark"),
    ("t;x\n0,5;1.234\n", "row 2: the point in '1.234' may mark"),
    ("t,x,x_sd\n1,2,0\n", "row 2: the deviation of x"),
    ("t,x,x_sd\n1,2,\n", "row 2: the deviation of x"),
    ("t,x,μ_sd\n1,2,3\n", "deviations of μ, but no values"),
    ('t,x\n1,2\n2,"3\n4,5\n', "row 3: a quote is never closed"),
    (b"\x89PNG\0\0\0\x81\x8d", "not a text file"),
    (b"\xd0\xcf\x11\xe0", "save it as xlsx or CSV"),
    (b"PK\x03\x04 and no more", "damaged"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED)
def test_refusals_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"run.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"x": "rate1x"}}, "did you mean 'rate_1'"),
        ({"columns": {"rate_2": "μ"}}, "'rate_2', which is no header; did you mean 'rate_1'"),
        ({"columns": {"x": "x"}, "ignore": ["x"]}, "both columns and ignore"),
        ({"sheet": "Data"}, "no sheets"),
        ({"names": ["x", "Rate_1", "RATE_1"]}, "may stand for Rate_1 or RATE_1"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


def test_limits(read, monkeypatch):
    assert len(read("t,x\n" + "1,2.5\n" * 20_000).times) == 20_000
    with pytest.raises(InputError, match="limit of 20000 columns"):
        read("t,x\n" + "1," * 30_000)
    with pytest.raises(InputError, match="limit of 100 MB"):
        read(b" " * (data.MOST_BYTES + 1))
    monkeypatch.setattr(data, "MOST_ROWS", 2)
    with pytest.raises(InputError, match="limit of 2 rows"):
        read(CLEAN)


ROWS = [["Time", "x", "rate_1"], [0.5, 1.25, -3], [2, "0.001", 4.5], [], [1, 7, 0]]


def workbook(tmp_path, edit=lambda xml: xml, **contents):
    book, path = openpyxl.Workbook(), tmp_path / "run.xlsx"
    for title, rows in contents.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in parts.items():
            archive.writestr(name, edit(xml))
    return path


def test_the_sheet_with_the_data_is_found(tmp_path):
    found = read_table(workbook(tmp_path, About=[["Measured in May"]], Data=[["Run 3"], *ROWS]), NAMES)
    assert_clean(found)
    assert "'About'" in found.notes[0]
    assert "Row 1: above the header" in found.notes[1]


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = workbook(tmp_path, First=ROWS[:2], Second=ROWS)
    assert_clean(read_table(path, NAMES, sheet="Second"))
    with pytest.raises(InputError, match=r"several sheets.*First, Second"):
        read_table(path, NAMES)
    with pytest.raises(InputError, match="did you mean 'Second'"):
        read_table(path, NAMES, sheet="second ")


def test_a_workbook_that_understates_its_size_is_read_whole(tmp_path):
    assert_clean(read_table(workbook(tmp_path, lambda xml: xml.replace("A1:C5", "A1:B2"), Data=ROWS), NAMES))


def test_formulas_give_their_stored_results(tmp_path):
    def stored(xml):
        xml = re.sub(r"<f>1\+2</f><v ?(/>|></v>)", "<f>1+2</f><v>3</v>", xml)
        return xml.replace('<c r="B3">', '<c r="B3" t="str">')

    found = read_table(workbook(tmp_path, stored, Data=[["t", "x"], [1, "=1+2"], [2, '=""']]), NAMES)
    np.testing.assert_equal(found.values["x"], [3, np.nan])


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=1+2", "no stored result"), (datetime.date(2024, 2, 1), "time elapsed"), (True, "'True'"), ("#DIV/0!", "DIV")],
)
def test_cells_of_a_workbook_that_are_no_numbers(tmp_path, cell, message):
    with pytest.raises(InputError, match=f"sheet 'Data': row 6, column 'x': .*{message}"):
        read_table(workbook(tmp_path, Data=[*ROWS, [3, cell, 1]]), NAMES)


def test_limits_of_a_workbook(tmp_path, monkeypatch):
    path = workbook(tmp_path, Data=ROWS)
    for limit in ("MOST_CELLS", "MOST_UNPACKED_BYTES"):
        monkeypatch.setattr(workbooks, limit, 5)
        with pytest.raises(InputError, match="the limit"):
            read_table(path, NAMES)


def test_damaged_files_are_read_or_refused(read):
    rng, pieces, accepted = np.random.default_rng(0), [*',;\t "\n#.-e(x)t1|', "NA", "_sd", "sep=", "\0", ""], 0
    samples = [content for content, _ in (*NOTED.values(), *REFUSED) if isinstance(content, str)]
    for _ in range(1500):
        text = samples[rng.integers(len(samples))]
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(text) + 1)
            text = text[:at] + pieces[rng.integers(len(pieces))] + text[at + rng.integers(3) :]
        try:
            found = read(text)
        except InputError:
            continue
        accepted += 1
        assert np.isfinite(found.times).all()
        assert {x.shape for x in found.values.values()} == {found.times.shape}
    assert accepted > 30
