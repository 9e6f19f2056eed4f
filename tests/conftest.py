import json
import os
import warnings
from dataclasses import dataclass

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ["SDL_VIDEODRIVER"] = os.environ["SDL_AUDIODRIVER"] = "dummy"

import hypothesis  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
from scipy.integrate import solve_ivp  # noqa: E402

from cislunar_env.cli import main  # noqa: E402
from cislunar_env.envs import load_task  # noqa: E402

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


def _scipy_flow(system, state, start, duration, control=(0, 0, 0), extra=None):
    """The paper's equations (1) and (2), written out apart from the package, under DOP853."""
    mu, e = system.mass_ratio, system.eccentricity

    def rates(nu, s):
        x, y, z, vx, vy, vz = s
        g1 = (1 - mu) / ((x + mu) ** 2 + y**2 + z**2) ** 1.5
        g2 = mu / ((x - 1 + mu) ** 2 + y**2 + z**2) ** 1.5
        k = 1 / (1 + e * np.cos(nu))
        ux, uy, uz = np.add(control, extra(nu) if extra else 0)
        return [
            vx,
            vy,
            vz,
            2 * vy + k * (x - g1 * (x + mu) - g2 * (x - 1 + mu)) + ux,
            -2 * vx + k * (y - g1 * y - g2 * y) + uy,
            k * (-e * np.cos(nu) * z - g1 * z - g2 * z) + uz,
        ]

    span = (start, start + duration)
    return solve_ivp(rates, span, state, "DOP853", rtol=2.3e-14, atol=1e-16).y[:, -1]


@pytest.fixture(scope="session")
def scipy_flow():
    return _scipy_flow


@pytest.fixture(scope="session", autouse=True)
def own_kept_tunings(tmp_path_factory):
    """No test meets a tuning that an earlier run of the tests has kept."""
    folder = tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cislunar_env.baselines._brief_tuning.cache_folder", lambda: folder)
        yield


@pytest.fixture(scope="session")
def halo():
    return load_task("halo")


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def refused(self, *words):
        """Exit status 2 and one line that names the cause."""
        lines = [line for line in self.err.splitlines() if line.startswith("error: ")]
        return self.status == 2 and len(lines) == 1 and all(word in lines[0] for word in words)


@pytest.fixture
def cislunar(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def tiny(tmp_path):
    """A recipe, and a short task for it, that train in a second under any algorithm."""
    warnings.filterwarnings("ignore", ".* has no effect with the algorithm")
    (tmp_path / "short.toml").write_text('orbit = "C1"\nrevolutions = 3\n')
    path = tmp_path / "tiny.toml"
    path.write_text(
        'task = "short.toml"\ntotal_steps = 1536\ncheckpoints = 3\nnum_envs = 16\n'
        "rollout_steps = 16\nbatch_size = 64\nepochs = 2\nhidden = [16]\nvalidation_episodes = 4\n"
        "buffer_size = 1000\nlearning_starts = 700\n[env]\nwide_starts = 0.9\nshaping = 1.0\n"
    )
    return path


# One orbit of each kind of stability, with its number of unstable modes.
ORBIT_KINDS = {
    "halo": ({"name": "C1"}, 1),
    "elliptic": ({"name": "E1"}, 1),
    "negative multiplier": ({"name": "NRHO"}, 1),
    "complex quadruplet": (
        {"state": [0.926472, 0, 0.304126, 0, 0.082353, 0], "period": 2.210923},
        2,
    ),
    "planar, two unstable": (
        {"state": [0.644789215, 0, 0, 0, 0.764426366, 0], "period": 6.5521378},
        2,
    ),
    "stable": ({"state": [0.808933, 0, 0, 0, 0.515641, 0], "period": 3.141593}, 0),
    "no symmetry": (
        {"state": [0.48784941, 0.86748694, 0, 0.00230924, -0.00092666, 0], "period": 6.5826918},
        0,
    ),
}


@pytest.fixture(params=ORBIT_KINDS)
def orbit_kind(request):
    return ORBIT_KINDS[request.param]
