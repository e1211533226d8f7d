"""Sphinx's settings. The pages are plain Markdown, and what only the site needs is added as they are read."""

import inspect
import re
import sys
from typing import Any

import odebound

project, release = "odebound", odebound.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
add_module_names = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
html_theme, html_title = "furo", "odebound"
html_show_copyright = html_copy_source = False


def with_navigation(index: str) -> str:
    """Each section of the index becomes a group in the sidebar."""
    for caption, section in re.findall(r"^## (.+)\n((?:(?!## ).*\n)*)", index, re.M):
        pages = "\n".join(re.findall(r"\]\(([\w/-]+)\.md\)", section))
        index += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{pages}\n```\n"
    return index


def documented(name: str) -> str:
    """The directive for a public name, or for the class of a result with its methods."""
    if name in odebound.__all__:
        value = getattr(odebound, name)
        kind = "function" if not inspect.isclass(value) else "exception" if issubclass(value, Exception) else "class"
        return f".. auto{kind}:: odebound.{name}"
    modules = [module for path, module in sys.modules.items() if path.startswith("odebound.results.")]
    result = next(vars(module)[name] for module in modules if name in vars(module))
    methods = [key for key, x in vars(result).items() if inspect.isfunction(x) and x.__doc__]
    shown = [key for key in methods if key == "__call__" or not (key.startswith("_") or key == "prepare")]
    members = f"\n   :members: {', '.join(shown)}" if shown else ""
    return f".. autoclass:: {result.__module__}.{name}(){members}"


def with_docstrings(reference: str) -> str:
    """A paragraph that only lists names becomes their docstrings."""

    def directives(paragraph: re.Match[str]) -> str:
        entries = "\n\n".join(map(documented, re.findall(r"`(\w+)`", paragraph[0])))
        return f"```{{eval-rst}}\n{entries}\n```"

    return re.sub(r"^(`\w+`,? ?)+$", directives, reference, flags=re.M)


def setup(app: Any) -> None:
    def read(_: Any, page: str, source: list[str]) -> None:
        source[0] = {"index": with_navigation, "reference": with_docstrings}.get(page, str)(source[0])

    app.connect("source-read", read)
