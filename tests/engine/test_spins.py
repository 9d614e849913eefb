"""The whitened certificate, on spins that are few enough to enumerate."""

import itertools

import numpy as np
import pytest
from driver_cases import accelerator, assert_lowers
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmom as jm
from jaxmom.arrays import eigh_below
from jaxmom.certify.bound import valid_bound
from jaxmom.engine import spins
from jaxmom.engine.methods import LowRank, Whitened
from jaxmom.extract import quartics
from jaxmom.extract.annealing import Landscape, anneal
from jaxmom.extract.quartics import Quartics


@pytest.fixture(autouse=True)
def any_size(tune):
    tune(whitened_block=10)


@pytest.fixture
def alone(monkeypatch, no_splitting):
    monkeypatch.setattr(LowRank, "advance", lambda *_: pytest.fail("thin factors were needed"))


def quadratic(n, seed, kind="spin", most=999, field=1):
    """With whole coefficients, so that all of its values are exact."""
    rng, s = np.random.default_rng(seed), jm.variables("s", n, kind=kind)
    q, h = rng.integers(-most, most + 1, (n, n)), field * rng.integers(-most, most + 1, n)
    points = np.array(list(itertools.product((-1 if kind == "spin" else 0, 1), repeat=n)))
    return s @ q @ s + h @ s, ((points @ q + h) * points).sum(axis=1)


@pytest.mark.parametrize(
    ("given", "tol"),
    [
        ((14, 1), 1e-4),
        ((14, 2, "spin", 999, 0), 1e-4),
        ((13, 3, "binary"), 1e-4),
        ((12, 4), 1e-8),
    ],
)
def test_it_closes_at_order_2(given, tol, alone):
    objective, values = quadratic(*given)
    result = jm.solve(jm.Problem(maximize=objective), order=2, tol=tol, device="host")
    assert result.status == "optimal" and result.rigorous
    assert result.value == values.max() <= result.bound <= values.max() * (1 + tol)


@pytest.mark.parametrize(("tol", "field"), [(1e-4, 1), (1e-7, 1), (1e-4, 0)])
def test_it_closes_where_minimizers_tie_and_reports_them(tol, field, alone):
    tied = (quadratic(14, seed, most=1, field=field) for seed in itertools.count())
    objective, values = next(pair for pair in tied if (pair[1] == pair[1].min()).sum() > 3)
    result = jm.solve(jm.Problem(minimize=objective), order=2, tol=tol, device="host")
    assert result.status == "optimal" and result.bound <= values.min() == result.value
    assert len(result.solutions) == (values == values.min()).sum()


def test_a_loose_relaxation_gets_its_own_value():
    """An odd count of spins never sums to 0, and order 2 cannot tell (Grigoriev, 2001)."""
    result = jm.solve(jm.Problem(minimize=jm.variables("s", 7, kind="spin").sum() ** 2), order=2)
    assert result.value == 1 and result.bound == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_each_bound_is_valid_though_the_samples_miss_the_minimizer(seed, monkeypatch, tune):
    tune(low_rank_block=10 if seed < 2 else 400)  # thin factors take over, or splitting does
    advance, bounds = Whitened.advance, []

    def blind(form, known):
        moments, points, values = anneal(form, known)
        return Landscape(moments, points[seed + 1 :], values[seed + 1 :])

    def recorded(method, structure, task, *given):
        state = advance(Whitened(must_bound=True), structure, task, *given)
        z = state.iterate.z
        np.testing.assert_allclose(structure.sparsity.cones.project_dual(z), z, atol=1e-12)
        bounds.append(valid_bound(structure.layout, task.instance, z).value)
        return state

    monkeypatch.setattr(spins, "anneal", blind)
    monkeypatch.setattr(Whitened, "advance", recorded)
    objective, values = quadratic(9, seed, field=seed % 2)
    result = jm.solve(jm.Problem(minimize=objective), order=2, tol=1e-3, device="host")
    assert 2 * values.min() < max(bounds) <= values.min()
    assert result.status == "optimal" and result.value == values.min()


@pytest.mark.parametrize(
    "change",
    [
        lambda s, f: jm.Problem(minimize=f + 500 * s[0] * s[1] * s[2]),
        lambda s, f: jm.Problem(minimize=f, subject_to=[s[0] + s[1] + s[2] <= 1]),
        lambda s, f: jm.Problem(minimize=f, subject_to=[s[0] * s[1] + s[2] * s[3] == 0]),
    ],
)
def test_other_problems_on_spins_do_not_take_it(change, monkeypatch):
    monkeypatch.setattr(Whitened, "advance", lambda *_: pytest.fail("it does not fit"))
    s, q = jm.variables("s", 7, kind="spin"), np.random.default_rng(0).integers(-99, 99, (7, 7))
    assert jm.solve(change(s, s @ q @ s + q[0] @ s), order=2, tol=1e-3).status == "optimal"


@pytest.mark.slow
def test_it_runs_on_the_path_of_an_accelerator(alone):
    objective, values = quadratic(12, 1)
    with accelerator(np.float64) as (device, keys):
        result = jm.solve(jm.Problem(minimize=objective), order=2, tol=1e-4, device=device)
    assert result.status == "optimal" and result.device != "host"
    assert result.bound <= values.min() == result.value
    assert_lowers(keys[-1], "cuda")


@settings(max_examples=20)
@given(st.integers(2, 11), st.integers(0, 2**32 - 1))
def test_annealing_finds_the_lowest_points(n, seed):
    upper = np.triu(np.random.default_rng(seed).integers(1, 99, (n, n)) - 49.5, 1)
    points = np.array([(*head, 1) for head in itertools.product((-1, 1), repeat=n - 1)])
    values = np.sort((points @ upper * points).sum(axis=1))
    found = anneal((upper + upper.T) / 2, np.ones(n))
    assert found.values[:2].tolist() == values[:2].tolist()
    assert (found.points @ upper * found.points).sum(axis=1).tolist() == found.values.tolist()


@settings(max_examples=20)
@given(st.integers(2, 6), st.integers(0, 2**32 - 1))
def test_gram_matrices_keep_their_form(n, seed):
    rng, forms = np.random.default_rng(seed), Quartics.of(n)
    gram, turn, u = (rng.normal(size=shape) for shape in (len(forms.weights), (n, n), (200, n)))
    least, vectors = forms.least(gram), quartics.products(u)
    values = [(vectors * (forms.stack.unpack(g) @ vectors)).sum(axis=0) for g in (gram, least)]
    np.testing.assert_allclose(*values, atol=1e-9)
    assert least @ (gram - least) == pytest.approx(0, abs=1e-9) and least @ least < gram @ gram
    turned = quartics.products(u @ turn.T)
    np.testing.assert_allclose(quartics.substitution(turn) @ vectors, turned, atol=1e-9)
    moments = quartics.second_moments(vectors @ vectors.T, n)
    np.testing.assert_allclose(moments, u.T * (u * u).sum(axis=1) @ u, atol=1e-8)


@pytest.mark.parametrize(("level", "count"), [(-1, 1), (2.5, 3), (99, 40)])
def test_the_eigenvalues_below_a_level_come_with_their_vectors(level, count):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
    values, vectors = eigh_below(turn * np.arange(40) @ turn.T, level)
    np.testing.assert_allclose(values, np.arange(count), atol=1e-12)
    np.testing.assert_allclose(abs(turn.T @ vectors), np.eye(40, count), atol=1e-12)
