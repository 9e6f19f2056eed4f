"""`python -m cislunar_env.data.gravity TABLE FOLDER` rebuilds the Moon's gravity field.

TABLE has comma-separated rows that start with degree, order, C and S, as GRAIL's files do.
"""

import io
import sys
from pathlib import Path

import numpy as np

from cislunar_env._files import write_new
from cislunar_env.dynamics.gravity_field import COEFFICIENTS_FILE, HIGHEST_DEGREE

if __name__ == "__main__":
    coefficients = np.zeros((HIGHEST_DEGREE + 1, HIGHEST_DEGREE + 1, 2))
    for degree, order, c, s in np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=range(4)):
        if 2 <= degree <= HIGHEST_DEGREE:
            coefficients[int(degree), int(order)] = c, s
    np.save(buffer := io.BytesIO(), coefficients)
    write_new(Path(*sys.argv[2:3], COEFFICIENTS_FILE.name), buffer.getvalue())
