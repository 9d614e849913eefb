"""One small problem with a known answer for each driver, and devices to solve it on."""

import contextlib
import re
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import problems

import jaxmom as jm
from jaxmom.admm import jacobi
from jaxmom.arrays import linalg
from jaxmom.engine import devices, executors, policy
from jaxmom.search.search import Search

x, y = jm.variables("x y")
v, q = np.array([x, y]), jm.parameters("q", (2, 2))
RAYLEIGH = jm.Problem(minimize=v @ q @ v, subject_to=[v @ v == 1])


class Answer(NamedTuple):
    """`bound` must not exceed `truth`, and should be within `slack` of it."""

    bound: np.ndarray
    truth: np.ndarray
    slack: float
    device: str
    is_settled: bool  # it has the status and the point that it should


def assert_lowers(key, platform):
    """With exact products and no callback."""
    backend = mock.patch.object(jax, "default_backend", lambda: "gpu")
    with backend, jax.enable_x64(platform == "cuda"):
        text = devices.traced(*key).lower(lowering_platforms=(platform,)).as_text()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in targets if re.search("callback|lapack", name)]
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)\b|bf16", text)
    assert ("f64>" in text) == (platform == "cuda")
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def matrices(rows):
    """A table for `RAYLEIGH`, and its optimal values."""
    table = np.random.default_rng(0).normal(size=(rows, 2, 2))
    return {"q": table}, np.linalg.eigvalsh(table + table.mT)[:, 0] / 2


def solve(device):
    result = jm.solve(problems.three_minimizers(), order=2, device=device)
    is_settled = result.status == "optimal" and abs(result.value + 2) < 1e-6
    return Answer(result.bound, -2, 3e-6, result.device, is_settled)


@contextlib.contextmanager
def tree_alone():
    """No relaxation of the whole problem is solved, so every bound comes from boxes."""
    with (
        mock.patch.object(Search, "_climb_first", lambda _: None),
        mock.patch.object(Search, "_following", lambda _: (None, np.inf)),
    ):
        yield


def branching(device):
    with tree_alone():
        result = jm.solve(problems.three_minimizers(), device=device)
    is_settled = result.status == "optimal" and abs(result.value + 2) < 1e-6 and result.boxes > 0
    return Answer(result.bound, -2, 3e-6, result.device, is_settled)


def solve_batch(device):
    table, truth = matrices(41)
    batch = jm.solve_batch(RAYLEIGH, table, order=1, fallback=None, device=device)
    is_settled = batch.certified.all() and np.allclose(batch.value, truth, 0, 1e-7)
    return Answer(batch.bound, truth + 1e-14, 4e-6, batch.device, is_settled)


def value_function(device):
    """The least of x^2 - 2 t x is -t^2, which each cell can fit exactly."""
    t, grid = jm.parameters("t"), np.linspace(0, 1, 41)
    problem = jm.Problem(minimize=x**2 - 2 * t * x, subject_to=jm.between(-1, x, 2))
    fit = jm.value_function(problem, {t: (0, 1)}, order=1, cells=4, device=device)
    return Answer(fit(grid), -(grid**2), 1e-5, fit.device, fit.converged)


def joint_marginal(device):
    """The signs on a path can all be had at once."""
    s = jm.variables("s", 3, kind="spin")
    result = jm.joint_marginal(jm.Problem(minimize=s[0] * s[1] - s[1] * s[2] + s[0]), device=device)
    return Answer(result.bound, -3, 1e-5, result.device, result.start.tolist() == [-1, 1, 1])


def inner_approximation(device):
    """The worst violation is x^2 - 1/4, at y = x. Its polynomial must be no less."""
    safe = jm.for_all(y, jm.between(0, y, 1), 2 * x * y - y**2 <= 0.25)
    problem = jm.Problem(maximize=x, subject_to=[jm.between(0, x, 1), safe])
    inner, grid = jm.inner_approximation(problem, device=device), np.linspace(0, 1, 41)
    result = inner.solve()
    is_settled = 0.5 - 1e-4 < result.value <= 0.5 + 1e-7 and result.device == inner.device
    fitted = inner.polynomials[0].evaluate({"x": grid})
    return Answer(-fitted, 0.25 - grid**2, 1e-4, inner.device, is_settled)


def conic(device):
    """The least t with [[t, 1], [1, t - 1]] semidefinite is the golden ratio."""
    problem = jm.ConicProblem([1], [[1], [0], [1]], [0, 2**0.5, -1], 0, 0, (2,))
    result, golden = jm.solve(problem, device=device), (1 + 5**0.5) / 2
    # Its bound rests on convergence, so it holds only to the tolerance.
    return Answer(result.bound, golden + 2e-6, 6e-6, result.device, result.status == "optimal")


DRIVERS = solve, branching, solve_batch, value_function, joint_marginal, inner_approximation, conic


@contextlib.contextmanager
def accelerator(dtype, error=0.0):
    """A CPU device with this widest type and this relative error in `eigh`.

    It yields the device, and a list that gets the key of each program that is compiled.
    """
    exact, traced, keys = linalg._device_eigh, devices.traced, []

    def inexact(matrix):
        values, vectors = exact(matrix)
        if matrix.dtype != dtype:  # the host's share of the work
            return values, vectors
        # Higher eigenvalues are the ones that would lift a bound.
        noise = np.random.default_rng(0).uniform(-error, error, matrix.shape).astype(dtype)
        return values + error * jnp.abs(values).max(), vectors + noise

    def recorded(*key):
        keys.append(key)
        return traced(*key)

    with contextlib.ExitStack() as stack:
        patches = [(executors, "device_dtype", lambda _: dtype), (devices, "traced", recorded)]
        patches += [(devices, "_programs", devices._Programs())]
        if dtype == np.float32:  # or the smallest programs would skip the device
            patches += [(policy, "starts_with_interior", lambda *_: False)]
        if error:
            patches += [(linalg, "_device_eigh", inexact), (jacobi, "MAX_SIZE", 0)]
            jax.clear_caches()  # of traces with the other `eigh`
            stack.callback(jax.clear_caches)
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield jax.devices()[0], keys
