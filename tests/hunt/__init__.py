"""A seeded differential tester of every verb, through the public API alone.

A seed draws a system from one of the `families`, each of which knows its own solutions without odebound. It then
draws a question about that system, which one of the `judges` poses as a script and whose answer it checks.

    python tests/hunt                                     # counts by family and outcome
    python tests/hunt --cases 0 --fits 0 --switching 500  # events, switches and DAEs alone
    python tests/hunt --cases 0 --switching 0 --fits 500  # wide ranges, estimated noise and confidence sets alone
    python tests/hunt --seed 17                           # one case: its script, its answer and its outcome
"""
