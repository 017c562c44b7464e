#!/usr/bin/env python3
"""Times the workloads on mergetree and on other engines, and checks our answers against a peer's."""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import tomllib
from collections import defaultdict
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import engines
import hits

HERE = Path(__file__).resolve().parent
PART_BYTES = "SELECT sum(bytes_on_disk) FROM system.parts WHERE active AND database = currentDatabase()"
OURS = ("mergetree", "no cache")
CACHE_OFF = "SET use_uncompressed_cache = 0"
Workload = dict[str, Any]
Figures = dict[str, float]
Answers = dict[str, list[list[list[str]]]]
Measured = tuple[Figures, Answers]


def make_inputs(folder: Path, rows: int) -> dict[str, str]:
    """What stands for each name in braces, in the statements of the workloads."""
    events, wide, tpch = folder / f"events-{rows}.parquet", folder / f"hits-{rows}.parquet", folder / f"tpch-tables-{rows}"
    folder.mkdir(parents=True, exist_ok=True)
    for file, sql, count in [(events, (HERE / "events.sql").read_text(), rows), (wide, hits.GENERATE, rows * 2 // 5)]:
        if not file.exists():
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                unfinished = Path(scratch, file.name)
                engines.run("clickhouse", Path(), [sql.format(rows=count, path=unfinished)], Path(scratch))
                unfinished.rename(file)
    if not tpch.exists():
        options = ["--scale-factor", str(rows / 1e7), "--output-dir", str(tpch)]
        subprocess.run([str(Path(sys.executable).with_name("tpchgen-cli")), "parquet", *options], check=True)
    sums = ", ".join(f"sum(window_height + {k})" for k in range(90))
    return {"events": str(events), "hits": str(wide), "tpch": str(tpch), "hits_columns": hits.DECLARED, "ninety_sums": sums}


def preparation(engine: str, workload: Workload) -> list[tuple[str, str]]:
    """Statements by the name of their step. Those of `load` and `merge` steps are timed."""
    if engine in ("clickhouse", "mergetree"):
        steps = list(workload["setup"].items())
        return [*steps, ("size", PART_BYTES)] if "merge" in workload["setup"] else steps
    if engine == "duckdb":
        loads = [
            ("load", "CREATE TABLE {table} AS FROM '{source}' ORDER BY {order}".format(**plain)) for plain in workload["plain"]
        ]
        return [*loads, ("merge", "CHECKPOINT")]
    steps = [
        ("open", "CREATE EXTERNAL TABLE {table}_input STORED AS PARQUET LOCATION '{source}'"),
        (
            "load",
            "COPY (SELECT * FROM {table}_input ORDER BY {order}) TO 'db/{table}.parquet' OPTIONS (max_row_group_size 131072)",
        ),
        ("open", "CREATE EXTERNAL TABLE {table} STORED AS PARQUET LOCATION 'db/{table}.parquet'"),
    ]
    return [(step, sql.format(**plain)) for plain in workload["plain"] for step, sql in steps]


def measure(
    engine: str, workload: Workload, first: list[tuple[str, str]], inputs: dict[str, str], binary: Path, folder: Path
) -> Measured:
    """Runs the steps `first`, and then the queries, in one process."""
    steps = [(step, sql.format(**inputs)) for step, sql in first]
    for name, query in workload["query"].items():
        sql = query["sql"].replace("length(", "strlen(") if engine == "duckdb" else query["sql"]  # Its length counts characters.
        steps += [(name, sql.format(i=i, **inputs)) for i in range(1 + query.get("repeats", 7))]
    outcomes, peak = engines.run(engine, binary, [sql for _, sql in steps], folder)
    stored = sum(file.stat().st_size for file in Path(folder, "db").rglob("*") if file.is_file())
    runs: dict[str, list[engines.Outcome]] = defaultdict(list)
    for (step, _), outcome in zip(steps, outcomes, strict=True):
        runs[step].append(outcome)
    loading = [run.seconds for step in runs if step.startswith(("load", "merge")) for run in runs[step]]
    figures = {"load+merge s": sum(loading)} if loading else {}
    figures["peak MB"] = peak
    if loading and "merge" in workload["setup"]:
        figures["disk MB"] = (int(runs["size"][0].rows[0][0]) if "size" in runs else stored) / 1e6
    # The first run of each query warms up.
    figures |= {f"{name} ms": 1000 * median(run.seconds for run in runs[name][1:]) for name in workload["query"]}
    answers = {name: [run.rows for run in runs[name]] for name in workload["query"]}
    for name in (name for name, query in workload["query"].items() if query.get("any_rows")):
        answers[name] = [[[str(len(rows))]] for rows in answers[name]]
    return figures, answers


def first_runs(workload: Workload, inputs: dict[str, str], binary: Path, folder: Path) -> list[float]:
    """For each query, as the first in a new process: its time with the cache on, over that with the cache off."""
    ratios = []
    for query in workload["query"].values():
        sql = query["sql"].format(i=0, **inputs)
        pairs = [
            [
                engines.run("mergetree", binary, [*first, sql], folder)[0][-1].seconds
                for first in (["SET use_uncompressed_cache = 1"], [CACHE_OFF])
            ]
            for _ in range(3)
        ]
        on, off = map(median, zip(*pairs, strict=True))
        ratios.append((on + 0.01) / (off + 0.01))
    return ratios


def compare(workload: Workload, inputs: dict[str, str], binary: Path) -> tuple[dict[str, Measured], list[float]]:
    """What each engine has made of it, and our `first_runs`."""
    results, ratios = {}, []
    for engine in ["mergetree", *workload.get("peers", ["clickhouse"])]:
        with tempfile.TemporaryDirectory() as folder:
            results[engine] = measure(engine, workload, preparation(engine, workload), inputs, binary, Path(folder))
            if engine == "mergetree" and "peers" in workload:
                results["no cache"] = measure(engine, workload, [("set", CACHE_OFF)], inputs, binary, Path(folder))
                ratios = first_runs(workload, inputs, binary, Path(folder))
    return results, ratios


def agree(ours: object, theirs: object) -> bool:
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(agree, ours, theirs))
    try:
        # A quotient of decimals has as many places as its dividend here, and is a float in DuckDB.
        places = len(f"{ours}".partition(".")[2])
        slack = 10.0**-places if places >= 4 else 0.0
        return ours == theirs or ("." in f"{ours}{theirs}" and math.isclose(float(f"{ours}"), float(f"{theirs}"), abs_tol=slack))
    except ValueError:
        return False


def cell(figure: float | None) -> str:
    return "" if figure is None else f"{figure:.{1 if figure < 100 else 0}f}"


def table(title: str, results: dict[str, Figures]) -> str:
    """In Markdown. The last rows are geometric means of our time over each engine's, with 10 ms added to both."""
    rows = [[f"`{title}`", *results], ["---", *["--:"] * len(results)]]
    rows += [[name, *(cell(figures.get(name)) for figures in results.values())] for name in results["mergetree"]]
    queries = [name for name in results["mergetree"] if name.endswith(" ms")]
    for label, ours in ((label, figures) for label, figures in results.items() if label in OURS):
        means = {
            engine: geometric_mean((ours[name] + 10) / (other[name] + 10) for name in queries)
            for engine, other in results.items()
        }
        rows.append([f"{label}, over each", *("" if engine in OURS else f"{mean:.2f}" for engine, mean in means.items())])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def main() -> None:
    files = ["tpch.toml", "hits.toml", "workloads.toml"]
    workloads = {title: workload for file in files for title, workload in tomllib.loads((HERE / file).read_text()).items()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", nargs="*", help=f"any of {', '.join(workloads)}; all by default")
    parser.add_argument("--binary", type=Path, default=Path("target/release/mergetree"))
    parser.add_argument(
        "--rows", type=int, default=10_000_000, help="of events; 10 million go with 4 million hits and TPC-H's scale factor 1"
    )
    parser.add_argument("--data", type=Path, default=Path(tempfile.gettempdir(), "mergetree-inputs"), help="keeps the inputs")
    parser.add_argument("--json", type=Path, help="gets the figures, for chart.py")
    options = parser.parse_args()
    if unknown := set(options.workload) - set(workloads):
        parser.error(f"there is no workload {unknown.pop()}")
    inputs, report, wrong = make_inputs(options.data.resolve(), options.rows), {}, []
    for title in options.workload or workloads:
        results, ratios = compare(workloads[title], inputs, options.binary.resolve())
        report[title] = {engine: figures for engine, (figures, _) in results.items()}
        theirs = next(answers for engine, (_, answers) in results.items() if engine not in OURS)
        for ours in (answers for engine, (_, answers) in results.items() if engine in OURS):
            wrong += [f"{title}.{name}" for name in ours if not agree(ours[name], theirs[name])]
        print(table(title, report[title]), flush=True)
        if ratios:
            print(f"First runs, cache on over off: {geometric_mean(ratios):.2f}, and at worst {max(ratios):.2f}\n")
    if options.json:
        options.json.write_text(json.dumps(report))
    if wrong:
        raise SystemExit(f"These answers differ from the first peer's: {', '.join(wrong)}")


if __name__ == "__main__":
    main()
