"""Take each rounding allowance out of a copy of the package in turn, and see that its test then fails.

`make allowances` runs the whole table. Words on the command line pick the entries that have one in their name.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from xml.etree import ElementTree

ROOT = Path(__file__).parents[1]
_TABLES = ["allowance_table", *sorted(path.stem for path in (ROOT / "tests").glob("allowances_of_*.py"))]
ALLOWANCES = [entry for table in _TABLES for entry in import_module(table).ALLOWANCES]


def place_of(edit, root):
    """The one file of the edit's name that holds its text, in whichever folder."""
    files = (root / "odebound").rglob(edit.file)
    found = [path for path in files for _ in range(path.read_text("utf-8").count(edit.text))]
    if len(found) != 1:
        raise LookupError(f"{edit.file} has {edit.text!r} {len(found)} times; update allowance_table.py.")
    return found[0]


def failures(tests, edits=()):
    """The messages with which tests fail in a copy of the package that has these edits."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("odebound", "tests"):
            shutil.copytree(ROOT / name, copy / name)
        shutil.copy(ROOT / "pyproject.toml", copy)
        for edit in edits:
            path = place_of(edit, copy)
            path.write_text(path.read_text("utf-8").replace(edit.text, edit.replacement), "utf-8")
        command = [sys.executable, "-m", "pytest", "--tb=line", "--junitxml=report.xml", *(f"tests/{x}" for x in tests)]
        done = subprocess.run(
            command, cwd=copy, env=os.environ | {"PYTHONPATH": folder}, capture_output=True, text=True
        )
        if done.returncode not in (0, 1):  # pytest did not get as far as running them
            raise RuntimeError(done.stdout + done.stderr)
        report = ElementTree.parse(copy / "report.xml")
        return [entry.get("message") for kind in ("failure", "error") for entry in report.iter(kind)]


def main(words):
    chosen = [entry for entry in ALLOWANCES if not words or any(word in entry.name for word in words)]
    if broken := failures(sorted({entry.test for entry in chosen})):
        sys.exit(f"Tests fail with every allowance in place: {broken[0]}")
    biting = 0
    for entry in chosen:
        # Only a failed assertion counts. Any other error says that the edit is wrong.
        messages = failures([entry.test], entry.edits)
        bites = any(message.startswith(("assert", "AssertionError")) for message in messages)
        biting += bites
        print("bites " if bites else "MISSED", entry.name, *([] if bites else messages[:1]), flush=True)
    print(f"{biting} of {len(chosen)} tests fail without their allowance")
    return int(biting < len(chosen))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
