"""Write jaxmc/_points/direction_numbers.npz from SciPy's copy of Joe and Kuo's table.

    python tools/pack_direction_numbers.py

SciPy's file is private and may move, so the package carries the numbers itself.
"""

from pathlib import Path

import numpy as np
import scipy.stats

table = np.load(Path(scipy.stats.__file__).with_name("_sobol_direction_numbers.npz"))
np.savez_compressed(
    Path(__file__).parents[1] / "jaxmc" / "_points" / "direction_numbers.npz",
    polynomials=table["poly"].astype(np.uint32),
    initial=np.ascontiguousarray(table["vinit"].astype(np.uint32).T),
)
