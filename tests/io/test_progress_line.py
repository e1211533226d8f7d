"""The line of progress, in a script and in a notebook's kernel."""

import sys
import threading
from types import SimpleNamespace

import pytest

import odebound as ob
from odebound.io import progress_line

SQUARE = ob.Function(lambda p: p["a"] ** 2, {"a": (-1, 2)})


def test_a_script_shows_it_only_when_asked(capsys):
    ob.minimize(SQUARE)
    assert capsys.readouterr() == ("", "")
    ob.minimize(SQUARE, progress=True)
    out, line = capsys.readouterr()
    assert not out and "nodes" in line and "\n" not in line and line.endswith(" \r")
    with pytest.raises(ob.InputError, match="progress takes"):
        ob.bound(SQUARE, progress="yes")


def test_a_kernel_updates_one_output_after_a_delay_and_empties_it(capsys, monkeypatch):
    shown, seen = [], threading.Event()

    def publish(data, transient, update):
        shown.append((data["text/plain"], transient["display_id"], update))
        seen.set()

    shell = SimpleNamespace(kernel=object(), display_pub=SimpleNamespace(publish=publish))
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(progress_line, "_DELAY", 1000.0)
    ob.minimize(SQUARE)
    monkeypatch.setattr(progress_line, "_DELAY", 1e-3)
    ob.minimize(SQUARE, progress=False)
    ob.minimize(SQUARE, progress=lambda now: None)
    assert not shown
    with progress_line.listener(None).showing():
        assert seen.wait(60)
    lines, names, updates = zip(*shown, strict=True)
    assert lines[0].startswith("solving") and lines[-1] == "" and len(set(names)) == 1
    assert not updates[0] and all(updates[1:]) and capsys.readouterr() == ("", "")
