"""Each driver honours a matrix inequality. Values are closed forms."""

import math

import jax
import numpy as np
import pytest

import jaxmom as jm

x, y, t = jm.variables("x y t")
a, k = jm.parameters("a"), jm.variables("k", kind="integer")
DISC = jm.psd([[1 + x, y], [y, 1 - x]])


def solve(*constraints, options=None, **objective):
    problem = jm.Problem(subject_to=constraints, **objective)
    return jm.solve(problem, device="host", time_limit=60, **options or {})


@pytest.mark.parametrize(
    ("constraint", "objective", "value"),
    [
        (jm.psd([[x, 1], [1, y]]), x + 4 * y, 4),
        (jm.psd([[t - x, y], [y, t + x]]), t + 0.3 * x, 0),  # both eigenvalues vanish
        (jm.psd([[0, x], [x, 1]]), x, 0),  # a violation of 1e-8 would gain 1e-4
        (jm.psd([[1e8 * (1 + x), 100 * y], [100 * y, 1e-4 * (1 - x)]]), x + y, -math.sqrt(2)),
        (jm.psd([[10 - k**2, x], [x, k]]), x, -math.sqrt(12)),
        (jm.psd([[1 - abs(x), y], [y, 1]]), x + y, -1.25),
        (jm.psd([[1 / (1 + x**2), y], [y, 1 + x**2]]), x**2 + y, -1),
    ],
)
def test_a_minimum(constraint, objective, value):
    result = solve(constraint, minimize=objective)
    assert result.status == "optimal" and result.value == pytest.approx(value, abs=2e-6)


@pytest.mark.slow
def test_both_minimizers_are_extracted():
    inside = jm.psd([[1 - 4 * x * y, x], [x, 4 - x**2 - y**2]])
    result = solve(inside, minimize=-(x**2) - y**2, options={"all_solutions": True})
    assert result.complete and sorted(result.solutions[:, 1]) == pytest.approx([-2, 2])


def test_infeasible_and_unbounded():
    ones = np.ones((3, 3))  # no minor of two rows shows that the eigenvalue x - 2 is negative
    assert solve(jm.psd((x + 1) * np.eye(3) - ones), jm.between(1, x, 1.9)).status == "infeasible"
    assert solve(jm.psd([[x, 1], [1, y]]), maximize=x).status == "unbounded"
    assert solve(jm.psd(3 * np.eye(3) - x * ones), maximize=x).value == pytest.approx(1)


def test_the_dual_is_a_matrix():
    z = solve(DISC, minimize=3 * x + 4 * y).dual(DISC)
    assert z == pytest.approx(np.array([[4, 2], [2, 1]]), abs=1e-6)


def test_a_certificate_has_the_matrix():
    problem = jm.Problem(minimize=3 * x + 4 * y, subject_to=[DISC, jm.between(-2, [x, y], 2)])
    certificate = jm.Relaxation(problem, 2, tighten=False).certificate()
    assert certificate.check() and certificate.bound == pytest.approx(-5)


def test_a_value_function():
    problem = jm.Problem(minimize=y, subject_to=[jm.psd([[1 + a, y], [y, 1 - a]]), y**2 <= 4])
    lower = jm.value_function(problem, over={a: (-0.6, 0.6)}, order=3)(0.5)
    assert -math.sqrt(0.75) - 0.01 <= lower <= -math.sqrt(0.75)


FAMILY = jm.Problem(minimize=x + a * y, subject_to=[DISC])


def test_a_batch():
    rows = np.linspace(-2, 2, 3)
    batch = jm.solve_batch(FAMILY, {"a": rows}, device="host")
    assert batch.value == pytest.approx(-np.hypot(1, rows))


@pytest.mark.slow
def test_derivatives_of_the_value_and_the_minimizer():
    with jax.enable_x64():
        solver = jm.Solver(FAMILY)
        slopes = jax.jvp(lambda a: solver({"a": a}), (0.75,), (1.0,))[1]
        assert [slopes.value, *slopes.x] == pytest.approx([-0.6, 0.384, -0.512], abs=1e-6)


@pytest.mark.slow
def test_points_on_the_edge_are_feasible_in_float32():
    matrix = jm.psd([[1 - 4 * x * y, x], [x, 4 - x**2 - y**2]])
    solver = jm.Solver(jm.Problem(maximize=x**2 + a * y**2, subject_to=[matrix]), 2)
    found = jax.vmap(solver)({"a": np.linspace(0.1, 2, 40)})
    u, v = np.float64(found.x).T
    assert found.certified.all() and (u**2 + v**2 <= 4 + 1e-6).all()
    assert ((1 - 4 * u * v) * (4 - u**2 - v**2) >= u**2 - 1e-5).all()
