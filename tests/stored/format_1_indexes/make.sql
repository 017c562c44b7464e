CREATE TABLE t (k UInt16, day Date, s String, tags Array(String), n UInt32 STATISTICS(TDigest, Uniq, CountMin, MinMax),
    note String TTL day + INTERVAL 1 DAY,
    INDEX by_range n TYPE minmax, INDEX by_set k % 7 TYPE set(10), INDEX by_tag tags TYPE bloom_filter,
    INDEX by_token s TYPE tokenbf_v1(256, 2, 0), INDEX by_gram s TYPE ngrambf_v1(3, 256, 2, 0),
    INDEX by_word s TYPE text(tokenizer = splitByNonAlpha),
    PROJECTION sorted (SELECT k, n ORDER BY n), PROJECTION totals (SELECT day, sum(n) GROUP BY day), PROJECTION found INDEX s TYPE basic)
    ORDER BY k TTL day + INTERVAL 1 DAY DELETE WHERE k = 3 SETTINGS index_granularity = 4, old_parts_lifetime = 0;
INSERT INTO t SELECT number, toDate('2020-01-01') + number % 2, concat('row w', toString(number), ' x'), [toString(number)], 100 - number, 'old'
    FROM numbers(20);
