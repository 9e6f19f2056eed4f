"""An orbit's properties, and a catalog's rows, as tables of text."""

from typing import Any

from cislunar_env.reports.tables import Table


def catalog_table(rows: list[dict[str, Any]]) -> Table:
    numbers = ("period", "jacobi", "stability_index")
    cells = [
        [str(row["row"]), row["id"], *(f"{row['state'][i]:.4f}" for i in (0, 1, 2, 4))]
        + ["-" if row[key] is None else f"{row[key]:.6g}" for key in numbers]
        for row in rows
    ]
    header = ["row", "id", "x", "y", "z", "vy", "period", "jacobi", "stability"]
    return Table(f"{len(rows)} orbits", header, cells, "Choose one with --row N.")


def property_table(title: str, properties: dict[str, Any]) -> Table:
    def cell(value: Any) -> str:
        if isinstance(value, list):
            return "\n".join(f"{number: .9f}" for number in value)
        return value if isinstance(value, str) else f"{value:.12g}"

    return Table(title, ["property", "value"], [[key, cell(v)] for key, v in properties.items()])


def orbit_tables(properties: dict[str, Any]) -> list[Table]:
    rows = [["state", "\n".join(f"{value: .15f}" for value in properties["state"])]]
    rows += [
        [key, f"{value:.12g}"]
        for key, value in properties.items()
        if isinstance(value, int | float)
    ]
    unstable = properties["unstable_modes"]
    kinds = ["unstable"] * unstable + ["stable"] * unstable + ["neutral"] * (6 - 2 * unstable)
    modes = [
        [
            str(i),
            kind,
            *(f"{round(re, 10) + 0:.6g}" + f" {im:+.6g}j" * (im != 0) for re, im in pair),
        ]
        for i, (kind, *pair) in enumerate(
            zip(kinds, properties["multipliers"], properties["exponents"], strict=True), 1
        )
    ]
    dated = dict(properties.get("ephemeris", {}))
    burns = [[burn["epoch"], f"{burn['delta_v_m_s']:.3g}"] for burn in dated.pop("burns", [])]
    in_ephemeris = [property_table("In the ephemeris", dated)] if dated else []
    if burns:
        in_ephemeris.append(Table("The trajectory's burns", ["epoch", "delta_v_m_s"], burns))
    return [
        Table("Orbit (nondimensional, where no unit is named)", ["property", "value"], rows),
        Table("Floquet modes", ["mode", "kind", "multiplier", "exponent"], modes),
        *in_ephemeris,
    ]
