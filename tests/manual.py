"""Run the code of a Markdown page."""

import io
import re
import shlex
from contextlib import redirect_stdout
from pathlib import Path

import odebound as ob
from odebound.cli import main


def words(text):
    """Numbers and the widths of columns may vary between machines."""
    return re.findall(r"[A-Za-z]{2,}", text)


def run_page(page, cases, tmp_path, monkeypatch):
    (tmp_path / "cases").symlink_to(cases)
    monkeypatch.chdir(tmp_path)
    scope, printed = {}, ""
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if language == "python":
            with redirect_stdout(io.StringIO()) as output:
                exec(compile(code, page.name, "exec"), scope)
        elif language == "text" and printed:
            assert words(printed) == words(code)
        elif language == "toml":
            Path("case.toml").write_text(code, "utf-8")
            assert ob.bound(ob.load("case.toml")).status == "complete"
        printed = output.getvalue() if language == "python" else ""
        for line in code.splitlines():
            if language == "sh" and line.startswith("odebound "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
