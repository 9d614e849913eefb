"""The bound from an anchor, in float32, against minima that are known exactly."""

from fractions import Fraction

import numpy as np
import pytest

import jaxmom as jm
from jaxmom.arrays import cast, members_of
from jaxmom.batch.model import Parametric, presolve_rows
from jaxmom.certify.anchor import _dip
from jaxmom.certify.bound import gram_of, valid_bound
from jaxmom.engine.effort import Effort
from jaxmom.engine.run import Run
from jaxmom.engine.state import Goal

x, y = jm.variables("x y")
a, b, c = jm.parameters("a b c")
FIT = 4000 * (x - a) ** 2 + 900 * (x - a) ** 4 + c
# Each has the least value c, at x = a.
PROBLEMS = {
    "free": jm.Problem(minimize=FIT + 500 * (y - b * x) ** 2 + 300 * (y - a * b) ** 4),
    "box": jm.Problem(maximize=-FIT, subject_to=jm.between(-1, x, 2)),
    "cancelling": jm.Problem(
        minimize=FIT + ((x + 8) * (x - 8) + 64 - x**2), subject_to=[x**2 <= 4]
    ),
    "active": jm.Problem(minimize=FIT + 3 * (x - a), subject_to=jm.between(a, x, 2)),
    "curve": jm.Problem(minimize=FIT, subject_to=[y == x**2 + b, jm.between(-1, x, 1)]),
    "fractions": jm.Problem(
        minimize=4000 * (x - a) ** 2 / (3 + x) ** 2 + 3000 * (x - a) ** 2 / (4 - b * x) ** 2 + c,
        subject_to=jm.between(-1, x, 1),
    ),
    "steep": jm.Problem(
        minimize=900 * (x - a) ** 2 / (1.1 + x) + 700 * (x - a) ** 2 / (1.1 - b * x) + c,
        subject_to=jm.between(-1, x, 1),
    ),
}


def solved(name):
    """Rows in float32, each with the multipliers and the point that float64 finds."""
    source = Parametric.of(presolve_rows(PROBLEMS[name], True), 2, True, for_float32=True)
    rng = np.random.default_rng(0)
    table = {
        k: np.float32(rng.uniform(-0.9, 0.9, 6)).astype(float) for k in PROBLEMS[name].parameters
    }
    run = Run(source, table, Goal(tol=1e-6), source.cold(), Effort.within(60, "host"), 6).finish()
    narrow = cast(source, np.float32)
    for k in range(6):
        row, state = cast(members_of(table, k), np.float32), members_of(run.state, k)
        z, point = cast((state.moving.iterate.normalized().z, state.best.point), np.float32)
        yield narrow, cast(narrow.task(row).instance, np.float32), row, z, point


@pytest.mark.parametrize("name", PROBLEMS)
def test_any_anchor_and_any_multipliers_give_a_bound(name):
    rng, closed = np.random.default_rng(1), []
    for source, instance, row, z, point in solved(name):
        layout, anchor, least = (
            source.template.layout,
            source.structure.anchor,
            Fraction(float(row["c"])),
        )
        closed.append(anchor(layout, instance, z, row, point) > least - 1e-3)
        for noise in (0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-2):
            for step in (0, 1e-4, 1e-3, 1e-2, 0.3):
                other = layout.sparsity.cones.project_dual(z + noise * rng.normal(size=z.shape))
                moved = np.float32(point + step * rng.normal(size=point.shape))
                assert float(anchor(layout, instance, np.float32(other), row, moved)) <= least
    assert np.mean(closed) >= 0.5 or name in ("active", "curve")


@pytest.mark.parametrize("name", ["free", "box", "fractions"])
def test_the_plain_bound_drowns_in_round_off_on_the_same_rows(name):
    for source, instance, row, z, _ in solved(name):
        assert valid_bound(source.template.layout, instance, z).value < row["c"] - 1e-3


def test_a_form_is_below_its_value_at_the_anchor_only_within_the_drift():
    """The farthest such w is the anchor's, mirrored in the minimizer of the form."""
    for source, instance, _, z, point in solved("fractions"):
        layout, u = source.template.layout, instance.frame.to_u(point) + np.float32(0.01)
        (group,), nothing = layout.matrices, np.zeros(layout.sparsity.columns, np.float32)
        grams, drifts = gram_of(group, z, nothing), _dip(group, z, nothing, nothing, u)[1]
        for gram, basis, drift in zip(np.float64(grams), group.basis, drifts, strict=True):
            w = np.append(u, [1.0])[basis].prod(axis=-1)
            mirrored = w - np.append(0, 2 * np.linalg.solve(gram[1:, 1:], (gram @ w)[1:]))
            assert abs(np.outer(mirrored, mirrored) - np.outer(w, w)).max() <= drift < np.inf
