"""A long run on several devices, with a checkpoint. Stop it at any time, and start it again.

python examples/long_run.py run.jaxmc               # one process with four CPU devices
python examples/long_run.py run.jaxmc --processes 2 # two processes on this machine
srun python examples/long_run.py run.jaxmc --slurm  # one process for each task
"""

import argparse
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp

import jaxmc as mc


def run(checkpoint):
    mesh = jax.make_mesh((jax.device_count(),), ("draws",))
    cube, is_first = mc.Uniform(jnp.zeros((2, 3)), 1), jax.process_index() == 0
    options = {"rtol": 5e-5, "checkpoint": checkpoint, "mesh": mesh, "progress": is_first}
    est = mc.converge(jax.random.key(0), lambda x: jnp.linalg.norm(x[0] - x[1]), cube, **options)
    if is_first:
        print(f"mean distance in a cube (exactly 0.6617072), on {mesh.size} devices: {est}")


def launch(count):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    commands = ([sys.executable, *sys.argv, "--join", address, str(rank)] for rank in range(count))
    processes = [subprocess.Popen(command) for command in commands]
    return any([process.wait() for process in processes])  # noqa: C419


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("checkpoint")
parser.add_argument("--processes", type=int, default=1)
parser.add_argument("--slurm", action="store_true")
parser.add_argument("--join", nargs=2, help=argparse.SUPPRESS)
options = parser.parse_args()
if options.slurm:
    jax.distributed.initialize()
elif options.join:
    address, rank = options.join
    jax.distributed.initialize(
        address, options.processes, int(rank), coordinator_bind_address=address
    )
elif options.processes > 1:
    sys.exit(launch(options.processes))
else:
    jax.config.update("jax_num_cpu_devices", 4)
run(options.checkpoint)
