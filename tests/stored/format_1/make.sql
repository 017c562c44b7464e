-- What made `db`. It is never made again: later releases must read these very bytes.
CREATE DATABASE shop;
CREATE TABLE shop.orders
(
    id UInt32, region LowCardinality(String), day Date, at DateTime64(2, 'Asia/Seoul'), price Decimal(20, 2) CODEC(ZSTD(3)),
    state Enum8('open' = -1, 'paid' = 1), token UUID, peer IPv4, code FixedString(2), rate Nullable(Float32) CODEC(Gorilla, NONE),
    line Nested(sku String, qty UInt8), extra Map(String, Tuple(a Bool, b Int64)), label String DEFAULT concat('#', toString(id))
)
PARTITION BY (region, toYear(day))
ORDER BY (intHash32(id) % 4, id)
SETTINGS index_granularity = 4, min_rows_for_wide_part = 30, enable_block_number_column = 1;
INSERT INTO shop.orders (id, region, day) SELECT number, 'süd', toDate('2024-01-01') + number FROM numbers(20);
INSERT INTO shop.orders (id, region, day) SELECT number + 20, 'süd', '2024-06-01' FROM numbers(20);
OPTIMIZE TABLE shop.orders;
INSERT INTO shop.orders VALUES (99, 'nord', '2025-03-04', '2025-03-04 05:06:07.89', -12.5, 'paid',
    '3b1f6c52-9d0e-4a77-8c21-5e4d7f0a9b13', '192.0.2.1', 'é', 0.25, ['nut'], [3], {'k': (true, -1)}, DEFAULT);
