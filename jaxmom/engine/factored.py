"""A run on one large relaxation, which keeps thin factors of its blocks."""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmom.admm import Sparsity, low_rank
from jaxmom.admm.linear import long_rows
from jaxmom.admm.low_rank import Factors
from jaxmom.admm.metric import Metric
from jaxmom.arrays import members_of
from jaxmom.engine import policy
from jaxmom.engine.effort import Effort
from jaxmom.engine.executors import Executor
from jaxmom.engine.methods import LowRank
from jaxmom.engine.run import Run
from jaxmom.engine.state import Goal, Iteration, State, Structure, Task
from jaxmom.engine.tuning import TUNING
from jaxmom.extract.completion import atom
from jaxmom.relax.compiler import Layout
from jaxmom.relax.template import Instance

FAR = 1e-4  # a residual that float32 still resolves well


class FactoredRun(Run):
    """For a batch of one. Its driver supplies the points.

    Args:
        u: Any point in the frame's coordinates, for the size of the factors.

    Attributes:
        gave_up: Whether it has ended so that an ordinary run may take over.
    """

    def __init__(
        self, layout: Layout, instance: Instance, goal: Goal, effort: Effort, u: np.ndarray
    ) -> None:
        sparsity, self._program = layout.sparsity, members_of(instance.program, 0)
        structure = Structure(sparsity, Metric.initial(sparsity, self._program.b), layout)
        task, goal = Task(instance.program, instance), replace(goal, rounds=(2, goal.rounds[1]))
        super().__init__(structure, task, goal, State.cold(structure, None, True), effort)
        self._u, self.gave_up = u, False

    @staticmethod
    def suits(order: int, sparsity: Sparsity) -> bool:
        suits = functools.partial(policy.suits_low_rank, order, sparsity.cones.largest)
        return suits(0) and suits(long_rows(sparsity))  # the count takes a pass

    def __iter__(self) -> Iterator[None]:
        sparsity, program = self.structure.sparsity, self._program
        linear = low_rank.linear_step(sparsity, program.a)
        self.source = self.structure = replace(self.structure, linear=linear)
        self._move(path=Factors.start(sparsity, linear, program, self._slack_at(self._u)))
        self._aim(np.inf)
        # Float32 is twice as fast, and good for five digits.
        rough_rounds = low_rank.LOOK_EVERY * (3 if self.goal.tol > 3e-5 else 1)
        residuals = collections.deque([np.inf], TUNING.low_rank_patience)
        splitting = TUNING.patience * policy.iteration_seconds(sparsity)
        while self._is_open:
            self._turn((LowRank(self.rounds < rough_rounds or residuals[-1] > FAR),), 0, 1)
            yield
            residuals.append(float(self._factors.residual))
            is_stalled = not min(residuals[-1], residuals[-2]) < residuals[0] / 2
            if is_stalled and self.rounds % low_rank.LOOK_EVERY == 0:
                if splitting < self.effort.left or not np.isfinite(residuals[-1]):
                    break
                if self.goal.rough:  # the driver has other ways to go on
                    self.stop(np.array([True]))
        self._move(path=None)
        self.gave_up, self.has_ended = self._is_open, True

    def _charge(self, before: Iteration, after: Iteration, executor: Executor) -> None:
        if not self.rounds:
            return super()._charge(before, after, executor)
        seconds = low_rank.STEPS * TUNING.low_rank_nonzero * len(self.structure.sparsity.row)
        return self.effort.charge(TUNING.look + seconds, executor.name)

    @property
    def rounds(self) -> int:
        """Of the low-rank method, while it runs, and otherwise 0."""
        factors = self.state.moving.path
        return int(factors.rounds[0]) if isinstance(factors, Factors) else 0

    def restart(self, u: Float[np.ndarray, " n"], value: float) -> None:
        """Go on from a point, and aim at a bound that meets its value."""
        self._move(path=self._factors.at_point(self.structure.sparsity, self._slack_at(u)))
        self._aim(value)

    def _aim(self, value: float) -> None:
        instance = members_of(self.data.instance, 0)
        slack = self.goal.tol * (max(1, abs(value)) if value < np.inf else 1) / instance.scale
        target = (value - instance.offset) / instance.scale
        self._move(path=replace(self._factors, target=target, slack=slack))

    @property
    def _factors(self) -> Factors:
        factors = self.state.moving.path
        assert isinstance(factors, Factors)
        return members_of(factors, 0)

    def _move(self, **fields: Any) -> None:
        """Change some fields of the one instance's iteration."""
        moving = replace(self.state.moving, **members_of(fields, None))
        self.state = replace(self.state, moving=moving)

    def _slack_at(self, u: Float[np.ndarray, " n"]) -> Float[np.ndarray, " rows"]:
        assert self.structure.layout is not None
        return atom(self.structure.layout, self._program, u, has_fractions=False)[1]
