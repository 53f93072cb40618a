"""How much work to give one kernel."""

import itertools
import os
from collections.abc import Callable

from jax import Array

from ..precision import float_dtype
from .fusion import fusion_barrier
from .platforms import on_cpu
from .reductions import LONGEST_WRITTEN_OUT

# A chunk should stay in each core's second-level cache. Past 16 cores, XLA gains little.
_BYTES_PER_CORE = 2**20
_MOST_CORES = 16
# An accelerator needs far more work to pay for starting a kernel, so a chunk fills this memory.
_ACCELERATOR_BYTES = 2**31
# Making and summing a draw holds this many arrays of its size at once, and a few numbers more.
_ARRAYS_FOR_A_DRAW = 3
_NUMBERS_FOR_A_DRAW = 3
# Under vmap a chunk shrinks to no less than this, and the batch is cut into groups instead.
_FEWEST_NUMBERS = 2**14
# A shorter chunk would waste the vector units, so a large draw's chunk may leave the cache.
_FEWEST_DRAWS = 128
# But it never holds more numbers than this.
_MOST_NUMBERS = 2**25
# In jaxlib 0.10, sums within each draw of a larger batch run several times slower.
_MOST_LONG_DRAWS = 2**14
# This many numbers take a second or two. With less effort, XLA compiles 40% sooner, and the
# program runs about 10% longer.
_BRIEF_NUMBERS = 2**28
# A kernel on one core starts at once, so its chunk can be small. A scan in f starts one at every
# step, though, and each should cover about a thousand draws.
_BYTES_ON_ONE_CORE = 2**17
_FEWEST_DRAWS_ON_ONE_CORE = 2**10
# Larger draws would take too much memory on every core, and XLA shares them out well itself.
_LARGEST_DRAW_ON_ONE_CORE = 2**12
# For a shorter array, one more kernel costs more than it saves.
_FEWEST_TO_STAGE = 2**12
# XLA gives a GPU's thread a whole sum of up to this many terms, and fuses their making into it.
_LONGEST_RUN = 31
# A run of this many rows stores under half a number for each draw.
_GOOD_RUN = 16


def is_brief(numbers: float) -> bool:
    """Whether computing that many numbers takes less time than compiling with XLA's full effort."""
    return numbers < _BRIEF_NUMBERS


def core_count() -> int:
    """How many cores this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def draws_at_once(footprint: int, others: int = 0) -> int:
    """How many draws a kernel should cover: enough to pay for its start, and few enough to fit.

    The largest array of a draw has `footprint` numbers, and on a CPU that should stay in the cache.
    On an accelerator all its arrays must fit the memory, with those of f, which hold `others`.
    """
    if on_cpu():
        room, needed = _BYTES_PER_CORE * min(core_count(), _MOST_CORES), footprint
    else:
        room = _ACCELERATOR_BYTES
        needed = _ARRAYS_FOR_A_DRAW * footprint + _NUMBERS_FOR_A_DRAW + others
    return room // float_dtype().itemsize // needed


def usual_chunk(footprint: int, others: int = 0, batch_size: int = 1) -> int:
    """`draws_at_once` for one member of a batch, but never so few that a kernel would idle."""
    most = draws_at_once(footprint, others)
    size = max(most // max(batch_size, 1), min(_FEWEST_NUMBERS // footprint, most), 2)
    if not on_cpu():
        return size
    size = max(size, min(_FEWEST_DRAWS, _MOST_NUMBERS // footprint))
    return min(size, _MOST_LONG_DRAWS) if footprint > LONGEST_WRITTEN_OUT else size


def has_large_chunks() -> bool:
    """An accelerator wants one large chunk where a CPU's cache wants many small ones."""
    return not on_cpu()


def run_length(rows: int) -> int:
    """The longest equal runs that the `rows` make, of which one thread can sum each."""
    return max(size for size in range(1, _LONGEST_RUN + 1) if rows % size == 0)


def rows_within(most: int) -> int:
    """The most rows of draws that suit a chunk."""
    return most if on_cpu() or most <= _LONGEST_RUN else most // _GOOD_RUN * _GOOD_RUN


def rows_near(wanted: int, whole: float) -> int:
    """About `wanted` rows for each chunk of a run that has `whole` rows.

    A CPU saves a mask if they divide the run. To an accelerator, only equal runs of rows matter.
    """
    if on_cpu():
        return next((rows for rows in range(wanted, wanted // 2, -1) if whole % rows == 0), wanted)
    return next(r for r in itertools.count(wanted) if run_length(r) >= min(r, _GOOD_RUN))


def one_core_chunk(footprint: int) -> int | None:
    """The same, where each core runs a loop of its own. None if that would not pay."""
    if not on_cpu() or footprint > _LARGEST_DRAW_ON_ONE_CORE:
        return None
    numbers = _BYTES_ON_ONE_CORE // float_dtype().itemsize
    return max(numbers // footprint, _FEWEST_DRAWS_ON_ONE_CORE)


def chunks_to_fill_the_cores() -> int:
    return 2 * min(core_count(), _MOST_CORES)


def staged(compute: Callable[[], Array], size: int) -> Array:
    """Compute `size` numbers in a kernel of their own, if they stay in the cache.

    A core overlaps few turns of a loop in which each operation waits for the last. So two kernels
    with short chains of operations run faster than one with a long chain.
    """
    fits = on_cpu() and _FEWEST_TO_STAGE <= size <= draws_at_once(1)
    return fusion_barrier(compute) if fits else compute()
