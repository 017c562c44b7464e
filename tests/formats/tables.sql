CREATE TABLE every (
    id UInt8, i Int64, big Int128, huge UInt256, f Float32, half BFloat16, flag Bool, money Decimal(9, 2), wide Decimal(50, 3),
    s String, fixed FixedString(2), day Date, old Date32, at DateTime('UTC'), exact DateTime64(2, 'UTC'), clock Time64(3),
    uuid UUID, v4 IPv4, v6 IPv6, level Enum8('low' = -1, 'high' = 5), maybe Nullable(Enum8('a' = 3)),
    tag LowCardinality(String), tags Array(LowCardinality(Nullable(String))), grid Array(Array(Int16)),
    pair Tuple(a UInt8, b Nullable(String)), attributes Map(String, Array(Float64)), either Variant(Array(UInt8), Int64, String)
) ENGINE = MergeTree ORDER BY id;
INSERT INTO every VALUES
    (1, -5, -170141183460469231731687303715884105728, 115792089237316195423570985008687907853269984665640564039457584007913129639935,
     1.5, -2.25, true, -19.99, 12345678901234567890123456789012345678901234567.891, 'žluť', 'ab', '2025-03-14', '1901-01-01',
     '2025-03-14 09:30:00', '1969-12-31 23:59:59.25', '-100:00:00.125', '61f0c404-5cb3-11e7-907b-a6006ad3dba0', '10.0.0.1', '2001:db8::1',
     'low', NULL, 'x', ['a', NULL, '', 'a'], [[1, -2], []], (7, NULL), {'k': [0.5]}, 'text'),
    (2, 0, 1, 0, 0, 0, false, 0, -0.001, '', 'cd', '1970-01-01', '2299-12-31', '1970-01-01 00:00:00', '2200-01-01 00:00:00.00', '00:00:00.000',
     '00000000-0000-0000-0000-000000000001', '0.0.0.0', '::', 'high', 'a', '', [], [], (0, 'b'), {}, NULL),
    (3, 1, 2, 3, 4, 5, true, 6, 7, 's', 'ef', '2149-06-06', '1970-01-01', '2106-02-07 06:28:15', '2000-01-01 00:00:00.01', '12:00:00.000',
     '00000000-0000-0000-0000-000000000000', '255.255.255.255', '::1', 'high', NULL, 'x', [NULL], [[]], (1, ''), {'a': [], 'b': [1]}, [1, 2]);
CREATE TABLE common (
    id UInt8, i Nullable(Int64), f Float64, flag Bool, money Decimal(9, 2), s String, old Date32, exact DateTime64(3, 'UTC'),
    tag LowCardinality(String), grid Array(Array(Int16)), pair Tuple(a UInt8, b Nullable(String)), attributes Map(String, UInt8)
) ENGINE = MergeTree ORDER BY id;
INSERT INTO common VALUES
    (1, NULL, 0.1, true, -19.99, 'žluť', '1901-01-01', '2025-03-14 09:30:00.125', 'x', [[1, -2], []], (7, NULL), {'k': 1}),
    (2, -5, -1e300, false, 0, '', '2025-03-14', '1970-01-01 00:00:00.000', '', [], (0, 'b'), {});
CREATE TABLE mixed (
    id UInt8, any Dynamic, few Dynamic(max_types = 1), many Array(Dynamic), doc JSON, maybe Nullable(JSON),
    typed JSON(max_dynamic_paths = 1, n UInt8, `a.tag` LowCardinality(String), `a.at` Nullable(DateTime('UTC')), price Decimal(9, 2)),
    docs Array(JSON)
) ENGINE = MergeTree ORDER BY id;
INSERT INTO mixed SELECT 1, 7::Int16::Dynamic, 'a'::Dynamic, ['x'::Dynamic, NULL, [1, 2]::Array(UInt8)::Dynamic, 1.5::Decimal(9, 2)::Dynamic],
    '{"a": {"b": 1, "c": 2.0}, "day": "2025-03-14", "list": [{"k": 1.0}, {"k": "x"}], "mix": [1, "a"], "ok": true, "gaps": [1.5, null]}', NULL,
    '{"n": 3, "a": {"tag": "t", "at": "2025-03-14 09:30:00"}, "price": 1.25, "x": 1, "y": "ž", "z": [[1], []]}', ['{"k": 1}', '{}'];
INSERT INTO mixed SELECT 2, NULL, 1::UInt8::Dynamic, [], '{}', '{"k": "v"}', '{}', [];
INSERT INTO mixed SELECT 3, (1, 'b')::Tuple(a UInt8, b Enum8('b' = -2))::Dynamic, map('k', toDate('2025-03-14'))::Dynamic,
    [toDateTime64('2025-03-14 09:30:00.125', 3, 'UTC')::Dynamic, '61f0c404-5cb3-11e7-907b-a6006ad3dba0'::UUID::Dynamic, true::Dynamic],
    '{"a": "text"}', '{}', '{"x": "one"}', ['{"k": [true]}'];
INSERT INTO mixed SELECT 4, 'text'::Dynamic, '{"k": 1}'::JSON::Dynamic, ['{"k": 1}'::JSON::Dynamic], '{"a": -1}', NULL, '{"y": 2}', [];
OPTIMIZE TABLE mixed FINAL;
