"""Tabulating a scalar law from its NumPy functions, on the host and in float64."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._backend.precision import by_precision, float_dtype, limits
from .tables import CountTable, Table

Function = Callable[[np.ndarray], np.ndarray]
# A table of this size still fits in the cache.
_MOST_CELLS = 2**15
# This many halvings bring any cell down to a few floats.
_MOST_ROUNDS = 80
# The table ends at this tail, which is well past the stream's last point.
_SMALLEST_TAIL = 1e-24
# A cell is split if the mass of a quarter of it is off by more than this share.
_DENSITY_MISFIT = 1e-5
# A cell with less mass than this is allowed a larger share.
_LIGHT_CELL = 1e-8
# If the cells' masses miss 1 by more than this, the table has lost a part of the law.
_WORST_TOTAL = 1e-4
# This many counts on each side of the median get a cell each.
_SINGLE_COUNTS = 2**14
# Beyond those, each cell is wider than the last by this share.
_COUNT_GROWTH = 2**-9
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class HostLaw(NamedTuple):
    name: str
    low: float
    high: float
    quantile: Function
    density: Function
    """For counts, their probability."""
    tails: tuple[Function, Function] | None = None
    """The CDF and the upper tail, unless they are only slow integrals of the density."""


def tabulate(law: HostLaw, is_discrete: bool) -> Table:
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        knots, shares, tilts = (_count_cells if is_discrete else _continuous_cells)(law)
        if not abs(shares.sum() - 1) < _WORST_TOTAL:
            raise ValueError(
                f"SciPy's {law.name} cannot be tabulated in {float_dtype()}: its probabilities add "
                f"up to {shares.sum():.6g} there. Check its parameters, enable x64, or write its "
                "quantile function with jax.numpy for jaxmc.FromQuantile."
            )
        used = np.flatnonzero(shares > 0)
        knots = knots[used[0] : used[-1] + 2]
        shares, tilts = (x[used[0] : used[-1] + 1] for x in (shares / shares.sum(), tilts))
        moments = _moments(knots, shares, tilts, is_discrete)
        # Tables of one length share their compiled code. The spare cells have no width.
        spare = (0, 2 ** max(len(shares) - 1, 255).bit_length() - len(shares))
        arrays = np.pad(knots, spare, "edge"), np.pad(shares, spare), np.pad(tilts, spare), moments
        with jax.ensure_compile_time_eval():
            return (CountTable if is_discrete else Table)(*(jnp.asarray(x, float) for x in arrays))


def _as_floats(x: np.ndarray) -> np.ndarray:
    """The nearest numbers of the working precision, so that the table's cells are exact."""
    x = np.where(abs(x) < limits().tiny * 2.0**30, 0, np.clip(x, -_furthest(), _furthest()))
    return x.astype(float_dtype()).astype(np.float64)


def _furthest() -> float:
    return by_precision(1e36, 1e150)


def _continuous_cells(law: HostLaw) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split cells until the log density is a line on each."""
    middle = np.unique(law.quantile(np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])))
    if not np.isfinite(middle).all():
        raise ValueError(f"SciPy's {law.name} has no quantiles for these parameters. Check them.")
    median, width = middle[len(middle) // 2], middle[-1] - middle[0]
    outer = (_outer_knots(law, middle[i], sign * width, median) for i, sign in ((0, -1), (-1, 1)))
    knots = np.unique(_as_floats(np.concatenate([middle, *outer])))
    left, right = knots[:-1], knots[1:]
    done: list[np.ndarray] = []
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        places = left + (right - left) * np.linspace(0, 1, 5)[:, None]
        quarters, noise = _masses(law, places, median)
        mass, halves = quarters.sum(axis=0), quarters.reshape(2, 2, -1).sum(axis=1)
        tilt = np.clip(np.nan_to_num(2 * np.log(halves[1] / halves[0])), -30, 30)
        fitted = np.exp(tilt * np.arange(4)[:, None] / 4)
        misfit = abs(mass * fitted / fitted.sum(axis=0) - quarters).max(axis=0)
        share = _DENSITY_MISFIT * np.maximum(_LIGHT_CELL / mass, 1) ** 0.2
        allowed = np.minimum(share * mass, by_precision(1e-8, 1e-11))
        centre = _as_floats(places[2])
        splits = (misfit > np.maximum(allowed, noise)) | (mass > 2**-6) | (abs(tilt) > 2)
        splits &= (mass > np.maximum(noise, _SMALLEST_TAIL)) & (left < centre) & (centre < right)
        # A noisy function would split for ever, so the worst cells go first.
        room = (_MOST_CELLS - len(left) - sum(part.shape[1] for part in done)) * (rounds_left > 0)
        splits[np.argsort(-misfit * splits, kind="stable")[max(room // 2, 0) :]] = False
        done.append(np.stack([left, mass, tilt])[:, ~splits])
        left, right = (
            np.append(a[splits], b[splits]) for a, b in ((left, centre), (centre, right))
        )
        if not len(left):
            break
    cells = np.concatenate(done, axis=1)
    left, mass, tilt = cells[:, np.argsort(cells[0])]
    return np.append(left, knots[-1]), mass, tilt


def _outer_knots(law: HostLaw, start: float, step: float, median: float) -> np.ndarray:
    """Places at doubling distances, out to the end of the support or of the mass."""
    end = law.high if step > 0 else law.low
    knots = [start]
    while abs(knots[-1]) < _furthest() and knots[-1] != end:
        further = knots[-1] + step / 4 * 2.0 ** (len(knots) - 1)
        further = min(further, end) if step > 0 else max(further, end)
        places = np.sort(np.linspace(knots[-1], further, 5))[:, None]
        mass, noise = _masses(law, places, median)
        knots.append(further)
        # A gap in the mass is no end, if the tails show that there is more.
        beyond = law.tails[int(step > 0)](np.array([further]))[0] if law.tails else 0
        has_ended = not mass.sum() > max(noise[0], _SMALLEST_TAIL) and not 1e-9 < beyond < 0.5
        if has_ended and np.isinf(end):
            break
    return np.array(knots)


def _masses(law: HostLaw, places: np.ndarray, median: float) -> tuple[np.ndarray, np.ndarray]:
    """The masses between successive rows of places, and the size of each column's rounding."""
    if law.tails is None:
        widths = np.diff(places, axis=0)
        x = places[:-1, :, None] + widths[..., None] * (_NODES + 1) / 2
        masses = np.nan_to_num(law.density(x), posinf=0) @ _WEIGHTS * widths / 2
        return masses, np.zeros(places.shape[1])
    is_upper, tails = places[0] >= median, np.empty_like(places)
    tails[:, ~is_upper] = law.tails[0](places[:, ~is_upper])
    tails[:, is_upper] = -law.tails[1](places[:, is_upper])
    masses = np.clip(np.nan_to_num(np.diff(tails, axis=0)), 0, 1)
    # A tail that was computed as 1 minus the other is a multiple of 2^-53.
    is_complement = np.all(tails * 2.0**53 % 1 == 0, axis=0)
    size = np.where(is_complement, 1, np.nan_to_num(abs(tails)).max(axis=0))
    return masses, 16 * np.finfo(np.float64).eps * size


def _count_cells(law: HostLaw) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    median = float(law.quantile(np.array([0.5]))[0])
    if not np.isfinite(median):
        raise ValueError(f"SciPy's {law.name} has no quantiles for these parameters. Check them.")
    growths = int(np.log(2.0**62 / _SINGLE_COUNTS) / _COUNT_GROWTH)
    far = _SINGLE_COUNTS * np.exp(_COUNT_GROWTH * np.arange(growths))
    distances = np.concatenate([np.arange(_SINGLE_COUNTS), np.floor(far)])
    knots = np.concatenate([median - distances, median + distances])
    knots = np.unique(_as_floats(np.clip(knots, law.low, law.high + 1)))
    left, width = knots[:-1], np.diff(knots)

    # Runs of cells outwards from the median, until the mass ends: far counts can be slow to get.
    masses, tilts, middle = np.zeros(len(left)), np.zeros(len(left)), np.searchsorted(left, median)
    for outwards in (np.arange(middle, len(left)), np.arange(middle)[::-1]):
        for run in np.array_split(outwards, len(outwards) // 256 + 1):
            masses[run], tilts[run] = _count_masses(law, left[run], width[run])
            if masses[run].sum() < _SMALLEST_TAIL and (
                masses.sum() > 1 - 1e-9 or len(run) and abs(left[run[-1]] - median) > _SINGLE_COUNTS
            ):
                break
    return knots, masses, tilts


def _count_masses(law: HostLaw, left: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, ...]:
    """Sums over cells of counts, and their tilts, from the parabola through three in each."""
    last = width - 1
    inner = np.floor(last / 2)
    first = np.nan_to_num(law.density(left))
    if not last.any():
        return first, 0 * first
    middle, end = (np.nan_to_num(law.density(left + offset)) for offset in (inner, last))
    slope = np.nan_to_num((end - first) / last)
    bend = np.where(inner > 0, (first + slope * inner - middle) / (inner * (last - inner)), 0)
    mass = width * (first + end) / 2 - bend * last * (last - 1) * width / 6
    tilt = np.nan_to_num(np.log(end / first) * width / last)
    return np.maximum(mass, 0), np.clip(tilt, -30, 30)


def _moments(knots: np.ndarray, shares: np.ndarray, tilts: np.ndarray, whole: bool) -> np.ndarray:
    """The mean and the variance. Each is infinite if a far tail holds a good part of it."""
    s, widths = (_NODES[:, None] + 1) / 2, np.diff(knots)
    within = _WEIGHTS[:, None] * np.exp(tilts * s)
    masses, x = shares * within / within.sum(axis=0), knots[:-1] + s * widths
    if whole:
        x = np.where(widths == 1, knots[:-1], x - 0.5)
    tails = np.minimum(np.cumsum(shares), np.cumsum(shares[::-1])[::-1])
    is_far = np.broadcast_to(tails < 1e-12, x.shape)

    def diverges(terms: np.ndarray) -> bool:
        return not terms[is_far].sum() <= 0.05 * terms.sum() < np.inf

    centre = x[0, np.argmax(tails)]
    sizes = masses * abs(x - centre)
    if diverges(sizes):
        up, down = (np.inf if diverges(sizes * side) else 0 for side in (x > centre, x < centre))
        return np.array([up - down, np.inf if np.isfinite(min(up, down)) else np.nan])
    mean = np.sum(masses * x)
    squares = masses * (x - mean) ** 2
    rounding = np.sum(shares[widths > 1]) / 12 * whole
    return np.array([mean, np.inf if diverges(squares) else squares.sum() - rounding])
