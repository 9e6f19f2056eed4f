import json

import pytest

from cislunar_env import InputError
from cislunar_env.dynamics import EARTH_MOON
from cislunar_env.orbits import find_orbit, read_catalog

HEADER = [
    *("Id ", "x0 (LU) ", "y0 (LU) ", "z0 (LU) ", "vx0 (LU/TU) ", "vy0 (LU/TU) ", "vz0 (LU/TU) "),
    *(
        "Jacobi constant (LU2/TU2) ",
        "Period (TU) ",
        "Period (days) ",
        "Stability index  ",
        "Mass ratio",
    ),
]
MU = "1.215058560962404E-2"
LINES = [
    "7 1.143749298E+0 0 1.5750753E-1 0 -2.21868721E-1 0 3.06217 3.14159265 13.92559264 77.7113",
    "9 1.022021083E+0 0 -1.82096488E-1 0 -1.0325542E-1 0 3.0465 1.51110546 6.69820737 1.32281",
]
ROWS = [[*line.split(), MU] for line in LINES]


def text(header=HEADER, rows=ROWS, delimiter=",", quote='"'):
    return "".join(
        delimiter.join(quote + cell + quote for cell in row) + "\n" for row in [header, *rows]
    )


def read(tmp_path, content):
    (path := tmp_path / "orbits.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return read_catalog(path)


def test_the_web_csv_is_read_and_keeps_the_earth_moon_units(tmp_path):
    row = read(tmp_path, text())[1]
    assert (row.id, row.period, row.jacobi, row.stability_index) == (
        "9",
        1.51110546,
        3.0465,
        1.32281,
    )
    assert row.state == (1.022021083, 0, -0.182096488, 0, -0.10325542, 0)
    assert find_orbit(file=tmp_path / "orbits.csv", row=1).system == EARTH_MOON


SAVED = {
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text().encode("utf-16"),
    "utf-16 with no mark": text().encode("utf-16-be"),
    "crlf": text().replace("\n", "\r\n"),
    "decimal commas": text(delimiter=";", quote="").replace(".", ","),
    "tabs": text(delimiter="\t", quote=""),
    "no units": text([cell.split(" (")[0] for cell in HEADER], quote=""),
    "no units, reversed": text([c.split(" (")[0] for c in HEADER[::-1]], [r[::-1] for r in ROWS]),
    "upper case": text().upper(),
    "empty rows": text().replace("\n", "\n\n,,,\n"),
    "a title in a code page": ("Órbitas de halo, L2\n\n" + text()).encode("cp1252"),
    "a spare column": text().replace("\n", ",\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, form):
    assert read(tmp_path, SAVED[form]) == read(tmp_path, text())


def test_the_api_json_brings_its_own_system(tmp_path):
    system = {
        "mass_ratio": "2.366393158331484e-04",
        "lunit": 1195677.15,
        "tunit": 212238.27,
        "radius_secondary": 2574.7,
    }
    fields = ["x", "y", "z", "vx", "vy", "vz", "jacobi", "period", "stability"]
    data = [[" 1.036856", "0", "0", "0", "-1.26203e-01", "0", 2.9999, " 2.236527", 1]]
    (path := tmp_path / "a.json").write_text(
        json.dumps({"system": system, "fields": fields, "data": data})
    )
    found = find_orbit(file=path, row=0).system
    assert (found.mass_ratio, found.length_unit_km) == (2.366393158331484e-04, 1195677.15)
    assert (found.time_unit_s, found.secondary_radius_km) == (212238.27, 2574.7)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Time (TU),X (LU),Y (LU),Z (LU),VX,VY,VZ\n0,1,0,0,0,1,0\n", "trajectory export"),
        ("Title\n" + text().replace("1.022021083E+0", "1.02#"), "line 4 is damaged: x is '1.02#'"),
        (text().replace("3.14159265", "nan"), "line 2 is damaged: period"),
        (text(rows=[ROWS[0], ROWS[1][:5]]), "line 3 is damaged: it has 5 fields"),
        (text().replace("(LU)", "(km)"), "x is in km"),
        (text().replace("Period (TU)", "Colour"), "no column for period"),
        (text(rows=[]), "lists no orbits"),
        ("", "not an orbit catalog"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
        ('{"fields": ["x"', "damaged JSON"),
        ('{"message": "no such family"}', "needs system, fields and data"),
    ],
)
def test_a_bad_file_names_its_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_an_oversized_file_is_refused(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(65 * 2**20)
    with pytest.raises(InputError, match="limit of 64 MB"):
        read_catalog(path)
