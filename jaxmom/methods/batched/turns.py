"""Two ways to move many instances on by compiled calls: together, or one after another.

A turn gives each instance's new state, and the programs of at least those that are past their
sketches. Those come first among the rows.
"""

from __future__ import annotations

import dataclasses
from concurrent.futures import Executor, Future

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxmom.admm import Iterate, Program, compiling, jacobi
from jaxmom.admm.metric import Metric
from jaxmom.arrays import Array, joined, members_of
from jaxmom.methods.batched.devices import Mapped
from jaxmom.methods.batched.parametric import Parameters, Parametric
from jaxmom.methods.batched.rounds import Progress, Rounds

CPU_CALL = 2**13  # rows of the cone in one call; more would spill out of the core's cache
ACCELERATOR_CALL = 2**19
LONG = 50  # rows
STAY, SKETCH, SPLIT = range(3)  # the moves before a look

Row = tuple[Parameters, Progress]
Turn = tuple[Progress, Program | None]


class InSequence:
    """Small relaxations on a CPU. Fused code solves each instance to its end, or to a limit."""

    def __init__(self, relaxation: Parametric) -> None:
        width = _width(relaxation, CPU_CALL, 128)
        self._solve = Mapped(_solve, relaxation, width, jax.local_devices(), np.float64, fused=True)
        self.width = self._solve.width

    def compile(self, example: Row, count: int, threads: Executor) -> list[Future]:
        return [threads.submit(self._solve.compile, (np.float64(0), np.int32(0)), example)]

    def take(self, rows: Row, tol: float, limit: int, threads: Executor) -> Turn:
        return self._solve((np.float64(tol), np.int32(min(limit, 2**31 - 1))), rows, threads)

    def look(self, rows: Row, tol: float, threads: Executor) -> Progress:
        """A turn with no iterations left, which spares a second compilation."""
        return self.take(rows, tol, 0, threads)[0]


class Together:
    """A mapped loop runs until its slowest member ends, so each call makes only a few rounds."""

    def __init__(self, relaxation: Parametric) -> None:
        self._sketches, self._cones = relaxation.sketches, relaxation.template.layout.sparsity.cones
        devices, dtype = jax.local_devices(), compiling.device_dtype()
        width = narrow = _width(relaxation, ACCELERATOR_CALL, 4096)
        if jax.default_backend() == "cpu":
            # The few stragglers get narrow calls, though wide enough to share rotations.
            width, is_tiny = (
                _width(relaxation, CPU_CALL, 128),
                self._cones.largest <= jacobi.MAX_SIZE,
            )
            narrow = max(width // 16, min(width, 32) if is_tiny else 1)
        self._sketch = Mapped(_sketch, relaxation, width, devices, dtype)
        self._split = Mapped(_split, relaxation, narrow, devices, dtype)
        self._is_double = dtype == np.float64
        devices = devices if self._is_double else jax.local_devices(backend="cpu")
        self._look = Mapped(_look, relaxation, width, devices, np.float64)
        self.width = self._look.width

    def compile(self, example: Row, count: int, threads: Executor) -> list[Future]:
        """The calls compile side by side. A short table may never need the splitting method."""
        calls = [(self._look, np.float64(0)), (self._sketch, ())]
        calls += [(self._split, ())] * (count >= LONG)
        return [threads.submit(call.compile, common, example) for call, common in calls]

    def take(self, rows: Row, tol: float, limit: int, threads: Executor) -> Turn:
        """A turn is so short that the caller can keep to the limit."""
        table, progress = rows
        old = np.count_nonzero(progress.looks >= self._sketches)
        moved, programs = [], None
        if old:
            *state, programs = self._split((), members_of(rows, slice(old)), threads)
            moved.append(tuple(state))
        if old < len(progress.looks):
            moved.append(self._sketch((), members_of(rows, slice(old, None)), threads))
        # Only these come back: points and bounds must not be rounded to the device's precision.
        iterate, metric, iterations = joined(*moved)
        if not self._is_double:  # the bound needs z in its cone to the precision of float64
            iterate = dataclasses.replace(iterate, z=self._cones.project_dual(iterate.z))
        progress = dataclasses.replace(
            progress, iterate=iterate, metric=metric, iterations=iterations
        )
        return self.look((table, progress), tol, threads), programs

    def look(self, rows: Row, tol: float, threads: Executor) -> Progress:
        return self._look(np.float64(tol), rows, threads)


def _width(relaxation: Parametric, rows: int, most: int) -> int:
    """A power of two of instances whose cones have up to that many rows together."""
    fitting = rows // relaxation.template.layout.sparsity.cones.rows
    return min(1 << max(fitting.bit_length() - 1, 0), most)


def _solve(relaxation: Parametric, limits: tuple[Array, Array], row: Row) -> Turn:
    """It looks at least once, also at an instance that has no iterations left."""
    (tol, limit), rounds = limits, Rounds(relaxation, relaxation.bind(row[0]))
    linear = relaxation.linear(rounds.case)
    moves = [lambda same: same, lambda start: rounds.sketch(start, linear), rounds.split_more]

    def turn(carry: tuple[Array, Progress]) -> tuple[Array, Progress]:
        _, progress = carry
        in_cone = progress.looks >= relaxation.sketches
        move = jnp.where(progress.iterations >= limit, STAY, jnp.where(in_cone, SPLIT, SKETCH))
        progress = rounds.look(jax.lax.switch(move, moves, progress), linear, tol, in_cone)
        return ~progress.done & (progress.iterations < limit), progress

    last = jax.lax.while_loop(lambda carry: carry[0], turn, (True, row[1]))[1]
    return last, rounds.case.instance.program


def _sketch(
    relaxation: Parametric, _: tuple[()], row: Row
) -> tuple[Iterate, Metric, Int[Array, ""]]:
    case = relaxation.bind(row[0])
    last = Rounds(relaxation, case).sketch(row[1], relaxation.linear(case))
    return last.iterate, last.metric, last.iterations


def _split(
    relaxation: Parametric, _: tuple[()], row: Row
) -> tuple[Iterate, Metric, Int[Array, ""], Program]:
    rounds = Rounds(relaxation, relaxation.bind(row[0]))
    last = rounds.split_more(row[1])
    return last.iterate, last.metric, last.iterations, rounds.case.instance.program


def _look(relaxation: Parametric, tol: Array, row: Row) -> Progress:
    case, progress = relaxation.bind(row[0]), row[1]
    in_cone = progress.looks >= relaxation.sketches
    return Rounds(relaxation, case).look(progress, relaxation.linear(case), tol, in_cone)
