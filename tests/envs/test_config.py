import gymnasium
import pytest

from cislunar_env import InputError
from cislunar_env.envs import TaskConfig, load_task

TOML = 'revolutions = 2.5\nz_th_km = 50.0\n[orbit]\nname = "C1"\n'


@pytest.mark.parametrize(
    ("name", "steps", "days"),
    [
        ("halo", 640, 139),
        ("halo-elliptic", 640, 139),
        ("halo-ops", 1664, 362),
        ("nrho-ops", 825, 368),
    ],
)
def test_builtin_tasks_have_their_released_length(name, steps, days):
    task = load_task(name)
    assert (task.config.steps, round(task.config.steps * task.step_days)) == (steps, days)


def test_the_defaults_are_the_halo_task(halo):
    assert TaskConfig(name="halo", orbit="C1") == halo.config


@pytest.mark.parametrize(
    "content",
    [
        TOML.encode(),
        TOML.encode("utf-8-sig"),
        TOML.encode("utf-16"),
        TOML.replace("\n", "\r\n\r\n").encode(),
        TOML.upper().encode(),
        TOML.lower().replace(" = ", "\t=\t").encode(),
        ("# Tâche\n" + TOML).encode("cp1252"),
    ],
)
def test_a_users_task_file_runs_however_it_was_saved(tmp_path, content):
    (path := tmp_path / "mine.toml").write_bytes(content)
    task = gymnasium.make("cislunar/StationKeeping-v0", config=path, u_max_m_s2=2e-5).unwrapped.task
    assert task.config == TaskConfig(
        name="mine", orbit="C1", revolutions=2.5, z_th_km=50, u_max_m_s2=2e-5
    )


def test_a_catalog_beside_the_task_is_found_and_written_into_its_config(tmp_path):
    (tmp_path / "rows.csv").write_text(
        "x,y,z,vx,vy,vz,period\n1.1437,0,0.1575,0,-0.2219,0,3.1416\n"
    )
    (tmp_path / "mine.toml").write_text('[orbit]\nfile = "rows.csv"\nrow = 0\n')
    orbit = load_task(tmp_path / "mine.toml").config.orbit
    assert (orbit.file, orbit.period) == (None, 3.1416)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"z_th": 50}, "did you mean 'z_th_km'"),
        ({"orbit": {"nmae": "C1"}}, "orbit: unknown setting 'nmae': did you mean 'name'"),
        ({"u_min_m_s2": 1e-4}, "u_min_m_s2 .* is above u_max_m_s2"),
        ({"z_th_km": 400}, "not below corridor_km"),
        ({"shaping": -1}, "shaping .* negative"),
        ({"corridor_km": float("nan")}, "corridor_km"),
        ({"revolutions": True}, "revolutions cannot be true"),
        ({"revolutions": 1e9}, "limits of 1 to 10,000,000 steps"),
        ({"steps_per_revolution": 10**9}, "steps_per_revolution .* 100000"),
        (
            {"orbit": {"state": [0.989156, 0, -0.110924, 0, -0.013161, 0], "period": 0.719171}},
            "inside the Moon",
        ),
    ],
)
def test_a_bad_setting_names_its_cause(overrides, cause):
    with pytest.raises(InputError, match=cause):
        gymnasium.make("cislunar/Halo-v0", **overrides)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("z_th_km = 1,5", "line 1.*decimal point"),
        ("format_version = 99", "format version 99"),
        ("name = 'T\xe2che'", "save the file as UTF-8"),
        ("", "orbit is missing"),
    ],
)
def test_a_bad_file_names_its_cause(tmp_path, content, cause):
    (path := tmp_path / "bad.toml").write_text(content, encoding="cp1252")
    with pytest.raises(InputError, match=cause):
        load_task(path)


def test_an_unknown_or_missing_task_and_too_many_environments_are_refused():
    with pytest.raises(InputError, match="did you mean 'halo'"):
        load_task("hallo")
    with pytest.raises(InputError, match="needs config="):
        gymnasium.make("cislunar/StationKeeping-v0")
    with pytest.raises(InputError, match="num_envs .* 1,048,576"):
        gymnasium.make_vec("cislunar/Halo-v0", 10**9)


def test_a_setting_may_stand_alone_or_in_its_group(tmp_path):
    flat = load_task("halo", z_th_km=50).config
    (path := tmp_path / "halo.toml").write_text('orbit = "C1"\n[thruster]\nz_th_km = 50\n')
    assert flat == load_task("halo", thruster={"z_th_km": 50}).config == load_task(path).config
    assert flat.z_th_km == flat.thruster.z_th_km == flat.plain()["z_th_km"] == 50
    assert flat.replace(thruster={"u_max_m_s2": 1e-4}).z_th_km == 50


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"z_th_km": 5, "thruster": {"z_th_km": 6}}, "z_th_km is set twice"),
        ({"corridor": {"z_th_km": 6}}, "unknown corridor setting 'z_th_km'"),
        ({"corridor": 300}, "corridor is a table of the settings corridor_km"),
    ],
)
def test_a_misplaced_setting_is_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        TaskConfig(orbit="C1", **settings)
