"""One case, from its seed to its outcome."""

import importlib
import time
import traceback
from dataclasses import dataclass

import numpy as np

from hunt.families import CONTROL, FAMILIES, FIRST_CONTROL, FIRST_FIT, FIRST_SWITCHING, FITS, SWITCHING
from hunt.judges import QUESTIONS
from hunt.system import pick

OUTCOMES = ("right", "weak", "wrong", "crashed", "overrun")
FAILURES = OUTCOMES[2:]
_SPECIAL = ("fences", "linear", "polytopes")  # each covers only some models
_WEAK = ("stopped", "limit", "unknown")
_WEIGHTS = {"bound": 2, "minimize": 2, "verify": 2}


@dataclass(frozen=True)
class Report:
    seed: int
    outcome: str
    detail: str = ""
    seconds: float = 0.0  # of the processor, with the truth's


def family_of(seed):
    ranges = {FIRST_CONTROL: CONTROL, FIRST_FIT: FITS, FIRST_SWITCHING: SWITCHING}
    families = next((own for first, own in ranges.items() if seed >= first), FAMILIES)
    return families[seed % len(families)]


def draw(seed):
    rng = np.random.default_rng(seed)
    system = family_of(seed)(rng)
    verb = pick(rng, [verb for verb in system.verbs for _ in range(_WEIGHTS.get(verb, 1))])
    return QUESTIONS[verb](rng, system)


def answer(question):
    """The result, and the seconds that it took.

    Those are the lesser of the clock's and the processor's, since a busy machine stretches the first and threads
    the second. Imports are not counted.
    """
    for module in ("odebound", question.options.get("engine")):
        if module in ("odebound", "casadi", "diffrax"):
            importlib.import_module(module)
    names, clock, processor = {}, time.perf_counter(), time.process_time()
    exec(question.script(), names)
    return names["result"], min(time.perf_counter() - clock, time.process_time() - processor)


def judged(question, result, seconds):
    """The outcome, and a word on it."""
    with np.errstate(all="ignore"):
        fault = next(question.faults(result), None)
    if fault:
        return "wrong", f"{question.verb}, {result.method}, {result.guarantee}: {fault}"
    allowed = question.time_limit * (2 if question.after else 1)  # a relaxation has the limit anew when it is called
    if seconds > allowed + max(1.0, allowed / 10):
        return "overrun", f"{question.verb} took {seconds:.1f} s, with a limit of {question.time_limit} s"
    return ("weak" if result.status in _WEAK else "right"), result.message


def run(seed, show=lambda text: None):
    """Every problem is valid, so any exception but a special method's refusal is a crash, also one in the tester."""
    start = time.process_time()
    try:
        question = draw(seed)
        show(f"# seed {seed}, of the family {family_of(seed).__name__}\n{question.script()}")
        result, seconds = answer(question)
        show(result)
        outcome, detail = judged(question, result, seconds)
    except Exception as error:
        if type(error).__name__ == "UncoveredError" and question.options.get("method") in _SPECIAL:
            return Report(seed, "weak", f"refused: {error}", time.process_time() - start)
        show(traceback.format_exc())
        place = traceback.extract_tb(error.__traceback__)[-1]
        outcome, detail = "crashed", f"{error!r} at {place.filename}:{place.lineno}"
    return Report(seed, outcome, detail, time.process_time() - start)
