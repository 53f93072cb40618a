"""Seconds that `import jaxmc` adds to `import jax, optax`, and seconds for the quickstart.

python benchmarks/startup.py
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import describe_machine

PROGRAM = "import time, jax, optax; t = time.time(); import jaxmc; print(time.time() - t)"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        # An installed package has its bytecode, whatever the environment says of a checkout's.
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        command = [sys.executable, "-c", PROGRAM]
        seconds = [float(subprocess.check_output(command, env=environment)) for _ in range(7)]
    print(f"import: {statistics.median(seconds):.2f} s", flush=True)
    started = time.perf_counter()
    subprocess.check_call([sys.executable, Path(__file__).parents[1] / "examples/quickstart.py"])
    print(f"quickstart: {time.perf_counter() - started:.0f} s\n{describe_machine()}")
