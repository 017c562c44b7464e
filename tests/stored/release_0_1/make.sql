-- What made `db`: every engine, index and kind of projection of release 0.1. It is never made again.
CREATE TABLE plain (
    k UInt16, peer IPv6, s String, tags Array(String), vector Array(Float32), n UInt32 STATISTICS(TDigest, Uniq, CountMin, MinMax),
    lengths Array(UInt64) DEFAULT arrayMap(tag -> length(tag) + k, tags),
    CONSTRAINT small CHECK k < 100,
    INDEX by_range n TYPE minmax, INDEX by_set k % 7 TYPE set(10), INDEX by_tag tags TYPE bloom_filter,
    INDEX by_token s TYPE tokenbf_v1(256, 2, 0), INDEX by_gram s TYPE ngrambf_v1(3, 256, 2, 0),
    INDEX by_run s TYPE sparse_grams(3, 6, 256, 2, 0), INDEX by_word s TYPE text(tokenizer = splitByNonAlpha),
    INDEX by_vector vector TYPE vector_similarity('hnsw', 'L2Distance', 2),
    PROJECTION sorted (SELECT k, n ORDER BY n), PROJECTION totals (SELECT k % 2, sum(n) GROUP BY k % 2), PROJECTION found INDEX peer TYPE basic
) ORDER BY (k DESC, sipHash64(s)) SETTINGS index_granularity = 4;
INSERT INTO plain (k, peer, s, tags, vector, n)
    SELECT number, concat('2001:db8::', toString(number)), concat('row w', toString(number), ' x'), [toString(number)], [number, 1], 100 - number
    FROM numbers(20);

CREATE TABLE replacing (k UInt8, v UInt8) ENGINE = ReplacingMergeTree(v) ORDER BY k;
CREATE TABLE summing AS replacing ENGINE = SummingMergeTree ORDER BY k;
CREATE TABLE aggregating (k UInt8, v AggregateFunction(avg, UInt8)) ENGINE = AggregatingMergeTree ORDER BY k;
CREATE TABLE collapsing (k UInt8, v UInt8, sign Int8) ENGINE = CollapsingMergeTree(sign) ORDER BY k;
CREATE TABLE versioned AS collapsing ENGINE = VersionedCollapsingMergeTree(sign, v) ORDER BY k;
CREATE TABLE replicated AS replacing ENGINE = ReplicatedMergeTree ORDER BY k;
CREATE TABLE log AS replacing ENGINE = Log;
CREATE TABLE tiny_log AS replacing ENGINE = TinyLog;
CREATE TABLE stripe_log AS replacing ENGINE = StripeLog;
CREATE TABLE memory AS replacing ENGINE = Memory;
CREATE TABLE void AS replacing ENGINE = Null;
CREATE TABLE buffer AS log ENGINE = Buffer(default, log, 1, 10, 100, 10, 100, 1000, 10000) SETTINGS durable = 1;
CREATE MATERIALIZED VIEW means TO aggregating AS SELECT k, avgState(v) AS v FROM void GROUP BY k;
CREATE VIEW elements AS SELECT k, tag FROM plain ARRAY JOIN tags AS tag ORDER BY k LIMIT 1 BY k % 2;

INSERT INTO replacing VALUES (1, 2), (2, 1);
INSERT INTO replacing VALUES (1, 1);
INSERT INTO summing SELECT * FROM replacing;
INSERT INTO void SELECT * FROM replacing;
INSERT INTO collapsing VALUES (1, 1, 1), (2, 1, 1);
INSERT INTO collapsing VALUES (1, 1, -1);
INSERT INTO versioned VALUES (1, 1, -1), (1, 2, 1);
INSERT INTO versioned VALUES (1, 1, 1);
INSERT INTO replicated VALUES (1, 1);
INSERT INTO buffer VALUES (1, 3);
INSERT INTO tiny_log VALUES (1, 4);
INSERT INTO stripe_log VALUES (1, 5);
