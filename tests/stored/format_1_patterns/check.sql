SELECT s FROM sorted WHERE extract(s, '\\w+') = 'cat';
SELECT s FROM sorted ORDER BY extract(s, '\\w+');
SELECT s FROM sorted WHERE extract(s, '(?u)\\w+') = 'écat' SETTINGS force_primary_key = 1;
SELECT s FROM partitioned WHERE NOT match(s, '^\\w+$') ORDER BY s;
SELECT s FROM indexed WHERE has(extractAll(s, '\\w+'), 'caf');
SELECT s FROM indexed WHERE has(arrayMap(word -> replaceRegexpAll(word, '\\W', ''), [s]), 'cat');
SELECT countIf(match(s, '^\\w+$')) FROM indexed;
