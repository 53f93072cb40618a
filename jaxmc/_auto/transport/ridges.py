"""Following a thin curved ridge, by numerical continuation.

No map fits such a ridge until a sample spans it, and no draws follow it until a map fits.
So small normal laws are laid along it, one beside the next. Their draws are that sample.
"""

import heapq
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.precision import by_precision
from ..._proposals.gaussian import Gaussian
from . import constants as c
from .landscape import Slopes
from .peaks import Peak


class Patch(NamedTuple):
    """A normal law that fits the mass near one point of a ridge."""

    loc: HostArray
    root: HostArray
    """Each column is one deviation along an axis."""
    is_flat: HostArray
    """Which axes run along the ridge: it is their bending that ends them, and not a fall."""
    log_mass: float
    """The log of its height times its volume."""

    def neighbours(self) -> list["Patch"]:
        """Guesses, one step away along each flat axis."""
        steps = c.PATCH_SPACING * self.root[:, self.is_flat].T
        return [self._replace(loc=self.loc + step) for step in (*steps, *-steps)]

    def as_peak(self) -> Peak:
        axes, stretch, _ = np.linalg.svd(self.root)
        log_mass = self.log_mass + len(stretch) / 2 * np.log(2 * np.pi)
        return Peak(Gaussian(self.loc, np.ones_like(stretch), axes, stretch), log_mass)


def are_covered(
    patches: Sequence[Patch], locs: HostArray, reach: float = c.SAME_PLACE
) -> HostArray:
    """For each row, whether it is within `reach` deviations of some patch."""
    if not patches:
        return np.zeros(len(locs), bool)
    centres, roots, *_ = map(np.array, zip(*patches, strict=True))
    distances = np.linalg.norm(np.linalg.solve(roots, locs.T - centres[..., None]), axis=1)
    return distances.min(axis=0) < reach


def explains(patches: list[Patch], peak: Peak) -> bool:
    """Whether a peak lies on a ridge, or has no mass beside one."""
    stretches = [patch for patch in patches if patch.is_flat.any()]
    heaviest = max((patch.as_peak().log_mass for patch in stretches), default=-np.inf)
    is_light = peak.log_mass < heaviest - c.PATCH_LOG_MASS
    return is_light or bool(are_covered(stretches, peak.gaussian.loc[None], c.ON_A_RIDGE)[0])


class _Tracer:
    """The patches so far, and the guesses beside them. The heaviest guess is tried first."""

    def __init__(self, slopes: Slopes, evaluations: int) -> None:
        self.slopes, self.left = slopes, evaluations // slopes.cost
        self.patches: list[Patch] = []
        self.waiting: list[tuple[float, int, Patch]] = []
        self.numbers, self.least = itertools.count(), -np.inf

    def is_new(self, patch: Patch, chosen: Sequence[Patch] = ()) -> bool:
        is_heavy = patch.log_mass > self.least
        return is_heavy and not are_covered([*self.patches, *chosen], patch.loc[None])[0]

    def room(self, size: int, steps: int) -> int:
        """How many more patches may be tried, with their corrections and one check."""
        affordable = (self.left - c.PATCH_CHECKS) // (_cost(size, steps) + c.CORRECTIONS)
        return max(min(affordable, c.MOST_PATCHES - len(self.patches)), 0)

    def add(self, guesses: list[Patch], steps: int) -> None:
        self.left -= len(guesses) * _cost(len(guesses[0].loc), steps)
        for patch in sorted(_settled(self.slopes, guesses, steps), key=lambda x: -x.log_mass):
            self.least = max(self.least, patch.log_mass - c.PATCH_LOG_MASS)
            if self.is_new(patch):
                self.patches.append(patch)
                for guess in patch.neighbours():
                    heapq.heappush(self.waiting, (-guess.log_mass, next(self.numbers), guess))

    def follow(self, size: int) -> None:
        while self.waiting and (count := min(self.room(size, c.PATCH_STEPS), c.PATCH_BATCH)):
            taken = [heapq.heappop(self.waiting)[-1] for _ in range(min(count, len(self.waiting)))]
            self.left -= c.CORRECTIONS * len(taken)
            guesses: list[Patch] = []
            for guess in _corrected(self.slopes, taken):
                guesses += [guess] * self.is_new(guess, guesses)
            if guesses:
                self.add(guesses, c.PATCH_STEPS)

    @property
    def heavy(self) -> list[Patch]:
        return [patch for patch in self.patches if patch.log_mass > self.least]


def trace_ridges(slopes: Slopes, starts: HostArray, evaluations: int) -> list[Patch]:
    """No patches, unless the ridges are long. `starts` has points near the crests, best first."""
    size, tracer = starts.shape[1], _Tracer(slopes, evaluations)
    for _ in range(c.RIDGE_WAVES):
        starts = starts[~are_covered(tracer.patches, starts, c.ON_A_RIDGE)]
        first, starts = np.split(starts, [min(tracer.room(size, c.FIRST_STEPS), c.RIDGE_STARTS)])
        if not len(first):
            break
        root, is_flat = c.FIRST_PATCH * np.eye(size), np.zeros(size, bool)
        tracer.add([Patch(z, root, is_flat, 0.0) for z in first], c.FIRST_STEPS)
        best = max(tracer.patches, key=lambda patch: patch.log_mass, default=None)
        tracer.left -= c.PATCH_CHECKS
        if best is None or best.is_flat.sum() > c.MOST_FLAT_AXES or not _fits(slopes, best):
            return []
        tracer.follow(size)
    is_long = sum(patch.is_flat.any() for patch in tracer.heavy) >= c.FEWEST_PATCHES
    return tracer.heavy if is_long else []


def _cost(size: int, steps: int) -> int:
    return steps * (3 * size + 2)


def _measured(
    slopes: Slopes, locs: HostArray, roots: HostArray, y: HostArray
) -> tuple[HostArray, HostArray]:
    """The heights at the same whitened points around each patch, and the whitened gradients."""
    count, size = locs.shape
    z = locs[..., None] + roots @ y
    heights, gradients = slopes.measure(z.transpose(1, 0, 2).reshape(size, -1))
    gradients = gradients.reshape(size, count, -1).transpose(1, 0, 2)
    return heights.reshape(count, -1), np.nan_to_num(roots.mT @ gradients)


def _corrected(slopes: Slopes, guesses: list[Patch]) -> list[Patch]:
    """Each moved across the ridge to its crest, with the curvature of the patch that it left."""
    locs, roots, are_flat, _ = map(np.array, zip(*guesses, strict=True))
    for _ in range(c.CORRECTIONS):
        pulls = _measured(slopes, locs, roots, np.zeros((locs.shape[1], 1)))[1][..., 0]
        locs = locs + (roots @ _shortened(np.where(are_flat, 0, pulls)))[..., 0]
    return [guess._replace(loc=loc) for guess, loc in zip(guesses, locs, strict=True)]


def _settled(slopes: Slopes, guesses: list[Patch], steps: int) -> list[Patch]:
    """Each of Newton's steps goes towards the crest, and then shortens the axes that bend.

    The Hessian at a point sees no bend. Differences over a whole deviation do, since a straight
    line leaves a curved crest.
    """
    locs, roots, are_flat, _ = map(np.array, zip(*guesses, strict=True))
    size, difference = locs.shape[1], by_precision(*c.PATCH_DIFFERENCES)
    near = difference * np.eye(size, size + 1, 1)
    far = c.PATCH_SPACING * np.c_[np.eye(size), -np.eye(size), np.zeros(size)]
    # Eigenvalues rise, so the flat axes come first.
    were_flat = np.arange(size) < are_flat.sum(axis=1, keepdims=True)

    for _ in range(steps):
        gradients = _measured(slopes, locs, roots, near)[1]
        curvatures, axes = _eigen((gradients[..., :1] - gradients[..., 1:]) / difference)
        lengths = np.where(were_flat, 1, np.maximum(abs(curvatures), c.PATCH_GROWTH**-2) ** -0.5)
        # A move along the ridge would undo the step to this place.
        moves = np.where(were_flat, 0, lengths * (axes.mT @ gradients[..., :1])[..., 0])
        roots = roots @ axes * lengths[:, None]
        locs = locs + (roots @ _shortened(moves))[..., 0]
        roots = np.array(list(map(_squared_up, roots, were_flat)))

        heights, gradients = _measured(slopes, locs, roots, far)
        secants = (gradients[..., size:-1] - gradients[..., :size]) / (2 * c.PATCH_SPACING)
        overall, turns = _eigen(secants)
        # A bend's curvature grows with the fourth power of the length.
        turns *= np.clip(overall, c.PATCH_GROWTH**-4, c.PATCH_GROWTH**8)[:, None] ** -0.25
        curvatures, axes = _eigen(turns.mT * (curvatures * lengths**2)[:, None] @ turns)
        roots = roots @ turns @ axes

    are_flat = curvatures < c.FLAT_CURVATURE
    are_flat[:, 0] |= were_flat[:, 0]
    masses = heights[:, -1] + np.linalg.slogdet(roots)[1]
    found = map(Patch, locs, roots, are_flat, masses.tolist())
    return [patch for patch in found if np.isfinite(patch.log_mass)]


def _squared_up(root: HostArray, is_flat: HostArray) -> HostArray:
    """With the thin axes at right angles to the flat ones. Each turn would skew them further."""
    flat, others = root[:, is_flat], root[:, ~is_flat]
    if not (flat.size and others.size):
        return root
    tangents = np.linalg.qr(flat)[0]
    across = others - tangents @ (tangents.T @ others)
    _, widths, turn = np.linalg.svd(across, full_matrices=False)
    is_thin = widths < c.THIN_AXIS * np.linalg.norm(flat, axis=0).min()
    return np.c_[flat, np.where(is_thin, across @ turn.T, others @ turn.T) @ turn]


def _shortened(moves: HostArray) -> HostArray:
    """Rows of whitened moves as columns, none longer than a patch can be trusted."""
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    return (moves / np.maximum(lengths / c.APART, 1))[..., None]


def _fits(slopes: Slopes, patch: Patch) -> bool:
    """Whether its draws stay near the crest. They do not if it bends between the axes."""
    y = np.random.default_rng(0).standard_normal((len(patch.loc), c.PATCH_CHECKS))
    heights = slopes.measure(patch.loc[:, None] + patch.root @ y)[0] + (y * y).sum(axis=0) / 2
    shortfalls = patch.log_mass - np.linalg.slogdet(patch.root)[1] - heights
    return bool(np.quantile(shortfalls, 2 / 3, method="nearest") < c.RIDGE_SHORTFALL)


def _eigen(matrices: HostArray) -> tuple[HostArray, HostArray]:
    return np.linalg.eigh(matrices / 2 + matrices.mT / 2)
