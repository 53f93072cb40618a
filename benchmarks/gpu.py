"""Check jaxmc's answers on a GPU in both precisions, and then time it beside its peers.

    python benchmarks/gpu.py [--output gpu.json] [--small] [--seconds 450]

It writes one file, and fails if any answer is wrong or any part did not finish. Without a GPU it
runs small. The parts run in processes of their own, so a crash or a hang loses no other result.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

PRECISIONS = "float32", "float64"
# The checks mostly compile, so they share the cores. They may take this share of the time.
MOST_PROCESSES, SHARE_FOR_CHECKS = 8, 0.45


def work(kind: str, share: int, shares: int, is_small: bool, path: Path) -> None:
    """In a process of its own: a line that names its tasks, and then a line for each result."""
    import jax
    from timing import describe_machine

    is_small = is_small or jax.default_backend() == "cpu"
    if kind == "checks":
        from gpu_checks import CHECKS as tasks
    else:
        from gpu_timings import TIMINGS as tasks
    names = list(tasks)[share::shares]
    with path.open("w", buffering=1) as file:
        header = {"machine": describe_machine(), "small": is_small, "names": names}
        print(json.dumps(header), file=file)
        for name in names:
            started = time.monotonic()
            try:
                if kind == "checks":
                    distance = float(tasks[name]())
                    result = {"passed": distance < 1, "distance": round(min(1e9, distance), 3)}
                else:
                    result = tasks[name](is_small)
            except Exception:
                result = {"passed": False, "error": traceback.format_exc()}
            result["seconds in all"] = round(time.monotonic() - started, 1)
            print(json.dumps({name: result}), file=file)


def run(kind: str, precisions: list[str], shares: int, is_small: bool, deadline: float) -> dict:
    """Run `shares` processes for each precision side by side, and gather what they finished."""
    report: dict = {precision: {} for precision in precisions}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        workers = []
        for precision, share in ((p, share) for p in precisions for share in range(shares)):
            path = Path(folder, f"{precision}-{share}")
            path.touch()
            # JAX would otherwise take most of the memory from the other processes and libraries.
            settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
            settings["JAX_ENABLE_X64"] = str(int(precision == "float64"))
            command = [sys.executable, __file__, "--work", kind, str(share), str(shares), path]
            process = subprocess.Popen(command + ["--small"] * is_small, env=os.environ | settings)
            stack.callback(process.kill)
            workers.append((precision, path, process))
        for precision, path, process in workers:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(max(deadline - time.monotonic(), 0))
            process.kill()
            reason = f"Not finished: its process ended with the code {process.wait()}."
            lines = path.read_text().split("\n")[:-1] or ['{"names": ["start"]}']
            header, *results = map(json.loads, lines)
            for name in header.pop("names"):
                report[precision][name] = {"passed": False, "error": reason}
            for result in results:
                report[precision] |= result
            report |= header
    return report


def main(output: Path, is_small: bool, seconds: float) -> bool:
    started = time.monotonic()
    shares = max(min((os.cpu_count() or 1) // 2, MOST_PROCESSES) // len(PRECISIONS), 1)
    checks = run("checks", [*PRECISIONS], shares, is_small, started + SHARE_FOR_CHECKS * seconds)
    parts = {f"checks in {precision}": checks.pop(precision) for precision in PRECISIONS}
    for precision in PRECISIONS:
        timings = run("timings", [precision], 1, is_small, started + seconds)
        parts[f"timings in {precision}"] = timings[precision]
    report = checks | {"seconds": round(time.monotonic() - started)} | parts
    output.write_text(json.dumps(report, indent=1))

    print(checks.get("machine"), "(small)" * checks.get("small", False))
    for title, results in parts.items():
        print(f"{title}: {sum(x['passed'] for x in results.values())} of {len(results)} passed")
        for name, result in results.items():
            if not result["passed"]:
                print(f"  {name}: FAILED {result}")
            elif ratio := result.get("ratio to the fastest peer"):
                print(f"  {name}: {ratio:.2g} times the fastest peer")
    print(f"{report['seconds']} s. The results are in {output}.")
    return all(result["passed"] for results in parts.values() for result in results.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("gpu.json"))
    parser.add_argument("--small", action="store_true", help="time few draws, even on a GPU")
    parser.add_argument("--seconds", type=float, default=450, help="stop after this long")
    parser.add_argument("--work", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        kind, share, shares, path = options.work
        work(kind, int(share), int(shares), options.small, Path(path))
    else:
        options.output.write_text("")  # A bad path fails now, and not after the run.
        sys.exit(not main(options.output, options.small, options.seconds))
