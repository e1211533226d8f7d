"""SBML's events, against the specification's own queue in exact arithmetic."""

import random
from fractions import Fraction

import numpy as np
import pytest
from sbml_models import written

import odebound as ob

NAMES = ("a", "b", "c")


def path_of(folder, times, events, parameters=None, ranges=None, **parts):
    """The states' bounds by name; they must be narrow."""
    path = written(folder, parameters=parameters or dict.fromkeys(NAMES, 0), events=events, **parts)
    tube = ob.bound(model := ob.from_sbml(path, (0, 4), ranges), times=times)
    assert (tube.status, tube.guarantee) == ("complete", "rigorous"), tube.message
    assert ranges or np.allclose(tube.lower, tube.upper, atol=1e-6)
    return model, dict(zip(tube.names, np.round(tube.upper.T, 5).tolist(), strict=True))


@pytest.mark.parametrize(
    ("when", "initial", "expected"),
    [
        ("time >= 1", True, [0, 1, 1]),
        ("time > 1", True, [0, 0, 1]),
        ("3 * time == 3", True, [0, 1, 1]),
        ("time >= 0", True, [0, 0, 0]),
        ("time >= 0", False, [1, 1, 1]),
        ("time > 0", True, [0, 1, 1]),
        ("sin(10 * time) > 0.5", True, [0, 2, 4]),
        ("clock > 2", True, [0, 0, 1]),
    ],
)
def test_a_trigger_of_the_time_is_a_known_time(tmp_path, when, initial, expected):
    events = [{"when": when, "values": {"a": "a + 1"}, "initial": initial}]
    model, found = path_of(tmp_path, [0, 1, 2], events, {"a": 0, "clock": 0}, rates={"clock": 2})
    assert found["a"] == expected and not model.phases.crossings


def test_doses_need_no_further_states(tmp_path):
    events = [{"when": f"time >= {k / 100}", "values": {"a": "a + 1"}} for k in range(1, 301)]
    model, found = path_of(tmp_path, [4], events)
    assert found == {"a": [300]} and not model.phases.crossings


def test_the_time_of_a_trigger_may_be_a_range(tmp_path):
    events = [{"when": "time >= c", "values": {"b": 1}}]
    assert path_of(tmp_path, [4], events, ranges={"c": (1, 2)}, rates={"a": "b"})[1]["a"] == pytest.approx([3], 1e-3)


def test_concentrations_are_set_before_the_compartment_changes(tmp_path):
    events = [{"when": "time >= 1", "values": {"cell": 4, "A": 2, "C": 2}}]
    found = path_of(tmp_path, [2], events, species={"A": 1, "B": 1, "C": 1}, rates={"C": 0})[1]
    assert [found[name] for name in "ABC"] == [[0.5], [0.25], [0.5]]


def test_a_random_order_gets_no_bound(tmp_path):
    events = [{"when": "time >= 1", "values": {"a": k}, "priority": 1} for k in (1, 2)]
    with pytest.raises(ob.InputError, match="their order is random"):
        path_of(tmp_path, [2], events)
    events[1] |= {"priority": "b"}
    path = written(tmp_path, parameters={"a": 0, "b": 0}, rates={"b": 1}, events=events)
    tube = ob.bound(ob.from_sbml(path, (0, 4)))
    assert tube.status == "stopped" and tube.t[-1] <= 1 and "equal priority" in tube.message


def random_events(seed):
    """Formulas that both libsbml and Python read. Priorities differ in their fractions, so they never tie."""
    draw, events = random.Random(seed), []
    for k in range(draw.randint(2, 5)):
        name, level = draw.choice(NAMES), draw.randint(0, 3) + 0.5
        when = draw.choice([f"time >= {draw.randint(1, 2)}"] * 2 + [f"{name} > {level}", f"{name} < {level}"])
        values = {
            target: draw.choice([f"{draw.randint(0, 4)}", f"{draw.choice(NAMES)} + {draw.randint(-1, 2)}"])
            for target in draw.sample(NAMES, draw.randint(1, 2))
        }
        priority = f"{draw.choice([*'0123', *NAMES[: seed % 3]])} + {k / 8}"
        flags = {flag: draw.random() < 0.6 for flag in ("initial", "persistent", "early")}
        events.append({"when": when, "values": values, "priority": priority, **flags})
    return events


def by_the_specification(events):
    """The states after the times 0, 1 and 2, or None if the events go on for long."""
    state, held, rows = dict.fromkeys(NAMES, Fraction(0)), [event["initial"] for event in events], []

    def value(text):
        return eval(text, {"time": time}, state)

    for time in range(3):  # noqa: B007
        queue = []
        for _ in range(12):
            for k, event in enumerate(events):
                if (holds := value(event["when"])) and not held[k]:
                    queue.append((event, {name: value(text) for name, text in event["values"].items()}))
                if not holds and not event["persistent"]:
                    queue = [entry for entry in queue if entry[0] is not event]
                held[k] = holds
            if not queue:
                break
            event, early = queue.pop(max(range(len(queue)), key=lambda k: value(queue[k][0]["priority"])))
            state |= early if event["early"] else {name: value(text) for name, text in event["values"].items()}
        else:
            return None
        rows.append([float(state[name]) for name in NAMES])
    return rows


def verdict(folder, seed):
    events, times = random_events(seed), [0.5, 1.5, 2.5]
    if (expected := by_the_specification(events)) is None:
        return "endless"
    model = ob.from_sbml(written(folder, parameters=dict.fromkeys(NAMES, 0), events=events), (0, 3))
    if (tube := ob.bound(model, times=times)).status != "complete":
        return "stopped"
    lower, upper = tube(times, lambda t, x, p: [x[name] for name in NAMES])
    assert np.all((lower <= expected) & (expected <= upper)), events
    return "right" if np.all(upper - lower < 1e-6) else "loose"


def test_random_events_fire_as_the_specification_says(tmp_path):
    verdicts = [verdict(tmp_path, seed) for seed in range(20)]
    assert verdicts.count("right") >= 17


def event(when, values, **more):
    return {"when": when, "values": values, **more}


@pytest.mark.parametrize(
    ("rates", "priority", "expected"), [({}, 1, 8), ({"A": 0}, 1, 8), ({}, 3, 2), ({"A": 0}, 3, 2)]
)
def test_a_concentration_meets_the_compartment_of_its_turn(tmp_path, rates, priority, expected):
    events = [event("time >= 1", {"cell": 4}, priority=2), event("time >= 1", {"A": "8 * A"}, priority=priority)]
    assert path_of(tmp_path, [2], events, species={"A": 1}, rates=rates)[1]["A"] == [expected]


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([event("time > 1", {"a": 1}, priority=2), event("time > 1 && b < 5", {"a": 2}, priority=1)], [0, 2]),
        ([event("time == 1 && b < 5", {"a": 1})], [1, 1]),
        ([event("time <= 0 && b < 5", {"a": "a + 1"}, initial=False)], [1, 1]),
        ([event("b <= 0", {"a": "a + 1"}, initial=False, persistent=False)], [1, 1]),
        ([event("time >= 0", {"b": 3}, initial=False), event("b < 0.5", {"a": "a + 1"}, initial=False)], [1, 1]),
        ([event("time >= 1", {"a": "c + 1"}, priority=1), event("time >= 1", {"c": 5}, priority=1)], [1, 1]),
    ],
)
def test_single_instants(tmp_path, events, expected):
    assert path_of(tmp_path, [1, 2], events, rates={"b": "1 - b"})[1]["a"] == expected


def test_a_threshold_that_is_met_for_an_instant_is_inside_the_bounds(tmp_path):
    counting, parts = event("b <= 0", {"a": 1}, initial=False), {"rates": {"b": "1 - b"}}
    assert path_of(tmp_path, [2], [counting], ranges={"b": (0, 0.5)}, **parts)[1]["a"] == [1]
    landing = event("time >= 1", {"b": 0})
    assert path_of(tmp_path, [2], [counting, landing], ranges={"b": (0.25, 0.5)}, **parts)[1]["a"] == [1]


def test_a_tie_that_only_a_third_event_sees(tmp_path):
    events = [event("time >= 1", {name: 1}, priority=1) for name in "ba"] + [event("a > 0.5 && b < 0.5", {"c": 1})]
    with pytest.raises(ob.InputError, match="their order is random"):
        path_of(tmp_path, [2], events)


@pytest.mark.parametrize("values", [lambda t, x, p: {"b": 0}, {1: 0}, {"b": 0}])
def test_a_further_event_may_set_a_clock_back(tmp_path, values):
    path = written(tmp_path, parameters={"a": 0, "b": 0}, rates={"b": 1}, events=[event("b > 1.5", {"a": 1})])
    tube = ob.bound(ob.from_sbml(path, (0, 3), events=ob.Event(at=1, set=values)), times=[2, 3])
    assert tube.upper[:, 0] == pytest.approx([0, 1], abs=1e-9)
