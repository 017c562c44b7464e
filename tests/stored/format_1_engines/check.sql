SELECT * FROM journal ORDER BY n;
SELECT name, engine_full FROM system.tables ORDER BY name;
