import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc

LEVELS = jnp.array([0.0, 1.0, 9.0])


def values(z, shift):
    return {"mean": z + shift, "beyond": z + shift > LEVELS}


def run(shift):
    return mc.estimate(jax.random.key(0), values, mc.Normal(), 2000, args=(shift,))


@pytest.fixture(scope="module")
def single():
    with pytest.warns(mc.ReliabilityWarning, match=r"^NOTHING_SEEN for beyond\[2\]: f was 0"):
        return run(0.0)


@pytest.fixture(scope="module")
def batch():
    return jax.vmap(run)(jnp.array([0.0, 0.5]))


def test_a_flag_names_its_value(single):
    assert "flagged NOTHING_SEEN for beyond[2])" in str(single)
    assert single.flags["beyond"].tolist() == [0, 0, mc.Status.NOTHING_SEEN]
    assert single["mean"].ok and single["beyond"][:2].ok and not single["beyond"][-1].ok


def test_a_part_keeps_its_interval(single):
    parts = list(single["beyond"])
    for side, ends in enumerate(single.interval()):
        np.testing.assert_allclose([part.interval()[side] for part in parts], ends["beyond"])


def test_a_flag_of_the_whole_run_is_set_for_every_value(key):
    with pytest.warns(mc.ReliabilityWarning, match="^FIXED_KEY: "):
        estimate = mc.estimate(key, lambda z: z + jax.random.normal(key, 2), mc.Normal(), 100)
    assert estimate.flags.tolist() == [mc.Status.FIXED_KEY] * 2


@pytest.mark.thorough
def test_a_batch(single, batch):
    assert len(batch) == 2 and str(batch[0]) == str(single) == str(next(iter(batch)))
    assert batch["mean"].ok.tolist() == [True, True] and batch["beyond"][:, 2].value.shape == (2,)
    assert batch["beyond"][1, 0].value == batch.value["beyond"][1, 0] and batch[
        [1, 1]
    ].ok.shape == (2,)
    assert "NOTHING_SEEN for beyond[2] in 2 of 2" in str(batch)
    assert [row["index"] for row in batch["beyond"].rows()][:4] == [(0, 0), (0, 1), (0, 2), (1, 0)]


def test_bad_indices(single):
    with pytest.raises(IndexError):
        single["beyond"][3]
    with pytest.raises(KeyError):
        single["other"]
    with pytest.raises(TypeError, match="no first axis"):
        list(single["mean"])
    assert single["mean"]


@pytest.mark.parametrize("factor", [3, np.float32(0.5), jnp.array(-2.0)])
def test_a_multiple_has_the_multiple_of_the_interval(single, factor):
    part = single["beyond"]
    for scaled in (part * factor, factor * part, part / (1 / factor), -part * -factor):
        exact = np.sort(np.array(part.interval()) * float(factor), axis=0)
        np.testing.assert_allclose(scaled.interval(), exact, rtol=1e-5)
        np.testing.assert_allclose(scaled.variance, part.variance * factor**2, rtol=1e-5)


def test_a_complement_has_the_reflected_interval(single):
    part = single["beyond"]
    for other in (1 - part, -(part - 1), np.ones(3) + -part):
        np.testing.assert_allclose(other.interval(), 1 - np.array(part.interval())[::-1], 1e-6)


def test_other_multiples(single):
    part = single["beyond"]
    np.testing.assert_allclose((np.arange(3) * part).stderr, np.arange(3) * part.stderr)
    with pytest.raises(ValueError):
        single * np.ones(3)


@pytest.mark.thorough
def test_parts_and_multiples_of_quantiles_and_of_a_history(key):
    quantiles = mc.simulate(key, abs, mc.Normal(), 1e4).quantile([0.5, 0.9])
    lower, upper = quantiles.interval()
    np.testing.assert_allclose((-2 * quantiles[1]).interval(), [-2 * upper[1], -2 * lower[1]], 1e-6)
    both = mc.converge(key, lambda z: jnp.array([abs(z), z * z]), mc.Normal(), rtol=0.01)
    np.testing.assert_allclose((2 * both[1]).history.value, 2 * both.history.value[:, 1])


def test_rows_and_a_table_for_notebooks(single):
    *_, unseen, mean = single.rows(0.9)
    assert list(mean) == ["name", "value", "stderr", "lower", "upper", "n", "ok", "flags"]
    assert mean["upper"] == single.interval(0.9)[1]["mean"] and mean["ok"] and mean["n"] == 2000
    assert (unseen["name"], unseen["index"], unseen["flags"]) == ("beyond", 2, "NOTHING_SEEN")
    assert "<td>beyond[2]</td><td>0 ± 0</td><td>NOTHING_SEEN</td>" in single._repr_html_()
