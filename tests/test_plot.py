import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmc as mc


@pytest.mark.thorough
def test_proposals_in_a_plane():
    target, ax = mc.Normal(np.zeros(2), 1), Figure().subplots()
    named = {"$1 to $2": target, "after": mc.NormalScores(target, mc.Normal([3, 0], 0.5))}
    mc.plot.proposals(lambda z: z[0] > 3, target, named, ax=ax)
    shading, before, after = ax.collections
    darkest = np.unravel_index(shading.get_array().argmax(), shading.get_array().shape)
    np.testing.assert_allclose(shading.get_coordinates()[darkest], [3, 0], atol=0.2)
    np.testing.assert_allclose(after.get_offsets().mean(axis=0), [3, 0], atol=0.1)
    assert before.get_label() == r"\$1 to \$2" and ax.get_ylabel() == "x[1]"
    with pytest.raises(ValueError, match="two"):
        mc.plot.proposals(np.sum, *[mc.Normal(np.zeros(3), 1)] * 2, ax=ax)
