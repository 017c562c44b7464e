CREATE TABLE t (k UInt8, a Array(UInt8), doubled Array(UInt16) DEFAULT arrayMap(x -> x * 2 + k, a), at DateTime DEFAULT '2100-01-01',
    INDEX i arrayFilter(x -> x > 1, a) TYPE set(0), PROJECTION p (SELECT k, quantile(0.5)(k), uniqExact(k) GROUP BY k))
    ORDER BY k TTL at + INTERVAL 1 DAY WHERE arrayExists(x -> x = k, a);
CREATE TABLE u (k UInt8, w UInt8) ORDER BY k;
CREATE FUNCTION shifted AS (xs, n) -> arrayMap(x -> x + n, xs);
CREATE VIEW made_up AS WITH 1 AS one SELECT [1, 2], arrayMap(x -> x + 1, a), k + one, -1::Int8, k, shifted(a, k) AS s FROM t;
CREATE VIEW joined AS SELECT * FROM (SELECT * FROM (SELECT w, k FROM u) AS l JOIN u AS r ON l.k = r.k);
CREATE VIEW merged AS SELECT * FROM (SELECT w, k FROM u) AS l JOIN (SELECT length(a) AS n, k FROM t) AS r USING (k);
CREATE MATERIALIZED VIEW fed ORDER BY k AS SELECT arrayMap(x -> x + k, a), k, [3] FROM t;
INSERT INTO u VALUES (1, 5);
INSERT INTO t (k, a) VALUES (1, [1, 2]);
