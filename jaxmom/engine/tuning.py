"""The numbers that steer the engine. None of them can make a claim wrong.

Seconds are counted from sizes, for one CPU core, and never read from a clock. They are estimates.
Beside each number stands the benchmark that shows its effect: a part of `benchmarks/speed.py`, or
another script there.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Methods
    warm_up_sharpness: tuple[int, ...] = (0, 2, 5)  # a repeat as blunt gains little (dense)
    nearest_budgets: tuple[int, ...] = (300, 600, 12_000)  # CG steps after each of those (dense)
    blur: float = 0.01  # by which a warm-up may undercut the cost of a minimizer (dense)
    completion_residual: float = 1e-10  # so that a large scale still closes (calls)
    interior_steps: int = 18  # a typical count, for estimates (relaxations.py)
    interior_step: float = 3e-3  # seconds that one takes on the smallest program (calls)
    look: float = 1e-3  # the same for a look (calls)
    legs: tuple[float, float] = (3e-3, 3e-5)  # of the gap that is left at a look (applications)
    path_gaps: tuple[float, float] = (0.2, 1e-4)  # of the tolerance: plain, and precise (batches)
    least_leg: float = 0.1  # the part of its first gap that a leg leaves at most (batches)
    max_followed: int = 256  # unknowns; beyond, a table's rows take splitting (batches)
    max_followed_block: int = 32  # rows; a step costs their fourth power (batches)
    patience: int = 300  # iterations before splitting may count as stalled (batches, library)
    cheap_interior: float = 3.0  # seconds that are not worth another try by splitting (scip.py)
    max_iterations: int = 200_000  # of splitting, which then has nothing more to give (library)
    floor: float = 1e-11  # the relative error that round-off lets nobody improve (library)
    turn_seconds: float = 0.5  # between two looks of a driver, which may have news (scip.py)
    low_rank_block: int = 400  # rows, from which thin factors beat a warm-up (large.py)
    low_rank_first_block: int = 150  # at order 1, from which they beat splitting (large.py)
    max_long_rows: int = 3000  # with several moments, whose dense matrix is inverted (large.py)
    low_rank_patience: int = 12  # rounds in which their residual must halve (large.py)
    low_rank_nonzero: float = 3e-8  # seconds of one of their steps, for each of A's (large.py)
    whitened_block: int = 200  # rows, from which a certificate for spins beats a warm-up (large.py)
    whitened_rounds: tuple[int, int] = (5, 20)  # in the first variables, and at most (large.py)
    whitened_step: float = 3e-11  # seconds, times about the cube of the block's size (large.py)

    # Executors
    compilation: float = 1.5  # seconds to compile splitting alone (calls)
    full_compilation: float = 10.0  # seconds to compile the whole step (batches)
    interpretation: float = 1.5e-4  # seconds that NumPy's calls add to an iteration (calls)
    interpreted_row: float = 0.013  # seconds that they add to one row of a table (batches)
    max_fused_block: int = 24  # rows; beyond, LAPACK beats the sign iteration (batches)
    max_fused_rows: int = 2000  # of the cone; beyond, fused code compiles too slowly (library)
    cpu_call: int = 2**13  # rows of the cone in one call, to stay in a core's cache (batches)
    under_way: int = 2**19  # rows of the cone in memory at once (device.py)
    device_entries: int = 2**26  # numbers that interior-point steps may hold there (device.py)
    group: int = 16  # open instances that a CPU works on at once under vmap (device.py)


TUNING = Tuning()
