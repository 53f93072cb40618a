"""Rejection sampling with a fixed number of draws and no wasted candidates.

Each draw has a stream of candidates of its own, keyed by its points, and takes the first that is
accepted. A row of lanes works through the draws: a lane that is done takes the next one.
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.autodiff import refuse_derivative
from ..._backend.precision import in_working_precision, limits
from ..._backend.xla.compiling import CpuProgram
from ..._backend.xla.fusion import fusion_barrier
from ..._numerics.elementary import log_of_point
from ..._streams.stream import (
    in_order,
    independent_points,
    key_data_of,
    point_from_bits,
    start,
    stream_of,
)
from ..._streams.threefry import threefry
from ..base.distribution import Distribution
from ..base.drawable import BatchFunction
from ..base.sampling import as_shape

# Below this rate a run would seem to hang, and the pilot could not measure it.
LOWEST_ACCEPTANCE = 1e-4
# A draw gives up after this many times the expected number of candidates.
_PATIENCE = 100
# More lanes than this would leave the cache.
_MOST_LANES = 2**13
# With a squeeze, the target is evaluated in runs of one in this many lanes, so that little is
# padding.
_LANES_PER_EVALUATION = 32


class RejectionInfo(NamedTuple):
    """How a rejection sample went."""

    acceptance_rate: Array
    """Draws over candidates."""
    candidates: Array
    evaluations: Array
    """How many values of the target were computed, padding included."""
    ok: Array
    """False if the bound was violated, the target was NaN, or a draw gave up. The draws are NaN."""


class _Queue(NamedTuple):
    draws: Array
    draw: Array
    """The draw that each lane works on; past the last if it is idle."""
    attempt: Array
    handed_out: Array
    candidates: Array
    evaluations: Array
    ok: Array


def rounding_slack(*logs: Array) -> Array:
    """How far a log density may pass its bound through rounding alone."""
    return 1e-4 + 16 * limits().eps * sum(jnp.where(jnp.isfinite(x), abs(x), 0) for x in logs)


class RejectionSampler(Distribution):
    """A law drawn by rejection. Subclasses give the candidates, and the bounds on the target."""

    acceptance_rate: Array
    _follows_points = False

    def sample_with_info(
        self, key: Array, shape: int | Sequence[int] = ()
    ) -> tuple[Any, RejectionInfo]:
        """The draws of `sample`, and how it went. This never raises: check `ok`.

        Args:
            key: A JAX PRNG key.
            shape: How many draws to make, as for `sample`.

        Returns:
            The draws, and a record with `acceptance_rate`, `candidates`, `evaluations` and `ok`.
        """
        return _sample_with_info(self, key_data_of(key), shape=as_shape(shape))

    @property
    @abc.abstractmethod
    def _candidates(self) -> Distribution: ...

    @abc.abstractmethod
    def _log_target(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _log_envelope(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _log_squeeze(self, x: Array) -> Array | None: ...

    @property
    def _form(self) -> Any:
        return self._candidates._form

    @property
    def _point_dimension(self) -> int:
        return 4  # Points for a key: float32 ones hold only about 25 random bits each.

    @property
    def _jumps(self) -> bool:
        return True

    def _map_bounds(self, function: Callable[[Array], Any]) -> Any:
        return jax.tree.map(function, self)

    def _sampler(self, count: int) -> BatchFunction:
        def sample(points: Array) -> Array:
            draws, _ = self._run(points.reshape(self._point_dimension, -1))
            return draws.reshape(*self.event_shape, *points.shape[1:])

        return sample

    def _run(self, points: Array) -> tuple[Array, RejectionInfo]:
        """A batch of draws for points of shape (width, batch)."""
        law, count = lax.stop_gradient(self), points.shape[1]
        words = lax.bitcast_convert_type(lax.stop_gradient(points), jnp.uint32)
        words = jnp.moveaxis(words, 1, -1).reshape(-1, 2, count)
        keys = words[0]
        for pair in words[1:]:
            keys = jnp.stack(threefry(pair, *keys))

        lanes = min(count, max(min(_MOST_LANES, count // 16), 64))
        propose = law._candidates._sampler(count)
        coordinates = jnp.arange(law._candidates._point_dimension + 1, dtype=jnp.uint32)[:, None]
        most_attempts = _PATIENCE / jnp.maximum(law.acceptance_rate, LOWEST_ACCEPTANCE)

        def step(queue: _Queue) -> _Queue:
            busy, key = (
                queue.draw < count,
                fusion_barrier(lambda: jnp.take(keys, queue.draw, axis=1, mode="clip")),
            )
            fresh = fusion_barrier(
                lambda: point_from_bits(*threefry(key, queue.attempt, coordinates))
            )
            x = fusion_barrier(propose, fresh[:-1, None])[..., 0, :]
            accepted, sound, evaluations = law._judge(x, log_of_point(fresh[-1]), busy)
            done = jnp.cumsum(accepted, dtype=jnp.int32)
            return _Queue(
                queue.draws.at[queue.draw].set(jnp.moveaxis(x, -1, 0), mode="drop"),
                jnp.where(accepted, queue.handed_out + done - 1, queue.draw),
                jnp.where(accepted, 0, queue.attempt + 1),
                queue.handed_out + done[-1],
                queue.candidates + jnp.sum(busy, dtype=float),
                queue.evaluations + evaluations,
                sound & jnp.all(~busy | (queue.attempt < most_attempts)),
            )

        index, zero = jnp.arange(lanes, dtype=jnp.int32), jnp.zeros(())
        empty = jnp.zeros((count, *self.event_shape))
        queue = _Queue(
            empty,
            index,
            jnp.zeros(lanes, jnp.uint32),
            jnp.int32(lanes),
            zero,
            zero,
            law._is_valid(),
        )
        queue = lax.while_loop(lambda queue: queue.ok & jnp.any(queue.draw < count), step, queue)
        draws = jnp.where(queue.ok, jnp.moveaxis(queue.draws, 0, -1), jnp.nan)
        draws = refuse_derivative(draws, self, "Draws by rejection have no pathwise derivative.")
        return draws, RejectionInfo(
            count / queue.candidates, queue.candidates, queue.evaluations, queue.ok
        )

    def _judge(self, x: Array, log_u: Array, busy: Array) -> tuple[Array, Array, Array]:
        """Which candidates are accepted, whether the bounds held, and how many targets it took."""
        envelope, squeeze = self._log_envelope(x), self._log_squeeze(x)
        height, lanes = envelope + log_u, len(busy)
        if squeeze is None:
            target = self._log_target(x)
            sound = target <= envelope + rounding_slack(target, envelope)
            return busy & (height < target), jnp.all(sound | ~busy), jnp.array(lanes, float)

        # Only the candidates above the squeeze are gathered, and shown to the target in short runs.
        unsure = busy & ~(height < squeeze)
        run = -(-lanes // _LANES_PER_EVALUATION)
        waiting = jnp.nonzero(unsure, size=run * _LANES_PER_EVALUATION, fill_value=lanes)[0]
        runs = -(-jnp.sum(unsure) // run)

        def evaluate(index: Array, target: Array) -> Array:
            chosen = lax.dynamic_slice_in_dim(waiting, index * run, run)
            values = self._log_target(jnp.take(x, chosen, axis=-1, mode="clip"))
            return target.at[chosen].set(values, mode="drop")

        target = lax.fori_loop(0, runs, evaluate, squeeze)
        slack = rounding_slack(target, envelope)
        sound = (target <= envelope + slack) & (squeeze <= target + slack)
        return busy & (height < target), jnp.all(sound | ~busy), (runs * run).astype(float)


def _with_info(
    law: RejectionSampler, key_data: Array, shape: tuple[int, ...]
) -> tuple[Any, RejectionInfo]:
    law, count = in_working_precision(law), math.prod(shape)
    points = in_order(
        independent_points(stream_of(key_data), start(), law._point_dimension, count // 2 + 1)
    )
    draws, info = law._run(points[: max(count, 1)].T)
    draws = jnp.moveaxis(draws, -1, 0)[:count].reshape(shape + law.event_shape)
    return law._form.present(draws), info


_sample_with_info = CpuProgram(_with_info, static_argnames=("shape",))
