"""clickhouse-connect creates a table for each type, inserts a value and reads it back."""

import sys
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address
from uuid import UUID

import clickhouse_connect
from clickhouse_connect.driver.exceptions import DatabaseError
from clickhouse_connect.driver.summary import QuerySummary

MOMENT = datetime(2024, 2, 29, 10, 20, 30, tzinfo=UTC)
VALUES: dict[str, object] = {
    **{f"Int{bits}": -(2 ** (bits - 1)) for bits in [8, 16, 32, 64, 128, 256]},
    **{f"UInt{bits}": 2**bits - 1 for bits in [8, 16, 32, 64, 128, 256]},
    "Float32": 0.5,
    "Float64": -1e300,
    "BFloat16": 1.5,
    "Bool": True,
    "Decimal(9, 2)": Decimal("-1.25"),
    "Decimal(18, 4)": Decimal("1.2345"),
    "Decimal(38, 10)": Decimal("12345678901234567890.5"),
    "Decimal(76, 3)": Decimal("-1.125"),
    "String": "é\t'",
    "FixedString(2)": b"ab",
    "VARBINARY": "a",
    "LowCardinality(String)": "a",
    "LowCardinality(Nullable(String))": None,
    "Nullable(Int32)": None,
    "Enum8('a' = 1, 'b' = -2)": "b",
    "Enum16('a' = 1000)": "a",
    "Date": date(2024, 2, 29),
    "Date32": date(1900, 1, 1),
    "DateTime": MOMENT,
    "DateTime('Asia/Tokyo')": MOMENT,
    "DateTime64(3, 'America/Denver')": MOMENT.replace(microsecond=123000),
    "Time": timedelta(hours=-30),
    "Time64(3)": timedelta(milliseconds=1500),
    "UUID": UUID("61f0c404-5cb3-11e7-907b-a6006ad3dba0"),
    "IPv4": IPv4Address("192.0.2.1"),
    "IPv6": IPv6Address("2001:db8::1"),
    "Array(Array(Nullable(UInt8)))": [[1, None], []],
    "Array(LowCardinality(String))": ["a", "b", "a"],
    "Map(String, Array(Int8))": {"a": [1]},
    "Tuple(UInt8, String)": (1, "a"),
    "Tuple(n UInt8, s String)": {"n": 1, "s": "a"},
    "SimpleAggregateFunction(sum, UInt64)": 7,
    "Variant(Int64, String)": "a",
    "Dynamic": "a",
    "JSON": {"a": {"b": 1}, "c": "x"},
    "JSON(a UInt8)": {"a": 1, "d": [1, 2]},
}


def main() -> None:
    client = clickhouse_connect.get_client(dsn=sys.argv[1])
    faults = []
    for number, (of, value) in enumerate(VALUES.items()):
        try:
            client.command(f"CREATE TABLE t{number} (id UInt8, x {of}) ENGINE = MergeTree ORDER BY id")
            summary = client.insert(f"t{number}", [[1, value], [2, value]])
            found = client.query(f"SELECT x FROM t{number} WHERE id = {{id:UInt8}}", {"id": 2}).result_rows[0][0]
            if isinstance(found, datetime) and found.tzinfo is None:
                found = found.replace(tzinfo=UTC)
            if found != value or summary.written_rows != 2:
                faults.append(f"{of}: {found!r}, and {summary.written_rows} rows")
        except DatabaseError as error:
            faults.append(f"{of}: {error}")
    if not isinstance(client.command("INSERT INTO t0 VALUES (3, 0)"), QuerySummary):
        faults.append("a statement without rows gives no summary")
    if client.query("SELECT number FROM numbers(300000)").row_count != 300_000:
        faults.append("a large answer is cut short")
    try:
        client.query("SELECT * FROM nowhere")
        faults.append("a missing table is no error")
    except DatabaseError as error:
        if "UNKNOWN_TABLE" not in str(error):
            raise
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
