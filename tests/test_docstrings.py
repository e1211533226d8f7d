"""Every public name documents its arguments and has an example, and all examples in the package run."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import odebound as ob

ROOT = Path(__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "odebound").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


def section(public, title):
    """The indented lines under a heading of the object's own docstring, which is not an inherited one."""
    found = re.search(rf"^{title}:\n((?: .*\n|\n)*)", inspect.cleandoc(public.__doc__ or "") + "\n", re.M)
    return found[1] if found else ""


@pytest.mark.parametrize("name", ob.__all__)
def test_a_public_name_documents_its_arguments_and_has_an_example(name):
    public = getattr(ob, name)
    assert ">>>" in section(public, "Example")
    if not (inspect.isclass(public) and issubclass(public, Exception)):
        entries = re.findall(r"^    (\S[^:(\n]*)", section(public, "Args"), re.M)
        assert set(re.findall(r"\w+", " ".join(entries))) == set(inspect.signature(public).parameters)


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    (tmp_path / "cases").symlink_to(ROOT / "cases")
    monkeypatch.chdir(tmp_path)
    # An example sees only what its reader has imported, and not the names of its module.
    failed, attempted = doctest.testmod(
        importlib.import_module(module),
        globs={"ob": ob, "np": np},
        verbose=False,
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE,
    )
    assert attempted and not failed
