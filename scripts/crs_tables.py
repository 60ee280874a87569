"""Writes the tables of shared/src/crs from PROJ's database.

Run it as `python3 scripts/crs_tables.py` on a machine with PROJ's library and data, and `zstd`. PROJ
itself is asked for each projection, each definition and each list of datum shifts, with its grid files hidden.
"""

import ctypes
import ctypes.util
import math
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from ctypes import byref, c_char_p, c_double, c_int, c_void_p
from pathlib import Path
from typing import Any

DATABASE = Path(sys.argv[1] if len(sys.argv) > 1 else "/usr/share/proj/proj.db")
TABLES = Path(__file__).parent.parent / "shared/src/crs"
WGS84 = "6326"
UNITS = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "us-ft": 1200 / 3937, "yd": 0.9144, "link": 0.201168}
UNITS |= {"ind-yd": 0.91439523, "ch": 20.1168, "rad": 1.0, "deg": math.pi / 180, "grad": math.pi / 200}
# Values of PROJ's enumerations.
CATEGORY_CRS, PARTIAL_INTERSECTION, DISCARD_IF_MISSING_GRID, PROJ_5 = 3, 1, 1, 0
WKT2, WKT1_GDAL, WKT1_ESRI = 2, 4, 5

Step = dict[str, str]
Handle = c_void_p

library = ctypes.CDLL(ctypes.util.find_library("proj"))
library.proj_context_create.restype = c_void_p
context = c_void_p(library.proj_context_create())


def call(name: str, returns: Any, *arguments: Any) -> Any:
    function = getattr(library, f"proj_{name}")
    function.restype = returns
    return function(context, *(each.encode() if isinstance(each, str) else each for each in arguments))


def handle(name: str, *arguments: Any) -> Handle:
    return c_void_p(call(name, c_void_p, *arguments))


def numbers(name: str, of: Handle, count: int, *rest: None) -> list[float]:
    values = [c_double() for _ in range(count)]
    call(name, c_int, of, *map(byref, values), *rest)
    return [value.value for value in values]


def written(values: list[float]) -> str:
    return " ".join(repr(value + 0.0).removesuffix(".0") for value in values)


def area(of: Handle) -> str:
    bounds = numbers("get_area_of_use", of, 4, None)
    return written(bounds if any(bounds) and bounds[0] != -1000 else [-180, -90, 180, 90])


def operations(source: Handle, target: Handle) -> Iterator[Handle]:
    """In PROJ's order of preference."""
    factory = handle("create_operation_factory_context", None)
    call("operation_factory_context_set_spatial_criterion", None, factory, PARTIAL_INTERSECTION)
    call("operation_factory_context_set_grid_availability_use", None, factory, DISCARD_IF_MISSING_GRID)
    found = handle("create_operations", source, target, factory)
    for at in range(library.proj_list_get_count(found) if found else 0):
        yield handle("list_get", found, at)


def steps(operation: Handle) -> list[Step] | None:
    """With longitude or easting first at both ends, as PostGIS has it."""
    normalized = handle("normalize_for_visualization", operation)
    text = call("as_proj_string", c_char_p, normalized, PROJ_5, None) if normalized else None
    if text is None:
        return None
    parts = text.decode().removeprefix("+proj=pipeline +step").split("+step")
    return [dict(term[1:].partition("=")[::2] for term in part.split()) for part in parts]


def unit(name: str) -> float:
    return UNITS.get(name) or float(name)


def system(base: Handle, crs: Handle) -> str:
    """Its prime meridian, the matrix from metres or radians to its own axes, and its projection."""
    pipeline = next(filter(None, map(steps, operations(base, crs))), None)
    if pipeline is None:
        return "||"
    meridian, radians = numbers("prime_meridian_get_parameters", handle("get_prime_meridian", crs), 2, None)
    _, base_unit = axis_unit(base)
    rows, projection = [[1 / base_unit, 0.0], [0.0, 1 / base_unit]], "+proj=longlat"
    for step in pipeline:
        if step["proj"] == "unitconvert" and "xy_in" in step:
            rows = [[value * unit(step["xy_in"]) / unit(step["xy_out"]) for value in row] for row in rows]
        elif step["proj"] == "axisswap":
            order = [int(axis) for axis in step["order"].split(",")[:2]]
            rows = [[value * math.copysign(1, axis) for value in rows[abs(axis) - 1]] for axis in order]
        elif step["proj"] not in ("unitconvert", "noop", "longlat"):
            directions = {"e": [1.0, 0.0], "w": [-1.0, 0.0], "n": [0.0, 1.0], "s": [0.0, -1.0]}
            rows = [directions[axis] for axis in step.pop("axis", "en")[:2]]
            terms = (f"+{key}={value}".removesuffix("=") for key, value in step.items() if key != "pm")
            projection = " ".join(terms)
    return f"{written([math.degrees(meridian * radians)])}|{written(rows[0] + rows[1])}|{projection}"


def axis_unit(crs: Handle) -> tuple[int, float]:
    """Its number of axes, and the first one's unit in metres or radians."""
    axes, factor = handle("crs_get_coordinate_system", crs), c_double()
    call("cs_get_axis_info", c_int, axes, 0, None, None, None, byref(factor), None, None, None)
    is_degree = math.isclose(factor.value, UNITS["deg"])
    return call("cs_get_axis_count", c_int, axes), UNITS["deg"] if is_degree else factor.value


def ellipsoid(step: Step) -> list[float]:
    """Its semi-major axis and its flattening."""
    terms = " ".join(f"+{key}={step[key]}" for key in ("ellps", "a", "b", "rf", "R") if key in step)
    return ellipsoid_of(handle("create", f"+proj=longlat {terms} +type=crs"))


def ellipsoid_of(crs: Handle) -> list[float]:
    major, minor = numbers("ellipsoid_get_parameters", handle("get_ellipsoid", crs), 2, None, None)
    return [major, float(f"{1 - minor / major:.12g}")]


def helmert(step: Step) -> list[float]:
    """Seven parameters about the Earth's centre, with rotations of the position vector."""
    value = {key: float(step.get(key, 0)) for key in ("x", "y", "z", "rx", "ry", "rz", "s", "px", "py", "pz")}
    sign = -1 if step.get("convention") == "coordinate_frame" else 1
    rotation = [sign * value[key] for key in ("rx", "ry", "rz")]
    (rx, ry, rz), (px, py, pz) = (math.radians(each / 3600) for each in rotation), (value[f"p{c}"] for c in "xyz")
    turned = [px - rz * py + ry * pz, rz * px + py - rx * pz, -ry * px + rx * py + pz]
    moved = (value[c] + value[f"p{c}"] - (1 + value["s"] * 1e-6) * at for c, at in zip("xyz", turned, strict=True))
    return [*(round(each, 6) for each in moved), *rotation, value["s"]]


def shift(operation: Handle) -> str | None:
    """Its steps, or None if one is of a kind that geofed lacks."""
    kept = []
    for step in steps(operation) or [{"proj": "unknown"}]:
        direction = "-" if "inv" in step else ""
        if step["proj"] == "cart":
            kept.append(f"{direction}cart {written(ellipsoid(step))}")
        elif step["proj"] in ("helmert", "molobadekas"):
            kept.append(f"{direction}helmert {written(helmert(step))}")
        elif step["proj"] == "geogoffset":
            kept.append(f"{direction}offset {written([float(step.get(key, 0)) for key in ('dlon', 'dlat')])}")
        elif step["proj"] not in ("unitconvert", "axisswap", "push", "pop", "noop", "longlat"):
            return None
    return ";".join(kept)


def crs(authority: str, code: object) -> Handle:
    return handle("create_from_database", authority, str(code), CATEGORY_CRS, 0, None)


def write_definitions(credit: str) -> None:
    """Spells out each system of systems.txt as files do."""
    one_line = (c_char_p * 2)(b"MULTILINE=NO", None)
    wkt = [credit.encode(), b"# SRID | Esri's WKT | OGC's WKT\n"]
    projjson = [credit.encode(), b"# SRID | PROJJSON\n"]
    for line in (TABLES / "systems.txt").read_text().splitlines():
        if not line.startswith("#"):
            code, flags = line.split("|")[:2]
            whole = crs("ESRI" if "e" in flags else "EPSG", 3857 if code == "900913" else code)
            esri, ogc, newer = (
                call("as_wkt", c_char_p, whole, kind, one_line) for kind in (WKT1_ESRI, WKT1_GDAL, WKT2)
            )
            wkt.append(b"|".join([code.encode(), esri or b"", ogc or newer]) + b"\n")
            projjson.append(code.encode() + b"|" + call("as_projjson", c_char_p, whole, one_line) + b"\n")
    for name, lines in [("wkt", wkt), ("projjson", projjson)]:
        subprocess.run(["zstd", "-15", "-qf", "-o", TABLES / f"{name}.txt.zst"], input=b"".join(lines), check=True)


def main() -> None:
    database = sqlite3.connect(f"file:{DATABASE}?mode=ro", uri=True)
    release = dict(database.execute("SELECT key, value FROM metadata"))
    credit = (
        f"# Written by scripts/crs_tables.py from the database of PROJ {release['PROJ.VERSION']}. It holds the EPSG\n"
        f"# Geodetic Parameter Dataset {release['EPSG.VERSION']} (© IOGP) and Esri's definitions (Apache 2.0).\n"
    )
    ours = "auth_name IN ('EPSG', 'ESRI')"

    # A datum's shifts are those of its first current system of longitude and latitude.
    bases: dict[str, Handle] = {}
    for datum, authority, code in database.execute(
        f"SELECT datum_code, auth_name, code FROM geodetic_crs WHERE {ours} AND type LIKE 'geographic%' "
        "ORDER BY deprecated, type, auth_name, code != 4326, code"
    ):
        if str(datum) not in bases:
            bases[str(datum)] = crs(authority, code)

    systems = {}
    datums: dict[int, str] = {}
    for authority, code, kind, is_deprecated in database.execute(
        f"SELECT auth_name, code, type, deprecated FROM crs_view WHERE {ours} "
        "AND type NOT IN ('vertical', 'geocentric') ORDER BY auth_name DESC"
    ):
        whole = crs(authority, code)
        flat = handle("crs_get_sub_crs", whole, 0) if kind == "compound" else whole
        library.proj_get_id_code.restype = c_char_p
        datum = (library.proj_get_id_code(handle("crs_get_datum_forced", flat), 0) or b"").decode()
        if datum in bases and str(code).isdigit():
            flags = "h" * (kind == "compound" or axis_unit(flat)[0] == 3) + "d" * is_deprecated
            flags += "e" * (authority == "ESRI")
            definition = system(bases[datum], flat)
            # A few codes are current in both authorities for different places, and so mean neither.
            if not is_deprecated and datums.setdefault(int(code), datum) != datum:
                definition = "||"
            systems[int(code)] = f"{flags}|{datum}|{area(whole)}|{definition}"
    systems[900913] = "d" + systems[3857]
    lines = (f"{code}|{line}\n" for code, line in sorted(systems.items()))
    columns = (
        "# SRID | h: has heights, d: deprecated, e: Esri's | datum | area of use | prime meridian | axes | projection\n"
    )
    (TABLES / "systems.txt").write_text(credit + columns + "".join(lines))
    write_definitions(credit)

    lines = (f"{datum}|{written(ellipsoid_of(base))}\n" for datum, base in sorted(bases.items()))
    (TABLES / "ellipsoids.txt").write_text(credit + "# datum | semi-major axis and flattening\n" + "".join(lines))

    # Every datum's shifts to WGS 84, and those between two others that the database links directly.
    pairs = {(datum, WGS84) for datum in bases if datum != WGS84}
    for ends in database.execute(
        "SELECT a.datum_code, b.datum_code FROM coordinate_operation_view o "
        "JOIN geodetic_crs a ON (a.auth_name, a.code) = (o.source_crs_auth_name, o.source_crs_code) "
        f"JOIN geodetic_crs b ON (b.auth_name, b.code) = (o.target_crs_auth_name, o.target_crs_code) WHERE o.{ours}"
    ):
        first, second = sorted(map(str, ends))
        if first != second and WGS84 not in (first, second) and {first, second} <= bases.keys():
            pairs.add((first, second))
    shifts = []
    for first, second in sorted(pairs):
        for operation in operations(bases[first], bases[second]):
            if not call("coordoperation_has_ballpark_transformation", c_int, operation):
                accuracy, text = call("coordoperation_get_accuracy", c_double, operation), shift(operation)
                if text is not None:
                    shifts.append(f"{first}|{second}|{written([round(accuracy, 4)])}|{area(operation)}|{text}\n")
    columns = "# datum | datum | accuracy in metres, or -1 | area of use | steps, where - is the inverse\n"
    (TABLES / "shifts.txt").write_text(credit + columns + "".join(shifts))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as without_grids:
        call("context_set_search_paths", None, 1, (c_char_p * 1)(without_grids.encode()))
        call("context_set_database_path", c_int, str(DATABASE), None, None)
        call("log_level", c_int, 0)
        main()
