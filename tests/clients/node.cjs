// @clickhouse/client creates a table for each type, inserts a value and reads it back.

const assert = require("node:assert/strict");
const { createClient } = require("@clickhouse/client");

const values = {
  Int8: -128, UInt16: 65535, Int32: -1, Int64: -5, UInt64: 5, Int128: -7, UInt256: 7,
  Float32: 0.5, Float64: 1e300, Bool: true, "Decimal(9, 2)": 1.25, "Decimal(76, 3)": 1.125,
  String: "é\t\"", "FixedString(2)": "ab", "LowCardinality(String)": "a", "Nullable(Int32)": null, "Enum8('a' = 1)": "a",
  Date: "2024-02-29", Date32: "1900-01-01", DateTime: "2024-02-29 10:20:30", "DateTime64(3, 'Asia/Tokyo')": "2024-02-29 10:20:30.123",
  Time: "12:34:56", "Time64(3)": "12:34:56.789",
  UUID: "61f0c404-5cb3-11e7-907b-a6006ad3dba0", IPv4: "192.0.2.1", IPv6: "2001:db8::1",
  "Array(Nullable(UInt8))": [1, null], "Map(String, Int8)": { a: 1 }, "Tuple(UInt8, String)": [1, "a"], "Tuple(n UInt8)": { n: 1 },
  "Variant(Int32, String)": "a", Dynamic: true, JSON: { a: { b: "x" } },
};

async function main() {
  const client = createClient({ url: process.argv[2] });
  assert.ok((await client.ping()).success);
  for (const [number, [type, x]] of Object.entries(values).entries()) {
    const table = `t${number}`;
    await client.command({ query: `CREATE TABLE ${table} (id UInt8, x ${type}) ENGINE = MergeTree ORDER BY id` });
    await client.insert({ table, values: [[1, x]] });
    await client.insert({ table, values: [{ id: 2, x }], format: "JSONEachRow" });
    const answer = await client.query({ query: `SELECT x FROM ${table} WHERE id < {end:UInt8}`, query_params: { end: 3 } });
    assert.deepEqual((await answer.json()).data, [{ x }, { x }], type);
  }
  await assert.rejects(client.query({ query: "SELECT * FROM nowhere" }), { type: "UNKNOWN_TABLE", code: "60" });
  const query = "SELECT toInt8(if(number = 300000, 'x', '1')) FROM numbers(300001)";
  await assert.rejects(async () => (await client.query({ query, format: "JSONEachRow" })).json());
  await client.close();
}

main();
