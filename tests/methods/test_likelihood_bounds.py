"""No bounder of a fit with noise, transforms or scales passes the cost of a point, or cuts off one under the cutoff."""

import numpy as np
import pytest
from noisy_fits import CHAINS

from odebound.engines import engine_named
from odebound.methods.bounder import Request
from odebound.methods.boxes import Boxes
from odebound.methods.inequalities.fences.bounder import FenceBounder
from odebound.methods.ranges.a_priori import least_cost_a_priori
from odebound.methods.taylor.method import TaylorModel
from odebound.methods.workspace import Workspace
from odebound.strategies.portfolio import search_bounder


def random_boxes(chain, random, count):
    """Near the true values, from tiny to the whole range; some sides are much wider than the others."""
    low, high = chain.problem().model.box
    sizes = (abs(chain.true[:, None]) + 0.01) * 10 ** random.uniform(-3.5, 0.5, count)
    sizes = sizes * 10.0 ** random.choice([-1, 0, 0, 0, 1, 6], sizes.shape)
    middle = chain.true[:, None] * (1 + 10 ** random.uniform(-2.5, 0, count) * random.standard_normal(sizes.shape))
    return Boxes.of(np.clip(middle - sizes, low, high), np.clip(middle + sizes * random.random(sizes.shape), low, high))


def least_found(cost, lower, upper, random, start):
    """By a random search in each box, whose steps are of all sizes."""
    best = np.clip(start, lower, upper)
    for _ in range(25):
        steps = np.minimum(upper - lower, 3 * abs(best) + 0.1)[:, None] * 10 ** random.uniform(
            -3, 0, (24, best.shape[1])
        )
        steps = steps * random.standard_normal(steps.shape) * (random.random(steps.shape) < 0.6)
        steps[:, 0] = 0.0
        points = np.clip(best[:, None] + steps, lower[:, None], upper[:, None])
        best = points[:, cost(points).argmin(axis=0), np.arange(best.shape[1])]
    return cost(best)


def check(chain, bounder, random, count):
    boxes, true = random_boxes(chain, random, count), chain.true[:, None]
    least = least_found(chain.cost, boxes.lower, boxes.upper, random, true)
    assert np.all(least_cost_a_priori(chain.problem(), boxes.lower, boxes.upper) <= least)
    for cutoff in (np.inf, *np.quantile(least[least < np.inf], [0.15, 0.6])):
        found = bounder(boxes, cutoff)
        assert np.all(np.minimum(found.bound, cutoff) <= least + 1e-9 * abs(least).clip(max=1e300))
        assert np.all((boxes.lower <= found.lower) & (found.lower <= found.upper) & (found.upper <= boxes.upper))
        for side in range(len(true)):
            for cut_off, start in ((found.lower > boxes.lower, 0), (found.upper < boxes.upper, 1)):
                if (cut := cut_off[side] & (found.bound < cutoff)).any():
                    ends = [boxes.lower[:, cut], boxes.upper[:, cut]]
                    ends[1 - start][side] = (found.lower, found.upper)[start][side, cut]
                    assert np.all(least_found(chain.cost, *ends, random, found.promising[:, cut]) >= cutoff - 1e-7)
    return least, bounder(boxes, np.inf).bound


def bounders(chain):
    workspace = Workspace(chain.problem(), engine_named("native"), 1e-9)
    request = Request.of_search(1e-9)
    request.best = chain.true
    return search_bounder(workspace, TaylorModel(degree=3), request), FenceBounder(
        workspace.around(chain.true), request
    )


@pytest.mark.parametrize("name", CHAINS)
def test_bounds_and_cuts_hold_on_boxes_of_all_widths(name):
    taylor, fences = bounders(CHAINS[name])
    least, bound = check(CHAINS[name], taylor, np.random.default_rng(0), 40)
    assert np.mean(least < bound + 0.1) > 0.05
    check(CHAINS[name], fences, np.random.default_rng(1), 20)
