"""dieharder's whole battery on the float32 points of the loop.

    python benchmarks/randomness.py draws          # one coordinate, draw after draw
    python benchmarks/randomness.py coordinates    # the 64 coordinates of each draw in turn

A float32 point holds at least 24 bits, so each gives its first 24, and four points make three
words. A weak result is tested again on more numbers until it passes or fails. Needs the program
dieharder, and takes about forty minutes.
"""

import argparse
import collections
import contextlib
import subprocess
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._streams import stream

WIDTHS = {"draws": 1, "coordinates": 64}
POINTS_IN_A_BLOCK = 2**18


def first_bits(points: jax.Array) -> jax.Array:
    """floor(u * 2^24), where a negative point stands for u - 1."""
    return jnp.floor(points * 2.0**24).astype(jnp.int32).astype(jnp.uint32) & 0xFFFFFF


def feed(pipe, width: int) -> None:
    pairs = POINTS_IN_A_BLOCK // (2 * width)
    source = stream.stream_of(stream.key_data_of(jax.random.key(0)))

    @jax.jit
    def block(position):
        points = stream.in_order(stream.independent_points(source, position, width, pairs))
        a, b, c, d = first_bits(points).reshape(-1, 4).T
        words = jnp.stack([a << 8 | b >> 16, b << 16 | c >> 8, c << 24 | d], axis=1)
        return stream.advance(position, pairs), words

    position = stream.start()
    while True:
        position, words = block(position)
        pipe.write(np.asarray(words).data)


def main(layout: str) -> None:
    with tempfile.TemporaryFile("w+") as output:
        command = ["dieharder", "-a", "-g", "200", "-k", "2", "-Y", "1"]
        battery = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, bufsize=0)
        with contextlib.suppress(BrokenPipeError):
            feed(battery.stdin, WIDTHS[layout])
        battery.wait()
        output.seek(0)
        report = output.read()
    print(report)
    rows = [line.split("|") for line in report.splitlines() if line.count("|") == 5]
    print(collections.Counter(row[-1].strip() for row in rows[1:]), "with the repeats of weak ones")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layout", choices=WIDTHS)
    main(parser.parse_args().layout)
