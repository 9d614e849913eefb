"""The splitting method, on programs whose solution is known by construction."""

import dataclasses
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmom as jm
from jaxmom.admm import Cones, Program, Residuals, Sparsity, face, jacobi, projection, warm_up
from jaxmom.admm.linear import LeastSquares, eliminate
from jaxmom.arrays import fusion, members_of
from jaxmom.comparison.compiling import compilations
from jaxmom.engine import policy
from jaxmom.engine.effort import Effort
from jaxmom.engine.run import bare_run
from jaxmom.engine.state import Goal
from jaxmom.engine.tuning import TUNING
from jaxmom.search.conic import arrange

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
from families import classics

CONES = Cones.arrange(2, [1, 1, 1, 9, 3, 3])[0]
COLUMNS = 12
SPARSITY = Sparsity.of(CONES, COLUMNS, *np.divmod(np.arange(CONES.rows * COLUMNS), COLUMNS))


def planted(seed):
    """A program with a complementary pair planted in it, and its optimal value."""
    rng = np.random.default_rng(seed)
    a, y, w = (rng.normal(size=shape) for shape in ((CONES.rows, COLUMNS), COLUMNS, CONES.rows))
    z = CONES.project_dual(w)
    c = a.T @ z
    return Program(a.ravel(), z - w - a @ y, c), c @ y


@pytest.fixture(autouse=True, scope="module")
def splitting_alone():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(policy, "affords_interior", lambda *_: False)
        yield


def split(sparsity, batch, tol, limit, start=None, **effort):
    """Where splitting takes a batch of programs."""
    goal = Goal(accuracy=tol, max_iterations=limit)
    run = bare_run(sparsity, batch, goal, Effort.within(np.inf, **effort))
    if start is not None:
        moving = dataclasses.replace(run.state.moving, iterate=start)
        run.state = dataclasses.replace(run.state, moving=moving)
    return run.finish().state.moving


def run(sparsity, program, start=None, tol=1e-6, limit=1500, **effort):
    """The iterations, the iterate and the residuals of one program."""
    batch, start = members_of((program, start), None)
    moved = members_of(split(sparsity, batch, tol, limit, start, **effort), 0)
    return moved.iterations, moved.iterate, Residuals.of(sparsity, program, moved.iterate)


def least_eigenvalue(z):
    blocks = (np.linalg.eigvalsh(stack.matrices(z)).min() for stack in CONES.stacks)
    return min(*blocks, z[..., CONES.zero : CONES.linear].min())


@pytest.mark.parametrize(
    ("case", "scs"),
    list(zip(classics(), [275, 10_325, 11_350, 600, 375, 600], strict=True)),
    ids=lambda item: item[0] if isinstance(item, tuple) else None,
)
def test_classic_relaxations_take_no_more_iterations_than_scs(case, scs):
    conic = jm.Relaxation(*case[1:], tighten=False).to_conic()
    conic = dataclasses.replace(conic, c=conic.c / np.linalg.norm(conic.c))
    iterations, _, residuals = run(*arrange(conic))
    assert residuals.error <= 1e-6
    assert iterations <= scs


@given(st.integers(0, 10**6))
@settings(max_examples=20, deadline=None, derandomize=True)
def test_a_planted_solution_is_found(seed):
    program, value = planted(seed)
    _, iterate, residuals = run(SPARSITY, program, tol=1e-8)
    assert residuals.primal_objective == pytest.approx(value, rel=1e-6, abs=1e-6)
    assert least_eigenvalue(iterate.z) > -1e-13


def test_conjugate_gradients_agree_with_the_factor():
    program, value = planted(0)
    free = dataclasses.replace(SPARSITY, is_factored=False, pairs=None)
    assert run(free, program, tol=1e-8)[2].primal_objective == pytest.approx(value, rel=1e-6)


def test_pairs_give_the_normal_matrix():
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(300, 60)) * (rng.random((300, 60)) < 0.05)
    sparsity = Sparsity.of(Cones.arrange(0, [24])[0], 60, *dense.nonzero())
    assert sparsity.pairs is not None
    np.testing.assert_allclose(sparsity.normal(dense[dense != 0]), dense.T @ dense, atol=1e-12)


def test_infeasible_and_unbounded_programs_give_rays():
    program, _ = planted(1)
    a, rng = program.a.reshape(-1, COLUMNS), np.random.default_rng(1)
    z = CONES.project_dual(rng.normal(size=CONES.rows))
    blocked = a - np.outer(z, z @ a) / (z @ z)
    _, iterate, residuals = run(SPARSITY, Program(blocked.ravel(), -z, program.c))
    assert residuals.infeasible
    assert -z @ iterate.z < -1e6 * abs(iterate.z @ blocked).max()

    ray = np.where(np.arange(CONES.rows) < CONES.zero, 0, z)
    opened = np.column_stack([ray, a[:, 1:]])
    _, iterate, residuals = run(SPARSITY, Program(opened.ravel(), ray, -np.eye(COLUMNS)[0]))
    assert residuals.unbounded
    assert iterate.y[0] > 0


def test_a_warm_start_saves_iterations():
    program, _ = planted(2)
    nearby = dataclasses.replace(program, c=program.c + 1e-6)
    start = run(SPARSITY, program, tol=1e-10)[1]
    assert run(SPARSITY, nearby, start, tol=1e-8)[0] < run(SPARSITY, nearby, tol=1e-8)[0]


def test_a_nan_in_a_batch_harms_no_other_program():
    programs, values = zip(*map(planted, range(3)), strict=True)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *programs)
    batch.a[1, 0] = np.nan
    found = Residuals.of(SPARSITY, batch, split(SPARSITY, batch, 0.0, 300).iterate)
    np.testing.assert_allclose(found.primal_objective, [values[0], np.nan, values[2]], rtol=1e-5)


def test_without_float64_the_multipliers_are_still_in_their_cone(no_float64):
    program, value = planted(3)
    _, iterate, residuals = run(SPARSITY, program, tol=1e-5, device=jax.devices()[0])
    assert residuals.primal_objective == pytest.approx(value, rel=1e-3)
    assert iterate.z.dtype == np.float64
    assert least_eigenvalue(iterate.z) > -1e-13


@pytest.mark.parametrize("rounds", ["interpreted", "fused", "unfused", "mapped"])
def test_each_kind_of_rounds_stops_at_the_tolerance(fresh_shapes, monkeypatch, rounds):
    if rounds == "unfused":
        monkeypatch.setattr(fusion, "is_available", lambda: False)
    programs, values = zip(*map(planted, (4, 5)), strict=True)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *programs)
    effort = {"interpreted": {}, "mapped": {"device": jax.devices()[0]}}.get(rounds, {"warm": True})
    with compilations() as spans:
        moved = split(SPARSITY, batch, 1e-8, 5000, **effort)
    found = Residuals.of(SPARSITY, batch, moved.iterate)
    np.testing.assert_allclose(found.primal_objective, values, rtol=1e-6)
    assert moved.iterations.max() < 1000 and least_eigenvalue(moved.iterate.z) > -1e-13
    assert bool(spans) == (rounds != "interpreted")


def test_a_shape_is_compiled_once_that_would_have_paid(fresh_shapes, tune):
    tune(interpretation=TUNING.compilation / 60)
    batch, compiled = members_of(planted(0)[0], None), []
    for _ in range(5):
        with compilations() as spans:
            split(SPARSITY, batch, 0.0, 25)
        compiled.append(bool(spans))
    assert compiled == [False, False, False, True, False]


def test_two_batched_decompositions_in_one_program_do_not_hang():
    vectors = np.random.default_rng(0).normal(size=(2, 2000, CONES.rows)).astype(np.float32)
    project = jax.vmap(CONES.project_dual)
    both = jax.jit(lambda a, b: (project(a), project(b)))
    for _ in range(3):
        np.testing.assert_allclose(both(*vectors), CONES.project_dual(vectors), atol=1e-4)


@pytest.mark.parametrize(("size", "error"), [(4, 0.036), (30, 0.017), (70, 0.01)])
def test_the_blurred_projection_is_within_the_tail_of_its_series(size, error):
    values = np.linspace(-1, 1, size)
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    blurred = jax.jit(warm_up._blurred_positive_part)((basis * values @ basis.T)[None])[0]
    difference = blurred - basis * np.maximum(values, 0) @ basis.T
    assert np.linalg.norm(difference, 2) <= error * np.linalg.norm(values, 4)


@pytest.mark.parametrize(("size", "count"), [(2, 12), (3, 600), (6, 40), (9, 16)])
def test_rotations_agree_with_lapack_and_ignore_the_rest_of_the_batch(size, count):
    rng = np.random.default_rng(size)
    bases = np.linalg.qr(rng.normal(size=(count, size, size)))[0]
    values = rng.choice([-1, 0, 1e-9, 1, 1, 3], (count, 1, size))  # with ties and gaps
    scales = 10 ** rng.uniform(-100, 100, (count, 1, 1))
    matrices, expected = (scales * (bases * v @ bases.mT) for v in (values, values.clip(0)))
    with jax.enable_x64():
        project = jax.jit(jacobi.positive_parts)
        found = np.array(project(matrices))
        matrices[1:] = np.nan
        alone = np.array(project(matrices))
    assert abs((found - expected) / scales).max() < 1e-11
    assert (alone[0] == found[0]).all() and np.isnan(alone[1:]).all()


@pytest.mark.parametrize("size", [1, 2, 7, 24])
def test_the_sign_iteration_agrees_with_lapack(size):
    rng = np.random.default_rng(size)
    bases = np.linalg.qr(rng.normal(size=(50, size, size)))[0]
    values = rng.choice([-1, 0, 1], (50, 1, size)) * 10 ** rng.uniform(-14, 0, (50, 1, size))
    scales = 10 ** rng.uniform(-50, 50, (50, 1, 1))
    matrices, expected = (scales * (bases * v @ bases.mT) for v in (values, values.clip(0)))
    with jax.enable_x64():
        found = np.array(jax.jit(projection.by_sign)(matrices))
    assert abs((found - expected) / scales).max() < 1e-10


def test_the_sign_iteration_takes_float32_and_zeros():
    matrices = np.float32([[[1, 2], [2, 1]], [[0, 0], [0, 0]]])
    expected = [np.full((2, 2), 1.5), np.zeros((2, 2))]
    np.testing.assert_allclose(jax.jit(projection.by_sign)(matrices), expected, atol=1e-5)


def test_completion_finds_a_sum_of_squares_and_refuses_a_wrong_point():
    """For (x - 1)^2 (x^2 + 1), whose moments are y0..y4 with y0 = 1."""
    cones = Cones.arrange(1, [3])[0]
    row, column = np.arange(7), np.array([0, 0, 1, 2, 2, 3, 4])
    sparsity, a = Sparsity.of(cones, 5, row, column), np.sqrt([1, 1, 2, 1, 2, 2, 1])
    linear, c = LeastSquares.of(sparsity, a, np.ones(7)), np.array([1.0, -2, 2, -2, 1])

    @jax.jit
    def complete(x):
        s = (a * x**column).at[0].set(0)
        return face.complete(cones, linear, c, s, jnp.zeros(7), 1e-10, 20)

    with jax.enable_x64():
        z, wrong = np.array(complete(1.0)), np.array(complete(0.5))
    squares = np.array([[-1, 1, 0], [0, -1, 1]])
    np.testing.assert_allclose(cones.stacks[0].matrices(z)[0], squares.T @ squares, atol=1e-9)
    assert np.isnan(wrong).all()


def test_elimination_solves_a_definite_system():
    matrix = np.array([[4.0, 1, 0], [1, 3, -1], [0, -1, 2]])
    solved = jax.jit(eliminate)(matrix, matrix @ [1, -2, 3], 1e-9)
    np.testing.assert_allclose(solved, [1, -2, 3], rtol=1e-5)
