"""Quadratics whose least curvature is too small for floating point."""

from fractions import Fraction

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import jaxmom as jm
from jaxmom.extract.valleys import follow_valleys

x, y, z = (jm.variables(name) for name in "xyz")
N = 10**5
# Its matrix has the determinant 1, so the two forms take any pair of values.
STEEP, FLAT = N * x + (N + 1) * y, (N - 1) * x + N * y


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [
        (STEEP**2 - FLAT**2 / 2, []),
        (STEEP**2 - FLAT**2 / 1024 + z**4, []),
        (STEEP**2 - (FLAT + 3) ** 2 / 4, [x >= 0]),
        (z**2 - FLAT**2 / 2, [z == STEEP]),
    ],
)
def test_a_faint_negative_curvature_is_proved_unbounded(objective, constraints):
    result = jm.solve(jm.Problem(minimize=objective, subject_to=constraints), time_limit=5)
    assert result.status == "unbounded"
    assert result.rigorous


@pytest.mark.parametrize("walls", [[FLAT >= -1, FLAT <= 1], [FLAT**2 <= 1], [FLAT**4 <= 1, x <= 0]])
def test_a_faint_valley_that_ends_at_a_wall_voids_the_bound(walls):
    result = jm.solve(jm.Problem(minimize=STEEP**2 - FLAT**2 / 2, subject_to=walls), time_limit=1)
    assert result.bound <= -0.5 and result.value < -0.1


def test_a_faint_valley_is_followed_to_its_minimum():
    problem = jm.Problem(minimize=STEEP**2 + (FLAT - 1) ** 2)
    ((point, ray),) = follow_valleys(problem, np.zeros(2))
    assert ray is None
    assert point.tolist() == [-(N + 1), N]


def test_a_variable_that_an_inequality_holds_stays_in_the_second_try():
    problem = jm.Problem(minimize=y - x**2, subject_to=[x**2 <= 1], variables=[y, x])
    *first, second = (ray for _, ray in follow_valleys(problem, np.zeros(2)))
    assert first and not any(first) and second


@given(st.integers(0, 10**6))
def test_there_is_a_ray_exactly_if_the_quadratic_has_no_minimum(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 5))
    factor = rng.integers(-2, 3, (n, n)) * (rng.random((n, n)) < 0.6)
    q = factor.T @ np.diag(rng.choice([-1, 0, 1, 1, 1], n)) @ factor
    slope = rng.integers(-2, 3, n) @ (q if rng.random() < 0.6 else np.eye(n, dtype=int))
    v = jm.variables("v", n)
    problem = jm.Problem(minimize=v @ q @ v + 2 * slope @ v, variables=v)
    ((point, ray),) = follow_valleys(problem, rng.integers(-3, 4, n) / 2)

    matrix, column = sympy.Matrix(q), sympy.Matrix(slope)
    is_level = matrix.row_join(column).rank() == matrix.rank()
    assert (ray is None) == bool(matrix.is_positive_semidefinite and is_level)
    if ray is None:
        least = Fraction(str(-(column.T @ matrix.pinv() @ column)[0]))
        assert point @ q @ point + 2 * slope @ point == pytest.approx(float(least), abs=1e-9)
