-- Page views with skewed sites, users and URLs. ClickHouse runs it, and the same number of rows always gives the same file.
WITH (k -> cityHash64(number, k)) AS h, (k -> (cityHash64(number, k) % 1000000) / 1e6) AS u
SELECT toDateTime('2025-01-01 00:00:00', 'UTC') + intDiv(number * 7776000, {rows}) AS event_time,
    toDate32(event_time) AS event_date, toUInt32(1 + pow(u(1), 4) * 5000) AS site_id,
    intHash64(toUInt64(pow(u(2), 2) * {rows} / 4)) AS user_id,
    concat('C', toString(toUInt32(pow(u(3), 3) * 120))) AS country,
    ['phone', 'phone', 'desktop', 'desktop', 'tablet', 'tv'][1 + h(4) % 6] AS device,
    concat('https://shop', toString(site_id), '.example.com/', ['catalog', 'item', 'item', 'blog', 'cart'][1 + h(5) % 5],
        '/', toString(toUInt32(pow(u(6), 5) * 100000))) AS url,
    if(h(7) % 3 = 0, '', concat('https://ref', toString(toUInt32(pow(u(8), 4) * 3000)), '.example.org/p/', toString(h(9) % 50))) AS referrer,
    if(h(10) % 8 = 0, concat('buy thing ', toString(toUInt32(pow(u(11), 3) * 300000))), '') AS search,
    toUInt16(multiIf(u(12) < 0.9, 200, u(12) < 0.95, 302, u(12) < 0.99, 400 + h(13) % 8, 500 + h(13) % 8)) AS status,
    toUInt32(5 + pow(u(14), 6) * 5000) AS latency_ms, toUInt32(200 + pow(u(15), 3) * 2000000) AS bytes,
    if(h(16) % 50 = 0, round(u(17) * 300, 2), 0.) AS revenue, hex(intHash64(number)) AS trace_id,
    concat(['request served', 'request served', 'cache miss', 'slow upstream', 'retry after timeout'][1 + h(18) % 5],
        ' on node', toString(h(19) % 200), ' for job', toString(100000 + intDiv(number, 40))) AS message
FROM numbers({rows}) INTO OUTFILE '{path}' FORMAT Parquet SETTINGS output_format_parquet_row_group_size = 250000
