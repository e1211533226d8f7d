"""Nodes and time of `minimize` with every lower-bounding method, warm, on a control problem and on a fit."""

from timing import CASES, report

import odebound as ob

METHODS = ("taylor-model", "convex", "subtangent", "sampling", "affine", "affine-sampling", "interval")
LIMIT = 15.0

if __name__ == "__main__":
    rows = []
    for case, atol in (("singular_control_3", 1e-3), ("oil_shale_pyrolysis", 1e-3), ("fit_gas_oil", 0.0)):
        problem = ob.load(CASES / f"{case}.toml")
        for method in METHODS:
            ob.minimize(problem, method, atol=atol, max_nodes=3)
            found = ob.minimize(problem, method, atol=atol, time_limit=LIMIT)
            rows.append([case, method, found.status, found.nodes, found.seconds, found.gap])
    report(
        f"Lower bounds in a search of at most {LIMIT:g} s",
        ("case", "method", "status", "nodes", "seconds", "gap"),
        rows,
    )
