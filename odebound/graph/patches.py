"""Methods that classes have only while a user's function is traced. On plain values they do what they always do.

An interpolator or a sparse matrix can sit anywhere that the function reaches, so its class is the place to catch it.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from odebound.errors import TracingError
from odebound.graph.evaluate import ordered
from odebound.graph.interpolators import tracing_calls
from odebound.graph.node import Node, is_whole
from odebound.graph.sparse import tracing_products
from odebound.graph.steps import is_step
from odebound.graph.user_code import is_users_file

_lock = threading.Lock()
_originals: dict[tuple[type, str], Any] = {}
_active: list[None] = []  # an entry for each call that is being traced


def _hash(node: Node) -> int:
    """In the user's code a whole number is a key by its value, or `doses.get(int(t), 0)` would always be 0."""
    if is_users_file(sys._getframe(1).f_code.co_filename):
        if is_whole(node):
            return hash(int(node))
        steps = set(filter(is_step, ordered([node])))
        if steps and all(part.operation != "variable" for part in ordered([node], steps)):
            raise TracingError("a traced key of a dictionary or a set must be a whole number; use int(t / dt) as key.")
    return object.__hash__(node)


@contextmanager
def patched() -> Iterator[None]:
    with _lock:
        _active.append(None)
        methods = {(Node, "__hash__"): _hash, **{(kind, "__call__"): call for kind, call in tracing_calls().items()}}
        for (kind, name), method in (methods | tracing_products()).items():
            if (kind, name) not in _originals:
                _originals[kind, name] = vars(kind).get(name)
                setattr(kind, name, method)
    try:
        yield
    finally:
        with _lock:
            _active.pop()
            while _originals and not _active:
                (kind, name), original = _originals.popitem()
                if original is None:
                    delattr(kind, name)
                else:
                    setattr(kind, name, original)
