SELECT * FROM logs WHERE id IN (0, 7);
SELECT line.level, count(), sum(line.http.status.:Int64), count(extra.day.:Date), count(line.http.rare7) FROM logs GROUP BY 1 ORDER BY 1;
SELECT line, line.k1099 FROM many_keys WHERE id = 1099;
SELECT sum(items.size0), sum(note.null) FROM outlined;
SELECT sum(length(arrayStringConcat(items))), sum(length(note)) FROM outlined;
CHECK TABLE outlined SETTINGS check_query_single_value_result = 1;
