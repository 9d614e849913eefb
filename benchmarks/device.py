"""Figures for whatever devices JAX finds. It needs no other solver.

python benchmarks/device.py [--rows N]

It shows how a batch scales, how many rows float32 certifies, how far an iteration is from the time
of its bare projections, what a `jit` around `Solver` costs, and what a warm start saves.
"""

import argparse
import multiprocessing
import resource
import time

import batches
import jax
import numpy as np
from applications import APPLICATIONS, portfolio
from families import quartics, row_of

import jaxmom as jm
from jaxmom.admm import Iterate, splitting
from jaxmom.admm.metric import Metric
from jaxmom.engine.devices import device_dtype
from jaxmom.search.conic import arrange


def batch_line(rows):
    first, timing, batch = batches.ours(quartics(3), rows)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"{rows:9,} rows: {rows * timing.seconds:6.2f} s after a first call of {first:.1f} s, "
        f"{batch.certified.mean():.2%} certified, {megabytes:.0f} MB on the host"
    )


def float32_line(family, rows=256):
    """A row counts as tight if float64 closes it to the tolerance of float32."""
    table = {name: np.float32(column) for name, column in family.table(rows, seed=0).items()}
    exact = jm.solve_batch(family.problem, table, family.order, 1e-3, fallback=None, device="host")
    found, sign = jax.vmap(jm.Solver(family.problem, family.order))(table), family.problem.sign
    beyond = np.count_nonzero(sign * (found.bound - exact.value) > 1e-6 * (1 + abs(exact.value)))
    share = np.asarray(found.certified)[exact.certified].mean()
    return (
        f"{family.name:30}{exact.certified.sum():4} tight, {share:6.1%} certified, {beyond} wrong"
    )


def best_seconds(function, *arguments, calls=6):
    seconds = []
    for _ in range(calls):
        began = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def floor_line(n, width):
    """A round of the splitting method beside as many projections of a like vector."""
    family = quartics(n)
    table = family.table(width, seed=0)
    relaxations = (
        jm.Relaxation(family.problem, 2, parameters=row_of(table, k)) for k in range(width)
    )
    (sparsity, *_), programs = zip(*(arrange(r.to_conic()) for r in relaxations), strict=True)
    programs = jax.tree.map(lambda *leaves: np.stack(leaves), *programs)

    @jax.jit
    @jax.vmap
    def advance(program):
        metric = Metric.initial(sparsity, program.b)
        return splitting.advance(sparsity, program, metric, Iterate.cold(program))[1]

    @jax.jit
    @jax.vmap
    def project(iterate):
        def step(_, z):
            return sparsity.cones.project_dual(z - iterate.s)

        return jax.lax.fori_loop(0, splitting.ROUND, step, iterate.z)

    each = 1e6 / (splitting.ROUND * width)
    whole, bare = best_seconds(advance, programs), best_seconds(project, advance(programs))
    return (
        f"n = {n:2}, batch {width:2}: {each * whole:7.1f} microseconds an iteration, "
        f"{each * bare:7.1f} for its projections, ratio {whole / bare:.1f}"
    )


def solver_line(family, is_jitted, rows=2048):
    """The first call of `vmap`, then that of its `grad`, and the time of a row."""
    jax.clear_caches()
    solve, table = jax.vmap(jm.Solver(family.problem, family.order)), family.table(rows, seed=0)
    functions = [solve, jax.grad(lambda table: solve(table).bound.sum())]
    functions = list(map(jax.jit, functions)) if is_jitted else functions
    first, derivative = (best_seconds(function, table, calls=1) for function in functions)
    each = 1e6 * best_seconds(functions[0], table, calls=2) / rows
    return (
        f"{family.name:30}{'with' if is_jitted else 'without':>8} jit: first call {first:4.1f} s, "
        f"then of grad {derivative:4.1f} s, {each:5.0f} microseconds a row"
    )


def path_line(steps, stride):
    family = quartics(4)
    solver, (origin, direction) = jm.Solver(family.problem, 2), family.table(2, seed=0)["a"]
    path = {"a": origin + stride * np.arange(steps)[:, None] * direction}
    cold = jax.vmap(solver)(path)

    def follow(last, parameters):
        solution = solver(parameters, start=last)
        return solution, (solution.iterations, solution.certified)

    _, (warm, certified) = jax.lax.scan(follow, row_like(cold), path)
    return (
        f"{steps} steps of {stride:.0%}: {cold.iterations.mean():.1f} iterations cold and "
        f"{warm.mean():.1f} warm, {certified.mean():.0%} certified"
    )


def row_like(solutions):
    return jax.tree.map(lambda leaf: leaf[0], solutions)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--rows", type=int, default=10_000)
    rows = parser.parse_args().rows
    print("Quartics on the ball in 3 variables through solve_batch, each in a new process")
    for count in (rows, 10 * rows):  # before this process takes hold of the devices
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(batch_line, (count,)), flush=True)
    print("\nSolver in float32, to 1e-3")
    for make in APPLICATIONS:
        print(float32_line(make()), flush=True)
    dtype = device_dtype(jax.devices()[0])
    jax.config.update("jax_enable_x64", dtype == np.float64)
    print(f"\nThe splitting method on {jax.devices()}, in {dtype.__name__}")
    for n, width in ((3, 64), (5, 64), (14, 1)):
        print(floor_line(n, width), flush=True)
    print("\nSolver under vmap")
    for family in (quartics(3), portfolio()):
        for is_jitted in (False, True):
            print(solver_line(family, is_jitted), flush=True)
    print("\nWarm starts along a line of quartics in 4 variables")
    print(path_line(200, 0.01))
