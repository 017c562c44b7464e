#!/usr/bin/env python3
"""Times the workloads on mergetree and on other engines, and checks our answers against ClickHouse's."""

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

HERE = Path(__file__).resolve().parent
PART_BYTES = "SELECT sum(bytes_on_disk) FROM system.parts WHERE active AND database = currentDatabase()"
Workload = dict[str, Any]
Figures = dict[str, float]
Answers = dict[str, list[list[list[str]]]]


def make_inputs(folder: Path, rows: int) -> dict[str, Path]:
    events, lineitem = folder / f"events-{rows}.parquet", folder / f"tpch-{rows}" / "lineitem.parquet"
    folder.mkdir(parents=True, exist_ok=True)
    if not events.exists():
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            unfinished = Path(scratch, events.name)
            sql = (HERE / "events.sql").read_text().format(rows=rows, path=unfinished)
            engines.run("clickhouse", Path(), [sql], Path(scratch))
            unfinished.rename(events)
    if not lineitem.exists():
        options = ["--scale-factor", str(rows / 1e7), "--tables", "lineitem", "--output-dir", str(lineitem.parent)]
        subprocess.run([str(Path(sys.executable).with_name("tpchgen-cli")), "parquet", *options], check=True)
    return {"events": events, "lineitem": lineitem}


def preparation(engine: str, workload: Workload, has_cache: bool) -> list[tuple[str, str]]:
    """Statements by the name of their step. Those of `load` and `merge` steps are timed."""
    if engine in ("clickhouse", "mergetree"):
        steps = list(workload["setup"].items())
        steps += [("size", PART_BYTES)] if "merge" in workload["setup"] else []
        return steps if has_cache else [*steps, ("set", "SET use_uncompressed_cache = 0")]
    table, source, order = (workload["plain"][key] for key in ("table", "source", "order"))
    if engine == "duckdb":
        return [("load", f"CREATE TABLE {table} AS FROM '{source}' ORDER BY {order}"), ("merge", "CHECKPOINT")]
    external = "CREATE EXTERNAL TABLE {} STORED AS PARQUET LOCATION '{}'"
    copy = f"COPY (SELECT * FROM input ORDER BY {order}) TO 'db/sorted.parquet' OPTIONS (max_row_group_size 131072)"
    return [("open", external.format("input", source)), ("load", copy), ("open", external.format(table, "db/sorted.parquet"))]


def measure(engine: str, workload: Workload, inputs: dict[str, Path], options: argparse.Namespace) -> tuple[Figures, Answers]:
    steps = [(step, sql.format(**inputs)) for step, sql in preparation(engine, workload, not options.no_cache)]
    for name, query in workload["query"].items():
        steps += [(name, query["sql"].format(i=i)) for i in range(1 + query.get("repeats", 7))]
    with tempfile.TemporaryDirectory() as folder:
        outcomes, peak = engines.run(engine, options.binary.resolve(), [sql for _, sql in steps], Path(folder))
        stored = sum(file.stat().st_size for file in Path(folder, "db").rglob("*") if file.is_file())
    runs: dict[str, list[engines.Outcome]] = defaultdict(list)
    for (step, _), outcome in zip(steps, outcomes, strict=True):
        runs[step].append(outcome)
    loading = [run.seconds for step in runs if step.startswith(("load", "merge")) for run in runs[step]]
    figures = {"load+merge s": sum(loading)} if loading else {}
    figures["peak MB"] = peak
    if "merge" in workload["setup"]:
        figures["disk MB"] = (int(runs["size"][0].rows[0][0]) if "size" in runs else stored) / 1e6
    # The first run of each query warms up.
    figures |= {f"{name} ms": 1000 * median(run.seconds for run in runs[name][1:]) for name in workload["query"]}
    return figures, {name: [run.rows for run in runs[name]] for name in workload["query"]}


def agree(ours: object, theirs: object) -> bool:
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(agree, ours, theirs))
    try:
        return ours == theirs or ("." in f"{ours}{theirs}" and math.isclose(float(f"{ours}"), float(f"{theirs}")))
    except ValueError:
        return False


def table(title: str, results: dict[str, Figures]) -> str:
    """In Markdown. The last row is the geometric mean of our time over each engine's."""
    ours = results["mergetree"]
    rows = [[f"`{title}`", *results], ["---", *["--:"] * len(results)]]
    rows += [[name, *(f"{figures[name]:.{1 if figures[name] < 100 else 0}f}" for figures in results.values())] for name in ours]
    means = (geometric_mean(ours[name] / other[name] for name in ours if name.endswith(" ms")) for other in results.values())
    rows.append(["Queries, ours over theirs", *(f"{mean:.2f}" for mean in means)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def main() -> None:
    workloads = tomllib.loads((HERE / "workloads.toml").read_text())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", nargs="*", help=f"any of {', '.join(workloads)}; all by default")
    parser.add_argument("--binary", type=Path, default=Path("target/release/mergetree"))
    parser.add_argument("--rows", type=int, default=10_000_000, help="of events; 10 million go with TPC-H's scale factor 1")
    parser.add_argument("--no-cache", action="store_true", help="decode the data anew for each query")
    parser.add_argument("--data", type=Path, default=Path(tempfile.gettempdir(), "mergetree-inputs"), help="keeps the inputs")
    parser.add_argument("--json", type=Path, help="gets the figures, for chart.py")
    options = parser.parse_args()
    if unknown := set(options.workload) - set(workloads):
        parser.error(f"there is no workload {unknown.pop()}")
    inputs, report, wrong = make_inputs(options.data.resolve(), options.rows), {}, []
    for title in options.workload or workloads:
        workload = workloads[title]
        names = ["mergetree", "clickhouse", *(["duckdb", "datafusion"] if "plain" in workload else [])]
        results = {engine: measure(engine, workload, inputs, options) for engine in names}
        report[title] = {engine: figures for engine, (figures, _) in results.items()}
        (_, ours), (_, theirs) = results["mergetree"], results["clickhouse"]
        wrong += [f"{title}.{name}" for name in ours if not agree(ours[name], theirs[name])]
        print(table(title, report[title]), flush=True)
    if options.json:
        options.json.write_text(json.dumps(report))
    if wrong:
        raise SystemExit(f"These answers differ from ClickHouse's: {', '.join(wrong)}")


if __name__ == "__main__":
    main()
