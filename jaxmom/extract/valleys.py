"""Follows the valleys of a quadratic in rational arithmetic.

A curvature below 1e-16 of the largest is lost on floating point, and yet it decides whether the
objective falls for ever, or how far out its minimum lies. What is found here is only proposed.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from fractions import Fraction

import numpy as np
from jaxtyping import Float

from jaxmom.certify import rays
from jaxmom.errors import InputError
from jaxmom.model import Problem
from jaxmom.proof import algebra
from jaxmom.proof.claim import Claim

MAX_VARIABLES, MAX_TERMS = 20, 2000  # the work is then at most half a second
LARGEST = 10**300  # of a coordinate, so that it fits in a float
EXPONENTS = -20.0, 50.0  # of 2, in the shortest and the longest step along a valley
BISECTIONS = 36  # which find that step to nine digits

Vector = np.ndarray  # of fractions or whole numbers


def follow_valleys(
    problem: Problem, x: Float[np.ndarray, " n"]
) -> Iterator[tuple[Float[np.ndarray, " n"], rays.Curve | None]]:
    """From a feasible point, some that may be lower, and any proved ray from there.

    Only variables move in which the objective is quadratic and the equations are linear: first
    all of those that lack a bound, and then those that no inequality holds.
    """
    written = [problem.objective, *(part for c in problem.constraints for part in c.parts)]
    if len(x) > MAX_VARIABLES or sum(len(e.polynomial.terms) for e in written) > MAX_TERMS:
        return
    try:
        claim = Claim.of(problem)
    except InputError:  # it has functions, or a denominator of unknown sign
        return
    start, moving = [Fraction(v) for v in x.tolist()], _quadratic_variables(claim)
    entries = (p for fact in claim.facts if not fact.is_equality for r in fact.matrix for p in r)
    free = moving - {v for p in entries for monomial in p for v in monomial}
    for chosen in [moving, free][: 1 + (free != moving)]:
        if chosen:
            point, direction = _descend(claim, start, sorted(chosen))
            ray = None if direction is None else _proved(problem, start, direction)
            yield point.clip(-LARGEST, LARGEST).astype(float), ray
            if direction is not None and ray is None:
                yield from ((end, None) for end in _near_walls(problem, x, direction))


def _quadratic_variables(claim: Claim) -> set[int]:
    box, equations = claim.box, [fact.scalar for fact in claim.facts if fact.is_equality]
    moving = {v for v, kind in enumerate(claim.kinds) if kind == "real"}
    moving = {v for v in moving if any(map(algebra.is_infinite, box[v]))}
    limits = [(p, 0) for pair in claim.fractions for p in pair] + [(h, 1) for h in equations]
    for p, degree in [*limits, (claim.polynomial, 2)]:
        for monomial in sorted(p, key=lambda m: len(set(m))):  # x^4 frees the y of x^2 y
            if sum(v in moving for v in monomial) > degree:
                moving -= set(monomial)
    return moving


def _descend(
    claim: Claim, start: list[Fraction], moving: list[int]
) -> tuple[Vector, Vector | None]:
    """By conjugate directions, until one of them has no minimum."""
    halves = [Fraction(v in moving) for v in range(len(start))]
    directions = list(np.eye(len(start), dtype=int).astype(object)[moving])
    for fact in claim.facts:
        if fact.is_equality:
            normal = _derivatives(algebra.shifted(fact.scalar, start, halves), len(start))[0]
            if pivots := [k for k, d in enumerate(directions) if d @ normal]:
                directions = _orthogonal(directions, directions.pop(pivots[0]), normal)

    gradient, hessian = _derivatives(algebra.shifted(claim.polynomial, start, halves), len(start))
    point = np.array(start, object)
    while directions:
        image = hessian @ (d := directions.pop())
        curvature, slope = d @ image, d @ gradient
        if curvature > 0:
            point -= d * Fraction(slope, curvature)
            directions = _orthogonal(directions, d, image)
        elif not curvature and (coupled := [e for e in directions if e @ image]):
            e = coupled[0]  # a plane with a saddle
            return point, e - d * Fraction(abs(e @ hessian @ e) + 1, e @ image)
        elif curvature or slope:
            return point, d
    return point, None


def _near_walls(problem: Problem, x: np.ndarray, direction: Vector) -> Iterator[np.ndarray]:
    """For each way along a line, the last feasible point, by bisection on the step's exponent."""
    unit = (direction * (1 / Fraction(max(map(abs, direction))))).astype(float)
    for line in (unit, -unit):
        inside, outside = EXPONENTS
        if not problem.check(x + 2**outside * line).feasible:
            for _ in range(BISECTIONS):
                middle = (inside + outside) / 2
                is_feasible = problem.check(x + 2**middle * line).feasible
                inside, outside = (middle, outside) if is_feasible else (inside, middle)
            yield x + 2**inside * line


def _derivatives(p: algebra.Poly, n: int) -> tuple[Vector, np.ndarray]:
    """The gradient and the Hessian at 0, of a positive multiple with whole coefficients."""
    gradient, hessian = np.zeros(n, object), np.zeros((n, n), object)
    for monomial, c in zip(p, _whole(p.values()), strict=True):
        if len(monomial) == 1:
            gradient[monomial] = c
        elif len(monomial) == 2:
            hessian[monomial] = c
    return gradient, hessian + hessian.T


def _orthogonal(directions: list[Vector], pivot: Vector, normal: Vector) -> list[Vector]:
    """Multiples of the pivot make the directions orthogonal to a normal. They stay whole."""
    return [_whole((pivot @ normal) * d - (d @ normal) * pivot) for d in directions]


def _whole(vector: Collection[Fraction] | Vector) -> Vector:
    """The shortest positive multiple in whole numbers."""
    common = math.lcm(*(c.denominator for c in vector))
    entries = [c.numerator * (common // c.denominator) for c in vector]
    return np.array(entries, object) // math.gcd(*entries)


def _proved(problem: Problem, start: list[Fraction], direction: Vector) -> rays.Curve | None:
    direction = _whole(direction)
    unit = Fraction(1, 2 ** max(0, max(map(abs, direction)).bit_length() - 53))  # for printing
    for line in (unit * direction, -unit * direction):
        paths = (rays.series({0: a, 1: b}) for a, b in zip(start, line, strict=True))
        if ray := rays.proved_ray(problem, dict(zip(problem.symbols, paths, strict=True))):
            return ray
    return None
