"""No claim may contradict an exact oracle. benchmarks/soundness.py runs more of the same cases."""

import functools
import math
from fractions import Fraction
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from exact_cases import KINDS, TEMPLATE, generate, template_row
from exact_judge import claim_faults, judge, point_faults, report
from exact_model import Case, Row, evaluate
from exact_oracles import by_faces, by_isolation

import jaxmom as jm

QUICK, SLOW, ROWS = range(16), range(16, 56), range(48)
CLOSED_SHARE = dict.fromkeys(KINDS, 0.35) | {"far": 0.1, "degenerate": 0.1}


@functools.cache
def sample(kind, seeds, **options):
    """The reports of all faults, and the share of cases that closed without one."""
    reports, count = [], 0
    for seed in seeds:
        case = generate(kind, seed)
        case.options |= options
        closed, faults = judge(case)
        count += closed and not faults
        if faults:
            reports.append(report(f"--kind {kind} --first {seed}", case, faults))
    return reports, count / len(seeds)


@pytest.mark.parametrize("kind", KINDS)
def test_no_claim_is_wrong(kind):
    reports, _ = sample(kind, QUICK, time_limit=0.5)
    assert not reports, "\n\n".join(reports)


@pytest.mark.parametrize("kind", KINDS)
def test_giving_up_is_not_enough(kind):
    _, share = sample(kind, QUICK, time_limit=0.5)
    assert share >= CLOSED_SHARE[kind]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_no_claim_is_wrong_in_a_larger_sample(kind):
    reports, _ = sample(kind, SLOW)
    assert not reports, "\n\n".join(reports)


def assert_rows_are_sound(solve, bits, tol):
    """`solve` takes the template and a table, in floats whose significand has so many bits."""
    rows, cases = zip(*(template_row(seed, bits) for seed in ROWS), strict=True)
    table = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
    solved = solve(jm.parse(TEMPLATE), table)
    precision, feasibility = (1e-9, 1e-6) if bits == 53 else (tol, tol)
    reports = []
    for i, case in enumerate(cases):
        result = SimpleNamespace(
            status=jm.Status(int(solved.status[i])).name,
            bound=float(solved.bound[i]),
            value=float(solved.value[i]),
            rigorous=bool(solved.rigorous[i]),
        )
        faults = list(claim_faults(case, result, tol))
        if not math.isnan(result.value):
            x = np.array(solved.x[i], float)
            faults += point_faults(case, x, result.value, precision)
            if case.problem().check(x).violations.max() > feasibility:
                faults.append(f"point fails check: {x.tolist()}")
        if faults:
            reports.append(report(f"row {i}", case, faults))
    assert not reports, "\n\n".join(reports)
    assert np.mean(solved.certified) >= 0.2


@pytest.mark.slow
def test_no_row_of_a_batch_is_wrong():
    assert_rows_are_sound(functools.partial(jm.solve_batch, order=2, fallback=None), 53, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bits", "tol", "around"),
    [(24, 1e-3, jax.jit), (53, 1e-6, jax.jit), (24, 1e-3, lambda function: function)],
    ids=["float32", "float64", "float32 without jit"],
)
def test_no_solution_of_a_solver_is_wrong(bits, tol, around):
    def solve(problem, table):
        return jax.device_get(around(jax.vmap(jm.Solver(problem, order=2)))(table))

    with jax.enable_x64(bits == 53):
        assert_rows_are_sound(solve, bits, tol)


@pytest.mark.parametrize("kind", ["planted", "far", "discrete", "univariate", "roots", "squares"])
def test_the_stated_minimizers_attain_the_stated_optimum(kind):
    for seed in range(40):
        case = generate(kind, seed)
        for x in case.minimizers:
            point = dict(zip(case.names, x, strict=True))
            assert all(row.holds(point) for row in case.constraints), case.text
            assert abs(case.sign * evaluate(case.objective or "0", point) - case.optimum) < 1e-20


def test_the_oracles_on_known_problems():
    least, minimizers = by_isolation("(x^2 - 2)^2", "1", (None, None))
    assert 0 < least < 1e-30
    assert [float(x) for (x,) in minimizers] == [-math.sqrt(2), math.sqrt(2)]
    assert by_isolation("x - 1", "x", (Fraction(0), Fraction(1)), [0]) == (-math.inf, [])
    assert by_isolation("x^3", "x", (Fraction(0), Fraction(1)), [0])[1] == []
    triangle = [([-1, 0], 0), ([0, -1], 0), ([1, 1], 1)]
    assert by_faces([[0, -1], [-1, 0]], [0, 0], [], triangle) == Fraction(-1, 4)


def test_the_judge_sees_the_last_bit_of_a_rigorous_bound():
    case = Case("x", "x", Fraction("0.1"), [Row("x", ">=", Fraction("0.1"))])

    def faults(bound, rigorous):
        result = SimpleNamespace(status="bound", bound=bound, value=math.nan, rigorous=rigorous)
        return list(claim_faults(case, result, 1e-6))

    assert faults(0.1, rigorous=True)
    assert not faults(0.1, rigorous=False)
    assert not faults(math.nextafter(0.1, 0), rigorous=True)
