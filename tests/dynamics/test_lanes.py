import os
import subprocess
import sys

import pytest

PROGRAM = """
import numpy as np
import pytest

from cislunar_env.dynamics import EARTH_MOON, propagate
states = [1.02, 0, -0.18, 0, -0.1, 0] + np.random.default_rng(0).normal(0, 1e-3, (37, 6))
print(propagate(EARTH_MOON, states, np.linspace(0.1, 1.5, 37)).tobytes().hex())
"""


@pytest.mark.long
def test_the_width_of_the_lanes_changes_no_bit():
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", PROGRAM], env=os.environ | {"CISLUNAR_LANES": width}
        )
        for width in ("2", "4", "8")
    }
    assert len(printed) == 1 and len(printed.pop()) > 37 * 6 * 16
