SELECT name, engine FROM system.tables WHERE database = 'default' ORDER BY name;
SHOW CREATE plain;
SELECT * FROM plain WHERE k BETWEEN 11 AND 12 ORDER BY k SETTINGS max_rows_to_read = 8;
SELECT k FROM plain WHERE n = 95 AND k % 7 = 5 AND has(tags, '5') AND hasToken(s, 'w5') AND s LIKE '%row w5%'
    SETTINGS force_data_skipping_indices = 'by_range, by_set, by_tag, by_token, by_gram, by_run, by_word', optimize_use_projections = 0;
SELECT k FROM plain ORDER BY L2Distance(vector, [7.2, 1]) LIMIT 1 SETTINGS force_data_skipping_indices = 'by_vector';
SELECT k FROM plain WHERE n = 90 SETTINGS force_optimize_projection_name = 'sorted', use_skip_indexes = 0;
SELECT k % 2 AS odd, sum(n) FROM plain GROUP BY odd ORDER BY odd SETTINGS force_optimize_projection_name = 'totals';
SELECT s FROM plain WHERE peer = '2001:db8::13' SETTINGS force_optimize_projection_name = 'found';
SELECT * FROM elements;
SELECT * FROM replacing FINAL ORDER BY k;
SELECT * FROM summing FINAL ORDER BY k;
SELECT * FROM collapsing FINAL;
SELECT * FROM versioned FINAL;
INSERT INTO void VALUES (2, 4);
SELECT k, avgMerge(v) FROM means GROUP BY k ORDER BY k;
INSERT INTO replicated VALUES (1, 1);
SELECT * FROM replicated UNION ALL SELECT * FROM buffer UNION ALL SELECT * FROM tiny_log UNION ALL SELECT * FROM stripe_log
    UNION ALL SELECT * FROM memory ORDER BY v;
