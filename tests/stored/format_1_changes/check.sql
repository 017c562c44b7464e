INSERT INTO raw (k, s, n) VALUES (8, 'h', 80);
SELECT * FROM raw ORDER BY k;
SELECT * FROM small;
SELECT odd, sumMerge(total), avgMerge(mean), uniqMerge(names), quantileMerge(0.5)(middle), argMaxMerge(best), groupArrayMerge(keys)
    FROM states FINAL GROUP BY odd ORDER BY odd;
SELECT * FROM latest FINAL;
SELECT command FROM system.mutations;
ALTER TABLE raw ATTACH PARTITION 1, DROP PARTITION 0, ATTACH PARTITION 0 WITH NAME 'even';
SELECT * FROM raw ORDER BY k;
