"""Case files as people type them."""

import math
import re

import numpy as np
import pytest
from random_odes import CASES

import odebound as ob
from odebound.graph.evaluate import evaluate
from odebound.graph.node import variable
from odebound.io.expressions import parse
from odebound.io.tables import Above, Below, Table, shown
from odebound.io.terms import Conjunction

DECAY = """title = "Décroissance"
[parameters]
k = [1, 2]
[time]
span = [0, 1]
[states]
x = { initial = 1, rate = "-k*x" }
[problem]
minimize = "x"
"""
NAMES = {name: variable(name) for name in "xy"}
VALUES = {NAMES["x"]: 2.0, NAMES["y"]: 3.0}


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "case.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ob.load(path)

    return load


def look_up(name):
    if name not in NAMES:
        raise ob.InputError(name)
    return NAMES[name]


def value(text):
    term = parse(text, look_up, NAMES)
    return evaluate([term.whole.mask if isinstance(term, Conjunction) else term], VALUES)[0]


def first_rate(problem):
    """With every symbol at 2."""
    return evaluate(problem.model.rates, dict.fromkeys(problem.model.symbols, 2.0))[0]


@pytest.mark.parametrize("path", sorted(CASES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_case_loads_and_names_its_source(path):
    problem = ob.load(path)
    assert problem.title
    assert problem.source


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(load, encoding, line_end):
    problem = load(DECAY.replace("\n", line_end).encode(encoding))
    assert (problem.title, first_rate(problem)) == ("Décroissance", -4)


@pytest.mark.parametrize(
    "name", ["lambda", "in", "E", "e", "pi", "exp", "μ", "µ", "k₁", "Δ_H", "floor", "mod", "where", "not", "and", "or"]
)
@pytest.mark.parametrize("quote", ["", '"'])
def test_names(load, name, quote):
    problem = load(DECAY.replace("k =", f"{quote}{name}{quote} =").replace("-k", f"-{name}"))
    assert (problem.model.variable_names, first_rate(problem)) == ((name,), -4)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("k = [1, 2]", "k\u00a0=\u00a0[1,\u00a02]"),
        ('"-k*x"', "“−k·x”"),
        ("[1, 2]", "[−1, 2]  # it's “wide”"),
        ("[1, 2]", '["1/2", "2*pi"]'),
        ('x = { initial = 1, rate = "-k*x" }', 'ξ.initial = 1\nξ.rate = """\n-k *\nξ"""\n[define]\nx = "ξ"'),
        ('"-k*x" }', '"b" }\n[define]\nb = "-a"\na = "k*x"'),
    ],
)
def test_other_ways_to_write_it(load, old, new):
    assert first_rate(load(DECAY.replace(old, new))) == -4


def test_text_in_quotes_is_kept_as_it_is(load):
    title = "μ = “a” −\u00a0b # c"
    assert load(DECAY.replace("Décroissance", title).replace("k =", "μ = 1\nk =")).title == title


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -4),
        ("x^y^2", 512),
        ("x**-1*y", 1.5),
        ("x - y - 1", -2),
        ("x/y/2", 1 / 3),
        ("x*-y + +1", -5),
        ("−x·y × 2 ÷ 4", -3),
        ("x² + y⁻¹", 4 + 1 / 3),
        ("1.5e-1 + .5 + 2. + 1_000", 1002.65),
        ("1e−3", 1e-3),
        ("ln(x) + log10(100) + arctan (y)", math.log(2) + 2 + math.atan(3)),
        ("max(x, y, 1) - min(x, -y) + abs(-x)", 8),
        ("mod(7.5, x) + mod(-1, y) + mod(1, -y)", 1.5),
        ("floor(-x/y) + 10*ceil(x/y) + 100*ceil(x)", 209),
        ("sign(-x) + 10*sign(x - 2)", -1),
        ("where(x < 2, 1, where(x <= 2 and(y ≠ x), 2, 3))", 2),
        ("where(not(x > 1) or 1 < x < y, 1, 2)", 1),
        ("(x > 1)*(y > 1)*5 + (x > y)", 5),
        ("(" * 1000 + "x" + ")" * 1000, 2),
        ("-" * 5000 + "x", 2),
        (" + ".join(f"{k}*x" for k in range(5000)), 4999 * 5000),
    ],
    ids=lambda x: str(x)[:20],
)
def test_expressions(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x ≤ y", [(-1, False)]),
        ("x == y", [(-1, True)]),
        ("0 < x <= y", [(-2, False), (-1, False)]),
        ("y > x", [(-1, False)]),
        ("(0 < x and y = 1) and x < 1", [(-2, False), (2, True), (1, False)]),
        ("x <= 1 or y <= 1", [(1, False)]),
        ("not x <= 1", [(-1, False)]),
    ],
)
def test_relations(text, expected):
    assert [(evaluate([x.residual], VALUES)[0], x.equality) for x in parse(text, look_up, NAMES).parts] == expected


def test_random_text_is_refused_or_means_what_it_means_in_python():
    rng, compared = np.random.default_rng(0), 0
    pieces = [*"xxyy+-*/(),", "**", "2.", "0.5", "sin(", "max(", ")", "<", "$"]
    for _ in range(20_000):
        text = " ".join(pieces[k] for k in rng.integers(len(pieces), size=rng.integers(1, 8)))
        try:
            found = value(text)
        except ob.InputError:
            continue
        if np.isfinite(found):
            compared += 1
            assert found == pytest.approx(float(eval(text, {"x": 2.0, "y": 3.0, "sin": math.sin, "max": max}))), text
    assert compared > 500


def test_random_conditions_mean_what_they_mean_in_python():
    rng = np.random.default_rng(0)

    def condition(depth):
        if depth == 0:
            sides, signs = rng.choice(["x", "y", "2", "y - 1", "-x"], 3), rng.choice([*"<>", "<=", ">=", "==", "!="], 2)
            return " ".join([sides[0], signs[0], sides[1], signs[1], sides[2]][: rng.choice([3, 3, 5])])
        form = rng.choice(["{} and {}", "{} or {}", "not {}", "({})", "not({})", "{} and({})"])
        return form.format(condition(rng.integers(depth)), condition(depth - 1))

    for text in (condition(4) for _ in range(500)):
        assert value(text) == eval(text, {"x": 2.0, "y": 3.0}), text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-k*x", "-2x", r"states.x.rate: an operator is missing.*2\*x"),
        ("-k*x", "-K*x", "states.x.rate: the name 'K' is not declared; did you mean 'k'"),
        ("-k*x", "k(x)", r"write k\*\("),
        ("-k*x", "sqr(x)", "did you mean 'sqrt'"),
        ("-k*x", "e^x", r"write exp\("),
        ("-k*x", "(k*x", "never closed"),
        ("-k*x", "k*", "ends after"),
        ("-k*x", "0,5*x", "decimals with a point"),
        ("-k*x", "1e999", "too large"),
        ("-k*x", "min(x)", "two or more"),
        ("-k*x", "x <= 1", "this is a relation"),
        ("-k*x", "where(x, 1, 2)", "where needs a condition"),
        ("-k*x", "where(x > 1, 2)", "a condition and two values"),
        ("-k*x", "where(x > 1 and k, 1, 2)", "`and` needs a condition"),
        ("-k*x", "where((x > 1) < 2, 1, 2)", "compares numbers"),
        ("-k*x", "where(x > 1 && k > 1, 1, 2)", "the words and, or and not"),
        ("-k*x", "1 if t > 1 else 0", r"write where\("),
        ("-k*x", "t % 2", r"write mod\("),
        ("-k*x", "__import__('os')", "no function"),
        ("-k*x", "(" * 1001 + "x", "nested more than 1000"),
        ("rate", "rat", "states.x: there is no key 'rat'; did you mean 'rate'"),
        ("initial = 1, ", "", "'initial' is missing"),
        ("initial = 1", 'initial = "x"', "states.x.initial: it cannot depend on x"),
        ("[parameters]", "[parameter]", "did you mean 'parameters'"),
        ("[1, 2]", "[2, 1]", r"parameters.k: .*reversed; write \[1, 2\]"),
        ("[1, 2]", "[1, nan]", "parameters.k: .*is nan"),
        ("[1, 2]", "[1, inf]", "parameters.k: .*unbounded"),
        ("[1, 2]", "[1, 2, 3]", "two numbers"),
        ("[1, 2]", "true", "must be a number"),
        ("[1, 2]", "[.5, 2]", "line 3.*0.5"),
        ("[1, 2]", "0,5", "line 3.*decimal point"),
        ("[1, 2]", "(1, 2)", "line 3.*square brackets"),
        ("[1, 2]", "[" * 5000, "nested too deeply"),
        ('"-k*x"', "-k*x", "line 7.*quotes"),
        ("k =", "x = 1\nk =", "'x' is used twice"),
        ("k =", "k = 1\nk =", "used twice"),
        ("k =", "t = 1\nk =", "'t' is used twice"),
        ("[time]", '[define]\na = "b"\nb = "a"\n[time]', "circular"),
        ("[time]", "[controls]\nu = { range = [0, 1], stages = 1001 }\n[time]", "controls.u: .*1 to 1000"),
        ("[0, 1]", "[1, 1]", "time span is empty"),
        ("minimize", 'maximize = "x"\nminimize', "keep one"),
    ],
    ids=lambda x: x[:20],
)
def test_each_slip_has_its_own_message(load, old, new, message):
    with pytest.raises(ob.CaseError, match=f"case.toml: .*{message}") as raised:
        load(DECAY.replace(old, new))
    assert "\n" not in str(raised.value)


def test_files_that_are_no_cases(load, tmp_path):
    for content, message in ((b"", "empty"), (b"\x81\0\0\0\xd8", "not a text file"), (b" " * 20_000_001, "20 MB")):
        with pytest.raises(ob.CaseError, match=message):
            load(content)
    for path in (tmp_path, tmp_path / "absent.toml"):
        with pytest.raises(ob.CaseError, match="cannot be read"):
            ob.load(path)


def test_a_title_and_a_name_stay_plain_text(load, tmp_path):
    title = r"$\frac{ <b>[red] = $"
    tube = ob.bound(load(DECAY.replace('"Décroissance"', f"'{title}'")), "harrison")
    assert repr(tube).startswith(title)
    assert "<b>" not in tube._repr_html_()
    assert title in tube.plot(tmp_path / "tube.png").get_suptitle().replace(r"\$", "$")
    table = Table(["=cmd", "\x1b[2J"], [[-1.5, "a,b"]])
    table.write_csv(tmp_path / "table.csv")
    assert re.fullmatch('\'=cmd,.*\n-1.5,"a,b"\n', (tmp_path / "table.csv").read_text())
    assert "\x1b" not in table.text()


def test_shown_bounds_are_rounded_outward():
    assert [shown(kind(2 / 3)) for kind in (Below, Above)] == ["0.6666666", "0.6666667"]
    assert [shown(kind(-1 / 3)) for kind in (Below, Above)] == ["-0.3333334", "-0.3333333"]
