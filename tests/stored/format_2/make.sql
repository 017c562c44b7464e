-- What made `db`: a view's deliveries, marks that expire, a mask with an age, and a repair. It is never made again.
CREATE TABLE source (k UInt8, v Float64, tags Array(UInt8), twice UInt16 ALIAS k * 2, INDEX by_twice twice TYPE minmax, INDEX by_tags tags TYPE minmax)
    ORDER BY k SETTINGS non_replicated_deduplication_window = 9;
CREATE TABLE spreads (g UInt8, spread AggregateFunction(varPop, Float64)) ENGINE = AggregatingMergeTree ORDER BY g;
CREATE MATERIALIZED VIEW feed TO spreads AS SELECT k % 2 AS g, varPopState(v) AS spread FROM source GROUP BY g;
INSERT INTO source VALUES (1, 1, [1]), (2, 2, [2]), (3, 5, [3]), (4, 8, [4]);

CREATE TABLE plain (k UInt8, at Date, n UInt8 TTL at + INTERVAL 100 YEAR) PARTITION BY k % 2 ORDER BY k
    TTL at + INTERVAL 100 YEAR DELETE WHERE k = 1, at + INTERVAL 101 YEAR GROUP BY k SET n = max(n), at + INTERVAL 99 YEAR RECOMPRESS CODEC(ZSTD(3));
CREATE TABLE buffer (k UInt16, at Date) ENGINE = Buffer(default, plain, 1, 100, 100, 100, 100, 10000, 10000);
INSERT INTO buffer SELECT number, toDate('2000-01-01') + 9000 FROM numbers(8);
DELETE FROM plain WHERE k = 2;
DELETE FROM plain WHERE k = 4;
ALTER TABLE plain FREEZE PARTITION 1 WITH NAME 'kept';
CREATE FUNCTION plus_one AS x -> x + 1;
-- Then a bit of the newest edit of the catalog, and of each of `source` and `plain`, was flipped, and this was run:
-- SYSTEM REPAIR DATABASE
