"""Thin factors, on blocks that are small enough for an exact oracle."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxmom as jm
from jaxmom.admm import low_rank, thin
from jaxmom.certify.bound import valid_bound
from jaxmom.engine.methods import LowRank


@pytest.fixture(autouse=True)
def any_size(tune):
    tune(low_rank_block=10, low_rank_first_block=10)


def spins(n, seed):
    """With whole coefficients, so that the least of all values is exact."""
    rng, s = np.random.default_rng(seed), jm.variables("s", n, kind="spin")
    q, h = rng.integers(-999, 1000, (n, n)), rng.integers(-999, 1000, n) * (seed % 2)
    points = np.array(list(itertools.product((-1, 1), repeat=n)))
    return jm.Problem(minimize=s @ q @ s + h @ s), ((points @ q + h) * points).sum(axis=1).min()


@pytest.mark.parametrize(("n", "seed", "tol"), [(14, 1, 1e-4), (12, 2, 1e-4), (10, 3, 1e-7)])
def test_spins_close_at_order_2(n, seed, tol, no_splitting):
    problem, optimum = spins(n, seed)
    result = jm.solve(problem, order=2, tol=tol, device="host")
    assert result.status == "optimal" and result.rigorous
    assert optimum * (1 + tol) <= result.bound <= optimum == result.value


def turned_quartic(relation):
    """Its maximum is 7, as a sum of fourth powers of coordinates is largest on an axis."""
    x, turn = jm.variables("x", 6), np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    objective = np.arange(1, 7) @ (turn @ x) ** 4 + turn[5] @ x
    return jm.Problem(maximize=objective, subject_to=[getattr(x @ x, relation)(1)])


@pytest.mark.parametrize("relation", ["__eq__", "__le__"])
def test_a_quartic_closes_on_the_sphere_and_in_the_ball(relation, no_splitting):
    result = jm.solve(turned_quartic(relation), order=2, tol=1e-4, device="host")
    assert result.status == "optimal" and 7 - 1e-12 <= result.bound <= 7 * (1 + 1e-4)


def test_a_loose_relaxation_gets_its_own_value():
    """Order 1 bounds the cut of an odd cycle of n nodes by n cos(pi / 2n)^2."""
    cycle = np.roll(np.eye(11), 1, axis=1)
    result = jm.solve(jm.max_cut(cycle + cycle.T), order=1, tol=1e-4, device="host")
    assert result.bound == pytest.approx(11 * np.cos(np.pi / 22) ** 2, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_each_bound_is_valid_though_the_eigenvalues_are_misjudged(seed, monkeypatch):
    """Every round asks for a bound, with no idea how far its multipliers are from the cone."""
    lowest, advance, bounds = thin.lowest, LowRank.advance, []
    monkeypatch.setattr(low_rank, "LOOK_EVERY", 1)
    monkeypatch.setattr(thin, "lowest", lambda *a: (0.01 * (found := lowest(*a))[0], found[1]))

    def recorded(method, structure, task, *given):
        state = advance(method, structure, task, *given)
        if state.in_cone:
            z = state.iterate.z
            np.testing.assert_allclose(structure.sparsity.cones.project_dual(z), z, atol=1e-12)
            bounds.append(valid_bound(structure.layout, task.instance, z).value)
        return state

    monkeypatch.setattr(LowRank, "advance", recorded)
    problem, optimum = spins(9, seed)
    jm.solve(problem, order=2, tol=1e-3, device="host")
    assert bounds and max(bounds) <= optimum


@pytest.mark.slow
def test_it_runs_on_the_path_of_an_accelerator(no_splitting):
    problem, optimum = spins(12, 1)
    result = jm.solve(problem, order=2, tol=1e-4, device=jax.devices()[0])
    assert result.status == "optimal" and result.device != "host"
    assert result.bound <= optimum == result.value


def test_warm_ups_take_over_where_the_factors_stall(monkeypatch, no_splitting):
    def stuck(sparsity, linear, program, state, is_rough):
        moved, iterate, _ = advance(sparsity, linear, program, state, is_rough)
        return replace(moved, residual=np.float64(1)), iterate, np.array(False)

    advance = low_rank.advance
    monkeypatch.setattr(low_rank, "advance", stuck)
    result = jm.solve(turned_quartic("__le__"), order=2, tol=1e-4, device="host")
    assert result.status == "optimal" and 7 - 1e-12 <= result.bound <= 7 * (1 + 1e-4)
    assert result.history[0].iterations > low_rank.LOOK_EVERY * low_rank.STEPS


def test_order_1_takes_thin_factors_from_fewer_rows(tune, caplog):
    """Each product is at most 1, and all are 1 at the planted signs."""
    tune(low_rank_block=400, low_rank_first_block=40)
    rng, s = np.random.default_rng(0), jm.variables("s", 50, kind="spin")
    signs, weights = rng.choice([-1, 1], 50), np.triu(rng.uniform(1, 2, (50, 50)), 1)
    problem = jm.Problem(maximize=s @ (weights * np.outer(signs, signs)) @ s)
    with caplog.at_level("INFO", "jaxmom"):
        result = jm.solve(problem, order=1, tol=1e-4)
    assert "method: low rank" in caplog.text and result.status == "optimal"
    assert result.value == pytest.approx(weights.sum()) and result.bound >= weights.sum() - 1e-9
