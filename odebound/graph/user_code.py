"""Tell the user's own code from that of Python, of installed libraries and of odebound."""

import os
import re
import sys
import warnings
from functools import lru_cache
from types import FrameType, FunctionType, ModuleType
from typing import Any

_LIBRARIES = tuple(path + os.sep for path in (os.path.dirname(os.__file__), os.path.dirname(os.path.dirname(__file__))))


@lru_cache(maxsize=1024)
def is_users_file(path: str) -> bool:
    return not (path.startswith((*_LIBRARIES, "<frozen")) or "site-packages" in path or "dist-packages" in path)


def is_users(value: Any) -> bool:
    """Of a function, a module or a class."""
    if isinstance(value, FunctionType):
        return is_users_file(value.__code__.co_filename)
    module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
    if module is None or module.__name__ == "__main__":
        return True
    return isinstance(path := vars(module).get("__file__"), str) and is_users_file(path)


def advice_on_ranges(cause: object) -> str:
    """The end of an error's message, if its cause shows a range in the place of a number."""
    misplaced = re.search(r"operand type.*'tuple'|\b(Range|Uncertain|Control|Disturbance)['(]", str(cause))
    return "; state a range in p, or in the args of from_diffrax, and read it from there" if misplaced else ""


def warn(message: str) -> None:
    """A warning that points to the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and not is_users_file(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
