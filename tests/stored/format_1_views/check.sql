INSERT INTO t (k, a) VALUES (2, [3]);
SELECT * FROM t ORDER BY k;
SELECT * FROM made_up ORDER BY k FORMAT TSVWithNames;
SELECT * FROM joined FORMAT TSVWithNames;
SELECT * FROM merged FORMAT TSVWithNames;
SELECT * FROM fed ORDER BY k;
SELECT k, quantile(0.5)(k) FROM t GROUP BY k ORDER BY k SETTINGS force_optimize_projection = 1;
SELECT k FROM t WHERE arrayFilter(x -> x > 1, a) = [3] SETTINGS force_data_skipping_indices = 'i';
SHOW CREATE t;
