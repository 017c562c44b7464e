"""Has ClickHouse write the tables of tables.sql in each binary format, and read what `mergetree` writes.

Usage: record.py MERGETREE
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from chdb import session

HERE = Path(__file__).parent
FORMATS = {
    "every": ["TSV", "Native", "RowBinary", "RowBinaryWithNames", "RowBinaryWithNamesAndTypes"],
    "common": ["TSV", "Arrow", "ArrowStream"],
}


def main(binary: str) -> int:
    clickhouse, script, faults = session.Session(), (HERE / "tables.sql").read_text(), 0
    for statement in script.split(";")[:-1]:
        clickhouse.query(statement)
    with tempfile.TemporaryDirectory() as folder:
        for table, formats in FORMATS.items():
            for name in formats:
                (HERE / f"{table}.{name}").write_bytes(clickhouse.query(f"SELECT * FROM {table}", name).bytes())
                ours = Path(folder, f"{table}.{name}")
                command = [binary, "-q", f"{script} SELECT * FROM {table} FORMAT {name}"]
                ours.write_bytes(subprocess.run(command, check=True, capture_output=True).stdout)
                clickhouse.query(f"CREATE OR REPLACE TABLE copy AS {table}")
                clickhouse.query(f"INSERT INTO copy SELECT * FROM file('{ours}', {name})")
                if clickhouse.query("SELECT * FROM copy", "TSV").bytes() != (HERE / f"{table}.TSV").read_bytes():
                    print(f"ClickHouse reads other rows from our {name}")
                    faults += 1
    return faults


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
