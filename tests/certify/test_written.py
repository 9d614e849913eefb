"""The check of a point in fixed shapes, as compiled code makes it."""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from certify_oracles import x, y

import jaxmom as jm
from jaxmom.certify.written import Layer, Written

m, n = jm.variables("m n", kind="integer")


def check(point, constraints, objective=0, dtype=np.float64):
    written = Written.of(jm.Problem(minimize=objective, subject_to=constraints))
    written = jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, written)
    with np.errstate(all="ignore"):
        return written({}, np.array(point, dtype))


def test_values_and_violations():
    assert check([3e8 + 1, 2], [], (x - 3e8) ** 2 - (y + 1) * (y - 5) / y) == (5.5, 0)
    for constraint, violation in [(x <= 8, 0.2), (x >= 8, 0), (x == 20, 0.5), (x / 40 >= 1, 0.75)]:
        assert check([10], [constraint])[1] == pytest.approx(violation)


@pytest.mark.parametrize("side", [1 / (1 / x), x / x, 0 * (1 / x)])
def test_a_pole_is_not_feasible(side):
    assert check([0], [side >= -1])[1] == np.inf


def test_whole_numbers_have_no_tolerance():
    assert check([10**8], [n <= 10**8])[1] == 0
    assert check([10**8 + 1], [n <= 10**8])[1] == np.inf


@pytest.mark.parametrize(
    "constraint",
    [
        (2**24 + 1) * m <= 2**24 * n,
        (2**24 + 1) * m - 2**24 * n <= 0,
        (m + 4096) ** 2 - (n + 4095) * (n + 4097) <= 0,
    ],
)
def test_float32_passes_no_miss_that_it_cannot_see(constraint):
    """At (1, 1) each misses by 1."""
    assert check([1, 1], [constraint], dtype=np.float32)[1] == np.inf
    assert check([1, 2], [constraint], dtype=np.float32)[1] == 0


@pytest.mark.parametrize("factors", [[0, 1], [0, 0], [0, 0, 0], [1] * 5])
def test_a_node_rounds_no_more_than_it_says(factors):
    """Just above 1, where rounding loses the most."""
    is_power = len(set(factors)) == 1
    shape = ("power", len(factors), factors[:1]) if is_power else ("product", 0, factors)
    layer = Layer(*shape[:2], np.array(shape[2]), np.zeros(0), None)
    for values in np.float32(np.random.default_rng(0).uniform(1, 1.02, (300, 2))):
        nodes, exact = layer(values), math.prod(Fraction(float(values[k])) for k in factors)
        assert abs(Fraction(float(nodes[0])) - exact) <= 2**-23 * layer.roundings(values, nodes)[0]


def test_it_can_be_traced():
    written = Written.of(jm.Problem(subject_to=[(m + 1) * (n + 1) / (n + 2) <= m]))
    shapes = jax.eval_shape(lambda w, point: w({}, point), written, np.ones(2, np.float32))
    assert [shape.shape for shape in shapes] == [(), ()]
