"""A run on a large relaxation of order 2, of a quadratic on spins without constraints."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxmom.admm import Iterate
from jaxmom.admm.cones import triangle
from jaxmom.admm.quasi_newton import Descent
from jaxmom.arrays import blas, members_of
from jaxmom.engine.effort import Effort
from jaxmom.engine.executors import Executor
from jaxmom.engine.factored import FactoredRun
from jaxmom.engine.methods import Whitened
from jaxmom.engine.state import Goal, Iteration
from jaxmom.engine.tuning import TUNING
from jaxmom.extract import whitened
from jaxmom.extract.annealing import anneal
from jaxmom.extract.completion import atom
from jaxmom.extract.whitened import Spins, Whitening
from jaxmom.relax import monomials as mono
from jaxmom.relax.compiler import Layout
from jaxmom.relax.template import Instance


class SpinRun(FactoredRun):
    """It finds its own points, and seeks their certificate. Thin factors follow if they suit.

    Attributes:
        minimizers: The lowest points that it found, in the frame's coordinates.
    """

    def __init__(
        self, layout: Layout, instance: Instance, goal: Goal, effort: Effort, u: np.ndarray
    ) -> None:
        super().__init__(layout, instance, goal, effort, u)
        variables, one = _variables(layout), members_of(instance, 0)
        form = _form(layout, one.program.c, variables)
        with blas.for_size(len(form)):
            landscape = anneal(form, np.where(np.append(u, 1)[variables] < 0, -1.0, 1.0))
        self._moments, points, values = landscape
        value = one.offset + one.scale * (one.program.c[0] + values[0])
        slack = goal.tol * max(1, abs(value)) / one.scale
        self._spins = Spins(form, points, values - values[0], slack, _entries(layout, variables))
        ties = points[self._spins.is_tie]
        ties = ties if variables[-1] < 0 else np.vstack([ties, -ties])
        minimizers = np.ones((len(ties), len(u) + 1))
        minimizers[:, variables] = ties
        self.minimizers = minimizers[:, :-1]

    @staticmethod
    def fits(layout: Layout, c: Float[np.ndarray, " columns"]) -> bool:
        """Whether the cost is quadratic, and one large block has all its variables' products."""
        cones, (group, *others) = layout.sparsity.cones, layout.matrices
        if cones.largest < TUNING.whitened_block:
            return False
        if others or len(group.measures) > 1 or cones.linear > 1 or not c[1:].any():
            return False
        is_plain = layout.is_moment[1:] | (layout.rows.form[1:] < 0)
        if not is_plain.all() or np.diagonal(group.columns[0]).any():  # a spin's square is 1
            return False
        used, basis = layout.monomials[c != 0], _lines(layout)[1]
        return bool(
            group.basis.shape[-1] == 2
            and len(basis) == 1 + triangle(len(_variables(layout)) - 1)
            and mono.degrees(used).max() <= 2
            and (mono.find(used, basis) >= 0).all()
        )

    def __iter__(self) -> Iterator[None]:
        if not self._spins.is_tie.all():  # or else there are more of them than it knows
            yield from self._whitened()
        if self._is_open and self.suits(2, self.structure.sparsity):
            yield from super().__iter__()
        self.gave_up, self.has_ended = self._is_open, True

    def _whitened(self) -> Iterator[None]:
        """Each stage has its own variables, half the last one's margin, and more rounds."""
        plain, share, rounds = self.structure, whitened.MARGIN, TUNING.whitened_rounds[0]
        assert plain.layout is not None
        y, s = atom(plain.layout, self._program, self.minimizers[0], has_fractions=False)
        self._move(iterate=Iterate(y, s, 0 * s, np.ones(())))
        with self._threads():
            whitening = Whitening.first(self._spins, self._moments)
            descent = whitening.start(whitening.gram)
        while self._is_open:
            self.source = self.structure = replace(plain, whitening=whitening)
            self._move(path=descent)
            distance = descent.here.extra[0]
            for left in reversed(range(rounds)):
                if self._is_open:
                    self._turn((Whitened(not left and rounds > TUNING.whitened_rounds[0]),), 0, 1)
                    yield
            path = self.state.moving.path
            assert isinstance(path, Descent)
            descent = members_of(path, 0)
            if not (self._is_open and descent.here.extra[0] < distance / 2):
                break
            share, rounds = share / 2, min(2 * rounds, TUNING.whitened_rounds[1])
            with self._threads():
                whitening, gram = whitening.adapted(self._spins, descent, share)
                descent = whitening.start(gram)
        self.source = self.structure = plain
        self._move(path=None)

    def _threads(self) -> AbstractContextManager[None]:
        return blas.for_size(self.structure.sparsity.cones.largest, Whitened.is_scipys)

    def _charge(self, before: Iteration, after: Iteration, executor: Executor) -> None:
        if not isinstance(after.path, Descent):
            return super()._charge(before, after, executor)
        size = self.structure.sparsity.cones.largest
        seconds = whitened.STEPS * TUNING.whitened_step * size**2 * (size + 1000)
        return self.effort.charge(TUNING.look + seconds, executor.name)


def _lines(layout: Layout) -> tuple[Int[np.ndarray, " lines"], mono.Monomials]:
    """The places and the monomials of the lines in the block of the monomial 1."""
    group = layout.matrices[0]
    lines = np.flatnonzero(group.columns[0, 0] >= 0)
    return lines, group.basis[0, lines]


def _variables(layout: Layout) -> Int[np.ndarray, " n"]:
    """Those of that block. If it has them alone too, a last one that is -1 stands for 1."""
    basis = _lines(layout)[1]
    variables = np.unique(basis[basis >= 0])
    return np.append(variables, [-1]) if (mono.degrees(basis) == 1).any() else variables


def _places(variables: Int[np.ndarray, " n"], monomials: mono.Monomials) -> tuple[np.ndarray, ...]:
    """The larger and the smaller place of the two factors of each monomial."""
    place = np.zeros(variables.max() + 2, int)
    place[variables] = np.arange(len(variables))
    return tuple(np.sort(place[monomials[:, :2]]).T[::-1])


def _form(layout: Layout, c: np.ndarray, variables: np.ndarray) -> Float[np.ndarray, "n n"]:
    form, terms = np.zeros((len(variables),) * 2), 1 + np.flatnonzero(c[1:])
    form[_places(variables, layout.monomials[terms])] = c[terms] / 2
    return form + form.T


def _entries(layout: Layout, variables: np.ndarray) -> Int[np.ndarray, " rows"]:
    """See `Spins.entry_of_row`."""
    lines, basis = _lines(layout)
    i, j = _places(variables, basis)
    place = np.where(i > j, 1 + triangle(i - 1) + j, 0)
    entries = np.full(layout.sparsity.cones.rows, -1, np.int32)
    entries[layout.matrices[0].rows[0][np.ix_(lines, lines)]] = place[:, None] * len(place) + place
    return entries
