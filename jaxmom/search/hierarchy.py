"""The moment-SOS hierarchy on the whole problem: one relaxation after another."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxmom.admm import Iterate
from jaxmom.admm.warm_up import LARGE
from jaxmom.arrays import members_of, monomial_values
from jaxmom.certify.far_field import CONVERGED
from jaxmom.engine.effort import Effort
from jaxmom.engine.factored import FactoredRun
from jaxmom.engine.methods import WarmUp
from jaxmom.engine.policy import interior_seconds
from jaxmom.engine.run import Run, relaxation_run
from jaxmom.engine.spins import SpinRun
from jaxmom.engine.state import Goal
from jaxmom.engine.tuning import TUNING
from jaxmom.extract import atoms
from jaxmom.extract.local_moments import LocalMatrices, mismatches
from jaxmom.relax import monomials as mono
from jaxmom.relax.patches import Patchwork
from jaxmom.relax.sparsity import Scope
from jaxmom.relax.system import Box
from jaxmom.search.family import Draft, Family
from jaxmom.search.gap import Gap
from jaxmom.search.result import Stage
from jaxmom.search.warm_start import warm_start

MAX_EXTRACTED = 400  # the size of a moment matrix whose atoms are worth their time
MANY = 50  # cliques, from which a look at each one waits until the solver is done
SAMPLES = 48
DESCENTS_AHEAD = 0.2  # seconds by which local searches between looks may outrun the solver
QUICK = 2.0  # seconds of interior-point steps that splitting would hardly beat on a chain
FIRST_ROUNDING = 3  # rounds of the low-rank method, after which its moments first show a basin
LOOSE_AT = 1e-4  # the relative error at which a relaxation can be told to be loose
SEEN = 100.0  # the ratio of scales over which the rank test tells solutions apart


class Level:
    """One relaxation, solved as far as the search can use."""

    def __init__(
        self,
        family: Family,
        gap: Gap,
        draft: Draft,
        box: Box,
        effort: Effort,
        rng: np.random.Generator,
        below: Level | None = None,
    ) -> None:
        self.family, self.gap, self.draft, self.rng = family, gap, draft, rng
        self.incumbent, self.settings = gap.incumbent, family.settings
        self.order, self._began = draft.statement.recipe.order, time.monotonic()
        best = self.incumbent.points[0] if len(self.incumbent.points) else None
        template, self.instance = family.build(draft, box, best)
        self.layout = template.layout
        # Where the gap is closed, the task is the list of solutions, which needs the highest rank.
        self.listing = self.settings.all_solutions and gap.closed
        start, cost = self._warm_start(below, best), self._cost()
        self._proved_before, self._warm_ups, self._iterations_before = gap.proved, 0, 0
        self.trace: list[tuple[int, float, float, float]] = []
        self._local, self._restarted_at, self._searched_at = None, np.inf, np.nan
        self._cliques = len(draft.statement.recipe.cliques.members)
        if isinstance(statement := draft.statement, Patchwork):
            scopes = sorted({patch.scope for patch in statement.patches})
            self._local = LocalMatrices(self.layout, scopes, statement.spin)
            self._cliques = len(scopes)
        wants_points = cost is None and not (self.listing or self._local) and self._cliques <= MANY
        tol = self.settings.tol
        goal = Goal(
            tol * (not self.listing), rough=LOOSE_AT * (self.settings.order is None), far_tol=tol
        )
        sparsity, is_plain = self.layout.sparsity, wants_points and family.system.fractions == 1
        # Equalities along a chain cost splitting a hundred steps of conjugate gradients each time.
        is_tied = self._cliques > 1 and family.system.is_equality.any() and not sparsity.is_factored
        skips_splitting = bool(self._local) or (is_tied and interior_seconds(sparsity, 1) < QUICK)
        instance, listing = self.instance, self.listing  # a cycle would keep large arrays alive
        self._ordinary_run = lambda: relaxation_run(
            template.layout,
            instance,
            replace(goal, rough=0.0) if listing else goal,
            effort,
            cost=cost,
            region=family.region,
            points=family.points(template, members_of(box, None), effort) if wants_points else None,
            start=start,
            interior=listing or bool(skips_splitting and not effort.has_accelerator),
        )
        is_spins = is_plain and SpinRun.fits(self.layout, self.instance.program.c[0])
        if is_spins or (is_plain and box.finite.all() and FactoredRun.suits(self.order, sparsity)):
            n, kind = family.system.n, SpinRun if is_spins else FactoredRun
            u = np.full(n, n**-0.5) if best is None else draft.frame.to_u(best)
            self.run: Run = kind(self.layout, self.instance, goal, effort, u)
        else:
            self.run = self._ordinary_run()

    def solve(self, report: Callable[[], None]) -> None:
        gap = self.gap
        if isinstance(self.run, SpinRun):
            for point in self.draft.frame.to_x(self.run.minimizers):
                self.incumbent.offer(self.incumbent.functions.snap(point))
        self._follow(report)
        if isinstance(self.run, FactoredRun) and self.run.gave_up:
            self._proved_before, self._iterations_before = gap.proved, self._iterations
            self.run = self._ordinary_run()
            self._follow(report)
        is_small = self._cliques <= MANY and not isinstance(self.run, FactoredRun)
        others = is_small and not self._local and self._has_spread()
        is_wanted = not gap.closed or self.settings.all_solutions or others
        if is_wanted and self._searched_at != self.error:
            self._look_for_points(thorough=True)

    def _follow(self, report: Callable[[], None]) -> None:
        """Take the run to its end."""
        run, gap, looked, began = self.run, self.gap, np.inf, self._descents_ahead()
        self._exchange()
        for _ in run:
            self._exchange()
            if isinstance(run.method, WarmUp) and not run.state.moving.in_cone[0]:
                self._after_warm_up()
            elif isinstance(run, FactoredRun) and run.rounds:
                self._after_round(run)
            elif self.error < min(0.1 * looked, 3e-2) or not (self.trace or gap.value < np.inf):
                looked = self.error
                is_wanted = run.structure.rounding is None or gap.value == np.inf
                if is_wanted and self._descents_ahead() <= began + DESCENTS_AHEAD:
                    self._look_for_points(thorough=False)
                    self._exchange()
            if self.error < np.inf or gap.proved == np.inf:
                self._conclude()
                report()

    @property
    def error(self) -> float:
        return float(self.run.solved.error[0])

    @property
    def seems_exact(self) -> bool:
        """Whether only the solver's accuracy stands between this relaxation and the best point."""
        may_be = self.run.solved.primal[0] + 10 * self.run.doubt[0] >= self.gap.value
        return bool(may_be and self.error < LOOSE_AT)

    def matrices(self, y: Float[np.ndarray, " columns"] | None = None) -> list[atoms.MomentMatrix]:
        """The moment matrix of one measure in each clique, by default in the best iterate."""
        statement, y = self.draft.statement, self.run.solved.iterate.y[0] if y is None else y
        if self._local:
            return self._local(y)
        matrices = atoms.moment_matrices(self.layout, y, statement.spin)
        return [matrices[residents[0]] for residents in statement.residents]

    def mismatches(self) -> list[tuple[Scope, float]]:
        """Where the moments are not those of a point, and by how much."""
        program, iterate = members_of((self.instance.program, self.run.solved.iterate), 0)
        terms = self.draft.statement.substitution.table.monomials
        return mismatches(self.layout, program, iterate, self.draft.frame, terms)

    def lists_all_solutions(self) -> bool:
        """Whether the rank test shows that the known points are all the minimizers.

        In a solution of the highest rank, each polynomial in the kernel of the moment matrix
        vanishes on all minimizers. If the matrix is flat, those have no zeros but its atoms.
        """
        tol = self.settings.rank_tol
        accurate = self.run.state.moving.interior_steps[0] and self.error <= CONVERGED
        if not (self.listing and accurate and self.seems_exact) or self.settings.perturbation:
            return False
        if not self._resolves_all_scales():
            return False
        matrices, n = self.matrices(), self.family.system.n
        if not all(m.flat_degree(tol) and m.flat_degree(tol / 10) for m in matrices):
            return False
        found = atoms.assemble(matrices, n, lambda m: m.atoms(tol, tol, self.rng)[0])
        known = self.draft.frame.to_u(self.incumbent.points)
        distances = (abs(found[:, None] - known) * (self.draft.frame.half > 0)).max(axis=-1)
        covered = {v for matrix in matrices for v in matrix.variables.tolist()}
        return bool(
            len(found) == len(known) < atoms.MAX_ASSEMBLED
            and len(covered) == n
            and max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-2
        )

    def _resolves_all_scales(self) -> bool:
        """The rank test misses a solution far outside its frame, and blurs those in a wide one."""
        frame, region = self.draft.frame, self.family.region(self.draft.frame)
        sees_all = (frame.radius < np.inf) | (
            region.reach <= SEEN * (abs(frame.center) + frame.half)
        )
        least = np.maximum(abs(self.incumbent.points).min(axis=0), 1)
        return bool(sees_all.all() and (frame.half <= SEEN * least).all())

    def redundant_monomials(self) -> tuple[Scope, ...]:
        """The monomials of the next degree that the relations in this solution would explain.

        Leaving them out gives a smaller relaxation that is valid whether the relations hold or
        not, though it may be weaker.
        """
        (matrix, *others), spin = self.matrices(), self.draft.statement.spin
        dependent = matrix.dependent(max(self.settings.pivot_tol, 100 * self.error))
        if others or not len(dependent):
            return ()
        pivots = matrix.basis[mono.find(matrix.basis, dependent) < 0]
        factors = np.repeat(matrix.variables, len(pivots))[:, None]
        border = mono.multiply(np.tile(pivots, (len(matrix.variables), 1)), factors, spin=spin)
        basis = mono.basis(tuple(spin.tolist()), self.order + 1)
        left_out = basis[(mono.degrees(basis) > self.order) & (mono.find(basis, border) < 0)]
        return tuple(tuple(v for v in row if v >= 0) for row in left_out.tolist())

    def stage(self) -> Stage:
        sparsity, moving, sign = self.layout.sparsity, self.run.state.moving, self._sign
        largest = max(self.matrices(), key=lambda matrix: len(matrix.basis))
        tol = max(self.settings.rank_tol, min(10 * self.error, 1e-2))
        trace = np.reshape(self.trace, (-1, 4)) * [1, 1, sign, sign]
        return Stage(
            order=self.order,
            bound=sign * float(self.gap.bound),
            moments=sparsity.columns,
            rows=sparsity.cones.rows,
            largest_block=sparsity.cones.largest,
            ranks=largest.ranks(tol),
            iterations=self._iterations,
            newton_steps=int(moving.interior_steps[0]),
            seconds=time.monotonic() - self._began,
            trace=trace,
        )

    @property
    def _iterations(self) -> int:
        return self._iterations_before + int(self.run.state.moving.iterations[0])

    @property
    def _sign(self) -> float:
        return self.family.presolved.problem.sign

    def _descents_ahead(self) -> float:
        """The work on local searches less that on relaxations."""
        return self.incumbent.seconds - self.run.effort.spent

    def _exchange(self) -> None:
        """The run and the search each get the other's best point, and the search its bounds."""
        run, incumbent = self.run, self.incumbent
        if (best := run.state.best) is not None:
            incumbent.adopt(best.point, best.value)
            if len(incumbent.points):
                run.stop(np.array([False]))
                run.offer(incumbent.points[0], incumbent.value)
        self._take_bound()

    def _after_warm_up(self) -> None:
        """Points from the rough moments, and ever more effort to certify the best one."""
        run, instance, incumbent = self.run, self.instance, self.incumbent
        y, is_large = run.state.moving.iterate.y[0], self.layout.sparsity.cones.largest >= LARGE
        budget, self._warm_ups = TUNING.nearest_budgets[self._warm_ups], self._warm_ups + 1
        if not np.isfinite(y).all():
            run.warms_up = False
            return
        on_host = run.structure.rounding is None
        if self.error == np.inf and ((is_large and on_host) or self.gap.value == np.inf):
            incumbent.search(self._starts(y), 1)
            self._exchange()
        # Blurred moments cost more than the best ones, so less means a loose relaxation.
        value = instance.offset + instance.scale * (instance.program.c @ y + TUNING.blur)
        run.warms_up = bool(value[0] > self.gap.value or not is_large)
        if self.error < np.inf or not (run.warms_up and len(incumbent.points)):
            return
        if on_host or self._warm_ups > 1:
            # A large relaxation can afford many descents, and needs them, as its samples are noisy.
            search = incumbent.search if is_large else incumbent.search_other_basins
            search(self._starts(y), 2 + 2 * self._warm_ups)
            self._exchange()
        if self.error == np.inf:
            points, gaps = incumbent.rivals()
            rivals = self.draft.frame.to_u(points), gaps / instance.scale
            run.complete_by_nearest(rivals if on_host else None, budget)
            self._exchange()

    def _after_round(self, run: FactoredRun) -> None:
        """Points from the factors ever more rarely, and a restart from each better one."""
        incumbent, y = self.incumbent, run.state.moving.iterate.y[0]
        is_due = (
            run.rounds % FIRST_ROUNDING == 0 and (run.rounds // FIRST_ROUNDING).bit_count() == 1
        )
        if is_due and np.isfinite(y).all() and not self.gap.closed:
            incumbent.search(self._starts(y), 2)
        if run.rounds >= FIRST_ROUNDING and incumbent.value + incumbent.tie < self._restarted_at:
            self._restarted_at = incumbent.value
            run.restart(self.draft.frame.to_u(incumbent.points[0]), incumbent.value)

    def _starts(self, y: Float[np.ndarray, " columns"]) -> Float[np.ndarray, "count n"]:
        n = self.family.system.n
        samples = atoms.samples(self.matrices(y), n, SAMPLES, self.rng)
        return self.draft.frame.to_x(np.vstack([atoms.mean(self.layout, y, n), samples]))

    def _take_bound(self) -> None:
        state, solved, bound = self.run.state, self.run.solved, self.run.state.bound[0]
        if not self.settings.adaptive and bound < np.inf:
            # The box that makes a bound valid must not lift it above the relaxation's value,
            # of which the latest dual objective is the best estimate.
            bound = -np.inf if solved.unbounded[0] else min(bound, solved.dual[0])
            self.gap.proved = self._proved_before
        self.gap.raise_bound(bound)
        if state.regional[0] > -np.inf:
            self.gap.raise_bound(-np.inf, state.regional[0], self.family.reach(self.draft.frame))

    def _conclude(self) -> None:
        """Note where the solve stands, and stop it if that is far enough."""
        steps = self._iterations + self.run.state.moving.interior_steps[0]
        self.trace.append((steps, self.error, self.gap.bound, self.gap.value))
        if self._is_done() and not self.gap.closed and self._searched_at != self.error:
            # It may only look loose because the best point is poor.
            self._look_for_points(thorough=True)
            self._searched_at = self.error
            self._exchange()
        self.run.stop(np.array([self._is_done()]))

    def _is_done(self) -> bool:
        gap, error, primal, doubt = (
            self.gap,
            self.error,
            self.run.solved.primal[0],
            self.run.doubt[0],
        )
        if self.listing:
            return False
        if gap.closed:
            return self.settings.adaptive or error < LOOSE_AT or isinstance(self.run, FactoredRun)
        if self.settings.order is None and error < LOOSE_AT and primal + 30 * doubt < gap.value:
            # The gap will stay open. What counts now is the box, which a close bound shrinks.
            return gap.value < np.inf or error < 1e-6
        settled = doubt < 0.1 * self.settings.slack(primal)
        return bool(settled and gap.bound > primal - 2 * doubt and error < 1e-6)

    def _has_spread(self) -> bool:
        """Whether the moments are far from those of one point."""
        y = atoms.per_unit_mass(self.layout, self.run.solved.iterate.y[0])
        u = atoms.mean(self.layout, y, self.family.system.n)
        return bool(abs(y - monomial_values(u, self.layout.monomials)).max() > 0.02)

    def _look_for_points(self, thorough: bool) -> None:
        frame, n, settings = self.draft.frame, self.family.system.n, self.settings
        y, error = self.run.solved.iterate.y[0], self.error
        starts = [atoms.mean(self.layout, y, n)[None]]
        if not self._has_spread() or (self._cliques > MANY and not thorough):
            self.incumbent.search(frame.to_x(starts[0]), 1)
            return
        matrices, noise = self.matrices(), min(10 * error, 1e-2)
        tols = max(settings.rank_tol, noise), max(settings.pivot_tol, noise)
        if self.order > 1 and max(len(matrix.basis) for matrix in matrices) <= MAX_EXTRACTED:
            starts.append(atoms.assemble(matrices, n, lambda m: m.atoms(*tols, self.rng)[0]))
            if thorough:
                flat = all(matrix.flat_degree(tols[0]) for matrix in matrices)
                tries = atoms.MAX_ASSEMBLED if flat or settings.all_solutions else 4
                self.incumbent.search(frame.to_x(starts[-1]), tries)
        if not self.gap.closed or settings.all_solutions:
            starts.append(atoms.samples(matrices, n, SAMPLES, self.rng))
            self.incumbent.search(frame.to_x(np.vstack(starts)), 4 if thorough and n < 300 else 1)

    def _cost(self) -> np.ndarray | None:
        """What to minimize, if not the objective: it may be perturbed, or there may be none."""
        program, layout = self.instance.program, self.layout
        if self.settings.perturbation:
            tilt = self.rng.normal(size=self.family.system.n)[layout.monomials[:, 0]]
            is_linear = mono.degrees(layout.monomials) == 1
            return program.c + self.settings.perturbation * tilt * is_linear
        if program.c.any() or self.listing:
            return None
        # A small trace favours a low rank. Random weights break the ties of a symmetry.
        squares = np.concatenate([np.diagonal(m.columns, 0, 1, 2).ravel() for m in layout.matrices])
        weights = np.bincount(squares[squares >= 0], minlength=layout.sparsity.columns)
        tilt = 0.1 * self.rng.normal(size=len(weights)) * (mono.degrees(layout.monomials) == 1)
        return (weights + tilt)[None] / np.linalg.norm(weights)

    def _warm_start(self, below: Level | None, best: np.ndarray | None) -> Iterate | None:
        if below is None or best is None or not below.error < 1e-2:
            return None
        old, new = (below.draft, below.layout), (self.draft, self.layout)
        return warm_start(old, below.run.solved.iterate.z, new, self.instance.program, best)
