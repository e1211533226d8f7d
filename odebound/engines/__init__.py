"""Engines run kernels on batches of boxes. Each is imported when it is first asked for."""

from importlib import import_module

from odebound.engines.interface import Engine
from odebound.errors import InputError, suggest

ENGINES = {"native": ("native.engine", "Native"), "casadi": ("casadi", "Casadi"), "diffrax": ("diffrax", "Diffrax")}


def engine_named(name: str) -> Engine:
    if not isinstance(name, str) or name not in ENGINES:
        raise InputError(f"there is no engine {name!r}; {suggest(str(name), ENGINES)}")
    module, kind = ENGINES[name]
    engine: Engine = getattr(import_module(f"odebound.engines.{module}"), kind)()
    return engine
