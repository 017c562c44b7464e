#!/usr/bin/env python3
"""Draws the `events` queries of a JSON report as SVG: chart.py REPORT > docs/performance.svg"""

import json
import sys
from pathlib import Path

ENGINES = {"mergetree": ("mergetree", "#1a7f64"), "clickhouse": ("ClickHouse", "#d9a400"), "duckdb": ("DuckDB", "#8a94a6")}
WIDTH, LEFT, TOP, LONGEST, BAR = 720, 130, 56, 520, 10
ROW = BAR * (len(ENGINES) + 1)


def text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {attributes}>{words}</text>'


def bar(x: float, y: float, length: float, colour: str) -> str:
    return f'<rect x="{x:.0f}" y="{y:.0f}" width="{length:.0f}" height="{BAR - 1}" fill="{colour}"/>'


def draw(results: dict[str, dict[str, float]]) -> str:
    queries = [name for name in results["mergetree"] if name.endswith(" ms")]
    shapes = [text(10, 20, "Milliseconds on 10 million events and 2 cores. Each query has its own scale, and shorter is better.")]
    for place, (label, colour) in enumerate(ENGINES.values()):
        shapes += [bar(LEFT + 110 * place, 33, BAR, colour), text(LEFT + 110 * place + 16, 42, label)]
    for row, query in enumerate(queries):
        top, slowest = TOP + row * ROW, max(results[engine][query] for engine in ENGINES)
        shapes.append(text(LEFT - 8, top + 19, query.removesuffix(" ms"), 'text-anchor="end"'))
        for place, (engine, (_, colour)) in enumerate(ENGINES.items()):
            time, y = results[engine][query], top + place * BAR
            length = LONGEST * time / slowest
            shapes += [bar(LEFT, y, length, colour), text(LEFT + length + 4, y + 8, f"{time:.1f}", 'font-size="9"')]
    size = f'width="{WIDTH}" height="{TOP + len(queries) * ROW}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([opening, f'<rect {size} fill="white"/>', *shapes, "</svg>"])


if __name__ == "__main__":
    print(draw(json.loads(Path(sys.argv[1]).read_text())["events"]))
