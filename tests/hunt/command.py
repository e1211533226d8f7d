"""Run many cases and count their outcomes, or replay one. The exit code is 1 if any is wrong, crashed or overrun."""

import argparse
import os
import tempfile
from collections import Counter

from hunt.case import FAILURES, OUTCOMES, family_of, run
from hunt.families import CONTROL, FAMILIES, FIRST_CONTROL, FIRST_FIT, FIRST_SWITCHING, FITS, SWITCHING
from hunt.runner import hunt

_ALL = FAMILIES + SWITCHING + FITS + CONTROL


def _table(reports):
    yield f"{'':14}" + "".join(f"{heading:>9}" for heading in (*OUTCOMES, "s/case"))
    groups = {family.__name__: [x for x in reports if family_of(x.seed) is family] for family in _ALL}
    for name, group in (groups | {"all": reports}).items():
        if counts := Counter(report.outcome for report in group):
            seconds = sum(report.seconds for report in group) / len(group)
            yield f"{name:14}" + "".join(f"{counts[outcome]:9}" for outcome in OUTCOMES) + f"{seconds:9.2f}"


def _run_all(seeds, jobs):
    reports = []
    with tempfile.TemporaryDirectory() as folder:
        os.environ.setdefault("ODEBOUND_CACHE", folder)  # thousands of models would flush the user's own
        for report in hunt(seeds, jobs):
            reports.append(report)
            if report.outcome in FAILURES:
                print(f"seed {report.seed}, {family_of(report.seed).__name__}: {report.outcome}: {report.detail}")
            if len(reports) % 500 == 0:
                print(f"{len(reports)} of {len(seeds)} cases")
    print("", *_table(reports), sep="\n")
    return reports


def main():
    parser = argparse.ArgumentParser(prog="python tests/hunt", description=__doc__)
    parser.add_argument("--seed", type=int, help="replay this case, and print it as a script")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--cases", type=int, default=5000, help="the number of seeds without jumps")
    parser.add_argument("--switching", type=int, default=2000, help="the number with events, switches and DAEs")
    parser.add_argument(
        "--fits", type=int, default=600, help="the number of wide fits, noise levels and confidence sets"
    )
    parser.add_argument("--control", type=int, default=200, help="the number of control problems with many stages")
    parser.add_argument("--family", choices=[x.__name__ for x in _ALL], help="skip the seeds of all others")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes; one for each core by default")
    given = parser.parse_args()
    if given.seed is None:
        counts = {0: given.cases, FIRST_SWITCHING: given.switching, FIRST_FIT: given.fits, FIRST_CONTROL: given.control}
        seeds = [first + given.first + k for first, count in counts.items() for k in range(count)]
        reports = _run_all([seed for seed in seeds if given.family in (None, family_of(seed).__name__)], given.jobs)
    else:
        reports = [run(given.seed, show=print)]
        print(f"\n{reports[0].outcome}. {reports[0].detail}")
    return int(any(report.outcome in FAILURES for report in reports))
