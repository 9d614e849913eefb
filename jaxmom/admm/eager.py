"""The splitting method for callers on the host: NumPy in, NumPy out, in float64.

On a CPU most single solves would spend far longer compiling than iterating. So the rounds of a new
shape run in NumPy, until compiled ones would have saved as much time as compiling takes.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxmom.admm import blas, compiling, splitting
from jaxmom.admm.metric import Metric
from jaxmom.admm.program import Iterate, Program, Residuals, Sparsity
from jaxmom.arrays import Array, cast, members_of, namespace, repeat_while

COMPILATION = 1.5  # seconds. Like the next it is an estimate, so that no clock sways a solve.
INTERPRETATION = 1.5e-4  # seconds that NumPy's calls add to an iteration


class Splitting:
    """A batch of programs, along the first axis, under way.

    Args:
        compile_now: For a shape that will be solved many times.
    """

    def __init__(
        self,
        sparsity: Sparsity,
        program: Program,
        start: Iterate | None = None,
        compile_now: bool = False,
    ) -> None:
        self.iterations, self._count = 0, len(program.b)
        self._sparsity, self._program, self._dtype = sparsity, program, compiling.device_dtype()
        self._metric = Metric.initial(sparsity, program.b)
        self._iterate = Iterate.cold(program) if start is None else start
        self._shape = _shape(_key(sparsity), self._dtype, self._count)
        runs_in_numpy = sparsity.is_factored or self._count == 1  # unlike a batch of CG solves
        on_cpu = jax.default_backend() == "cpu" and self._dtype == np.float64
        if compile_now or not (runs_in_numpy and on_cpu):
            self._shape.credit = 0

    @property
    def seconds(self) -> float:
        """A rough figure for the next iteration."""
        is_interpreted = self._shape.credit > 0
        return self._count * iteration_seconds(self._sparsity) + is_interpreted * INTERPRETATION

    def advance(self, steps: int, tol: float = 0.0) -> Iterate:
        """Take at least `steps` more iterations, or whole rounds until all are settled to `tol`."""
        run = self._interpreted if self._shape.credit > 0 else self._compiled
        limits = np.int32(-(-steps // splitting.ROUND)), np.float64(tol)
        with blas.for_size(self._sparsity.cones.largest):
            rounds, self._metric, self._iterate = run(
                limits, (self._program, self._metric, self._iterate)
            )
        self.iterations += int(np.max(rounds)) * splitting.ROUND
        if self._dtype == np.float64:
            return self._iterate
        # A bound computed in float64 needs a z that is in its cone to that precision.
        z = self._sparsity.cones.project_dual(self._iterate.z)
        return dataclasses.replace(self._iterate, z=z)

    def _interpreted(self, limits: tuple, state: tuple) -> tuple[Array, Metric, Iterate]:
        sparsity, alone = self._sparsity, self._count == 1
        with np.errstate(all="ignore"):
            moved = _rounds(sparsity, limits, members_of(state, 0) if alone else state)
        # Compiled code is no faster on large blocks, which are LAPACK's work either way.
        share = 0.7 if sparsity.cones.largest <= compiling.MAX_FUSED_BLOCK else 0.05
        saving = INTERPRETATION + share * self._count * iteration_seconds(sparsity)
        self._shape.credit -= int(moved[0]) * splitting.ROUND * saving
        return members_of(moved, None) if alone else moved

    def _compiled(self, limits: tuple, state: tuple) -> tuple[Array, Metric, Iterate]:
        is_double = self._dtype == np.float64
        with jax.enable_x64(is_double):
            numbers = (limits, state) if is_double else cast((limits, state), self._dtype)
            arguments = _on_device(self._sparsity), *numbers
            if self._shape.kernel is None:
                fused = compiling.is_fusible(self._sparsity)
                mapped = functools.partial(_mapped_rounds, fused or self._count == 1)
                self._shape.kernel = compiling.compiled(
                    lambda: jax.jit(mapped).lower(*arguments), fused
                )
            return jax.tree.map(
                lambda leaf: np.asarray(leaf, float), self._shape.kernel(*arguments)
            )


def iteration_seconds(sparsity: Sparsity) -> float:
    """A rough figure for one iteration of one program on one CPU core, without fusion."""
    eigen_work = sum(s.count * s.size**2 * (s.size + 300) for s in sparsity.cones.stacks)
    linear = 15 * len(sparsity.row) + 25 * sparsity.cones.rows
    # Conjugate gradients need many more steps when equalities tie the blocks together.
    repeats = 1 if sparsity.is_factored else 2 if sparsity.cones.zero == 1 else 10
    return 2e-5 + 1e-9 * (0.45 * eigen_work + repeats * linear)


@dataclasses.dataclass
class _Shape:
    """The kernel for programs of one shape, and the seconds that they may lose without it."""

    credit: float
    kernel: jax.stages.Compiled | None = None


@functools.lru_cache(maxsize=64)
def _shape(*key: Any) -> _Shape:
    return _Shape(COMPILATION)


@functools.lru_cache(maxsize=4)
def _key(sparsity: Sparsity) -> Any:
    """What compiled code depends on."""
    leaves, structure = jax.tree.flatten(sparsity)
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves)


@functools.lru_cache(maxsize=4)
def _on_device(sparsity: Sparsity) -> Sparsity:
    with jax.ensure_compile_time_eval():  # within a user's trace, the cache would keep tracers
        return jax.device_put(sparsity)


def _rounds(sparsity: Sparsity, limits: tuple, state: tuple) -> tuple[Array, Metric, Iterate]:
    """The number of rounds that were made, and where they ended."""
    (most, tol), (program, metric, iterate) = limits, state

    def step(carry: tuple) -> tuple:
        count, metric, iterate, _ = carry
        metric, iterate = splitting.advance(sparsity, program, metric, iterate)
        is_asked = namespace(tol) is not np or tol > 0  # the host skips what it can
        settled = is_asked and Residuals.of(sparsity, program, iterate).settled(tol).all()
        return count + 1, metric, iterate, settled

    def going(carry: tuple) -> Array:
        return (carry[0] < most) & namespace(most).logical_not(carry[-1])

    return repeat_while(going, step, (0 * most, metric, iterate, False))[:-1]


def _mapped_rounds(in_turn: bool, sparsity: Sparsity, limits: tuple, state: tuple) -> tuple:
    rounds = functools.partial(_rounds, sparsity, limits)
    return jax.lax.map(rounds, state) if in_turn else jax.vmap(rounds)(state)
