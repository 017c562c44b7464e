-- What made `db`: JSON as a shredded Variant, and the outlines of columns. It is never made again.
CREATE TABLE logs (id UInt16, line JSON(level String), extra Nullable(JSON)) ORDER BY id SETTINGS index_granularity = 16;
INSERT INTO logs SELECT number,
    concat('{"level":"l', toString(number % 3), '","ok":true,"share":0.5,"day":"2024-02-29","tags":[1,{"a":"b"}],"http":{"status":',
        if(number = 7, '"lost"', toString(200 + number)), ',"rare', toString(number), '":18446744073709551615}}') AS text,
    if(number % 2 = 0, NULL, text)
FROM numbers(40);
CREATE TABLE many_keys (id UInt16, line JSON) ORDER BY id SETTINGS min_rows_for_wide_part = 1;
INSERT INTO many_keys SELECT number, concat('{"n":1,"k', toString(number), '":', toString(number), '}') FROM numbers(1100);
CREATE TABLE outlined (id UInt16, items Array(String), note Nullable(String)) ORDER BY id;
INSERT INTO outlined SELECT number, arrayMap(i -> hex(SHA256(toString(number * 4 + i))), range(number % 4)),
    if(number % 5 = 0, NULL, hex(SHA256(toString(number)))) FROM numbers(250);
