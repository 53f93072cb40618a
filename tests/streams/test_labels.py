"""No two uses of randomness share a stream."""

import collections
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._streams import stream
from jaxmc._streams.labels import Label, Role

SOURCE = {path: path.read_text() for path in Path(mc.__file__).parent.rglob("*.py")}


def test_each_label_has_one_use_and_the_cipher_has_no_other():
    uses = collections.Counter(re.findall(r"\bLabel\.(\w+)", "".join(SOURCE.values())))
    assert uses == dict.fromkeys(Label.__members__, 1)
    # Rejection keys a stream for each draw with that draw's own points.
    users = {path.name for path, text in SOURCE.items() if "import threefry" in text}
    assert users == {"stream.py", "rejection_loop.py"}


@pytest.mark.thorough
def test_streams_never_meet_however_they_are_nested():
    def children(parent):
        labelled = jax.vmap(lambda label: stream.derive(parent, label))(np.array(list(Label)))
        blocks = jax.vmap(lambda i: stream.derive(parent, Label.GIBBS_BLOCK, i))(jnp.arange(1, 12))
        numbered = jax.vmap(lambda i: stream.split_stream(parent, i // 2, i % 2))(jnp.arange(12))
        return jnp.concatenate([labelled, blocks, numbered])

    def first_words(own):
        zero = jnp.uint32(0)
        return jnp.array([stream.encrypt(own, role, zero, zero) for role in Role])

    keys = [jax.random.key(0), jax.random.key(1), *jax.random.split(jax.random.key(0))]
    levels = [jnp.stack([stream.stream_of(stream.key_data_of(key)) for key in keys])]
    for _ in range(3):
        levels.append(jax.jit(jax.vmap(children))(levels[-1]).reshape(-1, 2))
    words = np.ascontiguousarray(jax.jit(jax.vmap(first_words))(jnp.concatenate(levels)))
    assert len(np.unique(words.view(np.uint64))) == words.size // 2 > 1e6


def test_the_draws_of_a_key_stay_as_checkpoints_expect(key):
    """These are from the release that wrote format version 1."""
    np.testing.assert_allclose(
        mc.Uniform().sample(key, 3), [0.27246797, 0.96684527, 0.37491992], rtol=1e-6
    )
    np.testing.assert_allclose(
        mc.Sobol().sample(key, 2, 2).ravel(),
        [0.18590079, 0.77831852, 0.62563407, 0.10028532],
        rtol=1e-6,
    )
