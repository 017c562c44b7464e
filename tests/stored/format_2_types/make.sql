-- What made `db`: the wide, mixed and JSON types, more aggregate states, and four more engines. It is never made again.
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
CREATE TABLE events (key Int256, body VARBINARY, clock Time, data JSON(kind String), extra Dynamic) ORDER BY (key, data.kind);
INSERT INTO events VALUES (-1, unhex('FF00'), '25:00:00', '{"kind": "a", "user": {"age": 3, "tags": ["x"]}}', [1, 2]), (1, '', '00:00:01', '{"f": 1.0}', 'text');
CREATE TABLE latest (id UInt8, a Nullable(Int8), b Nullable(String)) ENGINE = CoalescingMergeTree ORDER BY id;
INSERT INTO latest VALUES (1, 5, NULL);
INSERT INTO latest VALUES (1, NULL, 'b');
CREATE TABLE states ENGINE = AggregatingMergeTree ORDER BY id AS
SELECT 1 AS id, sumMapState([number % 2], [number]) AS sums, quantileExactState(number) AS middle, topKState(1)(least(number, 2)) AS top,
    corrState(number, number * 2) AS fit, sumForEachState([number, 1]) AS each, windowFunnelState(9)(toUInt32(number), number = 1, number = 2) AS funnel
FROM numbers(5);
CREATE TABLE known (id UInt8) ENGINE = Set;
INSERT INTO known VALUES (1), (3);
CREATE TABLE names (id UInt8, name String) ENGINE = Join(ANY, LEFT, id);
INSERT INTO names VALUES (1, 'first');
INSERT INTO names VALUES (1, 'second');
CREATE TABLE merged (id UInt8) ENGINE = Merge('default', '^(every|latest)$');
