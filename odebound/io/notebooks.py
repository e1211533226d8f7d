"""Whether this process is a notebook's kernel."""

import sys
from typing import Any


def notebook_shell() -> Any:
    """The kernel's shell, or None. Only a loaded IPython can be running, so this never imports it."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return None if getattr(shell, "kernel", None) is None else shell
