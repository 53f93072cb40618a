import io
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._runs.run import Run
from tests.checks import assert_estimates

NORMAL, EXACT = mc.Normal(), np.sqrt(2 / np.pi)


def scaled(z, scale=1.0):
    return scale * abs(z)


def run(key, scale=1.0, dist=NORMAL, **options):
    return mc.converge(key, scaled, dist, args=(scale,), chunk_size=2**14, **options)


def test_it_stops_soon_after_the_tolerance_and_compiles_once(key, capfd, caplog):
    coarse = run(key, rtol=5e-3)
    with jax.log_compiles():
        fine, absolute = run(key, rtol=5e-4), run(key, 2.0, atol=1e-3)
    assert "Compiling" not in caplog.text and "draws" not in capfd.readouterr().err
    assert_estimates(fine, EXACT)
    for estimate, allowed in ((coarse, 5e-3 * EXACT), (fine, 5e-4 * EXACT), (absolute, 1e-3)):
        assert estimate.stopped == "tolerance" and 0.85 * allowed < estimate.stderr < 1.02 * allowed
    history = fine.history
    assert (history.n[-1], history.value[-1]) == (fine.n, fine.value)
    assert np.all(np.diff(history.n) > 0)
    np.testing.assert_allclose(fine.value, mc.estimate(key, abs, NORMAL, fine.n).value, rtol=1e-6)


def test_limits_zeros_and_bad_values(key):
    with pytest.warns(mc.ReliabilityWarning, match="NOT_CONVERGED"):
        counted, timed = run(key, rtol=1e-9, max_n=1e6), run(key, rtol=1e-9, max_seconds=0)
    assert (counted.stopped, timed.stopped) == ("max_n", "max_seconds")
    assert 0.99e6 < counted.n <= 1e6
    assert run(key, rtol=0, max_n=1e6).ok
    with pytest.warns(mc.ReliabilityWarning, match="NOTHING_SEEN"):
        assert run(key, 0.0, atol=1, max_n=1e6).stopped == "max_n"
    with pytest.warns(mc.ReliabilityWarning, match="NONFINITE"):
        assert run(key, np.nan).stopped == "failure"
    with pytest.raises(ValueError, match="rtol"):
        run(key, rtol=-1)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda: run(key))()


@pytest.fixture
def usual_ctrl_c():
    """A process that was started in the background ignores it."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.usefixtures("usual_ctrl_c")
def test_ctrl_c_gives_the_estimate_so_far_and_a_checkpoint_goes_on(key, tmp_path, monkeypatch):
    path, advance = tmp_path / "run.jaxmc", Run.advance

    def interrupted(self, seconds):
        advance(self, 0)
        if self.n > 300_000:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, pytest.warns(mc.ReliabilityWarning, match="NOT_CONVERGED"):
        patch.setattr(Run, "advance", interrupted)
        part = run(key, rtol=1e-3, checkpoint=path)
    assert part.stopped == "interrupted" and mc.load(path).value == part.value
    for rtol in (1e-3, 1e-3, 5e-4):
        resumed, unbroken = run(key, rtol=rtol, checkpoint=path), run(key, rtol=rtol)
        assert (resumed.n, resumed.value, resumed.stderr) == (
            unbroken.n,
            unbroken.value,
            unbroken.stderr,
        )
        np.testing.assert_array_equal(resumed.history.value, unbroken.history.value)

    saved = path.read_bytes()
    others = {
        "key": lambda: run(jax.random.key(1), checkpoint=path),
        "parameters": lambda: run(key, 1.0001, checkpoint=path),
        "distribution": lambda: run(key, dist=mc.Cauchy(), checkpoint=path),
        "function": lambda: mc.converge(
            key, lambda z, s: s * abs(z) * (z < 7), NORMAL, args=1.0, checkpoint=path
        ),
    }
    for cause, other in others.items():
        with pytest.raises(ValueError, match=f"another.*{cause}"):
            other()
    assert path.read_bytes() == saved and list(tmp_path.iterdir()) == [path]


@pytest.mark.thorough
def test_a_bar_shows_in_a_terminal(key, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    run(key)
    assert "100%" in sys.stderr.getvalue() and "±" in sys.stderr.getvalue()
    mc.tune(key, abs, NORMAL, controls=mc.Control(jnp.square, 1), steps=5, progress=True)
    assert "variance" in sys.stderr.getvalue()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "points", [mc.Antithetic(), mc.Stratified(), mc.LatinHypercube(), mc.Sobol()], ids=repr
)
def test_every_point_set_with_a_proposal_and_a_control(key, points, tmp_path):
    options = {
        "proposal": mc.Normal([0, 0.2], 1.2),
        "controls": mc.Control(jnp.sum, 1),
        "points": points,
    }
    for atol in (1e-3, 2e-4):
        estimate = mc.converge(
            key, jnp.cos, mc.Normal([0, 1], 1), atol=atol, checkpoint=tmp_path / "run", **options
        )
        assert_estimates(estimate, np.exp(-0.5) * np.cos([0, 1]))
        assert estimate.stopped == "tolerance" and estimate.stderr.max() <= atol


@pytest.mark.thorough
def test_an_unnormalised_target_and_a_rare_event(key, tmp_path):
    target = mc.Unnormalized(lambda x: -1e3 - x**2 / 2)
    for atol in (1e-2, 1e-3):
        estimate = mc.converge(
            key, abs, target, atol=atol, proposal=mc.Cauchy(), checkpoint=tmp_path / "run"
        )
        assert_estimates(estimate, EXACT)
    rare = mc.converge(key, lambda z: z > 4.5, NORMAL, atol=0.1)
    assert rare.n * rare.value >= 9 and rare.ok


@pytest.mark.thorough
def test_merging(key):
    other, *keys = jax.random.split(key, 9)
    batch = jax.vmap(lambda key: mc.estimate(key, abs, NORMAL, 1e4))(jnp.stack(keys))
    merged = mc.merge([mc.merge(batch), run(key, rtol=5e-3)])
    assert_estimates(merged, EXACT)
    assert merged.n > 1e5 and merged.variance == pytest.approx(1 - 2 / np.pi, rel=0.03)
    with pytest.raises(ValueError, match="own key"):
        mc.merge([merged, merged])
    with pytest.warns(mc.ReliabilityWarning, match="NOT_MIXED"):
        mc.merge([merged, run(other, 1.1)])
