//! Random statements and `ALTER`s on a table that is registered once, beside a list of rows.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::prelude::{Expr, SessionConfig, SessionContext, col, lit};
use datafusion_mergetree::{Buffer, Environment, MergeTree, Overwrite, install};
use object_store::memory::InMemory;

use super::draw::Dice;
use crate::support::{lines, pair_table, pairs, seeds_and_fresh};

const KEYS: i64 = 10;
const NAMES: [&str; 4] = ["a", "b", "c", "d"];

/// Its key, and a value for each other column.
type Row = (i64, Vec<i64>);

struct Case {
    dice: Dice,
    /// Besides `k`, which is the first.
    columns: Vec<&'static str>,
    rows: Vec<Row>,
    table: Arc<MergeTree>,
    buffer: Option<Arc<Buffer>>,
    /// The table as another process has it.
    other: Arc<MergeTree>,
    context: SessionContext,
    is_installed: bool,
    script: Vec<String>,
}

fn values(rows: &[Row]) -> String {
    let row =
        |(k, values): &Row| values.iter().fold(format!("({k}"), |row, value| format!("{row}, {value}")) + ")";
    format!("VALUES {}", rows.iter().map(row).collect::<Vec<_>>().join(", "))
}

impl Case {
    async fn sql(&mut self, sql: String) -> Vec<String> {
        let batches = async { self.context.sql(&sql).await?.collect().await }.await;
        self.script.push(sql);
        lines(&batches.unwrap_or_else(|error| panic!("{};\n{error}", self.script.join(";\n"))))
    }

    async fn counted(&mut self, sql: String, count: usize) {
        assert_eq!(self.sql(sql).await, [count.to_string()], "{}", self.script.join(";\n"));
    }

    /// Their keys differ.
    fn new_rows(&mut self, keys: std::ops::Range<i64>) -> Vec<Row> {
        let (first, mut rows) = (keys.start, vec![]);
        for k in keys {
            if k == first || self.dice.chance(0.4) {
                rows.push((k, self.columns.iter().map(|_| self.dice.below(5)).collect()));
            }
        }
        rows
    }

    fn column(&mut self) -> usize {
        self.dice.below(self.columns.len() as i64) as usize
    }

    async fn insert(&mut self) {
        let first = self.dice.below(KEYS);
        let rows = self.new_rows(first..KEYS);
        self.counted(format!("INSERT INTO t {}", values(&rows)), rows.len()).await;
        self.rows.extend(rows);
    }

    async fn overwrite(&mut self) {
        let (first, way) = (self.dice.below(KEYS), if self.is_installed { self.dice.below(3) } else { 0 });
        let rows = self.new_rows(first..KEYS);
        if self.is_installed {
            self.sql(format!("SET mergetree.overwrite_partitions = {}", way == 1)).await;
            self.sql(format!(
                "SET mergetree.overwrite_where = '{}'",
                if way == 2 { format!("k >= {first}") } else { "".into() }
            ))
            .await;
        }
        self.counted(format!("INSERT OVERWRITE t {}", values(&rows)), rows.len()).await;
        self.rows.retain(|(k, _)| match way {
            0 => false,
            1 => rows.iter().all(|(new, _)| new % 3 != k % 3),
            _ => *k < first,
        });
        self.rows.extend(rows);
    }

    async fn merge(&mut self) {
        let (source, at, limit) = (self.new_rows(0..KEYS), self.column(), self.dice.below(5));
        let [deletes, updates, inserts, prunes] = [0.5, 0.7, 0.7, 0.3].map(|share| self.dice.chance(share));
        let (name, names) = (self.columns[at], self.columns.join(", "));
        let clauses = [
            (deletes, format!("WHEN MATCHED AND t.{name} = {limit} THEN DELETE")),
            (updates, format!("WHEN MATCHED THEN UPDATE SET {name} = t.{name} + s.{name}")),
            (inserts, format!("WHEN NOT MATCHED THEN INSERT VALUES (s.k, s.{})", self.columns.join(", s."))),
            (true, format!("WHEN NOT MATCHED BY SOURCE AND {prunes} AND t.{name} < {limit} THEN DELETE")),
        ];
        let clauses: Vec<_> =
            clauses.into_iter().filter_map(|(is_used, clause)| is_used.then_some(clause)).collect();
        let (old, mut count) = (std::mem::take(&mut self.rows), 0);
        for (k, mut own) in old.clone() {
            match source.iter().find(|(key, _)| *key == k) {
                Some(_) if deletes && own[at] == limit => count += 1,
                None if prunes && own[at] < limit => count += 1,
                Some((_, given)) if updates => {
                    (own[at], count) = (own[at] + given[at], count + 1);
                    self.rows.push((k, own));
                }
                _ => self.rows.push((k, own)),
            }
        }
        for row in source.iter().filter(|(k, _)| inserts && old.iter().all(|(key, _)| key != k)) {
            self.rows.push(row.clone());
            count += 1;
        }
        let sql = format!(
            "MERGE INTO t USING ({}) AS s (k, {names}) ON t.k = s.k {}",
            values(&source),
            clauses.join(" ")
        );
        self.counted(sql, count).await;
    }

    async fn change(&mut self) {
        let (at, limit, deletes) = (self.column(), self.dice.below(5), self.dice.chance(0.4));
        let (name, count) = (self.columns[at], self.rows.iter().filter(|(_, own)| own[at] > limit).count());
        let verb = if deletes { "DELETE FROM t".into() } else { format!("UPDATE t SET {name} = k") };
        match if self.is_installed { self.dice.below(4) } else { 0 } {
            0 => {
                self.script.push(format!("-- from Rust: {verb} WHERE {name} > {limit}"));
                let (condition, set): (Expr, _) = (col(name).gt(lit(limit)), [(name, col("k"))]);
                let found = match (&self.buffer, deletes) {
                    (Some(buffer), true) => buffer.delete(condition).await,
                    (Some(buffer), false) => buffer.update_rows(set, condition).await,
                    (None, true) => self.table.delete(condition).await,
                    (None, false) => self.table.update_rows(set, condition).await,
                };
                assert_eq!(found.unwrap(), count as u64, "{}", self.script.join(";\n"));
            }
            1 => self.counted(format!("{verb} WHERE {name} > {limit}"), count).await,
            2 => {
                let test = format!("EXISTS (SELECT 1 FROM (VALUES ({limit})) AS s (x) WHERE t.{name} > s.x)");
                self.counted(format!("{verb} WHERE {test}"), count).await
            }
            _ => {
                let id = self.script.len();
                self.sql(format!("PREPARE p{id} (INT) AS {verb} WHERE {name} > $1")).await;
                self.counted(format!("EXECUTE p{id}({limit})"), count).await
            }
        }
        self.rows.retain(|(_, own)| !deletes || own[at] <= limit);
        self.rows.iter_mut().filter(|(_, own)| own[at] > limit).for_each(|(k, own)| own[at] = *k);
    }

    async fn alter(&mut self) {
        let (at, new, default) = (self.column(), self.dice.pick(&NAMES), self.dice.below(5));
        let (name, is_free) = (self.columns[at], !self.columns.contains(&new));
        let command = match self.dice.below(5) {
            0 | 1 if is_free => {
                self.columns.push(new);
                self.rows.iter_mut().for_each(|(_, own)| own.push(default));
                format!("ADD COLUMN {new} Int32 DEFAULT {default}")
            }
            2 if is_free => {
                format!("RENAME COLUMN {} TO {new}", std::mem::replace(&mut self.columns[at], new))
            }
            0 | 3 if self.columns.len() > 1 => {
                self.rows.iter_mut().for_each(|(_, own)| _ = own.remove(at));
                format!("DROP COLUMN {}", self.columns.remove(at))
            }
            1 => format!("MODIFY SETTING old_parts_lifetime = {}", 100 + default),
            _ => format!("MODIFY COLUMN {name} {}", self.dice.pick(&["Int16", "UInt32", "Int64"])),
        };
        let is_other = self.dice.chance(0.5);
        self.script
            .push(format!("-- {} ALTER TABLE t {command}", if is_other { "elsewhere" } else { "here" }));
        if is_other { &self.other } else { &self.table }.alter(&command).await.unwrap();
        // This stands for the wait until it next looks at the store.
        self.table.parts().await.unwrap();
    }

    async fn compare(&mut self) {
        let (mut found, at, limit) =
            (self.sql("SELECT * FROM t".into()).await, self.column(), self.dice.below(5));
        let line = |(k, own): &Row| own.iter().fold(k.to_string(), |line, value| format!("{line} {value}"));
        let mut expected: Vec<_> = self.rows.iter().map(line).collect();
        found.sort();
        expected.sort();
        assert_eq!(found, expected, "{}", self.script.join(";\n"));
        let count = self.rows.iter().filter(|(_, own)| own[at] == limit).count();
        self.counted(format!("SELECT count(*) FROM t WHERE {} = {limit}", self.columns[at]), count).await;
    }
}

async fn check(seed: u64) {
    let (mut dice, store) = (Dice::new(seed), Arc::new(InMemory::new()));
    let environment = Environment::default().with_background_merges(dice.below(2) as usize);
    let builder = pair_table().partition_by("k % 3").environment(environment);
    let table = builder.open(store.clone(), "t").await.unwrap();
    table.overwrite(pairs(0..4, 1), Overwrite::All).await.unwrap();
    let buffer = match dice.chance(0.5) {
        true => Some(Buffer::in_front_of(table.clone()).build().await.unwrap()),
        false => None,
    };
    let (context, is_installed) =
        (SessionContext::new_with_config(SessionConfig::new().with_target_partitions(2)), dice.chance(0.5));
    is_installed.then(|| install(&context).unwrap());
    context
        .register_table("t", buffer.clone().map_or(table.clone() as Arc<dyn TableProvider>, |buffer| buffer))
        .unwrap();
    let mut case = Case {
        script: vec![format!(
            "-- seed {seed}, installed: {is_installed}, with a Buffer: {}",
            buffer.is_some()
        )],
        other: MergeTree::open(store, "t").await.unwrap(),
        rows: (0..4).map(|k| (k, vec![1])).collect(),
        columns: vec!["v"],
        dice,
        table,
        buffer,
        context,
        is_installed,
    };
    for _ in 0..12 {
        match case.dice.below(16) {
            0..4 => case.insert().await,
            4..10 => case.alter().await,
            10 | 11 => case.merge().await,
            12 | 13 => case.change().await,
            14 => case.overwrite().await,
            _ => {
                let count = std::mem::take(&mut case.rows).len();
                case.counted("TRUNCATE t".into(), count).await
            }
        }
        case.compare().await;
    }
}

#[tokio::test]
async fn a_registered_table_has_the_models_rows() {
    for seed in seeds_and_fresh(30) {
        check(seed).await;
    }
}
