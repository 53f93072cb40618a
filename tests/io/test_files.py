import errno
import json
import os
import shutil
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._io import archive
from tests.checks import assert_estimates
from tests.io import stored

DATA = Path(__file__).parents[1] / "data"


def assert_same(loaded, original):
    ours, theirs = (jax.tree.flatten(tree) for tree in (loaded, original))
    assert ours[1] == theirs[1]
    for new, old in zip(ours[0], theirs[0], strict=True):
        np.testing.assert_array_equal(new, old, strict=True)


def test_files_of_version_1_open_whole(tmp_path):
    loaded = mc.load(DATA / "objects-1.jaxmc", functions=stored.FUNCTIONS)
    assert_same(loaded["plain"], stored.plain_laws())
    assert_estimates(loaded["tail"], 2 * np.exp(-20))
    lower, upper = loaded["quantile"].interval(0.999)
    assert lower < 0.67449 < upper and loaded["tuned"].controls[0].fn is stored.square
    mc.save(tmp_path / "again", loaded)
    assert_same(mc.load(tmp_path / "again", functions=stored.FUNCTIONS), loaded)


def test_files_of_version_2_open_whole():
    loaded = mc.load(DATA / "objects-2.jaxmc", functions=stored.FUNCTIONS)
    assert_same(loaded[2:], stored.laws_of_version_2()[2:])
    assert loaded[0].cdf(1.6) == pytest.approx(0.3) and loaded[1].cdf(2) == pytest.approx(0.75)


def test_files_of_version_3_open_whole():
    loaded = mc.load(DATA / "objects-3.jaxmc")
    (surrogate,) = loaded["smooth"].tuned.controls
    np.testing.assert_allclose(surrogate.as_traced().mean, 1.3179021515, rtol=1e-5)
    assert_estimates(loaded["tail"], 2 * np.exp(-10))
    assert loaded["tail"].importance_factors[0] > 0.9 and 3 < loaded["tail"].reliability_index < 4
    assert (
        mc.load(DATA / "objects-1.jaxmc", functions=stored.FUNCTIONS)["tail"].reliability_index
        is None
    )


@pytest.mark.thorough
def test_files_of_version_4_open_whole(key):
    loaded = mc.load(DATA / "objects-4.jaxmc", functions={"valley": stored.valley})
    assert_estimates(loaded["tail"], stats.norm.sf(4))
    assert loaded["tail"].tuned.proposal.scores.basis.shape == (401, 1)
    old, proposal = loaded["valley"], loaded["valley"].tuned.proposal
    new = mc.estimate(key, stored.square, proposal.dist, 2**14, proposal=proposal)
    error = np.hypot(new.log_normalizer_stderr, old.log_normalizer_stderr)
    assert abs(new.log_normalizer - old.log_normalizer) < 4.5 * error < 0.03

    pytest.importorskip("numpyro")
    model = mc.load(DATA / "model-4.jaxmc", functions={"normal_model": stored.normal_model})
    assert_estimates(mc.estimate(key, lambda x: x["loc"], model, 1e4), 0.5)


@pytest.mark.thorough
def test_files_of_version_6_open_whole(key):
    objects = mc.load(DATA / "objects-6.jaxmc", functions=[stored.wave])
    member = objects["family"].at(4.0)
    method = {"proposal": member.proposal, "controls": member.controls}
    tail = mc.estimate(key, stored.above, mc.Normal(), 1e4, args=4.0, **method)
    assert_estimates(tail, stats.norm.sf(4))
    assert tail.stderr < 0.025 * tail.value

    loaded, exact = objects["cuts"], 3e-6 - 2e-9
    assert_estimates(loaded, exact)
    law, proposal = mc.Bernoulli(np.full(3, 1e-3)), loaded.tuned.proposal
    again = mc.estimate(key, stored.two_fail, law, 1e4, proposal=proposal)
    assert_estimates(again, exact)
    assert proposal.scores.is_tilted and again.stderr < 0.02 * exact


@pytest.mark.thorough
def test_files_of_version_7_open_whole(key):
    objects = mc.load(DATA / "objects-7.jaxmc")
    difference = objects["first"] - objects["second"]
    assert_estimates(difference, 3)
    assert difference.stderr < objects["first"].stderr / 10
    proposal = objects["guided"].tuned.proposal
    tail = mc.estimate(key, stored.above, mc.Normal(), 1e4, args=4.0, proposal=proposal)
    assert_estimates(tail, stats.norm.sf(4))
    assert tail.stderr < 0.05 * tail.value


@pytest.mark.thorough
def test_files_of_version_5_open_whole(key, tmp_path):
    loaded = mc.load(DATA / "objects-5.jaxmc", functions=[stored.room])
    assert_estimates(mc.estimate(key, lambda w: w[1, 0] * w[2, 1], loaded["motion"], 1e4), 0.5)
    assert_estimates(mc.estimate(key, jnp.prod, loaded["triangle"], 1e4), 1 / 24)
    assert loaded["copula"].df == 4 and sorted(loaded["keyed"].sample(key)) == ["noise", "rate"]
    assert_estimates(loaded["indices"].first, np.array([27, 3]) / 31)
    assert_estimates(loaded["events"].integral, 1 / 3)
    assert loaded["events"].draws.shape == (len(loaded["events"]),)
    assert loaded["values"].flags.tolist() == [0, mc.Status.NOTHING_SEEN]

    path = shutil.copy(DATA / "multilevel-5.jaxmc", tmp_path)
    assert repr(mc.load(path).levels) == repr(loaded["levels"].levels)
    resumed = stored.levels_run(path, 0.002)
    assert_estimates(resumed, 4 / 3)
    assert resumed.stopped == "tolerance" and resumed.n > 10 * loaded["levels"].n


@pytest.mark.thorough
def test_stored_tuning_and_functions_still_work(key, tmp_path):
    loaded = mc.load(DATA / "objects-1.jaxmc", functions=stored.FUNCTIONS)
    for tuned, f, dist, exact in (
        (loaded["tuned"], abs, mc.Normal(), np.sqrt(2 / np.pi)),
        (loaded["tail"].tuned, lambda x: x.sum() > 20, stored.LOADS, 2 * np.exp(-20)),
    ):
        options = {"proposal": tuned.proposal, "controls": tuned.controls, "points": tuned.points}
        estimate = mc.estimate(key, f, dist, 2**16, **options)
        assert_estimates(estimate, exact)
        assert estimate.stderr < 2e-3 * exact
    laws = mc.load(DATA / "functions-1.jaxmc", functions=stored.FUNCTIONS)
    for law, original in zip(laws, stored.laws_with_functions(), strict=True):
        np.testing.assert_allclose(law.sample(key, 4), original.sample(key, 4), rtol=1e-3)

    path = shutil.copy(DATA / "checkpoint-1.jaxmc", tmp_path)
    earlier, resumed = mc.load(path), stored.long_run(path, 1e-3)
    assert_estimates(resumed, np.sqrt(2 / np.pi))
    assert resumed.n > earlier.n and earlier.value in resumed.history.value


def test_functions_are_asked_for_by_name_or_place(tmp_path):
    path = tmp_path / "controls"
    mc.save(
        path,
        [mc.Control(stored.square, 1), mc.Control(lambda x: x, 0), mc.Control(lambda x: -x, 0)],
    )
    with pytest.raises(ValueError, match=r"functions=\{'square': ..., '\[1\].fn': ..., '\[2\].fn'"):
        mc.load(path)
    loaded = mc.load(path, functions={"square": stored.square, "[1].fn": abs, "[2].fn": jnp.sin})
    assert [control.fn for control in loaded] == [stored.square, abs, jnp.sin]
    with pytest.raises(TypeError, match=r"cannot store the set at \['a'\]"):
        mc.save(path, {"a": {1}})


def test_cut_off_or_changed_files_never_load_wrongly(tmp_path):
    path, law = tmp_path / "law", mc.Gamma([1.0, 2.0], 3)
    mc.save(path, law)
    whole = path.read_bytes()
    for end in range(0, len(whole), 7):
        path.write_bytes(whole[:end])
        with pytest.raises(ValueError, match="cut off|not a jaxmc file"):
            mc.load(path)
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            assert_same(mc.load(path), law)
        except ValueError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"version": archive.VERSION + 1}, "Upgrade jaxmc"),
        ({"content": {"class": "Popen", "fields": {}}}, "damaged"),
        ({"content": {"class": "Poisson", "fields": {"rate": -1.0}}}, "damaged"),
        ({"content": json.loads('{"list": [' * 70 + "]}" * 70)}, "deeper than 64"),
        ({"content": "x" * 2**24}, "over the limit"),
    ],
)
def test_newer_or_oversized_files(tmp_path, changes, message):
    with zipfile.ZipFile(tmp_path / "file", "w") as file:
        file.writestr(
            "jaxmc.json", json.dumps({"format": "jaxmc", "version": 1, "kind": "object"} | changes)
        )
    with pytest.raises(ValueError, match=message):
        mc.load(tmp_path / "file")


def test_foreign_and_huge_files(tmp_path, key):
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    with pytest.raises(ValueError, match="not a jaxmc file"):
        mc.load(tmp_path / "other.npz")
    os.truncate(tmp_path / "other.npz", archive.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="larger than"):
        mc.load(tmp_path / "other.npz")


def test_a_full_disk_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    mc.save(tmp_path / "law", mc.Normal(1, 2))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left.*earlier file"):
        mc.save(tmp_path / "law", mc.Normal(3, 4))
    assert mc.load(tmp_path / "law").loc == 1 and os.listdir(tmp_path) == ["law"]
