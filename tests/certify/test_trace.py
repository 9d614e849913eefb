"""The room that the trace of a moment matrix leaves, in float32, against exact minima."""

from fractions import Fraction

import numpy as np
import pytest

import jaxmom as jm
from jaxmom.arrays import cast, members_of
from jaxmom.batch.model import Parametric, presolve_rows
from jaxmom.certify.bound import valid_bound
from jaxmom.certify.trace import room_by_trace
from jaxmom.engine.effort import Effort
from jaxmom.engine.run import Run
from jaxmom.engine.state import Goal

x, a = jm.variables("x", 6), jm.parameters("a", 6)
SQUARES = a @ x**2
# The order, the least value for a < 0, and |w[1:]|^2 at the minimizer, which no point exceeds.
PROBLEMS = {
    "sphere": (jm.Problem(minimize=SQUARES, subject_to=[x @ x == 1]), 1, min, 1),
    "ball": (jm.Problem(minimize=a @ x**4, subject_to=[x @ x <= 1]), 2, min, 2),
    "cylinder": (
        jm.Problem(minimize=SQUARES, subject_to=[x[1:] @ x[1:] == 1, x[0] ** 2 <= 1]),
        1,
        lambda a: a[0] + min(a[1:]),
        2,
    ),
}


def solved(name):
    problem, order, least, _ = PROBLEMS[name]
    source = Parametric.of(presolve_rows(problem, True), order, True, for_float32=True)
    table = {"a": -np.float32(np.random.default_rng(0).uniform(1, 90, (4, 6))).astype(float)}
    run = Run(source, table, Goal(tol=1e-8), source.cold(), Effort.within(60, "host"), 4).finish()
    narrow = cast(source, np.float32)
    for k in range(4):
        row = cast(members_of(table, k), np.float32)
        z = np.float32(members_of(run.state, k).moving.iterate.normalized().z)
        instance = cast(narrow.task(row).instance, np.float32)
        yield narrow.structure, instance, z, least(list(map(Fraction, row["a"].tolist())))


@pytest.mark.parametrize("name", PROBLEMS)
def test_any_multipliers_leave_room_for_the_minimizer(name):
    rng, longest = np.random.default_rng(1), PROBLEMS[name][-1]
    for structure, instance, z, least in solved(name):
        layout, project = structure.layout, structure.sparsity.cones.project_dual
        assert longest <= room_by_trace(layout, instance, structure.trace_z) < 1.1 * longest
        for noise in (0, 1e-7, 1e-6, 1e-4, 1e-2, 1):
            for_trace, for_cost = (
                np.float32(project(each + noise * rng.normal(size=z.shape)))
                for each in (structure.trace_z, z)
            )
            room = room_by_trace(layout, instance, for_trace)
            assert room >= longest
            assert float(valid_bound(layout, instance, for_cost, room).value) <= least


def test_less_room_loses_less_of_a_margin():
    """The box allows 6 and the sphere 1, and the first entry of w adds 1 to each."""
    for structure, instance, z, least in solved("sphere"):
        room = room_by_trace(structure.layout, instance, structure.trace_z)
        instance.errors.c[:] += 1e-4  # which outweighs the other way to bound
        instance.errors.c[(structure.layout.monomials[:, 0] < 0)] = 0
        loose, tight = (valid_bound(structure.layout, instance, z, r).value for r in (np.inf, room))
        assert 0 < least - float(tight) < (least - float(loose)) / 3
