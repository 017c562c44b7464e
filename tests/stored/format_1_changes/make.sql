CREATE TABLE raw (k UInt8, s String, n Int32) PARTITION BY k % 2 ORDER BY k
    SETTINGS min_rows_for_wide_part = 0, non_replicated_deduplication_window = 5;
CREATE MATERIALIZED VIEW states ENGINE = AggregatingMergeTree ORDER BY odd AS
    SELECT k % 2 AS odd, sumState(n) AS total, avgState(n) AS mean, uniqState(s) AS names, quantileState(0.5)(n) AS middle,
        argMaxState(s, n) AS best, groupArrayState(k) AS keys
    FROM (SELECT k, s, toInt32(n) AS n FROM raw) GROUP BY odd;
CREATE VIEW small AS SELECT k FROM raw WHERE k < 3;
INSERT INTO raw VALUES (1, 'a', 10), (2, 'b', 20), (3, 'c', 30), (4, 'd', 40), (6, 'f', 60);
INSERT INTO raw VALUES (8, 'h', 80);
ALTER TABLE raw FREEZE PARTITION 0 WITH NAME 'even', DETACH PARTITION 1;
DELETE FROM raw WHERE k = 4;
ALTER TABLE raw MODIFY COLUMN n Int64, ADD COLUMN twice Int64 DEFAULT n * 2, UPDATE s = 'new' WHERE k = 2;
CREATE TABLE latest (k UInt8, version UInt8, gone UInt8) ENGINE = ReplacingMergeTree(version, gone) ORDER BY k;
INSERT INTO latest VALUES (1, 2, 0), (2, 1, 0);
INSERT INTO latest VALUES (1, 1, 0), (2, 2, 1);
