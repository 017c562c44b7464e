SELECT * FROM every ORDER BY id;
SELECT key, hex(body), clock, data, data.user.age, dynamicType(data.f), extra, dynamicType(extra) FROM events ORDER BY key;
SELECT key FROM events WHERE key < 0 SETTINGS force_primary_key = 1;
SELECT * FROM latest FINAL;
SELECT sumMapMerge(sums), quantileExactMerge(middle), topKMerge(1)(top), round(corrMerge(fit), 6), sumForEachMerge(each), windowFunnelMerge(9)(funnel) FROM states;
SELECT _table, id, id IN known, joinGet('names', 'name', id) FROM merged FINAL ORDER BY _table, id;
