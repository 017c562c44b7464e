-- What made `db`, when `\w` in a query still matched beyond ASCII. It is never made again.
CREATE TABLE sorted (s String) ORDER BY extract(s, '\\w+') SETTINGS index_granularity = 1;
CREATE TABLE partitioned (s String) PARTITION BY match(s, '^\\w+$') ORDER BY tuple();
CREATE TABLE indexed (
    s String,
    INDEX by_words extractAll(s, '\\w+') TYPE bloom_filter GRANULARITY 1,
    INDEX by_lambda arrayMap(word -> replaceRegexpAll(word, '\\W', ''), [s]) TYPE bloom_filter GRANULARITY 1,
    PROJECTION totals (SELECT countIf(match(s, '^\\w+$')))
) ORDER BY tuple() SETTINGS index_granularity = 1;
INSERT INTO sorted VALUES ('abc'), ('café'), ('cafz'), ('écat'), ('zoo');
INSERT INTO partitioned SELECT s FROM sorted;
INSERT INTO indexed SELECT s FROM sorted;
