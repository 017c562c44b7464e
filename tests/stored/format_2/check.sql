SELECT g, varPopMerge(spread) FROM spreads GROUP BY g ORDER BY g;
SELECT k FROM source WHERE twice = 6 AND tags = [3] SETTINGS force_data_skipping_indices = 'by_twice,by_tags';
SELECT plus_one(k) FROM buffer ORDER BY k;
INSERT INTO source VALUES (1, 1, [1]), (2, 2, [2]), (3, 5, [3]), (4, 8, [4]);
INSERT INTO source VALUES (5, 3, [5]);
SELECT count() FROM source;
SELECT round(varPopMerge(spread), 2) FROM spreads;
SYSTEM REPAIR DATABASE;
