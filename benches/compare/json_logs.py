#!/usr/bin/env python3
"""Times loading log lines with 200 paths into a JSON column, and queries on a path beside the same on a typed column."""

import argparse
import tempfile
from pathlib import Path
from statistics import median

import duckdb

import engines

REPEATS = 5
RARE_PATHS = 192
RARE_PATHS_IN_A_LINE = 6
QUERIES = {
    "filter": "SELECT count() FROM {table} WHERE {status} = 500",
    "group": "SELECT {service} AS name, count(), sum({ms}) FROM {table} GROUP BY name ORDER BY name",
}
PATHS = {"status": "line.http.status.:Int64", "service": "line.service.:String", "ms": "line.http.ms.:Int64"}


def make_lines(path: Path, rows: int) -> None:
    """Each has the eight common paths, and a few of the others."""
    share = RARE_PATHS // RARE_PATHS_IN_A_LINE
    rare = [
        f"""'"a' || ({at * share} + hash(i, {at}) % {share}) || '":' || hash(i, {at}, 1) % 1000"""
        for at in range(RARE_PATHS_IN_A_LINE)
    ]
    line = f"""'{{"id":' || i || ',"line":{{"level":"' || ['info', 'warn', 'error'][1 + (hash(i, 10) % 3)::INT]
        || '","service":"service-' || hash(i, 11) % 50 || '","host":"host-' || hash(i, 12) % 1000
        || '","message":"request ' || hash(i, 13) % 100000 || ' has ended","user":' || hash(i, 14) % 1000000
        || ',"http":{{"method":"GET","status":' || [200, 200, 404, 500][1 + (hash(i, 15) % 4)::INT] || ',"ms":' || hash(i, 16) % 2000
        || '}},"attributes":{{' || concat_ws(',', {", ".join(rare)}) || '}}}}}}'"""
    duckdb.execute(
        f"COPY (SELECT {line} FROM range({rows}) AS t(i)) TO '{path}' (FORMAT CSV, HEADER false, QUOTE '', DELIMITER '|')"
    )


def steps_of(path: Path) -> list[tuple[str, str]]:
    typed = ", ".join(f"assumeNotNull({value}) AS {name}" for name, value in PATHS.items())
    steps = [
        ("create", "CREATE TABLE logs (id UInt64, line JSON) ENGINE = MergeTree ORDER BY id"),
        ("load", f"INSERT INTO logs FROM INFILE '{path}' FORMAT JSONEachRow"),
        ("merge", "OPTIMIZE TABLE logs FINAL"),
        ("copy", f"CREATE TABLE typed ENGINE = MergeTree ORDER BY id AS SELECT id, {typed} FROM logs"),
        ("copy", "OPTIMIZE TABLE typed FINAL"),
    ]
    for table, columns in [("logs", PATHS), ("typed", {name: name for name in PATHS})]:
        steps += [(f"{name}, {table}", sql.format(table=table, **columns)) for name, sql in QUERIES.items()] * REPEATS
    return steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=lambda path: Path(path).resolve())
    parser.add_argument("--rows", type=int, default=5_000_000)
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as inputs:
        path = Path(inputs, "lines.jsonl")
        answers: dict[str, list[list[str]]] = {}
        make_lines(path, options.rows)
        steps = steps_of(path)
        for engine in ["mergetree", "clickhouse"]:
            with tempfile.TemporaryDirectory() as folder:
                outcomes, _ = engines.run(engine, options.binary, [sql for _, sql in steps], Path(folder))
            times: dict[str, list[float]] = {}
            for (step, _), outcome in zip(steps, outcomes, strict=True):
                times.setdefault(step, []).append(outcome.seconds)
                query = step.split(",")[0]
                if query in QUERIES and answers.setdefault(query, outcome.rows) != outcome.rows:
                    raise SystemExit(f"{engine} gives another answer for {step}")
            for step, seconds in times.items():
                print(f"{engine:12}{step:16}{1000 * median(seconds):12.1f} ms", flush=True)


if __name__ == "__main__":
    main()
