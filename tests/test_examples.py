import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests.checks import assert_estimates, coverage

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run(monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")

    return run


@pytest.mark.thorough
def test_quickstart(run, capsys):
    results = run("quickstart")
    for name in ("crude", "final"):
        assert_estimates(results[name], 2.211740)
    assert results["crude"].variance > 1000 * results["final"].variance
    assert "variance ratio" in capsys.readouterr().out


@pytest.mark.thorough
class TestTheOthers:
    def test_textbook(self, run):
        for estimate, exact in run("textbook")["results"]:
            assert_estimates(estimate, exact)

    def test_option_book(self, run):
        results = run("option_book")
        assert 0.92 < coverage(results["prices"], np.asarray(results["exact"])) < 0.98
        for greek in ("delta", "vega"):
            np.testing.assert_allclose(results[greek], results[f"exact_{greek}"], rtol=0.01)

    def test_structure(self, run):
        results = run("structure")
        estimate = results["est"]
        assert estimate.ok and estimate.stderr < 0.01 * estimate.value < 1e-6
        assert results["utilisation"](estimate.failure_point) == pytest.approx(1, abs=1e-3)

    def test_evidence(self, run):
        results = run("evidence")
        estimate = results["est"]
        assert_estimates(estimate, results["exact_mean"])
        error = estimate.log_normalizer - results["exact_evidence"]
        assert abs(error) < 4.5 * estimate.log_normalizer_stderr < 0.01

    def test_heston_greeks(self, run):
        results = run("heston_greeks")
        first, gamma = results["first"], results["gamma"]
        # The call's Greeks in continuous time, from Heston's formula. Euler's steps add under 1%.
        assert first.ok and first.value["call"]["spot"] == pytest.approx(0.6557, rel=0.01)
        assert gamma.ok and gamma.value["call"] == pytest.approx(0.01836, rel=0.02)
        assert first.stderr["knock_out"]["spot"] < 0.01 * first.value["knock_out"]["spot"]

    def test_heston_calibration(self, run):
        results = run("heston_calibration")
        assert results["fitted"] == pytest.approx(results["truth"], rel=0.05)

    def test_column_design(self, run):
        results = run("column_design")
        np.testing.assert_allclose([results["b"], results["h"]], 260.4096, rtol=1e-3)
        assert results["final"].ok and results["final"].value == pytest.approx(1e-6, rel=0.05)

    def test_credit_portfolio(self, run):
        results = run("credit_portfolio")
        before, after = results["before"], results["after"]
        assert after.ok and before.variance > 30 * after.variance
        assert abs(before.value - after.value) < 4.5 * before.stderr

    def test_bermudan(self, run):
        results = run("bermudan")
        lower, upper = results["price"].interval(0.9999)
        assert results["price"].ok and lower["lower"] < 13.902 < upper["upper"]
        assert upper["upper"] - lower["lower"] < 0.05
        # Andersen and Broadie's prices at spots of 90 and 110 give the sum of the two deltas.
        assert results["delta"].value.sum() == pytest.approx((21.345 - 8.075) / 20, rel=0.02)

    def test_service_queue(self, run):
        results = run("service_queue")
        assert_estimates(results["means"], {"served": 2, "time": 2})
        assert_estimates(results["slopes"], {"served": 4, "time": 4})

    def test_own_optax_loop(self, run):
        results = run("own_optax_loop")
        assert_estimates(results["after"], stats.norm.sf(3))
        assert results["before"].variance > 8 * results["after"].variance

    def test_travelling_salesman(self, run, tmp_path):
        results = run("travelling_salesman", tmp_path / "tour.png")
        assert results["result"].cost < 7 and (tmp_path / "tour.png").exists()

    def test_pictures(self, run, tmp_path):
        axes = run("pictures", tmp_path / "pictures.png")["axes"]
        assert all(ax.has_data() and ax.get_ylabel() for ax in axes)

    def test_long_run(self, tmp_path):
        command = [sys.executable, EXAMPLES / "long_run.py", tmp_path / "run.jaxmc"]
        is_loopback = socket.gethostbyname(socket.gethostname()).startswith("127.")
        for options in [["--processes", "2"]] * is_loopback + [[]]:
            output = subprocess.run(
                [*command, *options], capture_output=True, text=True, check=True
            ).stdout
            assert "devices: 0.661" in output and "stopped: tolerance" in output
