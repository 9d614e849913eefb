"""The errors of coefficients reach the relaxation: through tables, scaling and presolve."""

import itertools
import math
import random
from fractions import Fraction

import jax
import numpy as np
import pytest
from certify_oracles import (
    ball,
    box_of,
    changed,
    dot,
    exact_moments,
    extremes,
    holds,
    is_inside,
    system_of,
    x,
    y,
    z,
)
from certify_oracles import random_polynomial as polynomial

import jaxmom as jm
from jaxmom.arrays import cast
from jaxmom.model.ranges import range_of
from jaxmom.presolve.choose import recipe_for
from jaxmom.presolve.presolved import presolve
from jaxmom.relax.scaling import Frame, Substitution
from jaxmom.relax.sparsity import Cliques
from jaxmom.relax.table import Numbers, tabulate
from jaxmom.relax.template import compiled, state

a = jm.parameters("a")
SYMBOLS = [x.symbol, y.symbol]


@pytest.mark.parametrize(
    ("coefficient", "exact"),
    [
        (a**3 - 3 * a, lambda t: t**3 - 3 * t),
        (ball(1, 0.5) * a, lambda t: t * 3 / 2),
        (1 / (a - 100), lambda t: 1 / (t - 100)),
    ],
)
def test_coefficients_in_parameters(coefficient, exact):
    coefficients = tabulate([coefficient * x], [x.symbol], {"a": ()})[1]
    for k in range(1, 40):
        value = 100 + Fraction(k, 1000)
        numbers = coefficients({"a": np.array(float(value))})
        assert holds(numbers.values[0], numbers.errors[0], exact(value))


def test_a_cast_to_float32_is_an_error():
    coefficients = tabulate([(2**24 + 1) * x], [x.symbol], {})[1]
    narrow = jax.tree.map(lambda v: v.astype("f4") if v.dtype.kind == "f" else v, coefficients)
    assert holds(narrow({}).values[0], narrow({}).errors[0], 2**24 + 1)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_float32_allows_for_the_worst_rounding_of_each_factor(degree):
    """Just above 1, where rounding loses the most, and each datum loses all but half a place."""
    rng, p = np.random.default_rng(degree), jm.parameters("p", degree)
    weight = 1 + 2**-12 + 0.999 * 2**-24
    coefficients = tabulate([weight * p.prod() * x], [x.symbol], {"p": (degree,)})[1]
    narrow = cast(coefficients, np.float32)
    for data in 1 + (rng.integers(0, 2**15, (400, degree)) + 0.499) * 2**-23:
        numbers = narrow({"p": np.float32(data)})
        exact = math.prod(map(Fraction, [weight, *data]))
        assert holds(numbers.values[0], numbers.errors[0], exact)


def test_a_frame_covers_its_box():
    rng = random.Random(0)
    for _ in range(200):
        sides = sorted(rng.uniform(-1, 1) ** 5 for _ in range(2))
        frame = Frame.of(box_of(sides))
        center, half, radius = (Fraction(v[0]) for v in (frame.center, frame.half, frame.radius))
        assert all(abs(Fraction(side) - center) <= half * radius for side in sides)


@pytest.mark.parametrize("error", [0, 0.1])
def test_a_change_of_variables(error):
    rng = random.Random(1)
    for _ in range(30):
        p = polynomial(rng, [x, y], 4, 5, error)
        table, coefficients = tabulate([p], SYMBOLS, {})
        change = Substitution.of(table, np.ones(2, bool), np.zeros(2, bool))
        center, half = ([rng.uniform(0.1, 9) for _ in range(2)] for _ in range(2))
        numbers = change.with_errors(coefficients({}), Frame(*np.array([center, half, [1, 1]])))
        at = {s: Fraction(c) + Fraction(h) for s, c, h in zip(SYMBOLS, center, half, strict=True)}
        value, doubt = (sum(map(Fraction, part)) for part in (numbers.values, numbers.errors))
        assert all(abs(end - value) <= doubt for end in extremes(p, at))


def moments_at(relaxation, point):
    frame = relaxation._instance.frame
    places = zip(point, frame.center[0], frame.half[0], strict=True)
    u = [(Fraction(v) - Fraction(center)) / Fraction(half) for v, center, half in places]
    return exact_moments(relaxation._layout, u)


@pytest.mark.parametrize("error", [0, 0.1])
def test_the_program_holds_the_objective(error):
    rng = random.Random(2)
    for _ in range(8):
        p = polynomial(rng, [x, y], 2, 6, error)
        box = [jm.between(1, x, 4), jm.between(-2, y, 5)]
        relaxation = jm.Relaxation(jm.Problem(minimize=p, subject_to=box), 1)
        instance = relaxation._instance
        for point in itertools.product([1, 2.5, 4], [-2, 1.5, 5]):
            moments, scale = moments_at(relaxation, point), Fraction(instance.scale[0])
            value = Fraction(instance.offset[0]) + scale * dot(instance.program.c, moments)
            doubt = scale * dot(instance.errors.c, map(abs, moments))
            doubt += Fraction(instance.offset_error[0])
            at = dict(zip(SYMBOLS, point, strict=True))
            assert all(abs(end - value) <= doubt for end in extremes(p, at))


@pytest.mark.parametrize(
    "side", [ball(4, 1) - x - y, 4 - ball(1, 0.5) * x - y, ball(12, 1) - x**2 - y**2]
)
def test_the_program_lets_in_each_feasible_point(side):
    """The point (2, 3) is on a bound, and on the edge of the side at the end of its errors."""
    constraints = [jm.between(0.3, x, 2), jm.between(0.7, y, 3), side >= 0, x - y >= -1]
    relaxation = jm.Relaxation(jm.Problem(minimize=-x * y, subject_to=constraints), 1)
    instance, sparsity = relaxation._instance, relaxation._layout.sparsity
    moments = moments_at(relaxation, [2, 3])
    matrix, errors = (sparsity.dense(p.a[0]) for p in (instance.program, instance.errors))
    for row in range(sparsity.cones.zero, sparsity.cones.linear):
        assert dot(matrix[row], moments) + dot(errors[row], map(abs, moments)) >= 0


def template_of(system, box):
    cliques = Cliques((tuple(range(system.n)),), (-1,))
    return compiled(state(system, recipe_for(1, cliques, Frame.of(box).center, box)))


def test_normalizing_adds_its_own_round_off(monkeypatch):
    """On [-1, 1] the change of variables is exact, so it need not help with a margin."""
    rng, box = random.Random(3), box_of((-1, 1))
    monkeypatch.setattr(
        Substitution,
        "with_errors",
        lambda self, v, f: Numbers(self(v.values, f), 0 * self(v.errors, f)),
    )
    for _ in range(10):
        p, q = rng.randint(1, 99), rng.randint(1, 99)
        system, numbers = system_of([x], p * x + q * x**2)
        template = template_of(system, box)
        instance = template.instance(numbers, Frame.of(box), box)
        degrees = (template.layout.monomials >= 0).sum(axis=1)
        for degree, c, error in zip(degrees, instance.program.c, instance.errors.c, strict=True):
            assert holds(c, error, (0, p, q)[degree] / Fraction(float(instance.scale)))


def test_the_rows_of_a_bound_let_in_its_ends():
    """Without the margin for normalizing and multiplying, which would hide their own."""
    rng, frame = random.Random(4), Frame.of(box_of((0.1, 7.3)))
    system, numbers = system_of([x], x - x**2)
    for _ in range(30):
        sides = sorted(rng.uniform(0.1, 7.3) for _ in range(2))
        template = template_of(system, box_of(sides))
        template = changed(template, roundings=0 * template.roundings)
        instance, sparsity = (
            template.instance(numbers, frame, box_of(sides)),
            template.layout.sparsity,
        )
        matrix, errors = (sparsity.dense(p.a) for p in (instance.program, instance.errors))
        for side, row in itertools.product(
            sides, range(sparsity.cones.zero, sparsity.cones.linear)
        ):
            u = (Fraction(side) - Fraction(frame.center[0])) / Fraction(frame.half[0])
            moments = exact_moments(template.layout, [u])
            assert dot(matrix[row], moments) + dot(errors[row], map(abs, moments)) >= 0


def test_the_mass_of_a_fraction_is_rounded_outward():
    """The measure of 1 / x has mass 1 at the center 2, and 2 / x at x."""
    rng, box = random.Random(5), box_of((1, 3))
    system, numbers = system_of([x], fractions=[(ball(1), x)])
    template = template_of(system, box)
    for _ in range(20):
        low, high = rng.uniform(0.5, 1), rng.uniform(3, 4)
        mass = template.instance(numbers, Frame.of(box), box, box_of((1, 1), (low, high))).mass
        assert float(mass.lower[-1]) <= 2 / Fraction(high)
        assert float(mass.upper[-1]) >= 2 / Fraction(low)


@pytest.mark.parametrize("order", [1, -1])
def test_a_product_of_constraints_has_the_errors_of_both(order):
    """Here the first is 0 only at the end of its error, and the second is far from 0."""
    sides = [x + y + ball(0.5, 0.5) >= 0, 1.25 - x - 0.5 * y >= 0][::order]
    box = jm.between(-1, [x, y], 1)
    relaxation = jm.Relaxation(jm.Problem(minimize=x * y, subject_to=[sides, x - y <= 1.5, box]), 1)
    instance, sparsity = relaxation._instance, relaxation._layout.sparsity
    moments = moments_at(relaxation, [-0.5, -0.5])
    matrix, errors = (sparsity.dense(p.a[0]) for p in (instance.program, instance.errors))
    for row in range(sparsity.cones.zero, sparsity.cones.linear):
        assert dot(matrix[row], moments) + dot(errors[row], map(abs, moments)) >= 0


def test_a_slope_of_doubtful_sign_makes_no_bound():
    presolved = presolve(jm.Problem(minimize=x, subject_to=[ball(1, 2) * x <= 1]))
    assert presolved.stated.upper[0] == np.inf and len(presolved.standard.inequalities) == 1


n = jm.variables("n", kind="integer")
WIDE = ball(0, 0.5)


@pytest.mark.parametrize(
    ("constraints", "point"),
    [
        ([x <= 1 + WIDE, y >= 1 + WIDE], {"x": 1.5, "y": 0.5}),
        ([ball(1, 0.5) * x <= 1], {"x": 2}),
        ([ball(1, 2) * x <= 1], {"x": 50}),
        ([x == 1 + WIDE, y**2 <= x], {"x": 1.5, "y": 1.2}),
        ([x >= 1, 1 + WIDE >= 1.25], {"x": 1}),
        ([x >= 1, 1 + WIDE == 1.25], {"x": 1}),
        ([x + y <= 1 + WIDE, x + y >= 1], {"x": 0.75, "y": 0.75}),
        ([x + y <= 1, x + y >= 1 + WIDE], {"x": 0.25, "y": 0.25}),
        ([x + y <= 1 + WIDE, x + y >= 1.25], {"x": 0.75, "y": 0.75}),
        ([x == 2 * y, jm.between(WIDE, x, 2 + WIDE)], {"x": 2.5, "y": 1.25}),
        ([x == y, jm.between(WIDE, x, 2 + WIDE), jm.between(WIDE, y, 9)], {"x": -0.5, "y": -0.5}),
        ([x == y, jm.between(0, x, 2 + WIDE), jm.between(0, y, 2 + WIDE)], {"x": 2.5, "y": 2.5}),
        ([x**2 == ball(1, 0.5) * x], {"x": 1.5}),
        ([n <= 3 - 1e-12], {"n": 3}),
        ([n <= 2.75 + WIDE, n >= 0.25 + WIDE], {"n": 3}),
        ([n <= 2.75 + WIDE, n >= 0.25 + WIDE], {"n": 0}),
        ([x + y == 1, ball(1, 1e-4) * x + y == 1], {"x": 0, "y": 1}),
        ([x + 0.1 * y == z, 3 * x + (0.1 + 0.2) * y == 3 * z], {"x": 1, "y": 10, "z": 2}),
        ([1 / x <= 1], {"x": -1}),
        ([1 / x <= -1, x <= -0.25], {"x": -0.5}),
    ],
)
def test_presolve_keeps_a_point_that_the_errors_allow(constraints, point):
    variables = [{"x": x, "y": y, "z": z, "n": n}[name] for name in point]
    presolved = presolve(jm.Problem(minimize=math.prod(variables) ** 2, subject_to=constraints))
    standard = presolved.standard
    values = {"(idle)": 0, "(ratio 1)": -1 / point.get("x", 1) if point.get("x") else 0} | point
    kept = [float(values[symbol.name]) for symbol in standard.symbols]
    at = {symbol: (value, value) for symbol, value in zip(standard.symbols, kept, strict=True)}
    if presolved.lifted:  # the ratio is the fraction in the slack
        assert is_inside(presolved.box[:1], kept[:1])
        return
    assert is_inside(presolved.box, kept)
    assert all(range_of(g, at)[1] >= 0 for g in standard.inequalities + standard.equalities)
    assert all(range_of(h, at)[0] <= 0 for h in standard.equalities)
    for symbol, image in presolved.images.items():
        assert range_of(image, at)[0] <= point[symbol.name] <= range_of(image, at)[1]
