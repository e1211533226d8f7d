"""No output replaces an input, and a failure never looks like an answer."""

import os
import subprocess
import sys

import pytest

import odebound as ob
from odebound import api
from odebound.cli import main

CASE = """
parameters = { k = [0.1, 2] }
time = { span = [0, 1] }
states = { x = { initial = 1, rate = "-k*x" } }
data = [{ file = "first.csv" }, { file = "second.csv" }]
problem = { always = ["x <= 2"] }
"""
FILES = {"fit.toml": CASE, "first.csv": "t,x\n1,0.4\n", "second.csv": "t,x\n0.5,0.6\n"}


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    yield
    assert {name: (tmp_path / name).read_text() for name in FILES} == FILES


@pytest.mark.parametrize("flag", ["--csv", "--plot", "--save", "--checkpoint"])
@pytest.mark.parametrize("name", FILES)
def test_the_command_spares_its_inputs(flag, name, capsys):
    os.symlink(name, "soft.png")
    os.link(name, "hard.png")
    for path in (name, os.path.abspath(name), "soft.png", "hard.png"):
        assert main(["minimize", "fit.toml", flag, path]) == 2
        assert "would replace the input" in capsys.readouterr().err


def test_outputs_spare_each_other(tmp_path, capsys):
    os.symlink("new", "soft")
    (tmp_path / "old").touch()
    os.link("old", "hard")
    for first, second in (("new", "./new"), ("new", "soft"), ("old", "hard")):
        assert main(["minimize", "fit.toml", "--csv", first, "--checkpoint", second]) == 2
        assert "another output" in capsys.readouterr().err


def test_python_spares_the_inputs_from_any_folder(tmp_path):
    problem = ob.load("fit.toml")
    os.chdir(tmp_path.parent)
    result = ob.bound(problem)
    for write in (result.to_csv, result.save, lambda path: ob.minimize(problem, checkpoint=path)):
        for name in FILES:
            with pytest.raises(ob.InputError, match="would replace the input"):
                write(tmp_path / name)


@pytest.mark.parametrize("error", [KeyError("x"), MemoryError(), RuntimeError("two\nlines"), BrokenPipeError()])
def test_an_internal_error_is_one_line_and_code_4(error, monkeypatch, capsys):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(api, "verify", fail)
    assert main(["verify", "fit.toml"]) == 4
    assert len(capsys.readouterr().err.splitlines()) == 1
    monkeypatch.setenv("ODEBOUND_TRACEBACK", "1")
    assert main(["verify", "fit.toml"]) == 4
    assert "in fail" in capsys.readouterr().err


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_full_streams_are_code_4_and_the_result_is_still_saved():
    command = [sys.executable, "-m", "odebound", "verify", "fit.toml", "--save", "result.zip"]
    with open("/dev/full", "w") as full:
        assert subprocess.run(command, stdout=full, stderr=full).returncode == 4
    assert ob.load_result("result.zip").status == "proved"


def test_a_loaded_result_does_not_write_a_table_over_its_own_file(tmp_path):
    ob.bound(ob.Function(lambda p: p[0], [(0, 1)])).save(tmp_path / "result.zip")
    with pytest.raises(ob.InputError, match="would replace"):
        ob.load_result(tmp_path / "result.zip").to_csv(tmp_path / "result.zip")
    ob.load_result(tmp_path / "result.zip").save(tmp_path / "result.zip")
