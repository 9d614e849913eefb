"""The dual solution nearest to a rough one, where the projection of `face` misses the cone.

With F the map onto the face, it minimizes |x - start| over the x in the cone with A' F x = c. The
dual of that problem is smooth and has no constraints: x is the projection of start + F A y. So
Newton's method finds y in about ten steps, whose systems differ from that of `face` in low rank.

A second local minimizer that is `gap` above the best leaves z no more than that along its own
vector. Such a thin set would stall any method, so F also shrinks each rival's direction until the
set is round, and removes that of a tie. It all runs on the host.

Reference: Qi and Sun, "A quadratically convergent Newton method for computing the nearest
correlation matrix", 2006.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmom.admm.cones import Stack
from jaxmom.admm.face import direction, is_touching
from jaxmom.admm.linear import LeastSquares, conjugate_gradients
from jaxmom.admm.program import Program, Sparsity
from jaxmom.arrays import eigh, solve_positive

THIN = 0.03  # times the mean eigenvalue of z: the gap below which a rival needs care
TIE = 1e-13
MAX_STEPS = 20
CONVERGING = 1e-6  # a residual from which two or three steps finish
MAX_CG_STEPS = 1000
MAX_DISTANCE = 1.2  # from the start, in its lengths; a loose relaxation has no solution at all

Vector = Float[np.ndarray, " rows"]


class _Squeeze(NamedTuple):
    """The congruence by I - V diag(1 - factors) V' on each block of a stack."""

    stack: Stack
    vectors: Float[np.ndarray, "count size points"]  # orthonormal, or zero
    factors: Float[np.ndarray, " points"]

    @staticmethod
    def of(stack: Stack, slacks: np.ndarray, factors: np.ndarray) -> _Squeeze:
        vectors = np.zeros((stack.count, stack.size, len(slacks)))
        for k, matrices in enumerate(stack.matrices(slacks)):
            v = direction(matrices)[..., None]
            v -= vectors @ (vectors.mT @ v)
            length = np.linalg.norm(v, axis=1)
            vectors[..., k] = v[..., 0] / np.where(length > 1e-4, length, np.inf)
        return _Squeeze(stack, vectors, factors)

    def left(self, matrices: np.ndarray) -> np.ndarray:
        return matrices - self.vectors * (1 - self.factors) @ (self.vectors.mT @ matrices)

    def __call__(self, vector: Vector) -> Float[np.ndarray, "count size size"]:
        return self.left(self.left(self.stack.matrices(vector)).mT)


class _Spectrum(NamedTuple):
    """That of a stack of start + F A y, with F applied to the eigenvectors."""

    squeeze: _Squeeze
    values: Float[np.ndarray, "count size"]
    vectors: Float[np.ndarray, "count size size"]

    def projection(self) -> Float[np.ndarray, " entries"]:
        roots = self.vectors * np.sqrt(self.values.clip(0))[:, None]
        return self.squeeze.stack.pack(roots @ roots.mT).ravel()

    def slopes(self) -> Float[np.ndarray, "count size size"]:
        """The derivative of the projection, entry by entry in the basis of eigenvectors."""
        above, size = self.values.clip(0), abs(self.values) + 1e-300
        return (above[..., None] + above[:, None]) / (size[..., None] + size[:, None])

    def normal(self, a: Float[np.ndarray, "columns count size size"]) -> np.ndarray:
        turned = (self.vectors.mT @ a @ self.vectors).reshape(len(a), -1)
        return turned * self.slopes().ravel() @ turned.T

    def derivative(self) -> Callable[[Vector], np.ndarray]:
        """As the identity less a part of low rank, from the points and the negative eigenvalues."""
        (stack, v, factors), vectors = self.squeeze, self.vectors
        k = np.count_nonzero(self.values <= 0, axis=1).max()
        shrunk, lost = v * (1 - factors**2), 1 - self.slopes()[:, :k]
        lost[..., :k] /= 2
        tall = np.concatenate([shrunk, vectors[..., :k]], axis=-1)

        def apply(vector: Vector) -> np.ndarray:
            matrices = stack.matrices(vector)
            image = v.mT @ matrices
            image -= image @ v @ shrunk.mT / 2
            turned = (lost * (vectors[..., :k].mT @ matrices @ vectors)) @ vectors.mT
            wide = np.concatenate([image, turned], axis=1)
            matrices -= np.concatenate([tall, wide.mT], -1) @ np.concatenate([wide, tall.mT], 1)
            return stack.pack(matrices).ravel()

        return apply


class _Point(NamedTuple):
    y: Float[np.ndarray, " columns"]
    z: Vector
    residual: Float[np.ndarray, " columns"]
    error: float
    merit: float  # convex in y, with the gradient -residual
    slopes: Float[np.ndarray, " linear"]
    spectra: list[_Spectrum]


class Nearest:
    """The problem of one relaxation, in the metric of `linear`.

    Args:
        slacks: Those of the best point and of its rivals.
        gaps: How much more each point costs than the best, in ascending order.
    """

    def __init__(
        self,
        sparsity: Sparsity,
        program: Program,
        linear: LeastSquares,
        slacks: Float[np.ndarray, "points rows"],
        gaps: Float[np.ndarray, " points"],
        rough: Vector,
    ) -> None:
        self.cones, self.linear, self.c = sparsity.cones, linear, linear.columns * program.c
        cones, slacks, rough = self.cones, linear.rows * slacks, rough / linear.rows
        thin = THIN * abs(cones.diagonal(rough)[cones.zero :]).mean() + TIE
        factors = np.sqrt(np.where(gaps > TIE, gaps / thin, 0).clip(max=1))
        self.squeezes = [_Squeeze.of(stack, slacks, factors) for stack in cones.stacks]
        self.free = np.arange(cones.linear) < cones.zero
        is_slack = ~is_touching(slacks[:, : cones.linear])
        self.scales = np.where(is_slack, factors[:, None] ** 2, 1).min(axis=0)
        self.start = self.scales * rough[: cones.linear] + thin * (1 - self.scales)
        self.starts = [f(rough) + thin * f.vectors @ f.vectors.mT for f in self.squeezes]
        self.square = self.start @ self.start + sum((m * m).sum() for m in self.starts)
        self.dense, self._budget = None, 0
        if sparsity.places is not None:
            a = linear.columns[:, None] * sparsity.dense(program.a).T * linear.rows
            self.dense = a[:, : cones.linear], [stack.matrices(a) for stack in cones.stacks]

    def solve(self, tol: float, budget: int, deadline: float = np.inf) -> tuple[Vector, float]:
        """A point of the dual cone that is orthogonal to the best slack, and its residual.

        A large system gets `budget` steps of conjugate gradients to start converging.
        """
        path, self._budget = [self._at(0 * self.c)], budget
        while path[-1].error > tol and self._has_hope(path):
            steps = min(int(40 * 1.6 ** len(path)), MAX_CG_STEPS)  # early ones need few
            point = self._along(path[-1], self._direction(path[-1], steps, deadline))
            if point is None:
                break
            path[-1:] = path[-1]._replace(spectra=[]), point
        best = min(path, key=lambda point: point.error)
        return self.linear.rows * best.z, best.error

    def _has_hope(self, path: list[_Point]) -> bool:
        """The merit bounds the distance to a solution from below."""
        is_near = self.square - 2 * path[-1].merit < MAX_DISTANCE**2 * self.square
        is_gaining = len(path) < 6 or path[-1].error < max(p.error for p in path[-6:-4]) / 2
        return is_near and is_gaining and len(path) <= MAX_STEPS

    def _at(self, y: Float[np.ndarray, " columns"]) -> _Point:
        image, spectra = self.linear.times(y), []
        x = self.start + self.scales * image[: self.cones.linear]
        kept = self.free | (x > 0)
        square = (x * kept) @ x
        for squeeze, start in zip(self.squeezes, self.starts, strict=True):
            values, vectors = eigh(start + squeeze(image))
            spectra.append(_Spectrum(squeeze, values, squeeze.left(vectors)))
            square += (values.clip(0) ** 2).sum()
        z = np.concatenate([self.scales * kept * x, *(k.projection() for k in spectra)])
        residual = self.c - self.linear.transpose_times(z)
        error, merit = (residual @ residual) ** 0.5, square / 2 - self.c @ y
        return _Point(y, z, residual, error, merit, kept * self.scales**2, spectra)

    def _direction(self, point: _Point, steps: int, deadline: float) -> np.ndarray:
        """The system is singular along the tangents at the best point, so it gets a ridge."""
        ridge, linear = max(1e-3 * point.error, 1e-13), self.linear
        if self.dense is not None:
            rows, blocks = self.dense
            normal = rows * point.slopes @ rows.T + ridge * np.eye(len(rows))
            normal += sum(k.normal(a) for k, a in zip(point.spectra, blocks, strict=True))
            return solve_positive(normal, point.residual)
        derivatives = [spectrum.derivative() for spectrum in point.spectra]

        def times_normal(y: np.ndarray) -> np.ndarray:
            self._budget -= point.error > CONVERGING
            if self._budget < 0 or time.monotonic() > deadline:
                return np.nan * y
            image = linear.times(y)
            parts = [point.slopes * image[: self.cones.linear], *(d(image) for d in derivatives)]
            return linear.transpose_times(np.concatenate(parts)) + ridge * y

        tol = 0.03 * point.error
        return conjugate_gradients(times_normal, point.residual, tol, steps, linear.precondition)

    def _along(self, point: _Point, step: Float[np.ndarray, " columns"]) -> _Point | None:
        """Near the solution the merit drowns in round-off, and then the residual decides."""
        slope = point.residual @ step
        for length in 0.3 ** np.arange(4 * np.isfinite(slope)):
            trial = self._at(point.y + length * step)
            if trial.merit < point.merit - 1e-4 * length * slope or trial.error < point.error / 2:
                return trial
        return None
