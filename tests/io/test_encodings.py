"""Files in code pages. Western European text is read, and any other is never garbled in silence."""

import subprocess
import sys

import pytest
from petab_problems import DECAY, problem
from sbml_models import written

import odebound as ob

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MODEL = '[parameters]\nk = [1, 2]\n[time]\nspan = [0, 1]\n[states]\nx = { initial = 1, rate = "-k*x" }\n'
CAUSE = "encoding of .* is not UTF-8, and line {} .* save the file as UTF-8"
FOREIGN = [
    *(("Распад вещества в реакторе", x) for x in ("cp1251", "koi8-r", "cp866", "iso8859-5")),
    ("Реактор", "cp1251"),
    ("Διάσπαση πρώτης τάξης", "cp1253"),
    ("Growth rate μ", "cp1253"),
    ("反応器の温度、一次反応。", "shift_jis"),
    ("温度", "shift_jis"),
    ("反応器の温度", "euc-jp"),
    ("反应器中的一级衰变", "gbk"),
    ("浓度", "gbk"),
    ("反應器中的一級衰變", "big5"),
    ("반응기의 일차 분해", "euc-kr"),
    ("Stężenie w przepływie", "cp1250"),
    ("Měření teploty", "cp1250"),
    ("Sıcaklık ölçümü", "cp1254"),
]
WESTERN = [
    "Température à l’entrée, créée en µg/L",
    "Größe in m³/h bei 25 °C ± 0,5 °C",
    "« Œuvre » – “façade” … ½ × 10³, 5 ‰, 3 €",
    "W/(m²·°C), 1,5 Å, Ø 20, nº 3, © Šmíd",
    "µ·x, 2·µ, 10³·y³, k×x²÷3",
    "Reação de 1ª ordem, ¿año?, più, päättää, ÉTÉ",
]


def saved(folder, text, encoding, name="case.toml"):
    (path := folder / name).write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("title", WESTERN)
def test_western_text_is_read_without_a_warning(tmp_path, title):
    assert ob.load(saved(tmp_path, f'title = "{title}"\n{MODEL}', "cp1252")).title == title


@pytest.mark.parametrize(("text", "encoding"), FOREIGN)
def test_a_garbled_title_or_comment_is_a_warning(tmp_path, text, encoding):
    for line in (f'title = "{text}"', f"# {text}"):
        with pytest.warns(UserWarning, match=f"case.toml: .*{CAUSE.format(2)}"):
            assert ob.load(saved(tmp_path, f"\n{line}\n{MODEL}", encoding)).model.variable_names == ("k",)
    assert ob.load(saved(tmp_path, f'title = "{text}"\n{MODEL}', "utf-8")).title == text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("濃度の表", "shift_jis"),
        ("ソフトの性能", "shift_jis"),
        ("反應成功", "big5"),
        ("淺層", "gbk"),
        ("温度", "iso2022_jp"),
    ],
)
def test_second_bytes_that_break_the_syntax(tmp_path, text, encoding):
    assert set(text.encode(encoding)) & set(b"\\\x1b")
    with pytest.raises(ob.CaseError, match=CAUSE.format(1)):
        ob.load(saved(tmp_path, f'title = "{text}"\n{MODEL}', encoding))


@pytest.mark.parametrize(("name", "encoding"), [("к", "koi8-r"), ("Расход", "cp866"), ("タンク", "shift_jis")])
def test_an_error_about_a_garbled_name_gives_the_cause(tmp_path, name, encoding):
    text = MODEL.replace("k =", f'"{name}" =').replace("-k", f"-{name} * other")
    with pytest.warns(UserWarning, match="UTF-8"), pytest.raises(ob.CaseError, match=CAUSE.format(2)):
        ob.load(saved(tmp_path, text, encoding))


@pytest.mark.parametrize(("header", "encoding"), [("Концентрация", "cp1251"), ("ポンプ流量", "shift_jis")])
def test_tables(tmp_path, header, encoding):
    path = saved(tmp_path, f'{MODEL}[data]\nfile = "data.csv"\ncolumns = {{ "{header}" = "x" }}', "utf-8")
    saved(tmp_path, f"t,{header}\n1,0.3\n", encoding, "data.csv")
    with pytest.raises(ob.CaseError, match=f"data.csv: .*{CAUSE.format(1)}"):
        ob.load(path)
    saved(tmp_path, f"{header}\nt,x\n1,0.3\n", encoding, "data.csv")
    with pytest.warns(UserWarning, match=f"data.csv: .*{CAUSE.format(1)}"):
        assert ob.load(saved(tmp_path, f'{MODEL}[data]\nfile = "data.csv"', "utf-8")).fit.values.tolist() == [0.3]


def test_a_unit_in_full_width_brackets(tmp_path):
    saved(tmp_path, "t（h）,x（g/L）\n1,0.3\n", "utf-8", "data.csv")
    assert ob.load(saved(tmp_path, f'{MODEL}[data]\nfile = "data.csv"', "utf-8")).fit.values.tolist() == [0.3]


def test_labels_that_windows_1252_has_no_letters_for_stay_apart(tmp_path):
    saved(tmp_path, "t,x,run\n1,0.3,Б\n1,0.4,Н\n", "cp866", "data.csv")
    path = saved(tmp_path, f'{MODEL}[data]\nfile = "data.csv"\nexperiment = "run"\n', "utf-8")
    with pytest.warns(UserWarning, match=CAUSE.format(2)):
        assert len(ob.load(path).fit.names) == 2
    with pytest.warns(UserWarning, match="UTF-8"), pytest.raises(ob.CaseError, match=CAUSE.format(2)):
        ob.load(saved(tmp_path, path.read_text() + 'rows = { run = "Б" }', "utf-8"))


@pytest.mark.parametrize(("title", "encoding"), [("Распад", "windows-1251"), ("濃度の表", "Shift_JIS")])
def test_an_sbml_file_declares_its_encoding(tmp_path, title, encoding):
    text = written(tmp_path, **DECAY).read_text().replace("<model", f'<model name="{title}"')
    path = saved(tmp_path, '[model]\nfile = "model.xml"\n[time]\nspan = [0, 1]', "utf-8")
    for actual in (encoding, "utf-8"):
        saved(tmp_path, text.replace("UTF-8", encoding), actual, "model.xml")
        assert ob.load(path).title == title
    saved(tmp_path, text, encoding, "model.xml")
    with pytest.warns(UserWarning, match="model.xml: .*not UTF-8"):
        ob.load(path)


def test_petab_tables(tmp_path):
    path, header = problem(tmp_path), "observableId\tobservableFormula\tnoiseFormula\tobservableName\n"
    saved(tmp_path, f"{header}y\tA\t0.1\tВещество\n", "cp1251", "observables.tsv")
    with pytest.warns(UserWarning, match=f"observables.tsv: .*{CAUSE.format(2)}"):
        ob.load(path)


def test_the_command_shows_the_warning(tmp_path):
    path = saved(tmp_path, f'title = "Реактор"\n{MODEL}', "cp1251")
    done = subprocess.run([sys.executable, "-m", "odebound", "simulate", path], capture_output=True, check=True)
    assert done.stderr.count(b"save the file as UTF-8") == 1
