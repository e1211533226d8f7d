"""The command: its output, its exit codes, and its behaviour as a process."""

import csv
import json
import os
import select
import signal
import subprocess
import sys

import pytest
from random_odes import CASES

from odebound.cli import main

EXAMPLE = str(CASES / "chui_khan_1.toml")
RUNS = {
    "bound": ("harrison", {"t", "lower", "upper"}),
    "relax": ("scott-barton", {"convex", "concave", "convex_subgradient", "concave_subgradient"}),
    "lower-bound": ("sampling", {"bound", "solves"}),
    "minimize": ("subtangent", {"p", "fun", "bound", "gap", "nodes"}),
}


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize("verb", RUNS)
def test_json_csv_and_plot(verb, capsys, tmp_path):
    (method, fields), table, picture = RUNS[verb], tmp_path / "out.csv", tmp_path / "out.png"
    assert main([verb, EXAMPLE, "--method", method, "--json", "--csv", str(table), "--plot", str(picture)]) == 0
    out, err = capsys.readouterr()
    answer = strict(out)
    assert answer.keys() >= {"status", "guarantee", "method", "message", "seconds", *fields}
    assert (answer["method"], answer["guarantee"], err) == (method, "tolerance", "")
    header, *rows = csv.reader(table.read_text().splitlines())
    assert {len(row) for row in rows} == {len(header)}
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_table_shows_the_title_the_guarantee_and_the_optimum(capsys):
    assert main(["minimize", EXAMPLE, "--method", "sampling", "--option", "step=0.2"]) == 0
    out = capsys.readouterr().out
    assert all(text in out for text in ("Linear system", "optimal", "guarantee tolerance", "30.8996"))


def test_a_point_by_name(capsys):
    case = str(CASES / "singular_control_3.toml")
    assert main(["relax", case, "--method", "scott-barton", "--at", "u=1,2,6", "--json"]) == 0
    assert strict(capsys.readouterr().out)["convex"]["x3"] == pytest.approx(3 - 5**0.5, abs=1e-6)


def test_no_bound_is_null_and_exits_with_3(capsys, tmp_path):
    case = tmp_path / "escape.toml"
    case.write_text('time.span = [0, 2]\nstates.x = { initial = 1, rate = "x^2" }\nproblem.minimize = "-x"')
    assert main(["lower-bound", str(case), "--method", "interval", "--json"]) == 3
    assert strict(capsys.readouterr().out)["bound"] is None
    assert main(["bound", str(case), "--method", "harrison"]) == 3
    assert "x diverge" in capsys.readouterr().out
    assert main(["minimize", EXAMPLE, "--method", "interval", "--max-nodes", "3", "--json"]) == 3
    assert strict(capsys.readouterr().out)["status"] == "limit"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "VERB"),
        (["bond", EXAMPLE], "bound"),
        (["bound", "absent.toml"], "absent.toml: it cannot be read"),
        (["bound", EXAMPLE, "--method", "harison"], "did you mean 'harrison'"),
        (["bound", EXAMPLE, "--engine", "jax"], "no engine 'jax'"),
        (["bound", EXAMPLE, "--option", "tolerance"], "NAME=VALUE"),
        (["bound", EXAMPLE, "--option", "tolerance=fine"], "must be a number"),
        (["bound", EXAMPLE, "--method", "harrison", "--option", "order=3"], "no option 'order'"),
        (["bound", EXAMPLE, "--plot", "tube.txt"], "picture format"),
        (["bound", EXAMPLE, "--csv", "absent/tube.csv"], "cannot be written"),
        (["relax", EXAMPLE, "--at", "p=4"], "outside"),
        (["relax", EXAMPLE, "--at", "q=6"], "no range named 'q'"),
        (["minimize", EXAMPLE, "--atol", "-1"], "negative"),
        (["minimize", str(CASES / "predator_prey.toml")], "no objective"),
    ],
)
def test_bad_input_gets_one_line_and_exits_with_2(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_the_case_file_is_never_overwritten(tmp_path):
    case = tmp_path / "case.toml"
    case.write_text(text := (CASES / "chui_khan_1.toml").read_text())
    assert main(["bound", str(case), "--csv", str(case)]) == 2
    assert case.read_text() == text


def test_heavy_libraries_are_imported_only_when_they_are_needed():
    script = f"""
import sys, odebound
print(*sys.modules)
odebound.bound(odebound.load({EXAMPLE!r}), "harrison")
print(*sys.modules)
"""
    at_import, after = (
        set(x.split()) for x in subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    )
    assert not at_import & {"llvmlite", "scipy", "highspy"}
    assert not after & {"jax", "diffrax", "casadi", "matplotlib", "openpyxl"}


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_ctrl_c_returns_the_best_so_far():
    terminal, line = os.openpty()
    # A test runner in the background passes on an ignored SIGINT.
    script = "import signal, odebound.cli as c; signal.signal(2, signal.default_int_handler); exit(c.main())"
    arguments = ["minimize", CASES / "singular_control_5.toml", "--method=interval", "--json", "--time-limit=120"]
    with subprocess.Popen([sys.executable, "-c", script, *arguments], stdout=subprocess.PIPE, stderr=line) as process:
        try:
            os.close(line)
            seen = b""
            while seen.count(b"nodes") < 2:
                assert select.select([terminal], [], [], 120)[0]
                seen += os.read(terminal, 4096)
            process.send_signal(signal.SIGINT)
            answer = strict(process.communicate(timeout=120)[0])
        finally:
            process.kill()
            os.close(terminal)
    assert all(word in seen for word in (b"\r", b"bound", b"best", b"gap"))
    assert b"\n" not in seen
    assert (process.returncode, answer["status"], answer["message"]) == (3, "limit", "Interrupted.")
    assert answer["bound"] <= 0.12357871 <= answer["fun"] + 1e-7
