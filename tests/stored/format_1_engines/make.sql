-- What made `db`. The process was killed during the last statement, so the Buffer's rows are in its log.
CREATE TABLE journal (n UInt8) ENGINE = StripeLog;
INSERT INTO journal VALUES (1);
ALTER TABLE journal ADD COLUMN s String DEFAULT 'old';
CREATE TABLE ring AS journal ENGINE = Memory SETTINGS max_rows_to_keep = 1;
CREATE TABLE void AS journal ENGINE = Null;
CREATE TABLE front AS journal ENGINE = Buffer(default, journal, 2, 998, 999, 10, 100, 1000, 10000, 997) SETTINGS durable = 1;
INSERT INTO front VALUES (2, 'logged');
INSERT INTO front VALUES (3, 'logged too');
SELECT count() FROM numbers();
