-- Creates a table, fills it with a million made-up page views, and queries it.
CREATE OR REPLACE TABLE views
(
    site_id UInt32,
    viewed_at DateTime,
    page LowCardinality(String),
    load_ms UInt16
)
ENGINE = MergeTree
PARTITION BY toYYYYMM(viewed_at)
ORDER BY (site_id, viewed_at);

INSERT INTO views
SELECT
    number % 100,
    toDateTime('2025-01-01 00:00:00') + number * 7,
    ['/', '/pricing', '/docs'][1 + number % 3],
    intHash32(number) % 900
FROM numbers(1000000);

SELECT page, count() AS views, round(avg(load_ms)) AS load_ms
FROM views
WHERE site_id = 7 AND viewed_at >= '2025-03-01'
GROUP BY page
ORDER BY page;

-- The scan's line shows how few granules that needs.
EXPLAIN SELECT page FROM views WHERE site_id = 7 AND viewed_at >= '2025-03-01';
