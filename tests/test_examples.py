import doctest
import re
import runpy
from pathlib import Path

import pytest

import jaxmc as mc
from tests.checks import assert_estimates

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
}


def test_quickstart(capsys):
    results = runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    for name in ("crude", "final"):
        assert_estimates(results[name], 2.211740)
    assert results["crude"].variance > 1000 * results["final"].variance
    assert "variance ratio" in capsys.readouterr().out


@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
@pytest.mark.thorough
def test_the_code_in_the_docs_runs_without_warnings(page):
    names = {}
    exec("\n".join(BLOCKS[page]), names)
    assert names["mc"] is mc


@pytest.mark.thorough
def test_docstrings():
    runner = doctest.DocTestRunner()
    for name in mc.__all__:
        assert getattr(mc, name).__doc__
        for test in doctest.DocTestFinder().find(getattr(mc, name), name, globs={}):
            runner.run(test)
    assert runner.tries > 0 and runner.failures == 0
