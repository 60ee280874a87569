"""Writes good inputs for the targets `sql` and `postgres` to start from."""

import re
import struct
from pathlib import Path

FUZZ = Path(__file__).parent
FUNCTIONS = (FUZZ.parent / "docs" / "functions.md").read_text()

CONSTANTS = {
    "geometry": "'POLYGON((0 0,9 0,9 9,4 3,0 9,0 0))'::geometry",
    "geography": "'LINESTRING(0 0,9 1,8 7)'::geography",
    "double precision": "0.5",
    "integer": "2",
    "boolean": "true",
}


def queries() -> list[bytes]:
    """Those of the docs, and those of the tests with one of the demo's tables for each of theirs."""
    docs = "".join(page.read_text() for page in (FUZZ.parent / "docs").glob("*.md"))
    found = [sql for block in re.findall(r"```sql\n(.*?)```", docs, re.DOTALL) for sql in block.split(";")]
    for file in (FUZZ.parent / "tests" / "cases").iterdir():
        for sql in re.findall(r"^(?:SELECT|WITH)\b.*(?:\n .*)*", file.read_text(), re.MULTILINE):
            found.append(re.sub(r"(FROM|JOIN) \w+\.\w+", r"\1 environment.lakes", sql))
    return [sql.strip().rstrip(";").encode() for sql in found]


def calls() -> list[bytes]:
    """One for each documented signature. The arguments are constants, so planning computes the function."""

    def constant(parameter: str) -> str:
        return next((value for of, value in CONSTANTS.items() if parameter.split(" =")[0].endswith(of)), "'1'")

    return [
        f"SELECT {name}({', '.join(map(constant, filter(None, parameters.split(', '))))})".encode()
        for name, parameters in re.findall(r"`(\w+)\(([^`]*)\)`", FUNCTIONS)
    ]


def dictionary() -> str:
    """The words that libFuzzer may insert whole: keywords, functions, and numbers at the edge of a type."""
    words = re.findall(r"\b[A-Z]{2,}\b", b" ".join(queries()).decode()) + re.findall(r"`([a-z]\w+)[`(]", FUNCTIONS)
    words += ["2147483647", "9223372036854775807", "1e308", "1e-308", "'NaN'", "'Infinity'"]
    return "".join(f'"{word}"\n' for word in sorted(set(words)))


def sessions() -> list[bytes]:
    def extended(of: str, value: bytes, binary: int, rows: int = 0) -> bytes:
        bind = struct.pack(">hhhi", 1, binary, 1, len(value)) + value + struct.pack(">hh", 1, binary)
        parse = f"Ps\0SELECT $1::{of}, name FROM council.schools LIMIT 3\0\0\0".encode()
        return b"\n".join(
            [parse, b"DSs\0", b"Bp\0s\0" + bind, b"DPp\0", b"Ep\0" + struct.pack(">i", rows), b"CSs\0", b"S"]
        )

    values = {
        "int": struct.pack(">i", 7),
        "float8": struct.pack(">d", 1.5),
        "numeric": struct.pack(">hhhhhh", 2, 0, 0, 2, 12, 5000),
        "text": b"text",
        "jsonb": b'\x01{"a": [1]}',
        "timestamptz": struct.pack(">q", 1 << 40),
        "interval": struct.pack(">qii", 1, 2, 3),
        "int[]": struct.pack(">7i", 1, 0, 23, 1, 1, 4, 7),
        "geometry": struct.pack("<BIdd", 1, 1, 1, 2),
    }
    scripts = [
        "BEGIN; DECLARE c BINARY CURSOR FOR SELECT * FROM council.schools; FETCH 2 FROM c; MOVE ALL c; CLOSE c; END",
        "START TRANSACTION READ ONLY; SAVEPOINT a; SET LOCAL timezone = 'Asia/Tokyo'; ROLLBACK TO a; RELEASE a; ABORT",
        "SET search_path = council, public; SHOW ALL; RESET ALL; DISCARD ALL",
        "PREPARE q(int) AS SELECT $1 + 1; EXECUTE q(2); DEALLOCATE q",
        "COPY (SELECT 1, 'a') TO STDOUT WITH (FORMAT csv, HEADER, DELIMITER '|')",
        "COPY council.schools TO STDOUT BINARY",
    ]
    startup = b"\0\x03\0\0user\0u\0database\0geofed\0options\0-c timezone=UTC\0\0"
    return [
        *(extended(of, value, binary=1) for of, value in values.items()),
        extended("date", b"2020-02-29", binary=0, rows=1),
        *(f"Q{script}\0".encode() for script in scripts),
        struct.pack(">3i", 8, 80877103, len(startup) + 4) + startup,
        struct.pack(">4i", 16, 80877102, 1, 2),
    ]


if __name__ == "__main__":
    for target, inputs in [("sql", queries() + calls()), ("postgres", sessions())]:
        folder = FUZZ / "corpus" / target
        folder.mkdir(parents=True, exist_ok=True)
        for number, content in enumerate(inputs):
            (folder / str(number)).write_bytes(content)
    (FUZZ / "corpus" / "sql.dict").write_text(dictionary())
