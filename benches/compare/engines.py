"""Runs a list of statements on one engine, in a process of its own."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

SEPARATOR = "-- next --"


@dataclass(frozen=True)
class Outcome:
    seconds: float
    rows: list[list[str]]


def cells(rows: Iterable[Iterable[object]]) -> list[list[str]]:
    return [[str(value) for value in row] for row in rows]


def open_peer(engine: str) -> Callable[[str], list[list[str]]]:
    if engine == "clickhouse":
        import chdb.session

        session = chdb.session.Session("db")
        return lambda sql: [line.split("\t") for line in session.query(sql, "TSV").data().splitlines()]
    Path("db").mkdir()
    if engine == "duckdb":
        import duckdb

        connection = duckdb.connect("db/tables.duckdb", config={"autoinstall_known_extensions": False})
        return lambda sql: cells(connection.execute(sql).fetchall())
    import datafusion

    config = datafusion.SessionConfig().set("datafusion.execution.parquet.pushdown_filters", "true")
    context = datafusion.SessionContext(config)
    return lambda sql: cells(row.values() for row in context.sql(sql).to_pylist())


def read_ours(output: str) -> list[Outcome]:
    """Each statement gives its rows and its time, and then come the separator and the separator's time."""
    outcomes, lines = [], iter(output.splitlines())
    while block := list(iter(lambda: next(lines, SEPARATOR), SEPARATOR)):
        outcomes.append(Outcome(float(block.pop()), [line.split("\t") for line in block]))
        next(lines)
    return outcomes


def run(engine: str, binary: Path, statements: list[str], folder: Path, flags: Iterable[str] = ()) -> tuple[list[Outcome], float]:
    """The outcomes, and the process's peak memory in MB."""
    script, log = folder / "script", folder / "log"
    if engine == "mergetree":
        script.write_text(f";\nSELECT '{SEPARATOR}';\n".join([*statements, ""]))
        command = [str(binary), "--path", "db", "--time", "--queries-file", "script", *flags]
    else:
        script.write_text(json.dumps(statements))
        command = [sys.executable, str(Path(__file__).resolve()), engine]
    variables = os.environ | {"TZ": "UTC", "AWS_EC2_METADATA_DISABLED": "true"}
    with log.open("w") as sink:
        process = subprocess.Popen(command, cwd=folder, env=variables, stdin=subprocess.DEVNULL, stdout=sink, stderr=sink)
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise SystemExit(f"{engine} failed:\n{log.read_text()[-2000:]}")
    if engine == "mergetree":
        return read_ours(log.read_text()), usage.ru_maxrss / 1024
    return [Outcome(*outcome) for outcome in json.loads((folder / "outcomes").read_text())], usage.ru_maxrss / 1024


def main() -> None:
    answer, outcomes = open_peer(sys.argv[1]), []
    for sql in json.loads(Path("script").read_text()):
        started = time.perf_counter()
        rows = answer(sql)
        outcomes.append((time.perf_counter() - started, rows))
    Path("outcomes").write_text(json.dumps(outcomes))
    # An embedded engine can take long to shut down.
    os._exit(0)


if __name__ == "__main__":
    main()
