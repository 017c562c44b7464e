-- What made `db`: unique keys, history, a restore and a backup. It is never made again.
CREATE TABLE orders (id UInt64, at Date, state String) PARTITION BY toYYYYMM(at) ORDER BY at UNIQUE KEY (id) SETTINGS history_retention = 4000000000;
INSERT INTO orders VALUES (1, '2025-01-05', 'new'), (2, '2025-01-06', 'new'), (3, '2025-02-01', 'new'), (4, '2025-02-02', 'new');
INSERT INTO orders VALUES (1, '2025-02-10', 'paid');
ALTER TABLE orders UPDATE state = 'sent' WHERE id = 3;
ALTER TABLE orders DELETE WHERE id = 4;
TRUNCATE orders;
RESTORE TABLE orders TO VERSION AS OF 7;

CREATE TABLE accounts (tenant String, id Int16, plan String, version Int32, gone UInt8) ENGINE = ReplacingMergeTree(version, gone) ORDER BY plan UNIQUE KEY (tenant, id);
INSERT INTO accounts VALUES ('a', -1, 'free', -5, 0), ('b', -1, 'pro', 10, 0), ('a', 2, 'free', 10, 0);
INSERT INTO accounts VALUES ('a', 2, 'free', 25, 1);

CREATE TABLE many (k UInt16) ORDER BY k UNIQUE KEY (k);
INSERT INTO many SELECT number FROM numbers(600);
CREATE TABLE lines (line String) ENGINE = Log SETTINGS history_retention = 4000000000;
INSERT INTO lines VALUES ('first');
TRUNCATE lines;
BACKUP TABLE orders TO Disk('default', 'kept');
