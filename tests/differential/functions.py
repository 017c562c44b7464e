#!/usr/bin/env python3
"""Calls each function in our `system.functions` here and in ClickHouse, and prints where the two differ.

    python tests/differential/functions.py target/debug/BINARY [NAME_OR_GLOB ...]

It needs the package `chdb`. The names in a function's `syntax` choose which types to try. Those that ClickHouse takes are
then called on edge values: as constants, as columns, and as one column among constants. Aliases, combinators and aggregates
over a window get fewer values each. It exits with 1 if there is a difference that known.txt does not list.
"""

import argparse
import itertools
import math
import multiprocessing
import os
import random
import re
import resource
import select
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

ROWS = 6
BATCH = 24
PATIENCE_SECONDS = 10
MEMORY_BYTES = 4 << 30
# Worst first. `lenient`, where only ClickHouse refuses, is counted and is no fault.
KINDS = ("crash", "value", "type", "refused", "edge-value", "edge-refused")


@dataclass(frozen=True)
class Value:
    sql: str
    # Empty for text that is never a column, such as a lambda or a unit.
    type: str = ""
    is_edge: bool = False


# Values of one type, the most ordinary first.
Domain = tuple[Value, ...]


def quote(text: str) -> str:
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'").replace("\n", "\\n").replace("\t", "\\t") + "'"


def typed(name: str, ordinary: str, edges: str = "") -> Domain:
    """From texts with `|` between them."""

    def spell(text: str) -> str:
        if text == "NULL":
            return f"CAST(NULL, {quote(name)})"
        if name.startswith("Map"):
            return f"CAST(map({text}), {quote(name)})"
        return quote(text) if name == "String" else f"CAST({quote(text)}, {quote(name)})"

    usual = [Value(spell(text), name) for text in ordinary.split("|")]
    return (*usual, *(Value(spell(text), name, True) for text in edges.split("|") if edges))


def texts(ordinary: str, edges: str = "") -> list[Domain]:
    return [typed("String", ordinary, edges)]


def fixed(sql: str) -> list[Domain]:
    return [tuple(Value(each) for each in sql.split("|"))]


def words(names: str) -> list[Domain]:
    return [tuple(Value(quote(each)) for each in names.split("|"))]


def integer(bits: int, is_signed: bool) -> Domain:
    if is_signed:
        return typed(f"Int{bits}", "2|-1|0|7|-3|100", f"{-(1 << bits - 1)}|{(1 << bits - 1) - 1}")
    return typed(f"UInt{bits}", "1|3|0|2|12|65", f"{1 << bits - 1}|{(1 << bits) - 1}")


U8, U16, U32, U64, U128, U256 = (integer(8 << n, False) for n in range(6))
I8, I16, I32, I64, I128, I256 = (integer(8 << n, True) for n in range(6))
F32 = typed("Float32", "1.5|-2.5|0|0.1|1000", "nan|inf|-inf|3.4e38")
F64 = typed("Float64", "2.5|-0.5|0|1|0.1|1234567.891", "nan|inf|-inf|-0|1e308|5e-324|1e19")
DECIMAL = typed("Decimal(9, 2)", "1.25|-2.5|0|100", "9999999.99|-9999999.99")
LONG_DECIMAL = typed("Decimal(38, 10)", "3.5|-0.0000000001|0|12345.678", "9" * 28)
BOOL = typed("Bool", "true|false")
NULLABLE = typed("Nullable(Int32)", "3|NULL|0|-1|1")
NULL = (Value("NULL", is_edge=True),)
STRING = typed("String", "Hello, World|a|| a b\tc |héllo Ünï 世界|12|a,b,,c|abcabc", "-1.5|%_\\|\n|ßİǅ😀")
NULLABLE_STRING = typed("Nullable(String)", "abc|NULL||1")
FIXED = typed("FixedString(4)", "abcd|1234", "ab|")
LOW = typed("LowCardinality(String)", "abc||7")
ENUM = typed("Enum8('a' = 1, 'b' = -2)", "a|b")
DATE = typed("Date", "2024-02-29|2021-01-03|2019-12-30|2023-12-31", "1970-01-01|2149-06-06")
DATE32 = typed("Date32", "2024-01-31|2000-01-01", "1969-12-31|1900-01-01|2299-12-31")
TIME = typed("DateTime", "2024-02-29 13:47:59|2021-01-01 00:00:00", "1970-01-01 00:00:00|2106-02-07 06:28:15")
ZONED = typed("DateTime('America/New_York')", "2023-12-31 23:30:00|2024-03-10 03:00:00|2024-11-03 12:10:00")
TIME64 = typed(
    "DateTime64(3)",
    "2024-05-31 23:59:59.999|2020-01-01 00:00:00.001",
    "1969-12-31 23:59:59.500|1900-01-01 00:00:00|2299-12-31 23:59:59.999",
)
NANOS = typed("DateTime64(9, 'Asia/Kolkata')", "2022-01-01 02:03:04.123456789", "2262-04-11 00:00:00")
UUID = typed("UUID", "61f0c404-5cb3-11e7-907b-a6006ad3dba0|00000000-0000-0000-0000-000000000000")
IPV4 = typed("IPv4", "192.168.1.20|0.0.0.0|255.255.255.255")
IPV6 = typed("IPv6", "2001:db8::ff00:42:8329|::|::ffff:1.2.3.4")
INTS = typed("Array(Int32)", "[3,1,2]|[]|[0]|[1,1,-2]|[2,0,2,7,0]", "[2147483647,-2147483648,2147483647]")
BYTES = typed("Array(UInt8)", "[1,2,3]|[]|[0,0,1]|[255,1,255]")
LONGS = typed("Array(UInt64)", "[5,1,3]|[]", "[18446744073709551615,1,0]")
FLOATS = typed("Array(Float64)", "[1.5,-2,0]|[]|[0,0,0]", "[nan,1,nan]|[inf,-inf,-0]")
STRINGS = typed("Array(String)", "['b','a','']|[]|['a','a','é']|['World']")
HOLES = typed("Array(Nullable(Int32))", "[1,NULL,3]|[]|[NULL]|[NULL,0,NULL]")
TUPLE = typed("Tuple(Int32, String)", "(1,'a')|(0,'')|(-1,'b')")
MAP = typed("Map(String, Int32)", "'b', 1, 'a', 2||'', 0", "'a', 1, 'a', 2")
NUMBER_MAP = typed("Map(UInt8, String)", "2, 'a', 1, 'abc'|")
DYNAMIC = typed("Dynamic", "a|12|NULL")
OBJECT = typed("JSON", '{"a":1,"b":{"c":"x"}}|{}|{"a":[1,2],"d":null}')

INTEGERS = [U8, I32, I64, U64, I8, U32, I16, U16, NULLABLE, I128, U256]
COUNTS = [U8, I8, I64, U64, NULLABLE]
NUMBERS = [*INTEGERS, F64, F32, DECIMAL, LONG_DECIMAL, BOOL]
TEXTS = [STRING, NULLABLE_STRING, FIXED, LOW]
TIMES = [DATE, TIME, TIME64, DATE32, ZONED, NANOS, typed("Nullable(DateTime)", "2022-06-15 10:20:30|NULL")]
ARRAYS = [INTS, BYTES, STRINGS, FLOATS, HOLES, LONGS]
ARRAYS += [typed("Array(Array(Int8))", "[[1],[],[2,3]]|[]|[[]]"), typed("Array(Decimal(9, 2))", "[1.5,-2,0.25]|[]")]
ARRAYS += [typed("Array(Date)", "['2024-01-02','2020-05-06','2024-01-02']|[]")]
MAPS = [MAP, NUMBER_MAP]
ANY = [*NUMBERS, *TEXTS, *TIMES[:5], ENUM, UUID, IPV4, IPV6, INTS, STRINGS, HOLES, TUPLE, MAP, DYNAMIC, NULL]
CONDITIONS = [typed("UInt8", "0|1|1|0|0|2"), BOOL, typed("Nullable(UInt8)", "1|NULL|0")]
UNITS = "day|second|minute|hour|week|month|quarter|year|millisecond"
NEEDLES = texts("a||o|abc|,|World|É|l")
JSONS = texts(
    '{"a":1,"b":"x"}|{"a":"é\\n\\u00e9","b":[1,2.5,null]}|{"a":{"b":true}}|[1,"2",[3]]|{}||{"a":-1.5}|{"a":"12"}|{"a":[1,2]}'
    '|{"a":null}|{"a":true}|{ "a" : [ 1 , {"b" : 2} ] }',
    '{"a":18446744073709551615}|{"a":1e400}|{"a":1,"a":2}|{"a":|null|"s"|{"a":1.0e2}',
)
ADDRESSES = texts("192.168.1.1|::1|2001:db8::1|::ffff:1.2.3.4|0.0.0.0||abc", "1.2.3|256.1.1.1|01.2.3.4|1.2.3.4 |1::2::3")
TIME_TEXTS = texts(
    "2024-02-29 13:47:59|2024-02-29|2024-02-29T13:47:59.123Z|2024-02-29T13:47:59+05:30|1709214479|20240229|13/02/2024"
    "|Thu, 29 Feb 2024 13:47:59 GMT|Feb 3 2024 1:05 PM||abc",
    "1969-12-31 23:59:59|2200-01-01 00:00:00|2024|2024-02-29 13:47|0000-00-00 00:00:00",
)
NUMBER_TEXTS = texts("12|-1|0|1.5||abc|+7|1e3", " 1|1 |007|256|-129|18446744073709551616|nan|inf|.5|5.|-|0x10")
BITMAPS = fixed("bitmapBuild([1, 2, 3])|bitmapBuild(emptyArrayUInt8())|bitmapBuild([3, 255])")
PATTERNS = words(r"(a)(b)?|l+||^|\w+|(\d)|[a-c]*|.|(?i)h(.)|\s|,")

# What to try for each name in a `syntax`. Any other name gets ANY.
POOLS: dict[str, list[Domain]] = {
    name: pool
    for names, pool in {
        "text": TEXTS,
        "bytes": [*TEXTS, typed("FixedString(16)", "0123456789abcdef|"), U64, I32, F64],
        "wanted old new mark end separator characters filler from_text": [*NEEDLES, NULLABLE_STRING],
        "n start length position bits step most size digits": COUNTS,
        "integer": INTEGERS,
        "number angle least greatest width seconds": NUMBERS,
        "weight": [U8, U64, I32],
        "time": [*TIMES, NULL],
        "array other keys values": ARRAYS,
        "map changes": MAPS,
        "array_or_map": ARRAYS + MAPS,
        "item": [I32, U8, STRING, F64, NULLABLE, I64, U64, NULL],
        "tuple": [TUPLE],
        "condition first later": CONDITIONS,
        "zone": words("UTC|Asia/Kolkata|America/New_York"),
        "unit part": words(UNITS),
        "bare_unit": fixed(UNITS),
        "largest_unit": words("days|seconds|minutes|hours|months|years"),
        "INTERVAL_n_unit": fixed("|".join(f"INTERVAL {n} {unit}" for unit in UNITS.split("|") for n in (1, 5))),
        "mode": fixed("0|1|2|3|4|5|6|7|8|9"),
        "scale": fixed("2|0|6|9"),
        "small": fixed("2|1|3|100"),
        # No two rows tie in these, nor in sums of `power`, since neither engine says which of equals comes first.
        "rank": fixed("row") + fixed("toFloat64(-row)") + fixed("toString(row * 5 % 6)") + fixed("nullIf(row, 0)"),
        "instant": fixed("row") + fixed("toUInt64(row * 5 % 6)") + fixed("toDateTime(row * 2)"),
        "power": fixed("bitShiftLeft(toUInt64(1), row)") + fixed("bitShiftRight(32, row)"),
        "same": fixed("same"),
        **{number: fixed(number) for number in ("0", "2", "4", "6")},
        "level": fixed("0.5|0|1|0.9|0.25"),
        "year": [typed("Int32", "2024|2000|1970", "0|1900|2149|2299|2300|-1")],
        "month day hour minute second": [typed("Int32", "2|1|12", "0|13|29|31|60|-1")],
        "day_number": [typed("UInt32", "20240229|19700101|20231231", "0|20230229|21490607|19000101|99999999")],
        "pattern": PATTERNS,
        "like": texts("%a%|a%|%|_||%World|h_llo%|A%C", "\\%\\_%|%\\\\"),
        "time_pattern": words("%Y-%m-%d %H:%i:%S|%F|%T|%j %u %w %V %G|%a %b %e %y %C|%M %W|%I %p %l %k|%f|%z|%D %R %Q %%|%c %r"),
        "read_pattern": words("%Y-%m-%d %H:%i:%s|%Y-%m-%d|%d/%m/%Y|%Y%m%d|%F %T"),
        "joda": words("yyyy-MM-dd HH:mm:ss|yyyy-MM-dd|dd/MM/yyyy|yyyyMMdd|EEE, dd MMM yyyy HH:mm:ss z|h:m a SSS|D e w x yy"),
        "braces": words("{} {}|{1}{0}|{{{}}}|a"),
        "time_text": [*TIME_TEXTS, NULLABLE_STRING],
        "source": [*NUMBER_TEXTS, *ANY],
        "source_text": [*NUMBER_TEXTS, NULLABLE_STRING, FIXED],
        "time_source": [*TIME_TEXTS, *ANY],
        "address": [*ADDRESSES, IPV4, IPV6, U32, NULLABLE_STRING],
        "range": words("192.168.0.0/16|::/0|0.0.0.0/0|2001:db8::/32|192.168.1.1/32"),
        "uuid_text": [*texts("61f0c404-5cb3-11e7-907b-a6006ad3dba0||abc", "61F0C4045CB311E7907BA6006AD3DBA0"), UUID],
        "encoded": texts("YWJj|YQ==||4142|0100000101000010|a%20b+c%C3%A9", "YQ|!|414|%|%4|Pz8-|Pz8+|YW Jj"),
        "url": texts(
            "https://www.example.com:8080/a/b.html?x=1&a=2#top|http://news.bbc.co.uk/|example.com/a?a=b%20c||/a/b?a|http://a.io"
            "|ftp://user:pw@host.org/f|//cdn.a.com/x/|https://a.com?a=1&a=2|http://1.2.3.4:80/",
            "http://[::1]:80/|mailto:a@b.c|http://|www.|?#|http://a.com./#a?a=1|http://a.com:99999/",
        ),
        "name key word": words("a|b|x|World"),
        "json": [*JSONS, NULLABLE_STRING],
        "object": [OBJECT],
        "mixed": [DYNAMIC, typed("Variant(Int64, String)", "a|12|NULL")],
        "path": words("a|b") + fixed("1|-1|2|0"),
        "$.path": words("$.a|$|$.b[1]|$.a.b|$[0]|$.b[*]"),
        "type": words(
            "Int64|String|UInt8|Int8|Float32|Float64|Nullable(Int32)|Nullable(String)|Bool|Decimal(9, 2)|Date|DateTime"
            "|Array(Int64)|Array(String)|Tuple(Int64, String)|Map(String, String)|FixedString(4)|UUID|IPv4"
        ),
        "function": words("sum|max|min|count|avg|any|uniqExact|groupArray|median"),
        "state": fixed("initializeAggregation('sumState', 3)|initializeAggregation('maxState', 'a')"),
        "bitmap": BITMAPS,
        "list": fixed("['a', 'World']|['']|['l', 'abc', 'É']|emptyArrayString()"),
        "list_bound": fixed("[0, 2, 10]|[-1.5, 1]|[5]"),
        "list_from": fixed("[1, 2]|[0, 0]") + fixed("['a', '']"),
        "list_to": fixed("[10, 20]|[-1, 300]") + fixed("['x', 'y']"),
        "set": fixed("(1, 2)|(0, NULL)|(-1, 2.5)") + fixed("('a', '')"),
        "test": fixed("x -> x > 1|x -> x = x|x -> isNull(x)|x -> x != x") + fixed("x -> x = 'a'"),
        "each": fixed("x -> x|x -> -x|x -> x * 2|x -> toString(x)"),
        "fold": fixed("(t, x) -> x|(t, x) -> t|(t, x) -> t + x"),
        "map_test": fixed("(k, v) -> k = k|(k, v) -> toString(v) > '1'"),
        "map_each": fixed("(k, v) -> (v, k)|(k, v) -> (k, 1)"),
        "sequence": words("(?1)(?2)|(?1).*(?2)|(?1)(?t<=2)(?2)|(?2)"),
        "funnel_mode": words("strict_order|strict_deduplication|strict_increase"),
        "subcolumn": [*words("size0"), *words("null"), *words("keys|values")],
        "tokenizer": words("splitByNonAlpha|ngrams|array|splitByString"),
    }.items()
    for name in names.split()
}

# Where the names in `syntax` say too little. The first match counts, and `;` separates forms.
FORMS = {
    r"array(Map|Sort|ReverseSort|Sum|Min|Max|Avg)": "([each, ]array)",
    r"array(Filter|First.*|Last.*|(Reverse)?(Fill|Split)|Exists|All|Count)": "([test, ]array)",
    r"arrayFold": "(fold, array, item)",
    r"map(Filter|Exists|All)": "(map_test, map)",
    r"map(Apply|Sort|ReverseSort)": "([map_each, ]map)",
    r"map.*Like": "(map, like)",
    r"(not)?i?like": "(text, like)",
    r"has|indexOf|countEqual|arrayPush.*|arrayElement|mapContains.*": "(array_or_map, item)",
    r"arrayResize": "(array, size[, item])",
    r"range": "([start, ]n[, step])",
    r"getSubcolumn": "(x, subcolumn)",
    r"tupleElement": "(tuple, small)",
    r"map": "(item, x[, item, x])",
    r"L\dDistance|cosineDistance|dotProduct": "(array, array)",
    r"L\dNorm": "(array)",
    r"bitmap(Has|And|Or|Xor).*": "(bitmap, bitmap)",
    r"editDistance": "(text, text)",
    r"translate": "(text, old, new)",
    r"format": "(braces, x, item)",
    r"formatDateTime": "(time, time_pattern[, zone])",
    r"formatDateTimeInJodaSyntax": "(time, joda[, zone])",
    r"fromUnixTimestamp": "(integer[, time_pattern])",
    r"parseDateTimeInJoda.*": "(time_text, joda[, zone])",
    r"parseDateTime64.*": "(time_text[, scale[, zone]])",
    r"parseDateTimeBest.*": "(time_text[, zone])",
    r"parseDateTime.*": "(time_text[, read_pattern[, zone]])",
    r"dateDiff|age": "(unit, time, time[, zone])",
    r"date(Add|Sub)": "(bare_unit, n, time);(unit, n, time)",
    r"toStartOfWeek|toDayOfWeek": "(time[, mode[, zone]])",
    r"YYYYMMDD.*": "(day_number)",
    r"to(Date)?Time64Or(Null|Zero)": "(time_text, scale)",
    r"to(Date)?Time64.*": "(time_source, scale)",
    r"to(Date|Date32|DateTime|Time)Or(Null|Zero)": "(time_text)",
    r"to(Date|Date32|DateTime|Time)(OrDefault)?": "(time_source);(time, zone)",
    r"toDecimal\d+Or(Null|Zero)": "(source_text, scale)",
    r"toDecimal\d+(OrDefault)?|toFixedString": "(source, scale)",
    r"toIPv.*|isIPv.*|IPv.StringTo.*|IPv4NumToString": "(address)",
    r"toUUID.*|UUIDStringToNum": "(uuid_text)",
    r"to(U?Int|B?Float)\d+Or(Null|Zero)": "(source_text)",
    r"to(U?Int|B?Float)\d+(OrDefault)?|toBool": "(source)",
    r"toString": "(x);(time, zone)",
    r"CAST|accurateCast.*": "(source, type)",
    r"un(hex|bin)|.*Base64.*Decode|base64.*Decode|decodeURL.*": "(encoded)",
    r"isValidJSON": "(json)",
    r"JSONExtract(KeysAndValues)?": "(json[, path], type)",
    r"JSON(Has|Length|Type|Extract.*)": "(json[, path[, path]])",
    r".*JSON(All)?Paths.*": "(object)",
    r"(dynamic|variant)Type": "(mixed)",
    r"(dynamic|variant)Element": "(mixed, type)",
    r"has(Any|All)Tokens|multi(Search|Match).*": "(text, list)",
    r"tokens": "(text[, tokenizer])",
    r"ngrams": "(text, small)",
    r"if": "(condition, x, x)",
    r"multiIf": "(condition, x, x[, condition, x])",
    r"bit(And|Or|Xor)|gcd|lcm": "(integer, integer)",
    r"bit(Not|Shift.*|Test)|intHash.*": "(integer[, bits])",
    r"bar": "(number, least, greatest[, small])",
    r"port": "(url)",
    r"throwIf": "(condition)",
    r"windowFunnel": "(small[, funnel_mode])(instant, condition, condition)",
    r"sequence(Match|Count)": "(sequence)(instant, condition, condition)",
    r"groupConcat": "[(name[, small])](x)",
    r"(sum|min|max)Map": "(map);(keys, values)",
    r"arg(Min|Max)": "(x, rank);(x, same)",
    r"topK": "[(6)](x)",
    r"topKWeighted": "[(2)](x, power)",
    r"ntile": "(small)",
    r"nth_value": "(x, small)",
    r"(lag|lead)(InFrame)?": "(x[, small]);(item, small, item)",
}
# Each goes on each of COMBINED, with these arguments.
COMBINATORS = {
    "If": "(x, condition)",
    "Array": "(array)",
    "ForEach": "(array)",
    "Map": "(map)",
    "Distinct": "(x)",
    "OrNull": "(x)",
    "OrDefault": "(x)",
    "ArgMin": "(x, rank)",
    "ArgMax": "(x, rank)",
    "Resample": "(0, 4, 2)(x, weight)",
    "OrNullIf": "(x, condition)",
    "ArrayIf": "(array, condition)",
}
COMBINED = ("sum", "avg", "max", "count", "uniqExact", "groupArray", "quantileExact")
OVER_WINDOWS = (*COMBINED, "min", "any", "anyLast", "argMax", "varPop")
# `row` numbers the rows.
WINDOWS = {
    r"rank|dense_rank|percent_rank|cume_dist": ["ORDER BY intDiv(row, 2)", "PARTITION BY row = 0 ORDER BY row > 3"],
    r"row_number|ntile|lag|lead": ["ORDER BY row", "PARTITION BY row % 2 ORDER BY row DESC"],
    r".*": ["ORDER BY row", *(f"ORDER BY row ROWS BETWEEN {start} AND 2 FOLLOWING" for start in ("1 PRECEDING", "1 FOLLOWING"))],
}
SKIPPED = (
    r"rand.*|generate.*|now.*|today|yesterday|version|currentDatabase|timezone|getSetting|joinGet.*"
    r"|arrayJoin|untuple|grouping|groupArraySample|sleep.*"
)
# What to compare where the order of items is not defined, or the result is a state.
WRAPPED = {
    r"groupUniqArray.*|groupArrayDistinct|topK|arrayIntersect|groupArrayIntersect": "arraySort({})",
    r"bitmap(Build|And|Or|Xor|Andnot)": "arraySort(bitmapToArray({}))",
}


@dataclass(frozen=True)
class Function:
    name: str
    # Whether its result comes from many rows, as that of a window function does too.
    is_aggregate: bool
    # What follows the name in a call.
    syntax: str
    # The function that it is an alias or a form of, or else its own name.
    base: str
    # What is compared, with `{}` for the call.
    outer: str = "{}"

    def is_windowed(self) -> bool:
        return " OVER " in self.outer

    def column(self, values: Sequence[Value]) -> Domain:
        # Its result is defined only if more than half the rows are alike.
        return column([values[0], values[-1], values[0]] if self.base == "anyHeavy" else values)

    def calls(self, most: int) -> int:
        return most if self.name == self.base and self.outer == "{}" else most // 3


@dataclass(frozen=True)
class Case:
    function: Function
    # How many of the arguments are an aggregate's parameters.
    parameters: int
    # One value for a constant, and ROWS of them for a column.
    arguments: tuple[Domain, ...]
    is_empty: bool = False

    def has_columns(self) -> bool:
        return self.function.is_windowed() or any(len(v) > 1 or re.search(r"\brow\b", v[0].sql) for v in self.arguments)

    def row(self, n: int) -> list[Value]:
        return [values[n % len(values)] for values in self.arguments]

    def call(self, arguments: Sequence[str]) -> str:
        arguments = [arguments[n - 1] if argument == "same" else argument for n, argument in enumerate(arguments)]
        parameters = f"({', '.join(arguments[: self.parameters])})" if self.parameters else ""
        sql = self.function.outer.format(f"{self.function.name}{parameters}({', '.join(arguments[self.parameters :])})")
        return first_match(WRAPPED, self.function.name, "{}").format(sql)


@dataclass(frozen=True)
class Answer:
    type: str = ""
    rows: tuple[str, ...] = ()
    error: str = ""

    def has_crashed(self) -> bool:
        return bool(re.search(r"panicked|Internal error|^crash|^hang", self.error))

    def show(self, row: int) -> str:
        return self.error[:200] or f"{''.join(self.rows[row : row + 1])[:120]} :: {self.type}"


# Each statement's rows, or its error. Its first column is the word `row`, which is left out.
Engine = Callable[[Sequence[str]], list[list[list[str]] | str]]


class Ours:
    def __init__(self, binary: str) -> None:
        self.binary = binary

    def __call__(self, statements: Sequence[str]) -> list[list[list[str]] | str]:
        results: list[list[list[str]] | str] = []
        while len(results) < len(statements):
            results += self.until_crash(statements[len(results) :])
        return results

    def output(self, statements: Sequence[str]) -> tuple[str, str]:
        """What it printed, and how it ended."""
        with tempfile.TemporaryDirectory() as folder:
            script = Path(folder, "calls.sql")
            script.write_text("".join(f"\n{sql};" for sql in statements), encoding="utf-8")
            with subprocess.Popen(
                [self.binary, "--ignore-error", "--time", "--queries-file", script],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env=os.environ | {"RUST_BACKTRACE": "0", "TMPDIR": folder},
            ) as process:
                assert process.stdout
                if sys.platform == "linux":
                    resource.prlimit(process.pid, resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
                output = bytearray()
                while select.select([process.stdout], [], [], PATIENCE_SECONDS)[0]:
                    if not (chunk := os.read(process.stdout.fileno(), 1 << 20)):
                        return output.decode(errors="replace"), f"crash with status {process.wait()}"
                    output += chunk
                process.kill()
                return output.decode(errors="replace"), "hang"

    def until_crash(self, statements: Sequence[str]) -> list[list[list[str]] | str]:
        output, ending = self.output(statements)
        results: list[list[list[str]] | str] = []
        rows: list[list[str]] = []
        panic = ""
        lines = output.split("\n")
        for at, line in enumerate(lines):
            if line.startswith("row\t"):
                rows.append(line.split("\t")[1:])
            elif re.match(r"thread .* panicked at|memory allocation of|.*overflowed its stack", line):
                panic = panic or re.sub(r"^thread .* (?=panicked)", "", " ".join(lines[at : at + 2])) + " "
            elif failure := re.match(r"Error(?: in the statement at line \d+)?: (.*)", line):
                results.append(panic + failure[1])
                rows, panic = [], ""
            elif re.fullmatch(r"\d+\.\d{6}", line):
                results.append(panic or rows)
                rows, panic = [], ""
        return results if len(results) >= len(statements) else [*results, f"{ending}: {panic}"]


def serve(pipe: Connection) -> None:
    os.environ.update(TZ="UTC", AWS_EC2_METADATA_DISABLED="true")
    from chdb.session import Session

    session = Session()
    session.query("SET max_threads = 1, max_memory_usage = 300000000, max_execution_time = 3")
    session.query("SET function_range_max_elements_in_block = 100000, print_pretty_type_names = 0")
    while True:
        sql = pipe.recv()
        try:
            output = session.query(sql, "TSV").bytes()
            lines = output.decode(errors="surrogateescape").split("\n")[:-1]
            pipe.send([line.split("\t")[1:] for line in lines] if len(output) < 1 << 20 else "too large")
        except RuntimeError as error:
            pipe.send(str(error) or "error")


class ClickHouse:
    """In a process of its own, since it can crash or hang too."""

    def __init__(self) -> None:
        self.start()

    def start(self) -> None:
        self.pipe, other = multiprocessing.Pipe()
        self.process = multiprocessing.Process(target=serve, args=(other,), daemon=True)
        self.process.start()
        other.close()

    def run(self, sql: str) -> list[list[str]] | str:
        try:
            self.pipe.send(sql)
            if self.pipe.poll(PATIENCE_SECONDS):
                result: list[list[str]] | str = self.pipe.recv()
                return result
        except (EOFError, OSError):
            pass
        self.process.kill()
        self.process.join()
        self.start()
        return "no answer"

    def __call__(self, statements: Sequence[str]) -> list[list[list[str]] | str]:
        return [self.run(sql) for sql in statements]


def statement(cases: Sequence[Case]) -> str:
    columns: dict[Domain, str] = {}
    results: list[str] = []
    for case in cases:
        call = case.call([columns.setdefault(v, f"c{len(columns)}") if len(v) > 1 else v[0].sql for v in case.arguments])
        results.append(f"toTypeName({call}) AS t{len(results)}, {call} AS v{len(results)}")
    sql = f"SELECT 'row', {', '.join(results)}"
    if cases[0].has_columns():
        structure = "".join(f", {name} {values[0].type}" for values, name in columns.items())
        rows = ", ".join(f"({', '.join([str(n), '0', *(values[n].sql for values in columns)])})" for n in range(ROWS))
        sql += f" FROM values({quote(f'row UInt8, zero UInt8{structure}')}, {rows})" + " WHERE zero = 1" * cases[0].is_empty
    return sql + " ORDER BY row" * cases[0].function.is_windowed()


def evaluate(engine: Engine, cases: Sequence[Case], size: int) -> dict[Case, Answer]:
    """Puts up to `size` calls in a statement, and splits those that fail until each error has its call."""
    alike = defaultdict(list)
    for case in cases:
        alike[case.function, case.has_columns(), case.is_empty].append(case)
    batches = [group[at : at + size] for group in alike.values() for at in range(0, len(group), size)]
    answers = {}
    while batches:
        failed = []
        for batch, result in zip(batches, engine([statement(batch) for batch in batches]), strict=True):
            if not isinstance(result, str) and not (result and all(len(row) == 2 * len(batch) for row in result)):
                result = "a result of another shape"
            if not isinstance(result, str):
                for n, case in enumerate(batch):
                    name = re.sub(r"LowCardinality\((Nullable\(\w+(\(\d+\))?\)|\w+(\(\d+\))?)\)", r"\1", result[0][2 * n])
                    answers[case] = Answer(name.replace("\\'", "'"), tuple(row[2 * n + 1] for row in result))
            elif len(batch) == 1:
                answers[batch[0]] = Answer(error=result)
            else:
                step = 1 if result.startswith("hang") else math.ceil(len(batch) / 4)
                failed += [batch[at : at + step] for at in range(0, len(batch), step)]
        batches = failed
    return answers


def without_brackets(syntax: str) -> set[str]:
    """With and without each optional part."""
    if not (part := re.search(r"\[([^\[\]]*)\]", syntax)):
        return {syntax}
    before, after = syntax[: part.start()], syntax[part.end() :]
    return without_brackets(before + after) | without_brackets(before + part[1] + after)


def forms(function: Function) -> Iterator[tuple[int, list[list[Domain]]]]:
    """For each way to call it, the number of parameters and what to try for each argument."""
    own = re.sub(r"\[(\w+), \.\.\.\]", r"list_\1", function.syntax)
    own = re.sub(r"(\w+), \.\.\.", r"\1[, \1]", own).replace(", ...", "")
    for form in sorted({form for each in own.split(";") for form in without_brackets(each)}):
        *first, last = [re.findall(r"[^, ][^,]*", names) for names in re.findall(r"\(([^()]*)\)", form)] or [[]]
        parameters = ["small" if name == "n" else name for names in first for name in names]
        yield len(parameters), [POOLS.get(name.strip("'").replace(" ", "_"), ANY) for name in parameters + last]


def signatures(pools: list[list[Domain]], most: int, draw: random.Random) -> list[tuple[Domain, ...]]:
    if math.prod(map(len, pools)) <= most:
        return list(itertools.product(*pools))
    # Arguments of one type are the most likely to be taken.
    found = [tuple(pool[n % len(pool)] for pool in pools) for n in range(max(map(len, pools)))]
    drawn = [tuple(draw.choice(pool) for pool in pools) for _ in range(most)]
    return list(dict.fromkeys(found + drawn))[: max(most, len(found) + most // 2)]


def column(values: Sequence[Value]) -> Domain:
    return tuple(values[n % len(values)] for n in range(ROWS)) if values[0].type else (values[0],)


def is_close(ours: str, theirs: str, names: str) -> bool:
    """`names` are those of the two types. The coarser one decides."""
    if ours == theirs or "Float" not in names:
        return ours == theirs
    number = r"-?\d+\.?\d*(?:e-?\d+)?"
    tolerance = 1e-6 if re.search("Float32|BFloat16", names) else 1e-12
    pairs = zip(re.findall(number, ours), re.findall(number, theirs), strict=True)
    return re.sub(number, "0", ours) == re.sub(number, "0", theirs) and all(
        math.isclose(float(a), float(b), rel_tol=tolerance) for a, b in pairs
    )


def compare(case: Case, ours: Answer, theirs: Answer) -> tuple[str, int]:
    """The kind of difference, if any, and the row that shows it."""
    if ours.has_crashed():
        return "crash", 0
    if theirs.error:
        return "" if ours.error else "lenient", 0
    edge = "edge-" * any(value.is_edge for values in case.arguments for value in values)
    if ours.error:
        # A String here is UTF-8.
        is_binary = any(re.search("[\udc80-\udcff]", row) for row in theirs.rows)
        return "" if is_binary and "UTF-8" in ours.error else f"{edge}refused", 0
    for n, (a, b) in enumerate(itertools.zip_longest(ours.rows, theirs.rows, fillvalue="no row")):
        if not is_close(a, b.encode(errors="surrogateescape").decode(errors="replace"), f"{ours.type} {theirs.type}"):
            if not case.function.is_aggregate:
                edge = "edge-" * any(value.is_edge for value in case.row(n))
            return f"{edge}value", n
    return "type" if ours.type != theirs.type else "", 0


def describe(case: Case, row: int, is_whole: bool) -> str:
    def show(values: Domain) -> str:
        if len(values) == 1:
            return values[0].sql
        shown = () if case.is_empty else values if is_whole else values[row : row + 1]
        cells = (re.sub(r"^CAST\((.*), '[A-Z].*'\)$", r"\1", value.sql) for value in shown)
        return f"<{values[0].type} column: {', '.join(cells)}>"

    return case.call([show(values) for values in case.arguments])


class Run:
    def __init__(self, ours: Engine, theirs: Engine, calls: int, seed: int) -> None:
        self.ours, self.theirs, self.calls, self.seed = ours, theirs, calls, seed
        self.totals: Counter[str] = Counter()
        self.covered: set[Function] = set()
        self.differences: dict[Function, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))

    def check(self, cases: Sequence[Case], size: int = BATCH) -> tuple[set[Case], set[Case]]:
        """Records the differences. Gives the cases that ClickHouse answers, and those of them with the same values here."""
        cases = list(dict.fromkeys(cases))
        theirs = evaluate(self.theirs, cases, size)
        answered = [case for case in cases if not theirs[case].error]
        # Such calls mostly fail here too, and a batch of them would only be split.
        ours = evaluate(self.ours, [case for case in cases if theirs[case].error], 1) | evaluate(self.ours, answered, BATCH)
        agreed = set()
        for case in cases:
            kind, row = compare(case, ours[case], theirs[case])
            self.totals.update(["calls", kind])
            if kind in KINDS:
                call = describe(case, row, case.function.is_aggregate or bool(ours[case].error))
                line = f"{call}\n      ours {ours[case].show(row)}\n      ClickHouse {theirs[case].show(row)}"
                self.differences[case.function][kind].append(line)
            if not ours[case].error and not theirs[case].error:
                self.covered.add(case.function)
                if kind in ("", "type"):
                    agreed.add(case)
        return set(answered), agreed

    def functions(self, functions: Sequence[Function]) -> None:
        draws = {function: random.Random(f"{self.seed} {function.name}") for function in functions}
        probes: list[tuple[Case, tuple[Domain, ...]]] = []
        for function in functions:
            ways = list(forms(function))
            for parameters, pools in ways:
                for signature in signatures(pools, function.calls(self.calls) // 2 // len(ways) + 1, draws[function]):
                    usual = [[value for value in domain if not value.is_edge] or domain for domain in signature]
                    arguments = tuple(function.column(values) if function.is_aggregate else (values[0],) for values in usual)
                    probes.append((Case(function, parameters, arguments), signature))
        answered, agreed = self.check([case for case, _ in probes], 4)

        taken = defaultdict(list)
        for probe, signature in probes:
            # With text that is parsed, the first value may be at fault rather than its type.
            if probe in answered or (signature and signature[0] in (*TIME_TEXTS, *NUMBER_TEXTS, *ADDRESSES)):
                taken[probe.function].append((probe, signature))

        groups = []
        for function, accepted in taken.items():
            draw = draws[function]
            weight = sum(max(map(len, signature), default=1) for _, signature in accepted)
            for probe, signature in accepted:
                count = math.ceil(function.calls(self.calls) * max(map(len, signature), default=1) / weight)
                if function.is_aggregate:
                    group = [Case(function, probe.parameters, probe.arguments, is_empty=probe.has_columns())]
                    group = [] if function.is_windowed() else group
                    for rows in (ROWS, 1, ROWS)[:count]:
                        arguments = tuple(function.column(draw.choices(domain, k=rows)) for domain in signature)
                        constants = tuple(values[:1] for values in arguments)
                        group.append(Case(function, probe.parameters, arguments if rows > 1 else constants))
                else:
                    shuffled = [draw.sample(domain, len(domain)) for domain in signature]
                    longest = max(map(len, signature), default=1)
                    tuples = [tuple(values[n % len(values)] for values in shuffled) for n in range(longest)]
                    tuples += [tuple(draw.choice(domain) for domain in signature) for _ in range(count)]
                    group = [probe, *(Case(function, 0, tuple((value,) for value in each)) for each in tuples[:count])]
                groups.append(list(dict.fromkeys(group)))
        probed = {case for case, _ in probes}
        agreed |= self.check([case for group in groups for case in group if case not in probed])[1]

        # Only values that agree as constants, so that what is left is a fault of the path for columns.
        columns = []
        for group in groups:
            good = [case for case in group if case in agreed and not case.function.is_aggregate]
            if good:
                function = good[0].function
                draws[function].shuffle(good)
                whole = tuple(column(values) for values in zip(*(case.row(0) for case in good), strict=True))
                columns.append(Case(function, 0, whole))
                if varying := [n for n, values in enumerate(whole) if len(values) > 1]:
                    kept = draws[function].choice([varying[0], *varying])
                    columns.append(Case(function, 0, tuple(v if n == kept else v[:1] for n, v in enumerate(whole))))
        self.check([case for case in columns if case.has_columns()], 8)


def first_match(table: dict[str, T], name: str, otherwise: T) -> T:
    return next((value for names, value in table.items() if re.fullmatch(names, name, re.IGNORECASE)), otherwise)


def variants(function: Function, kind: str) -> Iterator[Function]:
    """The function, and its forms with combinators and over windows."""
    name = function.name
    if kind != "Window":
        yield function
    if kind == "Window" or name in OVER_WINDOWS:
        yield from (replace(function, outer=f"{{}} OVER ({window})") for window in first_match(WINDOWS, name, []))
    if kind == "Aggregate" and name == function.base and not re.fullmatch("|".join(WRAPPED), name):
        yield replace(function, name=f"{name}State", outer="finalizeAggregation({})")
    if name in COMBINED:
        yield from (replace(function, name=name + suffix, syntax=syntax) for suffix, syntax in COMBINATORS.items())
        yield replace(function, name=f"{name}State", syntax="(x)", outer=f"arrayReduce('{name}Merge', [{{}}])")
    if name in ("sum", "max", "any"):
        yield replace(function, name=f"{name}SimpleState")


def listed(ours: Engine) -> Iterator[Function]:
    [rows] = ours(["SELECT 'row', name, alias_to, categories, syntax FROM system.functions"])
    if isinstance(rows, str):
        sys.exit(f"cannot list the functions: {rows}")
    for name, alias_to, kind, syntax in rows:
        base, own = alias_to or name, syntax.replace("\\'", "'").removeprefix(name)
        yield from variants(Function(name, kind != "Scalar", first_match(FORMS, base, own), base), kind)


def deliberate() -> Callable[[str, str, str], bool]:
    """Whether known.txt lists a difference, given its function, its kind and its text."""
    folder, entries = Path(__file__).resolve().parent, []
    documented = (folder.parents[1] / "docs/compatibility.md").read_text(encoding="utf-8")
    for line in (folder / "known.txt").read_text(encoding="utf-8").splitlines():
        if entry := re.fullmatch(r"([^#\s]\S*) ([a-z,-]+) /(.+)/", line):
            entries.append((entry[1], set(entry[2].split(",")) - {"crash"}, re.compile(entry[3], re.DOTALL)))
        elif heading := re.fullmatch(r"\[(.+)\]", line):
            if f"\n| {heading[1]} |" not in documented:
                sys.exit(f"docs/compatibility.md has no row for {line}")
        elif line and not line.startswith("#"):
            sys.exit(f"known.txt has a line of another form: {line}")
    return lambda name, kind, text: any(
        kind in kinds and re.fullmatch(names, name) and pattern.search(text) for names, kinds, pattern in entries
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary")
    parser.add_argument("names", nargs="*", default=["*"], help="functions to call, with * for any text")
    parser.add_argument("--calls", type=int, default=40, help="about how many sets of values to draw for a function")
    parser.add_argument("--examples", type=int, default=3, help="how many to print for each function and kind")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    ours, is_known = Ours(options.binary), deliberate()
    functions = [
        function
        for function in listed(ours)
        if any(fnmatchcase(function.name, name) for name in options.names) and not re.fullmatch(SKIPPED, function.base)
    ]
    if not functions:
        sys.exit("no function has such a name")
    run = Run(ours, ClickHouse(), options.calls, options.seed)
    faulty: Counter[str] = Counter()
    for at in range(0, len(functions), 25):
        run.functions(functions[at : at + 25])
        for function, kind in itertools.product(functions[at : at + 25], KINDS):
            found = run.differences[function][kind]
            lines = [line for line in found if not is_known(function.base, kind, line)]
            run.totals["known"] += len(found) - len(lines)
            if lines:
                faulty[function.name] += len(lines)
                print(f"{function.name}: {kind} x{len(lines)}")
                for line in lines[:: math.ceil(len(lines) / options.examples)]:
                    print("    " + line.encode(errors="backslashreplace").decode(), flush=True)

    if missed := [function.name for function in functions if function not in run.covered]:
        print(f"No call that both answer: {' '.join(missed)}")
    print(f"{len(run.covered)} of {len(functions)} functions covered by {run.totals['calls']} calls")
    print(", ".join(f"{kind} {run.totals[kind]}" for kind in (*KINDS, "lenient")))
    print(f"{run.totals['known']} differences are known. The other {faulty.total()} are in {len(faulty)} functions")
    return 1 if faulty else 0


if __name__ == "__main__":
    sys.exit(main())
