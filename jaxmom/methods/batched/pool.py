"""Takes many instances through the rounds of one relaxation, from the host.

After each turn a finished instance gives its place to a waiting one. A few stragglers would take
most of the time, so on a CPU they are finished together by Newton steps, if that is cheaper.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from concurrent.futures import Executor, wait

import jax
import numpy as np
from jaxtyping import Int

from jaxmom.admm.compiling import is_fusible
from jaxmom.admm.drive import NEWTON_STEPS, newton_solutions, plan
from jaxmom.admm.eager import iteration_seconds
from jaxmom.arrays import joined, members_of
from jaxmom.methods.batched.devices import host_threads
from jaxmom.methods.batched.parametric import Parameters, Parametric
from jaxmom.methods.batched.rounds import Progress
from jaxmom.methods.batched.turns import InSequence, Together

UNDER_WAY = 2**19  # rows of the cone among the instances under way, which bounds their memory
PATIENCE = 300  # iterations
NEWTON_BATCH = 256
NEWTON_ENTRIES = 2**23

Ended = tuple[Int[np.ndarray, " k"], Progress]


class Pool:
    def __init__(self, relaxation: Parametric) -> None:
        self.relaxation, self._sparsity = relaxation, relaxation.template.layout.sparsity
        self._turns = (InSequence if is_fusible(self._sparsity) else Together)(relaxation)

    def solve(
        self, table: Parameters, tol: float, max_iterations: int, threads: Executor
    ) -> Iterator[Ended]:
        """Yields rows of the table as they end, with their last state."""
        count, admitted = len(next(iter(table.values()))), 0
        places = max(UNDER_WAY // self._sparsity.cones.rows, host_threads() * self._turns.width)
        cold = jax.tree.map(lambda leaf: np.asarray(leaf)[None], Progress.cold(self.relaxation))
        rows, progress = members_of((np.arange(1), cold), slice(0))
        compiling = self._turns.compile((table, progress), count, threads)
        while wait(compiling, timeout=0.25).not_done:
            yield rows, progress
        stalled: list[tuple] = []
        while len(rows) or admitted < count:
            fresh = np.arange(admitted, min(admitted + places - len(rows), count))
            rows, progress = joined((rows, progress), (fresh, members_of(cold, 0 * fresh)))
            limit = min(PATIENCE, max_iterations) if self._has_newton else max_iterations
            state = members_of(table, rows), progress
            progress, programs = self._turns.take(state, tol, limit, threads)
            admitted, ends = admitted + len(fresh), progress.done
            ends = ends | (progress.iterations >= max_iterations)
            yield members_of((rows, progress), ends)
            late = ~ends & (progress.iterations >= PATIENCE)
            if late.any() and self._has_newton:
                stalled.append(members_of((rows, progress, programs), np.flatnonzero(late)))
                ends |= late
            rows, progress = members_of((rows, progress), ~ends)
            is_last = not len(rows) and admitted == count
            if stalled and (is_last or sum(len(part[0]) for part in stalled) >= NEWTON_BATCH):
                yield from self._finish(table, joined(*stalled), tol, threads)
                stalled.clear()

    @functools.cached_property
    def _has_newton(self) -> bool:
        """Whether Newton steps beat going on. An accelerator has width to spare for stragglers."""
        if jax.default_backend() != "cpu":
            return False
        newton = NEWTON_STEPS * plan(self._sparsity).seconds
        return newton < 2 * PATIENCE * iteration_seconds(self._sparsity)

    def _finish(
        self, table: Parameters, stalled: tuple, tol: float, threads: Executor
    ) -> Iterator[Ended]:
        width = int(np.clip(NEWTON_ENTRIES // plan(self._sparsity).entries, 1, NEWTON_BATCH))
        for first in range(0, len(stalled[0]), width):
            rows, progress, programs = members_of(stalled, slice(first, first + width))
            iterate, error = newton_solutions(self._sparsity, programs, progress.iterate, tol / 200)
            state = members_of(table, rows), dataclasses.replace(progress, iterate=iterate)
            progress = self._turns.look(state, tol, threads)
            yield rows, dataclasses.replace(progress, done=progress.done | (error <= tol / 10))
