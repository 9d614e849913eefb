"""What a `Solver` adds to its relaxation, so that less of a bound is lost to float32."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmom.admm import Program
from jaxmom.arrays import members_of
from jaxmom.certify.anchor import Anchor
from jaxmom.certify.trace import trace_cost
from jaxmom.certify.written import Graphs
from jaxmom.engine.effort import HOST, Effort
from jaxmom.engine.run import bare_run
from jaxmom.engine.state import Goal, Structure
from jaxmom.model import total
from jaxmom.presolve.presolved import Presolved
from jaxmom.relax.formulation import Statement

ROUGHLY = Goal(accuracy=1e-3, max_iterations=200)  # a loose trace costs only as much of a margin


def sharpened(
    structure: Structure, presolved: Presolved, statement: Statement, shared: Program | None
) -> Structure:
    """With an anchor if the minimizer may be alone, and else with a bound on the trace.

    `shared` is a program with the constraints that all instances have, if they have the same.
    """
    assert structure.layout is not None
    has_ties = structure.classes is not None or statement.forms.parity is not None
    if not (has_ties or presolved.system.matrices):
        anchor = Anchor.of(*_objective(presolved), statement, structure.layout)
        return replace(structure, anchor=anchor)
    if shared is None or not presolved.box.finite.all():
        return structure
    program = members_of(replace(shared, c=trace_cost(structure.layout)), None)
    run = bare_run(structure.sparsity, program, ROUGHLY, Effort.within(np.inf, HOST)).finish()
    return replace(structure, trace_z=run.solved.iterate.z[0])


def _objective(presolved: Presolved) -> tuple[Graphs, float]:
    """With its sign. It is as it was written, unless presolve has changed its variables."""
    problem, standard = presolved.problem, presolved.standard
    objective, sign = problem.objective, problem.sign
    if tuple(standard.symbols) != problem.symbols:
        objective, sign = total([standard.polynomial, *(p / q for p, q in standard.fractions)]), 1.0
    return Graphs.of([objective], standard.symbols, problem.parameters), sign
