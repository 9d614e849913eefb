"""Sketches and completion for one relaxation on the host.

They are matrix products, and too few to repay a compilation, so they run in NumPy. A dense
objective with one clear minimizer is usually settled by them, before anything is compiled.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxmom.admm import Iterate, sketch
from jaxmom.admm.nearest import Nearest
from jaxmom.arrays import members_of
from jaxmom.extract.completion import atom, completed, first_metric
from jaxmom.relax.compiler import Layout
from jaxmom.relax.template import Instance

SHARPER = (0, 2, 5)  # a sketch that is no sharper than the last would only repeat it
ACCURACY = 1e-10  # of the dual residual
BUDGETS = (300, 600, 12_000)  # of `Nearest` after each; the first two cost about one sketch
STEPS = 60  # of conjugate gradients


class Shortcut:
    """Its instance and its iterates are batches of one."""

    def __init__(self, layout: Layout, instance: Instance, has_fractions: bool) -> None:
        self.layout, self.has_fractions = layout, has_fractions
        self.program = program = members_of(instance.program, 0)
        self.linear = first_metric(layout).linear(layout.sparsity, program.a)
        self.is_large = layout.sparsity.cones.largest >= sketch.LARGE
        self.attempts = self.iterations = 0

    def sketches(self) -> Iterator[Iterate]:
        """Ever sharper ones. For small blocks one is enough, since splitting is as cheap."""
        cones, rough = self.layout.sparsity.cones, Iterate.cold(self.program)
        for sharper in SHARPER if self.is_large else SHARPER[:1]:
            rough = sketch.sketch(cones, self.linear, self.program, rough, sharper)
            self.attempts += 1
            self.iterations += sketch.length(cones, sharper)
            if not np.isfinite(rough.y).all():
                return
            yield members_of(rough, None)

    def complete(self, u: Float[np.ndarray, " n"], rough: Iterate) -> Iterate | None:
        """The solution of the relaxation, if `u` can be shown to be its minimizer."""
        arguments = self.layout, self.program, self.linear, u, members_of(rough, 0)
        found = completed(*arguments, has_fractions=self.has_fractions, tol=ACCURACY, steps=STEPS)
        return members_of(found, None) if np.isfinite(found.z).all() else None

    def nearest(
        self, u: Float[np.ndarray, "rivals n"], gaps: np.ndarray, rough: Iterate, deadline: float
    ) -> Iterate | None:
        """The same for the first of some local minimizers, with ten times the work and reach."""
        y, s = atom(self.layout, self.program, u, self.has_fractions)
        method = Nearest(self.layout.sparsity, self.program, self.linear, s, gaps, rough.z[0])
        z, error = method.solve(ACCURACY, BUDGETS[self.attempts - 1], deadline)
        return Iterate(y[:1], s[:1], z[None], rough.tau) if error < 100 * ACCURACY else None
