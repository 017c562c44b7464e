SELECT * FROM shop.orders WHERE id = 99 AND region = 'nord' SETTINGS max_rows_to_read = 1;
SELECT id, day, label, _block_number FROM shop.orders WHERE id = 27 SETTINGS max_rows_to_read = 8;
SELECT name, part_type, rows FROM system.parts WHERE active ORDER BY min_block_number;
-- A new row must fall into the old partition, and into its place in the old order.
INSERT INTO shop.orders (id, region, day) VALUES (50, 'süd', '2024-12-31');
OPTIMIZE TABLE shop.orders;
SELECT uniqExact(_part), count(), sum(id), sum(id * _part_offset) FROM shop.orders;
