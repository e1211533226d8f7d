"""Some cases of the differential tester, and proof that its judges and its runner notice what they should."""

import os
import time
from dataclasses import replace
from functools import cache
from itertools import count

import mpmath
import numpy as np
import pytest
from hunt.case import Report, answer, draw, family_of, judged
from hunt.families import CONTROL, FAMILIES, FIRST_CONTROL, FIRST_FIT, FIRST_SWITCHING, FITS, SWITCHING
from hunt.families.switching import switched
from hunt.judges import QUESTIONS
from hunt.runner import hunt
from hunt.switched import Event
from hunt.system import Dynamic, Range
from hunt.truths import closed_form, integrated

# Two quick cases of each family. A new family changes what every seed draws; choose them again if they grow slow.
SEEDS = (276, 312, 325, 313, 290, 266, 231, 327, 316, 268, 293, 281)
SEEDS += (258, 210, 235, 283, 236, 296, 297, 273, 214, 286, 287, 275)
SEEDS += tuple(FIRST_SWITCHING + k for k in (4, 7, 8, 9, 10, 11, 12, 14, 15))  # and one of each with jumps
SEEDS += tuple(FIRST_FIT + k for k in (37, 45, 50))  # and of each kind of fit
SEEDS += tuple(FIRST_CONTROL + k for k in (6, 19))  # and of each question about many stages
DECAY = Dynamic(
    rates=["-p['k'] * x[0]"],
    starts=["1.0"],
    ranges={"k": Range(1.0, 2.0)},
    span=(0.0, 1.0),
    truth=closed_form(lambda t, p: [mpmath.exp(-p["k"] * t)]),
)


def unhurried(question):
    """So that the result is the same on a busy machine."""
    question.time_limit = 60.0
    return answer(question)[0]


@pytest.mark.parametrize("seed", SEEDS, ids=lambda seed: f"{family_of(seed).__name__}-{seed}")
def test_no_answer_is_wrong(seed):
    question = draw(seed)
    outcome, detail = judged(question, unhurried(question), 0.0)
    assert outcome in ("right", "weak"), f"{detail}; replay it with python tests/hunt --seed {seed}"


def test_the_seeds_cover_every_family_and_verb():
    assert {family_of(seed) for seed in SEEDS} == {*FAMILIES, *SWITCHING, *FITS, *CONTROL}
    assert {type(draw(seed)) for seed in SEEDS} == {*QUESTIONS.values()}


def test_a_seed_decides_its_case():
    assert draw(5).script() == draw(5).script() != draw(5 + len(FAMILIES)).script()


def test_scipy_is_within_its_stated_error():
    point, times = {"k": 1.5}, [0.0, 1.0, 0.3]
    states, errors = integrated(DECAY.rates, DECAY.starts, DECAY.span)(point, times)
    assert np.all(abs(states - DECAY.truth(point, times)[0]) < errors) and errors.max() < 1e-8


def located(rates, starts, events=(), **more):
    ranges = {"a": Range(0.0, 2.0)}
    return switched(np.random.default_rng(0), rates, starts, ranges, events, plain=True, **more).truth


BALL = ["x1", "-2"], ["a", "0"], [Event({1: "-x1 / 2"}, when="x0 <= 0")]
THROW = ["x1", "-2", "0"], ["a", "2", "0"], [Event({2: "t"}, when="x0 > 2")]
CASCADE = ["1", "0"], ["a", "0"], [Event({0: "2 * x0"}, when="x1 > 0.5"), Event({0: "x0 + 1", 1: "1"}, at=(1.0,))]
# A model, the value of a, a time, and the last states then; or None if they are in doubt.
LOCATED = {
    "a bounce": (BALL, 1.0, 1.5, [0.25, 0.0]),
    "the time of a bounce": (BALL, 1.0, 1.0, None),
    "a brief visit": (THROW, 1.0001, 2.0, [0.99]),
    "a graze": (THROW, 1.0, 2.0, None),
    "a slide that ends": ((["t - sign(x0)"], ["a"]), 0.1, 2.0, [0.5]),
    "a repelling surface": ((["sign(x0)"], ["a"]), 0.0, 1.0, None),
    "a cascade": (CASCADE, 1.0, 1.0, [6.0, 1.0]),
}


@pytest.mark.parametrize("name", LOCATED)
def test_located_events_are_right_or_in_doubt(name):
    model, a, time, expected = LOCATED[name]
    states, errors = (part[0, 0] for part in located(*model)({"a": a}, [time]))
    if expected is None:
        assert np.all(errors == np.inf)
    else:
        assert errors.max() < 1e-7 and np.all(abs(states[-len(expected) :] - expected) < errors.max())


@cache
def answered(verb, status, needs=""):
    """The first question about the decay that has some text in its script, and its right answer of some status."""
    for seed in range(1000):
        question = QUESTIONS[verb](np.random.default_rng(seed), DECAY)
        default = "engine" not in question.options and question.options.get("method", verb) == verb
        if default and needs in question.script() and (result := unhurried(question)).status == status:
            assert judged(question, result, 0.0)[0] == "right"
            return question, result
    raise AssertionError("no question has such an answer")


def other_end(point):
    return {"k": 1.0 if point["k"] > 1.5 else 2.0}


TUBE, RELAXED, PAVED = ("bound", "complete"), ("relax", "complete"), ("consistent-set", "complete")
LEAST = ("lower_bound", "complete", "lambda x, p: x[0],\n)")
BEST = ("minimize", "optimal", "lambda x, p: x[0],\n    subject_to=lambda x, p: [-x[0] <=")
PROVED, VIOLATED = ("verify", "proved"), ("verify", "violated", "model,\n    always=lambda t, x, p: [(-x[0] <=")
# The question, the fields that make its answer wrong, and words of the complaint.
PLANTED = {
    "a tube that misses by little": (TUBE, lambda x: {"upper": np.minimum(x.upper, 1 - 1e-14)}, "misses"),
    "a tube of NaN": (TUBE, lambda x: {"lower": x.lower * np.nan}, "misses"),
    "a relaxation": (RELAXED, lambda x: {"convex": x.convex + 1e-6}, "the relaxations"),
    "a subgradient": (RELAXED, lambda x: {"convex_subgradient": -x.convex_subgradient}, "subtangents"),
    "a lower bound": (LEAST, lambda x: {"bound": np.exp(-2) + 1e-14}, "with the bound"),
    "a false infeasible": (BEST, lambda x: {"status": "infeasible", "p": None}, "infeasible"),
    "an infeasible point": (BEST, lambda x: {"p": {"k": x.p["k"] + 1e-3}}, "fails subject_to[0]"),
    "a point outside": (BEST, lambda x: {"p": {"k": 0.5}}, "outside"),
    "another point's objective": (BEST, lambda x: {"fun": x.fun - 1e-4}, "fun is"),
    "an open gap": (BEST, lambda x: {"bound": x.bound - 1}, "optimal, with"),
    "a false proof": (VIOLATED, lambda x: {"status": "proved", "margin": 0.0}, "proved"),
    "too much margin": (PROVED, lambda x: {"margin": x.margin + 100}, "margin"),
    "a harmless counterexample": (VIOLATED, lambda x: {"counterexample": other_end(x.counterexample)}, "meets"),
    "another constraint": (VIOLATED, lambda x: {"constraint": "subject_to[0]"}, "no constraint"),
    "too early a time": (VIOLATED, lambda x: {"time": x.time - 0.01}, "at t ="),
    "a consistent point left out": (PAVED, lambda x: {"inner": x.inner[:0], "boundary": x.boundary[:0]}, "left out"),
    "a false inner box": (PAVED, lambda x: {"inner": np.array([[[1.0, 2.0]]])}, "not consistent"),
}


@pytest.mark.parametrize("name", PLANTED)
def test_a_planted_fault_is_caught(name):
    asked, planted, words = PLANTED[name]
    question, result = answered(*asked)
    outcome, detail = judged(question, replace(result, **planted(result)), 0.0)
    assert outcome == "wrong" and words in detail


def test_faults_planted_in_a_confidence_set_are_caught():
    result = unhurried(question := draw(FIRST_FIT + 45))
    planted = {
        "left out": {"boundary": result.boundary[:0]},
        "the band": {"band_ends": result.band_ends * [1.01, 0.99]},
        "not in the set": {"inner": np.concatenate([result.inner, result.boundary])},
        "the bound": {"bound": result.fun + 1e-3},
        "undetermined": {"undetermined": {"a": ["upper"]}},
    }
    for words, fields in planted.items():
        outcome, detail = judged(question, replace(result, **fields), 0.0)
        assert outcome == "wrong" and words in detail


def test_a_late_answer_is_an_overrun():
    question, result = answered(*TUBE)
    assert [judged(question, result, question.time_limit * x)[0] for x in (1.05, 1.15)] == ["right", "overrun"]


_calls = count()


def unreliable(seed):
    """It dies, hangs, or is late unless it is the first in its process."""
    if seed == "dies":
        os._exit(3)
    if seed == "hangs":
        time.sleep(600)
    return Report(seed, "overrun" if next(_calls) else "right")


def test_the_runner_survives_a_death_and_retries_an_overrun():
    outcomes = {report.seed: report.outcome for report in hunt(["dies", "first", "late once"], 1, unreliable)}
    assert outcomes == {"dies": "crashed", "first": "right", "late once": "right"}


def test_the_runner_ends_a_case_that_hangs():
    assert [report.outcome for report in hunt(["hangs"], 1, unreliable, patience=0.1)] == ["overrun"]
