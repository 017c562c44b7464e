"""Has ClickHouse write the tables of tables.sql in each format, and read what `mergetree` writes.

Usage: record.py MERGETREE
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from chdb import session

HERE = Path(__file__).parent
JSON_FORMATS = ["JSON", "JSONCompact", "JSONCompactEachRow", "JSONCompactEachRowWithNamesAndTypes"]
FORMATS = {
    "every": ["TSV", "Native", "RowBinary", "RowBinaryWithNames", "RowBinaryWithNamesAndTypes"],
    "common": ["TSV", "Arrow", "ArrowStream", "Markdown", *JSON_FORMATS],
    "mixed": ["TSV", "Native", "RowBinaryWithNamesAndTypes"],
}
# The other forms of Dynamic and JSON: a name for the file, the format, and the setting that asks for it.
FORMS = [
    ("flattened", "Native", "output_format_native_use_flattened_dynamic_and_json_serialization"),
    ("text", "Native", "output_format_native_write_json_as_string"),
    ("text", "RowBinary", "output_format_binary_write_json_as_string"),
]
# Text does not tell the types of these values.
TYPES = """SELECT dynamicType(any), dynamicType(few), arrayMap(x -> dynamicType(x), many), JSONAllPathsWithTypes(doc),
    JSONAllPathsWithTypes(typed), doc.list[].k FROM {}"""


def recorded(clickhouse: session.Session, table: str, name: str) -> bytes:
    """Without statistics, which differ from run to run."""
    sql = f"SELECT * FROM {table} SETTINGS output_format_write_statistics = 0"
    return bytes(clickhouse.query(sql, name).bytes())


def is_read_back(clickhouse: session.Session, table: str, name: str, ours: bytes) -> bool:
    if name in ["TSV", "Markdown"]:
        return ours == recorded(clickhouse, table, name)
    if name in JSON_FORMATS[:2] and json.loads(ours) != json.loads(recorded(clickhouse, table, name)):
        return False
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(ours)
        clickhouse.query(f"CREATE OR REPLACE TABLE copy AS {table}")
        clickhouse.query(f"INSERT INTO copy FROM INFILE '{file.name}' FORMAT {name}")
    queries = ["SELECT * FROM {}"] + [TYPES] * (table == "mixed")
    return all(
        clickhouse.query(sql.format("copy"), "TSV").bytes() == clickhouse.query(sql.format(table), "TSV").bytes()
        for sql in queries
    )


def main(binary: str) -> int:
    clickhouse, script, faults = session.Session(), (HERE / "tables.sql").read_text(), 0
    for statement in script.split(";")[:-1]:
        clickhouse.query(statement)
    for table, formats in FORMATS.items():
        for name in formats:
            (HERE / f"{table}.{name}").write_bytes(recorded(clickhouse, table, name))
            command = [binary, "-q", f"{script} SELECT * FROM {table} FORMAT {name}"]
            if not is_read_back(clickhouse, table, name, subprocess.run(command, check=True, capture_output=True).stdout):
                print(f"ClickHouse reads other rows from our {name} of {table}")
                faults += 1
    for form, name, setting in FORMS:
        rows = clickhouse.query(f"SELECT * FROM mixed SETTINGS {setting} = 1", name).bytes()
        (HERE / f"mixed.{form}.{name}").write_bytes(rows)
    return faults


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
