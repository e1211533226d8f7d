"""The command: odebound VERB CASE."""

import argparse
import errno
import json
import os
import re
import sys
import textwrap
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, TextIO

from odebound import __version__, api, deadline
from odebound.engines import ENGINES, engine_named
from odebound.errors import CaseError, InputError
from odebound.io.canvas import LOGARITHMIC_AXES, check_format, column_of
from odebound.io.case import load
from odebound.io.document import suffix_of
from odebound.io.outputs import check_spares, check_writable
from odebound.io.petab.importing import YAML_SUFFIXES, from_petab
from odebound.io.sbml.importing import sbml_problem
from odebound.io.sbml.network import SUFFIXES
from odebound.io.tables import printable
from odebound.methods.method import RIGOROUS
from odebound.models.ode import ODE
from odebound.models.problem import Problem
from odebound.results.optimum import Optimum
from odebound.results.result import Result
from odebound.search.limits import as_time_limit

BAD_INPUT, FAILED, INTERRUPTED, CLOSED_PIPE = 2, 4, 130, 141
_EXIT_CODES = {"violated": 1, "stopped": 3, "limit": 3, "unknown": 3}
_VERBS = {
    "bound": "bounds that hold for all values in the ranges",
    "relax": "convex and concave relaxations at a point, with subgradients",
    "lower-bound": "a cheap bound of the objective on the whole box",
    "minimize": "the global optimum, with its gap",
    "verify": "a proof that the constraints always hold, or a counterexample",
    "simulate": "one trajectory, with no bound",
}
_SEARCHES = ("minimize", "verify")
_SEARCH_FLAGS = {
    "atol": (float, "the absolute gap that suffices (1e-3)"),
    "rtol": (float, "the relative gap that suffices (1e-3)"),
    "max_nodes": (int, "stop after this many boxes"),
    "checkpoint": (str, "save the search to this file as it goes, and resume from it"),
    "workers": (int, "search in this many local processes"),
    "scheduler": (str, "search on the Dask cluster at this address"),
}
_PLACEHOLDERS = {"checkpoint": "FILE", "scheduler": "ADDRESS"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="odebound", description="Bound, relax and globally optimise the model in a case file.")
    parser.add_argument("--version", action="version", version=__version__)
    verbs = parser.add_subparsers(dest="verb", required=True, metavar="VERB")
    for verb, purpose in _VERBS.items():
        add = verbs.add_parser(verb, help=purpose, description=f"Compute {purpose}.", allow_abbrev=False).add_argument
        add("case", metavar="CASE", help="a case file, an SBML file, or the YAML file of a PEtab problem")
        add("--span", metavar="START,END", help="the time span of an SBML file; its end alone if it starts at zero")
        add("--vary", metavar="ID=RANGE", action="append", default=[], help="in an SBML file: k=0.1,10 or k=10%%")
        add("--settle", type=float, metavar="TIME", help="in PEtab: the length of a run to a steady state")
        add("--option", metavar="NAME=VALUE", action="append", default=[], help="an option of the method, or tolerance")
        if verb != "simulate":
            add("--method", metavar="NAME", help="by default, one that suits the model")
            add("--engine", metavar="NAME", default="native", help=", ".join(ENGINES))
        add("--json", action="store_true", help="print one JSON object in place of the table")
        add("--csv", metavar="FILE", help="save the whole table")
        add("--plot", metavar="FILE", help="save a picture")
        add("--states", metavar="NAME,NAME", type=_names, action="extend", help="draw only these in the picture")
        add("--log", choices=LOGARITHMIC_AXES, help="the logarithmic axes of the picture")
        add("--save", metavar="FILE", help="save the result, for odebound.load_result")
        if verb == "minimize":
            add("--petab", metavar="FILE", help="save the fit of a PEtab problem as its parameter table")
        add("--time-limit", type=float, metavar="SECONDS", help="stop after this long, with what holds so far")
        if verb in ("relax", "simulate"):
            add("--at", metavar="NAME=VALUE", action="append", default=[], help="the point; the midpoint otherwise")
        if verb == "minimize":
            add("--rigorous", action="store_true", help="enclose every error, in both bounds")
        if verb in _SEARCHES:
            for name, (kind, meaning) in _SEARCH_FLAGS.items():
                add(f"--{name.replace('_', '-')}", type=kind, metavar=_PLACEHOLDERS.get(name, "N"), help=meaning)
    return parser


def _names(text: str) -> list[str]:
    """A comma between brackets belongs to a name, as in x[0,1]."""
    return [name.strip() for name in re.split(r",(?![^\[]*\])", text)]


def _value(text: str) -> Any:
    if "," in text:
        return [_value(part) for part in text.strip("[]").split(",")]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def _pairs(texts: Sequence[str], flag: str) -> dict[str, Any]:
    pairs = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
        if name in pairs:
            raise InputError(f"{flag} gives {name} twice; keep one.")
        pairs[name] = _value(value)
    return pairs


def _solve(problem: Problem, arguments: argparse.Namespace, limit: deadline.Deadline) -> Result:
    def time_left() -> float | None:
        return None if arguments.time_limit is None else limit.remaining

    options = {name.replace("-", "_"): value for name, value in _pairs(arguments.option, "--option").items()}
    for name in options.keys() & {"model", "problem", "progress", "client", *vars(arguments)}:
        raise InputError(f"{name} is not an option of a method; see `odebound {arguments.verb} --help`.")
    options |= {
        name: value for name in (*_SEARCH_FLAGS, "rigorous") if (value := getattr(arguments, name, None)) is not None
    }
    if arguments.verb == "simulate":
        for name in options.keys() - {"times", "tolerance"}:
            raise InputError(f"simulate has no option {name!r}; it takes times and tolerance.")
        return api.simulate(problem, _pairs(arguments.at, "--at"), time_limit=time_left(), **options)
    options |= {"method": arguments.method, "engine": arguments.engine, "time_limit": time_left()}
    if arguments.verb == "relax":
        point = _pairs(arguments.at, "--at")
        if problem.model.points(point).ndim > 1:
            raise InputError("--at takes one number for each name, with a decimal point.")
        engine_named(arguments.engine)
        start = time.perf_counter()
        options["time_limit"] = time_left()
        relaxation = api.relax(problem, **options)
        relaxation.time_limit = time_left()
        return replace(relaxation(point), seconds=time.perf_counter() - start)
    if arguments.verb in ("bound", *_SEARCHES):
        options["progress"] = sys.stderr is not None and sys.stderr.isatty()
    result: Result = getattr(api, arguments.verb.replace("-", "_"))(problem, **options)
    return result


def _check_outputs(arguments: argparse.Namespace, problem: Problem) -> None:
    if getattr(arguments, "petab", None) and problem.parameter_table is None:
        raise InputError("--petab is for the YAML file of a PEtab problem; use --csv.")
    flags = ("csv", "plot", "save", "checkpoint", "petab")
    outputs = [Path(path) for flag in flags if (path := getattr(arguments, flag, None))]
    for index, path in enumerate(outputs):
        check_spares(path, problem.files)
        check_spares(path, outputs[:index], "another output,")
        check_writable(path)


def _check_picture(arguments: argparse.Namespace, problem: Problem) -> None:
    """A mistyped name should not cost a long search."""
    if not arguments.plot:
        if arguments.states or arguments.log:
            raise InputError("--states and --log are for a picture; add --plot FILE.")
        return
    check_format(arguments.plot)
    model = problem.model
    names = [*model.names, *(() if problem.fit is None else problem.fit.names), "objective"]
    if isinstance(model, ODE):
        names += [*model.outputs, *(control.name for control in model.controls)]
    for name in arguments.states or ():
        column_of(name, names)


def _print(text: str, stream: TextIO | None) -> None:
    if stream is None:
        raise OSError(errno.EBADF, "it is closed")
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        # Python would try again as it exits, and change the exit code.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise


def _complain(message: str, code: int) -> int:
    with suppress(OSError):  # the exit code still tells
        _print(f"odebound: {printable(message)}", sys.stderr)
    return code


def _report(text: str, status: str) -> int:
    try:
        _print(text, sys.stdout)
    except BrokenPipeError:
        return CLOSED_PIPE
    except OSError as error:
        return _complain(f"standard output cannot be written ({error.strerror}).", FAILED)
    return _EXIT_CODES.get(status, 0)


def _load(arguments: argparse.Namespace) -> Problem:
    if arguments.settle is not None and suffix_of(arguments.case) not in YAML_SUFFIXES:
        raise InputError("--settle is for the YAML file of a PEtab problem; leave it out.")
    if suffix_of(arguments.case) not in SUFFIXES:
        if arguments.span or arguments.vary:
            raise InputError("--span and --vary are for SBML files, which end in .xml or .sbml; edit the case instead.")
        return load(arguments.case) if arguments.settle is None else from_petab(arguments.case, settle=arguments.settle)
    if arguments.span is None:
        raise InputError(f"{arguments.case}: an SBML file has no time span; add one, as in --span 0,100.")
    span = _value(arguments.span)
    return sbml_problem(arguments.case, span if isinstance(span, list) else [0, span], _pairs(arguments.vary, "--vary"))


def _run(arguments: argparse.Namespace) -> int:
    try:
        with deadline.limited(as_time_limit(arguments.time_limit)) as limit:
            problem = deadline.abandonable(lambda: _load(arguments))
    except deadline.Expired:
        status = {"minimize": "limit", "verify": "unknown"}.get(arguments.verb, "stopped")
        message = "The time limit was reached while the case was read, so there is no bound."
        fields = {"status": status, "guarantee": RIGOROUS, "method": "", "message": message, "seconds": 0.0}
        return _report(json.dumps(fields) if arguments.json else f"{status}\n{message}", status)
    _check_outputs(arguments, problem)
    _check_picture(arguments, problem)
    try:
        result = _solve(problem, arguments, limit)
    except InputError as error:
        raise CaseError(f"{arguments.case}: {error}") from None
    code = _report(json.dumps(result.to_dict(), allow_nan=False) if arguments.json else repr(result), result.status)
    saves: list[tuple[str | None, Callable[[str], Any]]] = [
        (arguments.save, result.save),
        (arguments.csv, result.to_csv),
    ]
    saves += [(arguments.petab, result.to_petab)] if isinstance(result, Optimum) else []
    saves += [(arguments.plot, partial(result.plot, states=arguments.states, log=arguments.log))]
    for path, save in saves:
        try:
            if path:
                save(path)
        except OSError as error:
            raise InputError(f"{path}: it cannot be written ({error.strerror}).") from None
    return code


def _failure(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "there is not enough memory; use fewer data, ranges or output times."
    cause = textwrap.shorten(f"{type(error).__name__}: {error}", 300)
    return f"internal error ({cause}); set ODEBOUND_TRACEBACK=1 to see where."


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # a command's user has no line of Python to be pointed to
        warnings.formatwarning = lambda message, *_, **__: f"odebound: warning: {message}\n"
    code = _exit_code(argv)
    if argv is None and deadline.work_abandoned():
        os._exit(code)  # all is written, and Python would wait for a compiler whose result nobody needs
    return code


def _exit_code(argv: Sequence[str] | None) -> int:
    try:
        return _run(_parser().parse_args(argv))
    except InputError as error:
        return _complain(str(error), BAD_INPUT)
    except KeyboardInterrupt:
        return _complain("interrupted.", INTERRUPTED)
    except Exception as error:  # Python's own exit code would be 1, which means violated
        if os.environ.get("ODEBOUND_TRACEBACK"):
            with suppress(OSError):
                _print(traceback.format_exc().rstrip(), sys.stderr)
        return _complain(_failure(error), FAILED)
