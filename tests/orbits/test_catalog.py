import gzip
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from cislunar_env import InputError
from cislunar_env.dynamics import EARTH_MOON, propagate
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
        (text().replace("vy0", "Colour"), "no column for vy"),
        ("t x y z vx vy vz\n0 1 0 0 0 1 0\n", "trajectory export"),
        ("x,z,vy,T\n####\n#VALUE!,0.02,0.13,2.7\n", "line 3 is damaged: x is '#VALUE!'"),
        ("x z vy T\n# fine\n#N/A 0.02 0.13 2.7\n", "line 3 is damaged: x is '#N/A'"),
        ("0 1 0 0 0 1 0\n", "trajectory export"),
        (
            "x0,y0,z0,vx0,vy0,vz0,T0.82,0,0.02,0,0.13,0,2.7\n",
            "line 1 holds both the header and a row",
        ),
        ("x,y,z,vx,vy,vz,period\n0.82,,0.02,0,0.13,0,2.7\n", "y is ''"),
        ("1 2 3 4 5 6 7 8 9\n", "9 numbers and no header.*x,y,z,vx,vy,vz,period"),
        ("a,b,c,d,e,f,g\n1,2,3,4,5,6,7\n", "no state is named"),
        ("x,z,vy,T,mu\n1,1,1,1,0.01\n1,1,1,1,\n1,1,1,1,0.02\n", "several mass ratios"),
        (b"\xd0\xcf\x11\xe0\x00", "Excel workbook: save the table as CSV"),
        (pickle.dumps([1.0]), "pickle"),
        (b"MATLAB 7.3 MAT-file\x00", "-v7"),
        (b"MATLAB 5.0 MAT-file\x00", "damaged MATLAB file"),
        (b"\x01\x02\x03\x00\x00", "not a text file"),
        (text(rows=[]), "lists no orbits"),
        ("", "not an orbit catalog"),
        (b"PK\x03\x04\x00\x00", "damaged workbook"),
        ('{"fields": ["x"', "damaged JSON"),
        ('{"message": "no such family"}', "replied 'no such family'"),
        ('{"fields": ["x"]}', "needs system, fields and data"),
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


HALOS = np.array(
    [[0.8234, 0, 0.0224, 0, 0.1343, 0, 2.7464], [0.8258, 0, 0.08, 0, 0.1937, 0, 2.7765]]
)


def table(header, delimiter=",", values=HALOS, end=""):
    lines = [delimiter.join(map(repr, row)) + end for row in values.tolist()]
    return "\n".join([header, *lines]) + "\n"


def saved(save, *arguments, **keywords):
    save(buffer := io.BytesIO(), *arguments, **keywords)
    return buffer.getvalue()


def workbook(rows):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in rows:
        sheet.append(row)
    return saved(book.save)


NAMES = ["x", "y", "z", "vx", "vy", "vz", "period"]
RESEARCHERS = {
    "T": table("x0,y0,z0,vx0,vy0,vz0,T"),
    "dots": table("x_0,y_0,z_0,xdot0,ydot0,zdot0,Period [TU]"),
    "printed dots": table("x\u2080,y\u2080,z\u2080,\u1e8b\u2080,\u1e8f\u2080,\u017c\u2080,P"),
    "primes": table("x,y,z,x',y',z',tf"),
    "Rx": table("Rx,Ry,Rz,Vx,Vy,Vz,Period"),
    "uvw": table("x,y,z,u,v,w,T"),
    "compact": table("x0,z0,vy0,T", values=HALOS[:, [0, 2, 4, 6]]),
    "half periods": table("x0,z0,vy0,T/2", values=HALOS[:, [0, 2, 4, 6]] / [1, 1, 1, 2]),
    "spaces": table("x y z vx vy vz period", "   "),
    "spaces and units": table("x (LU) y (LU) z (LU) vx (LU/TU) vy (LU/TU) vz (LU/TU) T (TU)", " "),
    "savetxt": saved(np.savetxt, HALOS, header="x y z vx vy vz T", footer="the end"),
    "fortran": table("X Y Z VX VY VZ T", " ", end="D+00"),
    "latex": table(
        r"$x_0$ & $y_0$ & $z_0$ & $\dot{x}_0$ & $\dot{y}_0$ & $\dot{z}_0$ & $T$ \\",
        " & ",
        end=r" \\",
    ),
    "blank cells": table("x,y,z,vx,vy,vz,period,jacobi,stability", end=",,N/A"),
    "commented json": "// halos\n"
    + json.dumps(
        {"fields": NAMES, "data": HALOS.tolist(), "system": {"mass_ratio": 0.01215, "url": "a//b"}}
    )
    + "/* end */",
    "json records": json.dumps([dict(zip(NAMES, row, strict=True)) for row in HALOS.tolist()]),
    "xlsx": workbook([["L1 halos"], [], NAMES, *HALOS.tolist()]),
    "mat": saved(scipy.io.savemat, {"state": HALOS[:, :6], "period": HALOS[:, 6]}),
    "mat by columns": saved(
        scipy.io.savemat,
        {"X0": HALOS[:, :6].T, "T": HALOS[:, 6], "mu": 0.01215},
        do_compression=True,
    ),
    "mat struct": saved(scipy.io.savemat, {"halos": dict(zip(NAMES, HALOS.T, strict=True))}),
    "npz": saved(np.savez, states=HALOS[:, :6], periods=HALOS[:, 6]),
    "npy records": saved(np.save, np.rec.fromarrays(HALOS.T, names=NAMES)),
}


def numbers(rows):
    return [[*row.state, row.period] for row in rows]


@pytest.mark.parametrize("form", RESEARCHERS)
def test_a_researchers_table_gives_its_numbers(tmp_path, form):
    assert numbers(read(tmp_path, RESEARCHERS[form])) == HALOS.tolist()


@pytest.mark.parametrize(
    "content", [table("", " "), saved(np.save, HALOS), saved(np.save, HALOS.T)]
)
def test_a_table_with_no_header_says_how_it_was_read(tmp_path, content):
    with pytest.warns(UserWarning, match="read as x,y,z,vx,vy,vz,period"):
        assert numbers(read(tmp_path, content)) == HALOS.tolist()


def test_a_table_with_no_periods_still_gives_orbits(tmp_path):
    assert read(tmp_path, table("x,y,z,vx,vy,vz", values=HALOS[:, :6]))[1].period is None
    assert find_orbit(file=tmp_path / "orbits.csv", row=1).period == pytest.approx(
        2.776481, abs=1e-5
    )


def one_period(start=0.0, share=1.0):
    times = np.linspace(0, share * HALOS[0, 6], 33)
    return np.column_stack([start + times, propagate(EARTH_MOON, HALOS[0, :6], times)])


@pytest.mark.parametrize(
    "content",
    [
        lambda: table("T,x,y,z,vx,vy,vz", values=one_period(start=0.5)),
        lambda: table("Time (TU),X,Y,Z,VX,VY,VZ", values=one_period()),
        lambda: table("x,y,z,vx,vy,vz,t", values=np.roll(one_period(), -1, axis=1)),
        lambda: table("", values=one_period()),
        lambda: table("", values=one_period(start=3.0)),
        lambda: table("", values=np.roll(one_period(), -1, axis=1)),
        lambda: table("t,x,y,z,vx,vy,vz", values=one_period()[:-1]),
        lambda: table("t,x,y,z,vx,vy,vz", values=one_period(share=0.5)),
    ],
)
def test_states_against_time_give_their_one_orbit(cislunar, content):
    Path("orbit.txt").write_text(content())
    found = cislunar("orbit", "orbit.txt", "--json").json
    assert [*found["state"], found["period"]] == pytest.approx(HALOS[0, :7], abs=1e-4)


def test_a_metadata_block_gives_the_system_and_is_no_oem(cislunar):
    notes = "".join(f"NOTE_{i} = x, y, z, vx\n" for i in range(80))
    meta = f"META_START\nMU = 0.01215\nLU = 384400 km\nTU = 4.3 days\n{notes}META_STOP\n"
    rows = table("x,y,z,vx,vy,vz,period", values=HALOS[:, :7])
    Path("family.txt").write_text(f"{meta}\nDATA_START\n{rows}\nDATA_STOP\n")
    listed = cislunar("orbit", "family.txt", "--json").json
    assert [row["period"] for row in listed] == pytest.approx(HALOS[:, 6])
    assert read_catalog("family.txt")[0].system == {"mass_ratio": 0.01215, "length_unit_km": 384400}


def test_a_compressed_table_reads_as_the_plain_one(tmp_path):
    (path := tmp_path / "orbits.csv.gz").write_bytes(gzip.compress(text().encode()))
    assert read_catalog(path) == read(tmp_path, text())


def with_entity(book):
    source, buffer = zipfile.ZipFile(io.BytesIO(book)), io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in source.namelist():
            prologue = b'<!DOCTYPE a [<!ENTITY b "c">]>' * name.endswith("sheet2.xml")
            archive.writestr(name, prologue + source.read(name))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: saved(np.save, np.array([{}], object)), "pickled objects"),
        (lambda: saved(np.savez_compressed, state=np.zeros((10**6, 6))), "limit of 16 MB"),
        (lambda: saved(scipy.io.savemat, {"a": np.zeros(10**7)}, do_compression=True), "of 16 MB"),
        (
            lambda: saved(np.save, HALOS).replace(b"(2, 7), }" + b" " * 9, b"(2000000000, 7), }"),
            "damaged",
        ),
        (lambda: saved(scipy.io.savemat, {"a": HALOS, "b": HALOS}), "name one variable `state`"),
        (lambda: saved(np.savez, state=HALOS[:, :6], period=[2.7]), "1 values, for 2 orbits"),
        (lambda: with_entity(RESEARCHERS["xlsx"]), "damaged workbook"),
    ],
)
def test_a_binary_file_is_never_trusted(tmp_path, make, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, make())


@pytest.mark.filterwarnings("ignore:.*no header")
@settings(max_examples=300)
@given(
    st.sampled_from(list(RESEARCHERS)), st.floats(0, 1), st.integers(0, 9), st.binary(max_size=3)
)
def test_a_mangled_table_is_read_or_refused_and_never_crashes(tmp_path_factory, form, at, cut, new):
    content = RESEARCHERS[form]
    content = content if isinstance(content, bytes) else content.encode()
    place = int(at * len(content))
    try:
        rows = read(tmp_path_factory.getbasetemp(), content[:place] + new + content[place + cut :])
    except InputError as error:
        assert "orbits.csv" in str(error)
    else:
        assert np.isfinite([row.state for row in rows]).all()
