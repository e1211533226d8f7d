"""Run the code of a Markdown page."""

import re
import shlex
from pathlib import Path

import odebound as ob
from odebound.cli import main


def run_page(page, cases, tmp_path, monkeypatch):
    (tmp_path / "cases").symlink_to(cases)
    monkeypatch.chdir(tmp_path)
    scope = {}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
        elif language == "toml":
            Path("case.toml").write_text(code, "utf-8")
            assert ob.bound(ob.load("case.toml")).status == "complete"
        for line in code.splitlines():
            if language == "sh" and line.startswith("odebound "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
