"""Takes out each margin and check that soundness rests on, and expects a test to fail.

python benchmarks/mutants.py
python benchmarks/mutants.py bound.py rays.py

Each mutant is made in a temporary copy of the package. The exit status is 1 if one survives
that is not listed with a reason, if a listed one does not, or if its old text is not found.
"""

import argparse
import multiprocessing
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
SECONDS = 120  # for the tests of one mutant
PRELOADED = ["pytest", "jax", "jaxtyping", "equinox", "scipy.optimize", "scipy.sparse.linalg"]


class Mutant(NamedTuple):
    file: str
    tests: str
    old: str
    new: str
    survives: str = ""  # why no test fails


def of(file, tests, *changes):
    return [Mutant(file, tests, *change) for change in changes]


# fmt: off
MUTANTS = [
    *of("model/rounding.py", "certify/test_rounding.py",
        ("OUTWARD = 1 + 2.0**-49", "OUTWARD = 1"),
        ("TINY = math.ulp(0.0)", "TINY = 0.0"),
        ("0.0 if is_exact else math.ulp(number) / 2 or TINY", "0.0"),
        ("size % 1 == 0 and size < WHOLE", "size % 1 == 0"),
        ("math.nextafter(self.value - self.error, -math.inf)", "self.value - self.error"),
        ("math.nextafter(self.value + self.error, math.inf)", "self.value + self.error"),
        ("a_error == b_error == rounding(a)", "a_error == b_error"),
        ("b_error + abs(lost)", "b_error"),
        ("(error + abs(value)) * OUTWARD", "error"),
        ("(abs(a) + a_error) * b_error", "abs(a) * b_error"),
        (" and _is_product(a, b, value)", ""),
        (" and _is_product(value, b, a)", ""),
        ("least = abs(b) - b_error", "least = abs(b)"),
        ("if abs(b) <= b_error:", "if False:"),
        ("spread + 2 * math.ulp(abs(value) + spread)", "spread"),
        ("spread + 2 * math.ulp(abs(value) + spread)", "2 * math.ulp(value)"),
        ("Computed(-float(self), self.error)", "-float(self)"),
        ("Computed(value, math.ulp(value) / 2 * OUTWARD + TINY)", "value"),
    ),
    *of("io/grammar.py", "certify/test_rounding.py",
        ("Computed(result.constant, result.errors.get((), 0.0))", "result.constant"),
        ("return Computed(value, error)", "return value"),
        ("rounding.nearest(Decimal(token.text))", "number"),
    ),
    *of("model/polynomial.py", "certify/test_rounding.py",
        ("[(m, 0.0, errors[m]) for m in errors if m not in terms]", "[]"),
    ),
    *of("model/arithmetic.py", "certify/test_rounding.py",
        ("dict(part.errors)", "{}"),
        ("if abs(by[0]) <= by[1]:", "if False:"),
    ),
    *of("model/ranges.py", "certify/test_ranges.py",
        ("Ball(*coefficient).low, Ball(*coefficient).high", "coefficient[0], coefficient[0]"),
        ("if is_above or total == math.inf", "if False"),
        ("Ball(*rounding.times(a, 0.0, b, 0.0))", "Ball(a * b)"),
        ("Ball(*rounding.over(1.0, 0.0, a, 0.0))", "Ball(1 / a)"),
        ("if math.isinf(a * b):", "if False:"),
        ("b[0] < 0 < b[1] or ", ""),
        (" + [(0.0, 0.0)] * bool(base[0] < 0 < base[1])", ""),
    ),
    *of("model/values.py", "certify/test_ranges.py",
        ("size <= CANCELLING * max(1, abs(value))", "True"),
        ("abs(b[0]) > 2 * EPS * b[1]", "b[0]"),
        ("repr(float(c)) if e else c", "repr(float(c))"),
    ),
    *of("model/graph.py", "certify/test_ranges.py",
        ("[sign * s for s in part.numbers[::-1]]", "part.numbers[::-1]"),
    ),
    *of("model/constraint.py", "certify/test_ranges.py",
        ("polynomial.blurred(relative, relative)", "polynomial.blurred(relative)"),
        ("polynomial.blurred(relative, relative)", "polynomial.blurred(0, relative)"),
        ("p.blurred(relative) / q", "0 * p"),
        ("is_discrete and not any(leaf.errors for leaf in leaves)", "is_discrete"),
    ),
    *of("model/problem.py", "certify/test_ranges.py",
        ("not constraint.is_exact or constraint.holds_exactly(values)", "True"),
        ("math.isnan(value_and_size(side, values)[0])", "False"),
        ("np.where(distances <= FEASIBILITY, allowed, x)", "x"),
    ),
    *of("presolve/simplify.py", "certify/test_error_terms.py",
        ("_term(side).high < 0", "_term(side).value < 0",
         "The constraint is kept with its error, which the later steps allow for."),
        ("above + room.blurred(1.0)", "above"),
        ("edge.low, math.inf)", "edge.value, math.inf)"),
        ("-math.inf, edge.high)", "-math.inf, edge.value)"),
        ("if not math.isfinite(edge.value + edge.error):", "if False:"),
        ("edge.error + NEARLY_WHOLE", "edge.error"),
        ("None if h.errors else ", ""),
        ("Ball.between(least, most, min(low, most))", "Ball(low)"),
        ("Ball.between(least, low, low)", "Ball(low)"),
        ("Ball.between(high, most, high)", "Ball(high)"),
    ),
    *of("presolve/standard.py", "certify/test_error_terms.py",
        ("int(bottom[0] > 0) - int(bottom[1] < 0)", "1"),
    ),
    *of("relax/table.py", "certify/test_error_terms.py",
        ("weights.errors + cast", "weights.errors"),
        ("self.sizes * other.errors + ", ""),
        ("ROUNDINGS = 2.1,", "ROUNDINGS = 1.3,"),
        ("float(eps) / 2 * (self.roundings", "0 * (self.roundings"),
        ("relative += monomial_values(growth, table.monomials) - 1", "pass"),
        ("(weights.errors + relative * weights.sizes)", "(relative * weights.sizes)"),
    ),
    *of("relax/scaling.py", "certify/test_error_terms.py",
        ("1 + 2 * xp.finfo(reach.dtype).eps", "1"),
        ("carried + own * sizes", "carried"),
        ("carried + own * sizes", "own * sizes"),
    ),
    *of("relax/template.py", "certify/test_error_terms.py",
        ("[errors / divisors, 6 * eps", "[0 * errors, 6 * eps"),
        ("6 * eps + 0 * bounds", "0 * bounds"),
        ("eps / 2 * self.roundings", "0"),
        ("            offset_error,\n", "            0 * offset_error,\n"),
        ("q / denominators.upper * (1 - 2 * eps)", "q / denominators.upper"),
        ("q / denominators.lower * (1 + 2 * eps)", "q / denominators.lower"),
    ),
    *of("certify/intervals.py", "certify/test_intervals.py",
        ("slack = eps * self.ulps * ", "slack = 0 * "),
        ("Interval(a - doubt, a + doubt)", "Interval(a, a)"),
        ("low + shift - blur, high + shift + blur", "low + shift, high + shift"),
        ("constant + direction * unsure", "constant"),
        (" & (abs(a) > 2 * doubt)", ""),
        ("pad = 2 * forward.blur", "pad = 0"),
        (".widened(64)", ""),
        (".widened(8 + 4 * len(others))", "",
         "The root that follows is widened by 64 ulps, which covers terms of up to 14 variables."),
        (".widened(system.fractions + 2)", ""),
        ("Interval(low, high).widened(4)", "Interval(low, high)",
         "It covers one rounding, which the slack on each polynomial's sum also exceeds."),
        ("/ step - 1e-6", "/ step"),
        ("xp.where(crosses, 0, xp.minimum(a, b))", "xp.minimum(a, b)"),
    ),
    *of("certify/boxes.py", "certify/test_boxes.py",
        ("form += np.diag(weights * (errors @ (1 / weights)) * (1 + 1e-9))", "pass"),
        ("if values[0] < 1e-8:", "if False:"),
        ("level += error * ", "level += 0 * "),
        ("reach += error * ", "reach += 0 * ",
         "The margin on the level adds about the square root of this error, which is far more."),
        ("constant + level + error", "constant + level"),
        (" + (1 + eps) * self.errors", ""),
        ("eps = (sum(self.matrix.shape) + 4) * ", "eps = 0 * "),
        ("if self.errors[used][:, columns].count_nonzero():", "if False:"),
        ("abs(e - m) > 2 * math.ulp(m)", "False"),
        ("return not any(sums)", "return True"),
        ("(proved > trial) & (drift < margins / 2)", "(proved > trial)"),
        ("(proved > trial) & (drift < margins / 2)", "(drift < margins / 2)"),
        (" and rows.bounds(cost[:, :-1], solved[1], box)[0] > 0", ""),
        ("(numbers.values - numbers.errors)[own]", "numbers.values[own]"),
        ("if (shares[harmful].sum(axis=1) > 1 + 1e-12).any():", "if False:"),
        ("if (lead[bounded] <= 0).any():", "if False:"),
        ("level += sizes[", "level += 0 * sizes["),
        ("level += (weights * outweighed[owner] ** exponents).sum()", "pass"),
    ),
    *of("certify/envelopes.py", "certify/test_envelopes.py",
        (" + 2 * EPS * abs(a * b)", ""),
        ("8 * EPS * (abs(top) + abs(linear))", "0"),
        (".widened(4 * powers.shape[1])", ""),
        ("np.stack([level, -level])", "np.stack([level])"),
    ),
    *of("certify/linear.py", "certify/test_envelopes.py",
        ("np.maximum(multipliers, 0))", "multipliers)"),
        ("error = cost.errors[..., :-1] + ", "error = "),
    ),
    *of("certify/cuts.py", "certify/test_cuts.py",
        ("1 + 8 * EPS", "1"),
        ("cost.errors + abs(multipliers) @ errors", "cost.errors + 0"),
        ("np.minimum(least, 0) * trace", "0 * least"),
    ),
    *of("certify/convex.py", "certify/test_convex.py",
        ("np.maximum(multipliers, 0))", "multipliers)"),
        (" - doubts[1:]", ""),
        (" - errors.sum(axis=1) * (1 + n * EPS)", ""),
    ),
    *of("certify/anchor.py", "certify/test_anchor.py",
        ("loss = error + ", "loss = "),
        ("heaviest * dips + ", ""),
        ("return rest + ", "return "),
        ("1 / (q - fall)", "0.1 / q"),
        ("step = 2 * xp.sqrt(", "step = 0.2 * xp.sqrt("),
    ),
    *of("certify/bound.py", "certify/test_bound.py",
        ("(layout.addends + 2) * used", "0 * used"),
        ("noise += sparsity.transpose_times(abs(program.a), defect)", "pass"),
        ("(sparsity.cones.largest + 4) * left * right", "0 * left"),
        (" + sparsity.transpose_times(instance.errors.a, abs(z))", ""),
        ("used + instance.errors.c", "used"),
        ("0, doubt * reach)", "0, doubt)"),
        ("loss += eps * loss.shape[-1] * abs(loss)", "pass",
         "It is for the worst case of a long sum. Later margins exceed what short ones lose."),
        (" - stray\n", "\n"),
        ("instance.mass.upper, instance.mass.lower", "instance.mass.lower, instance.mass.lower"),
        ("instance.mass.upper, instance.mass.lower", "instance.mass.upper, instance.mass.upper"),
        (" - eps * (count + 2) * abs(addends).sum(axis=-1)", ""),
        ("total -= (instance.errors.b * abs(z)).sum(axis=-1)", "pass"),
        (" - instance.offset_error", ""),
        ("value -= 2 * eps * ", "value -= 0 * "),
        ("value = xp.where(xp.isnan(value), -np.inf, value)", "pass"),
        ("eigensolver = 2 * size * ", "eigensolver = 0 * "),
        ("take(noise, group.columns).sum(axis=-1) + ", ""),
        ("xp.where(shift > 0, shift * room, 0)", "(0 * shift)"),
        ("(1 + size * float(limits.eps))", "1",
         "The eigensolver's margin takes twice as much off the corner that this sum cancels."),
        ("1 + zero, zero, zero)", "1 + zero, instance.offset, zero)"),
        (" + bound.definite", ""),
        ("1.001 * reach + 1e-9 * (1 + abs(center))", "reach",
         "The margins in the bound already widen the ellipsoid by more than this step rounds."),
        ("pad = 4 * np.finfo(float).eps * ", "pad = 0 * "),
    ),
    *of("certify/trace.py", "certify/test_trace.py",
        ("(left == right) & (left > 0)", "(left == right) & (left > 1)"),
    ),
    *of("certify/bound.py", "certify/test_trace.py",
        ("keepdims=True), room)", "keepdims=True), 0 * room)"),
    ),
    *of("certify/farkas.py", "certify/test_farkas.py",
        ("np.linalg.norm(doubts[kept]) + ", ""),
        (" + 1e-15 * kept.sum() * singular[0]", ""),
        (" + errors.b @ abs(trial)", ""),
        ("depth > distance and ", ""),
        ("level < -distance * np.linalg.norm(abs(program.b) + errors.b)", "level < 0"),
    ),
    *of("certify/far_field.py", "certify/test_far_field.py",
        ("BEYOND * furthest * unit", "BEYOND * unit"),
        ("BEYOND * furthest * unit", "furthest * unit"),
        ("xp.minimum(attainable, RESOLVED * region.faintest)", "attainable"),
        ("xp.minimum(attainable, RESOLVED * region.faintest)", "RESOLVED * region.faintest"),
        ("converged & inside & is_sharp", "converged & is_sharp"),
        ("converged & inside & is_sharp", "converged & inside"),
    ),
    *of("certify/rays.py", "certify/test_rays.py",
        ("if abs(value) <= error:", "if not value:"),
        ("(Fraction(c), Fraction(e))", "(Fraction(c), Fraction(0))"),
        ("(abs(x) + e) * f + e * abs(y)", "e * abs(y)"),
        ("(abs(x) + e) * f + e * abs(y)", "(abs(x) + e) * f"),
        ("power > 0 and sign", "sign"),
        ("not is_equality and value", "value"),
        ('if symbol.kind == "real":', "if True:"),
        ("if not leading(b.top)[1]:", "if False:"),
        ("and abs(value) > 2 * error", ""),
        ("and m[0] not in tangled", ""),
        (" if is_written else [id(polynomial)]", ""),
    ),
    *of("certify/points.py", "certify/test_points.py",
        ("noise - slacks)", "-slacks)"),
        (" - np.copysign(noise, slacks)", ""),
        ("held |= crossed", "pass"),
        ("step if (left <= allowed).all() else None", "step"),
        ("FLATNESS * gain", "gain"),
        (" and _keeps_clear_of_poles(problem, x, repaired)", ""),
    ),
    *of("certify/written.py", "certify/test_written.py",
        ("namespace(b).where(b == 0, np.nan, b)", "b"),
        ("if self.has_exact:", "if False:"),
        ("return abs(nodes) / 2", "return abs(nodes) / 3"),
        ("xp.where(ulp > 0.25, -8 * ulp, 0)", "0"),
        ("self.graphs.largest(parameters, x)", "abs(values)"),
    ),
    *of("certify/certificate.py", "certify/test_certificate.py",
        ("if self._open.intersection(m)", "if False"),
        ("abs(c.value) + c.error", "abs(c.value)"),
        (' if s.kind not in ("binary", "spin")', ""),
        ("np.subtract.at(gram, (rows, rows), error / len(rows))", "pass"),
        ("values -= len(gram) * ", "values -= 0 * "),
        ("if not values[0] > 0:", "if False:"),
    ),
    *of("stopping.py", "test_stopping.py",
        ("    refuse_to_go_on()\n    worker", "    worker"),
        (" and clock.remaining > -GRACE", ""),
        ("worker.stop()", "pass"),
        ("operator.eq(*lines) and ", ""),
        ("except KeyboardInterrupt:\n        clock.interrupt()", "finally:\n        pass"),
    ),
]
# fmt: on


def run_tests(folder, tests):
    """In a fresh process, which has not imported the package yet."""
    import pytest

    os.chdir(folder)
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = tests is not None  # a mutant's must not outlive it
    import jaxmom

    if not Path(jaxmom.__file__).is_relative_to(folder):
        os._exit(99)
    with open(folder / "log", "w") as log:
        for stream in (1, 2):
            os.dup2(log.fileno(), stream)
    files = [f"tests/{name}" for name in tests]
    options = ["-xq", "--tb=line", "-p", "no:cacheprovider", "-p", "no:hypothesispytest"]
    status = pytest.main([*options, *files])
    sys.stdout.flush()
    os._exit(int(status))


def passes(context, folder, tests):
    process = context.Process(target=run_tests, args=(folder, tests))
    process.start()
    process.join(SECONDS)
    process.kill()
    process.join()
    if process.exitcode not in (0, 1):  # a mutant that does not even load proves nothing
        sys.exit(f"{tests} ended with {process.exitcode}:\n{(folder / 'log').read_text()}")
    return process.exitcode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("only", nargs="*", help="parts of the file's name or of the old text")
    words = parser.parse_args().only or [""]
    for mutant in MUTANTS:
        if (count := (ROOT / "jaxmom" / mutant.file).read_text("utf-8").count(mutant.old)) != 1:
            sys.exit(f"{mutant.file} has {mutant.old!r} {count} times, not once")
    chosen = [m for m in MUTANTS if any(word in m.file or word in m.old for word in words)]
    context = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
    context.set_forkserver_preload(PRELOADED)

    survivors = surprises = 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        for part in ("jaxmom", "tests"):
            shutil.copytree(ROOT / part, folder / part, ignore=lambda *_: ["__pycache__"])
        shutil.copy(ROOT / "pyproject.toml", folder)
        if not passes(context, folder, sorted({mutant.tests for mutant in chosen})):
            sys.exit(f"the tests fail without a mutant:\n{(folder / 'log').read_text()}")
        for mutant in chosen:
            path = folder / "jaxmom" / mutant.file
            source = path.read_text("utf-8")
            path.write_text(source.replace(mutant.old, mutant.new), "utf-8")
            survived = passes(context, folder, [mutant.tests])
            path.write_text(source, "utf-8")
            survivors += survived
            surprises += survived != bool(mutant.survives)
            if survived or mutant.survives:
                verdict = (mutant.survives or "NO TEST FAILS") if survived else "A TEST FAILS NOW"
                print(f"{mutant.file}: {mutant.old!r} -> {mutant.new!r}\n    {verdict}", flush=True)
    print(f"{len(chosen)} mutants, {len(chosen) - survivors} killed, {surprises} not as listed")
    return bool(surprises)


if __name__ == "__main__":
    sys.exit(main())
