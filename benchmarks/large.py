"""Large structured problems, and the last relaxation of each beside SCS.

python benchmarks/large.py [NAME:SIZE ...]

Each is solved to a gap of 1e-4 in a process of its own, and all times are CPU seconds. Ours for a
relaxation ends with a valid bound, and leaves out the local searches. SCS gets that relaxation at
ever tighter tolerances, and is timed twice: until its objective is within 1e-4 of the certified
value, and until its multipliers give a valid bound that is as close. Only the try that gets there
counts, and each is stopped at `CAP` times our time.
"""

import dataclasses
import multiprocessing
import resource
import sys
import time
from statistics import geometric_mean
from unittest import mock

import numpy as np

import jaxmom as jm
from jaxmom.arrays import members_of
from jaxmom.certify.bound import valid_bound
from jaxmom.comparison.peers import solve_scs
from jaxmom.search.hierarchy import Level
from jaxmom.search.incumbent import Incumbent
from jaxmom.search.relaxation import conic_of

TOL, CAP = 1e-4, 10
CASES = "spins:40 spins:60 quartic:30 phases:100 valley:100 swing_up:10 chain:100 chain:1000"


def spins(n):
    s, rng = jm.variables("s", n, kind="spin"), np.random.default_rng(1)
    couplings = np.triu(rng.normal(size=(n, n)), 1)
    return jm.Problem(minimize=s @ couplings @ s + rng.normal(size=n) @ s), {"order": 2}


def quartic(n):
    x = jm.variables("x", n)
    terms = jm.monomials(x, 4)
    objective = np.random.default_rng(1).normal(size=len(terms)) @ terms
    return jm.Problem(minimize=objective, subject_to=[x @ x == 1]), {}


def phases(n):
    """Angles from noisy differences, with six measurements of each."""
    rng, z = np.random.default_rng(1), jm.variables("z", (n, 2))
    truth, (i, j) = rng.uniform(0, 7, n), np.nonzero(np.triu(rng.random((n, n)) < 6 / n, 1))
    seen = truth[i] - truth[j] + rng.normal(0, 0.3, len(i))
    along, across = (z[i] * z[j]).sum(axis=1), z[i, 1] * z[j, 0] - z[i, 0] * z[j, 1]
    misfit = len(i) - np.cos(seen) @ along - np.sin(seen) @ across
    return jm.Problem(minimize=misfit, subject_to=[(z**2).sum(axis=1) == 1]), {}


def in_balls(residuals, x):
    balls = [part @ part <= 1 for part in x.reshape(-1, 20)]
    return jm.Problem(minimize=residuals @ residuals, subject_to=balls), {}


def valley(n):
    """Rosenbrock's function. The rung of the terms leaves a gap, and the next one closes it."""
    x = jm.variables("x", n)
    return in_balls(np.append(10 * (x[1:] - x[:-1] ** 2), 1 - x[1:]), x)


def chain(n):
    """Broyden's tridiagonal function, which the rung of the terms closes."""
    x = jm.variables("x", n)
    return in_balls(1 + 3 * x - 2 * x**2 - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0), x)


def swing_up(steps):
    """The pendulum of the notebook."""
    x, y, a, b, torque = jm.variables("x y a b torque", steps)
    last_x, last_y = np.append(np.sin(0.8), x[:-1]), np.append(-np.cos(0.8), y[:-1])
    constraints = [
        b == np.append(0, b[:-1]) + 0.15**2 * (8 * torque - 9.8 * last_x),
        x == a * last_x - b * last_y,
        y == b * last_x + a * last_y,
        x**2 + y**2 == 1,
        a**2 + b**2 == 1,
        a >= 0.5,
        jm.between(-1, torque, 1),
    ]
    cost = x**2 + (y - 1) ** 2 + (a - 1) ** 2 + b**2 + torque**2
    return jm.Problem(minimize=cost.sum(), subject_to=constraints), {"branch": False}


def by_scs(level, value, limit):
    """For the objective and for the bound: its seconds, and whether it got there."""
    layout, instance = level.layout, members_of(level.instance, 0)
    conic, slack = conic_of(layout, instance), TOL * max(1, abs(value))
    norm, found = np.linalg.norm(conic.c), {}
    scaled = dataclasses.replace(conic, c=conic.c / norm, offset=0.0)
    for tol in TOL / 10.0 ** np.arange(7):
        began = time.process_time()  # its own clock also counts the time of others
        answer = solve_scs(scaled, tol, limit)
        seconds, z = time.process_time() - began, np.zeros(layout.sparsity.cones.rows)
        z[layout.rows.form >= 0] = answer.z * norm / instance.scale
        bound = valid_bound(layout, instance, layout.sparsity.cones.project_dual(z)).value
        if answer.status == "solved" and abs(norm * answer.value + conic.offset - value) <= slack:
            found.setdefault("objective", (seconds, True))
        if value - bound <= slack:
            found.setdefault("bound", (seconds, True))
        if len(found) == 2 or answer.status == "time limit":
            break
    return [found.get(goal, (seconds, False)) for goal in ("objective", "bound")]


def measure(case):
    """A line of the table, and the two ratios."""
    name, size = case.split(":")
    (problem, options), last, local = globals()[name](int(size)), [], []
    solve, search = Level.solve, Incumbent.search

    def timed_search(*arguments):
        began = time.process_time()
        search(*arguments)
        local.append(time.process_time() - began)

    def timed(level, report):
        began, before = time.process_time(), sum(local)
        solve(level, lambda: None)  # which leaves no turn to the other bounds of the search
        last[:] = level, time.process_time() - began - (sum(local) - before)

    began = time.process_time()
    with (
        mock.patch.object(Level, "solve", timed),
        mock.patch.object(Incumbent, "search", timed_search),
    ):
        result = jm.solve(problem, tol=TOL, time_limit=600, device="host", **options)
    whole, megabytes = time.process_time() - began, resource.getrusage(0).ru_maxrss / 1024
    (level, ours), sparsity = last, last[0].layout.sparsity
    theirs = by_scs(level, result.value, CAP * ours)
    line = f"{result.status:>9}{sparsity.columns:9}{sparsity.cones.largest:7}"
    line += f"{whole:8.1f}{megabytes:6.0f}{ours:8.2f}"
    line += "".join(f"{'' if got else '>':>6}{seconds / ours:5.1f}" for seconds, got in theirs)
    return line, [seconds / ours for seconds, _ in theirs]


if __name__ == "__main__":
    print(f"{'':14}   status  moments  block   solve    MB    last  objective      bound")
    ratios = []
    for case in sys.argv[1:] or CASES.split():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            line, both = pool.apply(measure, (case,))
        print(f"{case:14}{line}", flush=True)
        ratios.append(both)
    for goal, each in zip(("objective", "bound"), np.transpose(ratios), strict=True):
        print(f"SCS / ours, to the {goal}: mean {geometric_mean(each):.1f}, worst {each.min():.1f}")
