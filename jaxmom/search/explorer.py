"""The search for points and rays that needs no relaxation."""

from __future__ import annotations

import time

import numpy as np

from jaxmom.certify.rays import Curve
from jaxmom.engine.effort import Effort
from jaxmom.extract.curves import find_ray
from jaxmom.extract.valleys import follow_valleys
from jaxmom.model import Problem
from jaxmom.presolve.presolved import presolve
from jaxmom.relax.system import Box
from jaxmom.search.family import Family
from jaxmom.search.gap import Gap
from jaxmom.search.incumbent import Incumbent
from jaxmom.search.multistart import multistart, obvious_points, search_far_field
from jaxmom.search.settings import Settings


class Explorer:
    """It remembers what it has tried, so that asking again costs nothing.

    Attributes:
        ray: A proof that the problem is unbounded.
        has_looked_far: Whether a search of the far field has ended in time.
    """

    def __init__(self, family: Family, gap: Gap, effort: Effort, rng: np.random.Generator) -> None:
        self.family, self.gap, self.effort, self.rng = family, gap, effort, rng
        self.ray: Curve | None = None
        self.has_looked_far = self._explored = self._tried_obvious = False

    def try_obvious_points(self) -> None:
        if not self._tried_obvious:
            self._tried_obvious = True
            for x in obvious_points(self.family.presolved.problem):
                self.gap.incumbent.offer_written(x)

    def explore(self, box: Box) -> None:
        """Search from random starts, once. They may also show that the problem is unbounded."""
        incumbent = self.gap.incumbent
        if not self._explored:
            self._explored = True
            self.try_obvious_points()
            multistart(self.family, incumbent, box, self.rng)
            far = incumbent.visited[np.argsort(-abs(incumbent.visited).max(axis=1))]
            self.look_for_ray(box, np.vstack([incumbent.points[:1], far]))
            if not (self.ray or box.finite.all() or self.gap.closes(self.gap.proved)):
                self._follow_valleys()
        if self.gap.settings.all_solutions and self.gap.closed:
            incumbent.is_isolated(self.rng)

    def look_for_ray(self, box: Box, points: np.ndarray) -> None:
        if not box.finite.all() and self.gap.proved == -np.inf:
            functions = self.gap.incumbent.functions
            self.ray = find_ray(self.family.presolved, functions, points, self.rng)

    def look_far_out(self, box: Box) -> None:
        """A better point voids a bound that rests on convergence."""
        self.explore(box)
        search_far_field(self.family, self.gap.incumbent, box, self.rng)
        self.has_looked_far = time.monotonic() < self.effort.deadline

    def _follow_valleys(self) -> None:
        incumbent, presolved = self.gap.incumbent, self.family.presolved
        if len(incumbent.points) and self.effort.remaining > 0:
            start = presolved.restore(incumbent.points[0])
            for point, ray in follow_valleys(presolved.problem, start):
                self.ray = self.ray or ray
                incumbent.offer_written(point)


def far_minimizer(problem: Problem, effort: Effort) -> dict[str, float] | None:
    """The best point that local searches find near and far, for a driver that has none."""
    presolved, settings = presolve(problem, deadline=effort.deadline), Settings()
    if presolved.box.empty:
        return None
    family = Family(presolved, settings)
    incumbent = Incumbent(presolved, family.functions(), settings.tol, effort.deadline)
    explorer = Explorer(family, Gap(incumbent, settings), effort, np.random.default_rng(0))
    with np.errstate(all="ignore"):
        explorer.look_far_out(presolved.box)
    points = presolved.restore(incumbent.points).tolist()
    return dict(zip(problem.variables, points[0], strict=True)) if points else None
