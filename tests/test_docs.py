import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmc as mc

ROOT = Path(__file__).parent.parent
PAGES = {
    page: page.read_text("utf-8")
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
}
BLOCKS = {page.name: re.findall(r"```python\n(.*?)```", text, re.S) for page, text in PAGES.items()}
PUBLIC = {name: getattr(module, name) for module in (mc, mc.plot) for name in module.__all__}
PUBLIC |= {f"mcmc.{name}": getattr(mc.mcmc, name) for name in mc.mcmc.__all__}


@pytest.mark.thorough
@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_the_code_in_the_docs_runs_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(BLOCKS[page]), names)
    assert names["mc"] is mc


@pytest.mark.thorough
def test_docstrings():
    runner = doctest.DocTestRunner()
    for name, public in PUBLIC.items():
        assert public.__doc__
        for test in doctest.DocTestFinder().find(public, name, globs={}):
            runner.run(test)
    assert runner.tries > 0 and runner.failures == 0


def test_every_name_and_flag_is_in_the_manual_and_every_link_leads_somewhere():
    for page, names in (
        ("api.md", [name.removeprefix("mcmc.") for name in PUBLIC]),
        ("errors.md", mc.Status.__members__),
    ):
        assert not [
            name
            for name in names
            if not re.search(rf"`(\w+\.)?{name}\b", PAGES[ROOT / "docs" / page])
        ]
    for page, text in PAGES.items():
        for link in re.findall(r"\]\(([\w./]+)(?:#[\w-]+)?\)", text):
            assert (page.parent / link).exists(), (page.name, link)


def test_importing_changes_nothing_and_needs_no_extra():
    program = """
import os, sys, jax, optax
before = dict(os.environ), dict(jax.config.values)
import jaxmc
assert before == (dict(os.environ), dict(jax.config.values))
slow = {"matplotlib", "tqdm", "numpyro", "distrax", "equinox", "scipy.special"}
assert not slow & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # This raises if a backend has started.
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
