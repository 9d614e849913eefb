"""Trees that run beside the hierarchy, and the share of the work that each gets.

No rule tells beforehand whether linear programs, cutting planes or a higher order will close a
gap. So they take turns, and pool their points and bounds. The structure of the problem gives the
first shares, and each tree's progress the later ones.
"""

from __future__ import annotations

import bisect
import logging
import math
from collections.abc import Iterator

import numpy as np

from jaxmom.certify.cuts import degree_of
from jaxmom.engine.effort import Effort
from jaxmom.presolve.presolved import presolve
from jaxmom.relax import monomials as mono
from jaxmom.relax.system import Box
from jaxmom.search import shrink
from jaxmom.search.cut_tree import CutTree
from jaxmom.search.family import Family
from jaxmom.search.gap import Gap
from jaxmom.search.incumbent import Incumbent
from jaxmom.search.linear_tree import LinearTree
from jaxmom.search.settings import Settings
from jaxmom.search.tree import Tree

HEAD_START = 0.15  # seconds in which the hierarchy settles most small problems alone
CURVED = 0.5  # the share of cuts under dense quadratic equations, whose last digits come slowly
MOST, LEAST = 6.0, 0.1  # shares; a wrong guess at the best search then costs a bounded factor
ACCELERATED = 0.5  # what work on an accelerator counts, which waits while these trees use the host
FAR, TRAILING = 8.0, 0.5  # a tree with that many times the best gap gets at most this share
PROMISING = 0.2  # the part of its gap that a tree has gained since it had half the time
TRIAL = 6  # steps of a tree before it is judged by its progress
YOUNG = 100  # boxes, up to which a tree of whole variables has learnt little that is worth keeping
MAX_LINEAR_TERMS = 20_000  # beyond, even the first linear program would take seconds
MAX_MOMENTS, MAX_PRODUCTS = 21_000, 700_000  # and entries, beyond which a round of cuts would
FEW = 100  # products, whose linear programs are cheap enough to try however weak they are
DENSE = 2.0  # products for each variable, from which enclosing each one alone is far too weak

log = logging.getLogger("jaxmom")


class Entrant:
    """A tree in the race, which is planted at its first step.

    Attributes:
        seconds: Its counted work so far.
        outlay: The work that planting it should take.
        most: The largest share that it may get.
    """

    name: str

    def __init__(self, family: Family, gap: Gap, effort: Effort, is_favoured: bool) -> None:
        self.family, self.gap, self.effort, self.is_favoured = family, gap, effort, is_favoured
        self.seconds, self.boxes, self.outlay, self.most = 0.0, 0, 0.0, MOST
        self.tree: Tree | None = None
        self._progress: list[tuple[float, float]] = []  # seconds and bounds

    @property
    def bound(self) -> float:
        return self.tree.bound if self.tree else -np.inf

    @property
    def share(self) -> float:
        """How many seconds it deserves for each that the hierarchy takes."""
        gap = self.gap
        is_far = gap.value - self.bound > FAR * (gap.value - gap.proved)
        return min(self._earned(), TRAILING if is_far and len(self._progress) > 1 else self.most)

    def _earned(self) -> float:
        gap, bound = self.gap, self.bound
        if len(self._progress) < TRIAL or not np.isfinite(gap.value - bound):
            return MOST if self.is_favoured else LEAST
        halfway = self._progress[bisect.bisect(self._progress, (self.seconds / 2,))][1]
        gains = bound - halfway >= PROMISING * (gap.value - bound)
        if gap.value - bound > 1.2 * (gap.value - gap.proved):  # another search leads
            return (MOST / 2 if self.is_favoured else 1.0) if gains else LEAST
        # With whole variables a bound stands still for long and then jumps.
        if gains or (self.is_favoured and self.family.system.step.any()):
            return MOST
        return 1.0 if self.is_favoured else LEAST

    def can_go_on(self, box: Box) -> bool:
        return bool(self.tree.open) if self.tree else not self._progress and self._can_plant(box)

    def step(self, box: Box) -> None:
        """`box` is in the variables of the gap's own points."""
        began = self.effort.spent + self.gap.incumbent.seconds
        if self.tree is None or self._is_stale():
            self.tree = self._planted(box)
            log.info("%s: %s", self.name, "a tree begins" if self.tree else "no box, and no tree")
        else:
            before = self.tree.boxes
            self.tree.grow()
            self.boxes += self.tree.boxes - before
        self.gap.raise_bound(self.bound)
        self.seconds += self.effort.spent + self.gap.incumbent.seconds - began
        self._progress.append((self.seconds, self.bound))

    def _can_plant(self, box: Box) -> bool:
        return True

    def _is_stale(self) -> bool:
        return False

    def _planted(self, box: Box) -> Tree | None:
        raise NotImplementedError


class Cuts(Entrant):
    name = "cutting planes"

    def _can_plant(self, box: Box) -> bool:
        return bool(box.finite.all())

    def _planted(self, box: Box) -> Tree:
        return CutTree(self.family, self.gap, self.effort, box)


class Linear(Entrant):
    """It has a presolve of its own. Eliminating a variable makes a moment matrix smaller, but
    spreads its powers over many products, each of which a linear program encloses alone.
    """

    name = "linear programs"
    _incumbent: Incumbent | None = None
    _planted_at = -np.inf  # the best value at that time

    def can_go_on(self, box: Box) -> bool:
        return super().can_go_on(box) or self._is_stale()

    def _is_stale(self) -> bool:
        """Whether a far better point has come, from which tightening would make a smaller box."""
        if self.tree is None:
            return self.gap.value < self._planted_at == np.inf
        is_better = self.gap.value - self.bound < (self._planted_at - self.bound) / 3
        return is_better and (self.tree.boxes < YOUNG or not self.family.system.step.any())

    def _planted(self, box: Box) -> Tree | None:
        gap, theirs, deadline = self.gap, self.gap.incumbent.presolved, self.effort.deadline
        if not self._incumbent and (theirs.is_spread or theirs.system.fractions > 1):
            own = presolve(theirs.problem, epigraph=True, deadline=deadline, spread=False)
            if own.box.empty:
                return None
            self.family = Family(own, Settings(tol=gap.settings.tol, sparse=False))
            self._incumbent = Incumbent(own, self.family.functions(), gap.settings.tol, deadline)
        own, self._planted_at = self.family.presolved, gap.value
        box = own.box & own.translated_box(theirs, box)
        if not box.empty:
            box = shrink.close_sides(self.family, box, gap.ceiling, deadline)
        if not (box.empty or box.finite.all()):
            box = shrink.shave(self.family, box, gap.ceiling, deadline)
        if box.empty:
            gap.raise_bound(gap.ceiling)
            return None
        tree = LinearTree(self.family, gap, self.effort, box, self._incumbent or gap.incumbent)
        is_planted, self._planted_at = tree.plant(box), gap.value
        return tree if is_planted else None


class Race:
    """The trees that suit a problem."""

    def __init__(self, family: Family, gap: Gap, effort: Effort) -> None:
        self.family, self.gap, self.effort = family, gap, effort
        self.entrants: list[Entrant] = []

    @property
    def boxes(self) -> int:
        return sum(entrant.boxes for entrant in self.entrants)

    @property
    def may_go_first(self) -> bool:
        """A dense objective of high degree with few constraints is the hierarchy's own ground."""
        system = self.family.system
        is_plain = len(system.is_equality) <= 2 and not system.step.any()
        return not (is_plain and (degree_of(system) > 2 or system.fractions > 1))

    def due(self, box: Box, planned: float) -> Entrant | None:
        """The one that is furthest behind the hierarchy's work, with what that has `planned`."""
        if self.effort.spent + planned < HEAD_START:
            return None
        work = self.effort.spent + self.gap.incumbent.seconds + planned
        work -= sum(entrant.seconds for entrant in self.entrants)
        work *= ACCELERATED if self.effort.has_accelerator else 1
        self.entrants = self.entrants or list(self._enter())
        able = (entrant for entrant in self.entrants if entrant.can_go_on(box))
        paces = {e: max(e.seconds, e.outlay) / e.share for e in able}
        return min((e for e in paces if paces[e] <= work), key=paces.__getitem__, default=None)

    def dense_cuts(self, box: Box) -> Entrant | None:
        """The tree of cuts, where it is stronger than one of plain moments, and no dearer."""
        cuts = (e for e in self.entrants if isinstance(e, Cuts) and e.is_favoured)
        return next((entrant for entrant in cuts if entrant.can_go_on(box)), None)

    def _enter(self) -> Iterator[Entrant]:
        family, system = self.family, self.family.system
        terms, degree = system.table.monomials, degree_of(system)
        products = len(mono.unique(terms[mono.degrees(terms) > 1]))
        spins = int(system.two_valued.sum())
        moments = mono.basis_size(system.n - spins, spins, degree)
        entries = math.comb(2 * system.n + degree - 1, degree) * 2**degree
        can_cut = products > 0 and system.fractions == 1 and family.has_objective
        can_cut &= moments <= MAX_MOMENTS and entries <= MAX_PRODUCTS
        is_dense = products > DENSE * system.n
        if can_cut:
            yield (cuts := Cuts(family, self.gap, self.effort, is_dense))
            cuts.outlay = 0 if is_dense else 0.02 + 2e-5 * moments + 1e-6 * entries
            is_curved = (
                system.is_equality & (system.table.degrees()[system.constraints] == 2)
            ).any()
            if is_dense and is_curved and degree == 2 and not system.step.any():
                cuts.most = CURVED
        if len(terms) <= MAX_LINEAR_TERMS:
            is_mixed = system.step.any() and not system.step.all()
            is_favoured = bool(is_mixed or not is_dense or products < FEW)
            yield (linear := Linear(family, self.gap, self.effort, is_favoured))
            linear.outlay = 0 if linear.is_favoured else 2e-4 * products * (degree - 1) ** 2
