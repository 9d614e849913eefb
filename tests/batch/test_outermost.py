"""A `Solver` outside any `jit` of the user's, where its program gets the engine's own options."""

import jax
import numpy as np
import pytest

import jaxmom as jm
from jaxmom.arrays import fusible, fusion
from jaxmom.engine.compiling import Jitted

pytestmark = pytest.mark.skipif(
    not fusion.is_available() or jax.device_count() > 1, reason="needs one CPU and a tested JAX"
)


def spied():
    """A `Jitted` square, and whether each of its traces was fused."""
    traces = []

    @fusible
    def square(a):
        traces.append(fusion.is_fused())
        return a * a

    return Jitted(square), traces


def test_rows_and_their_derivatives_share_one_fused_program(caplog):
    """The least of x' M x on the sphere is M's least eigenvalue, whose derivative is v v'."""
    x, matrix = jm.variables("x", 3), jm.parameters("m", (3, 3))
    solver = jm.Solver(jm.Problem(minimize=x @ matrix @ x, subject_to=[x @ x == 1]))
    halves = np.random.default_rng(0).normal(size=(20, 3, 3))
    matrices = halves + halves.mT
    values, vectors = np.linalg.eigh(matrices)
    matrices[7] = np.nan

    with jax.enable_x64(), jax.log_compiles():
        found = jax.vmap(solver)({"m": matrices})
        slopes = jax.grad(lambda m: jax.vmap(solver)({"m": m}).value.sum())(matrices)
    assert caplog.text.count("Finished XLA compilation of jit(in_turn)") == 1

    kept, found = np.arange(20) != 7, jax.device_get(found)
    np.testing.assert_array_equal(found.certified, kept)
    assert (found.bound[kept] <= values[kept, 0] + 1e-14).all()
    np.testing.assert_allclose(found.value[kept], values[kept, 0], atol=1e-7)
    expected = kept[:, None, None] * vectors[:, :, :1] * vectors[:, None, :, 0]
    np.testing.assert_allclose(slopes, expected, atol=1e-6)


def sharded(function):
    mesh, whole = jax.sharding.Mesh(jax.devices(), "rows"), jax.sharding.PartitionSpec()
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole)


@pytest.mark.parametrize(
    ("transform", "is_fused"),
    [
        (lambda f: f, True),
        (jax.vmap, True),
        (lambda f: jax.vmap(jax.vmap(f)), True),
        (jax.jit, False),
        (lambda f: jax.vmap(jax.jit(f)), False),
        (lambda f: lambda a: jax.lax.map(f, a), False),
        (jax.checkpoint, False),
        (sharded, False),
        (lambda f: jax.jit(jax.ensure_compile_time_eval()(f)), False),
        (jax.disable_jit(), False),
        (jax.debug_nans(True), False),
    ],
)
def test_only_an_outermost_program_is_fused(transform, is_fused):
    square, traces = spied()
    found = transform(lambda a: square(a, fused=True))(jax.numpy.full((2, 3), 3, np.float32))
    np.testing.assert_array_equal(found, np.full((2, 3), 9))
    assert traces == [is_fused]


def test_a_program_that_cannot_be_fused_is_tried_once():
    traces = []

    def refused(a):
        traces.append(fusion.is_allowed())
        if traces[-1]:
            raise jax.errors.JaxRuntimeError("UNIMPLEMENTED")
        return -a

    negative = Jitted(refused)
    assert [negative(a, fused=True) for a in (1.0, 2.0)] == [-1, -2]
    assert traces == [True, False]
