#!/usr/bin/env python3
"""Times upserts into a table that is sorted by time and unique by a random key, and the reads that follow them."""

import argparse
import tempfile
import time
from pathlib import Path
from statistics import median

import duckdb

import engines

UPSERT_ROWS = 10_000
REPEATS = 9
COLUMNS = "(id UInt64, at DateTime('UTC'), kind UInt8, amount Int64)"
# The first row of the table is never replaced, so its key can be looked up on every engine.
QUERIES = {
    "scan": "SELECT count(*), sum(amount), max(kind) FROM {table}",
    "filtered GROUP BY": "SELECT kind, count(*), sum(amount) FROM {table} WHERE amount < 300 GROUP BY kind ORDER BY kind",
    "lookup": "SELECT amount, kind FROM {table} WHERE id = {key}",
}
Steps = list[tuple[str, str]]
Answers = dict[str, list[list[str]]]


def make_inputs(folder: Path, rows: int, upserts: int) -> int:
    """Row `n` has the key `hash(n)`. Half of an upsert's rows are new. Gives a key that stays as it is."""
    select = 'SELECT hash(n) >> 1 AS id, to_timestamp(1700000000 + i // 10)::TIMESTAMP AS "at",'
    select += " (hash(i) % 20)::UTINYINT AS kind, (hash(i, 1) % 1000)::BIGINT AS amount FROM"
    duckdb.execute(f"COPY ({select} (SELECT range AS n, range AS i FROM range({rows}))) TO '{folder}/base.parquet'")
    for upsert in range(upserts):
        first = rows + upsert * UPSERT_ROWS
        numbers = (
            f"SELECT range AS i, if(i % 2 = 0, i, 1 + (i * 7919) % {rows - 1}) AS n FROM range({first}, {first + UPSERT_ROWS})"
        )
        duckdb.execute(f"COPY ({select} ({numbers})) TO '{folder}/{upsert}.parquet'")
    return int(duckdb.execute("SELECT hash(0::BIGINT) >> 1").fetchall()[0][0])


def reads(table: str, key: int, prefix: str = "") -> Steps:
    return [(prefix + name, sql.format(table=table, key=key)) for name, sql in QUERIES.items() for _ in range(REPEATS)]


def steps_of(engine: str, folder: Path, upserts: int, key: int) -> Steps:
    create, insert, table = {
        "mergetree": (f"{COLUMNS} ORDER BY at UNIQUE KEY (id)", "INSERT INTO t SELECT * FROM file('{}')", "t"),
        "clickhouse": (f"{COLUMNS} ENGINE = ReplacingMergeTree ORDER BY id", "INSERT INTO t SELECT * FROM file('{}')", "t FINAL"),
        "duckdb": (
            '(id UBIGINT PRIMARY KEY, "at" TIMESTAMP, kind UTINYINT, amount BIGINT)',
            "INSERT OR REPLACE INTO t FROM '{}'",
            "t",
        ),
    }[engine]
    steps = [("create", f"CREATE TABLE t {create}"), ("load", insert.format(folder / "base.parquet"))]
    for upsert in range(upserts):
        steps += [("upserts", insert.format(folder / f"{upsert}.parquet")), ("upserts", f"SELECT count(*) FROM {table}")]
    steps += reads(table, key)
    if engine == "mergetree":
        for name, order in [("plain", "at"), ("by_id", "id")]:
            steps += [
                ("copy", f"CREATE TABLE {name} ORDER BY {order} AS SELECT * FROM t"),
                ("copy", f"OPTIMIZE TABLE {name} FINAL"),
            ]
            steps += reads(name, key, f"{name}: ")
        steps += [("optimize", "OPTIMIZE TABLE t FINAL"), *reads("t", key, "merged: ")]
    return steps


def measure(engine: str, binary: Path, steps: Steps, flags: list[str]) -> tuple[dict[str, list[float]], Answers]:
    with tempfile.TemporaryDirectory() as folder:
        outcomes, _ = engines.run(engine, binary, [sql for _, sql in steps], Path(folder), flags)
    times: dict[str, list[float]] = {}
    for (step, _), outcome in zip(steps, outcomes, strict=True):
        times.setdefault(step, []).append(outcome.seconds)
    return times, {step: outcome.rows for (step, _), outcome in zip(steps, outcomes, strict=True) if step in QUERIES}


def delta_seconds(folder: Path, upserts: int) -> float:
    """For each upsert with its count. It rewrites nearly every file each time, so a few tell of all."""
    import deltalake
    import pyarrow.parquet

    def read(name: str) -> object:
        rows = pyarrow.parquet.read_table(folder / f"{name}.parquet")
        return rows.cast(pyarrow.schema([("id", "int64"), ("at", "timestamp[us]"), ("kind", "int8"), ("amount", "int64")]))

    with tempfile.TemporaryDirectory() as path:
        deltalake.write_deltalake(path, read("base"))
        table, started = deltalake.DeltaTable(path), time.perf_counter()
        for upsert in range(upserts):
            merge = table.merge(read(str(upsert)), "t.id = s.id", source_alias="s", target_alias="t")
            merge.when_matched_update_all().when_not_matched_insert_all().execute()
            table.count()
        return (time.perf_counter() - started) / upserts


def one_upsert(binary: Path, rows: int) -> float:
    """The median time of 30 upserts into so many rows, under a budget of 2 GiB."""
    select = (
        "INSERT INTO t SELECT intHash64({}), 1700000000 + intDiv(number, 10), number % 20, number % 1000 FROM numbers({}, {})"
    )
    steps = [("load", f"CREATE TABLE t {COLUMNS} ORDER BY at UNIQUE KEY (id)"), ("load", select.format("number", 0, rows))]
    key = f"if(number % 2 = 0, number, number * 7919 % {rows})"
    steps += [("upsert", select.format(key, rows + upsert * UPSERT_ROWS, UPSERT_ROWS)) for upsert in range(30)]
    return median(measure("mergetree", binary, steps, ["--max-server-memory-usage", str(2 << 30)])[0]["upsert"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=lambda path: Path(path).resolve())
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--upserts", type=int, default=200)
    parser.add_argument("--delta-upserts", type=int, default=10)
    parser.add_argument("--only", nargs="+", default=["mergetree", "clickhouse", "duckdb", "deltalake", "growth"])
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        folder, answers = Path(name), []
        key = make_inputs(folder, options.rows, options.upserts)
        for engine in [engine for engine in ["mergetree", "clickhouse", "duckdb"] if engine in options.only]:
            times, rows = measure(engine, options.binary, steps_of(engine, folder, options.upserts, key), [])
            answers.append(rows)
            for step, seconds in times.items():
                print(
                    f"{engine:12}{step:32}{1000 * (median(seconds) if len(seconds) == REPEATS else sum(seconds)):12.2f} ms",
                    flush=True,
                )
        if any(rows != answers[0] for rows in answers):
            raise SystemExit(f"the answers differ: {answers}")
        if "deltalake" in options.only:
            print(
                f"{'deltalake':12}{'upserts':32}{1000 * options.upserts * delta_seconds(folder, options.delta_upserts):12.2f} ms"
            )
    for size in [options.rows, 10 * options.rows] if "growth" in options.only else []:
        print(f"{'mergetree':12}{f'one upsert into {size}':32}{1000 * one_upsert(options.binary, size):12.2f} ms", flush=True)


if __name__ == "__main__":
    main()
