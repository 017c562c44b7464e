//! A random table, history and queries, beside a list of rows that DataFusion reads from a `MemTable`.

mod draw;
mod large;
mod model;
mod registered;

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_mergetree::{Database, Environment, install};
use object_store::memory::InMemory;

use crate::support::{lines, seeds_and_fresh, try_run};
use draw::{Condition, Dice, Table};
use model::{Engine, Model, Row};

struct Case {
    dice: Dice,
    table: Table,
    model: Model,
    database: Database,
    /// A user's own session, and the model's, which has no optimiser to trust.
    ours: SessionContext,
    plain: SessionContext,
    script: Script,
}

/// Numbers as numbers, so that their types make no difference.
fn normal(row: &str) -> String {
    let value = |text: &str| match text {
        "\\N" => "NULL".into(),
        _ => text.parse::<f64>().map_or(text.into(), |number| number.to_string()),
    };
    row.split(['\t', ' ']).map(value).collect::<Vec<_>>().join(" ")
}

/// The statements so far, for a failure to show.
struct Script(Vec<String>);

impl Script {
    fn fail(&self, why: impl std::fmt::Display) -> ! {
        panic!("{};\n{why}", self.0.join(";\n"))
    }

    async fn in_clickhouse(&mut self, database: &Database, sql: String) -> Vec<String> {
        let rows = try_run(&database.session(), &sql).await;
        self.0.push(sql);
        rows.unwrap_or_else(|error| self.fail(error)).lines().map(normal).collect()
    }

    async fn ask(&self, context: &SessionContext, sql: &str) -> Vec<String> {
        let batches = async { context.sql(sql).await?.collect().await }.await;
        let batches = batches.unwrap_or_else(|error| self.fail(format_args!("{sql}: {error}")));
        lines(&batches).iter().map(|row| normal(row)).collect()
    }
}

impl Case {
    async fn in_clickhouse(&mut self, sql: String) -> Vec<String> {
        self.script.in_clickhouse(&self.database, sql).await
    }

    async fn ask(&self, context: &SessionContext, table: Arc<dyn TableProvider>, sql: &str) -> Vec<String> {
        context.deregister_table("t").unwrap();
        context.register_table("t", table).unwrap();
        self.script.ask(context, sql).await
    }

    async fn in_datafusion(&mut self, name: &str, table: Arc<dyn TableProvider>, sql: String) -> Vec<String> {
        self.script.0.push(format!("-- in DataFusion, on {name}: {sql}"));
        self.ask(&self.ours, table, &sql).await
    }

    async fn in_model(&self, sql: &str) -> Vec<String> {
        self.ask(&self.plain, self.model.provider(&self.table), sql).await
    }

    async fn provider(&self, name: &str) -> Arc<dyn TableProvider> {
        self.database.catalog().schema("default").unwrap().table(name).await.unwrap().unwrap()
    }

    async fn ids(&self, condition: &Condition) -> Vec<i64> {
        let ids = self.in_model(&format!("SELECT id FROM t WHERE {}", condition.datafusion)).await;
        ids.iter().map(|id| id.parse().unwrap()).collect()
    }

    async fn add_buffer(&mut self) {
        if self.table.has_buffer {
            self.in_clickhouse("CREATE TABLE b AS t ENGINE = Buffer(default, t, 1, 99999, 99999, 9999, 9999, 9999999, 9999999)".into()).await;
        }
    }

    async fn insert(&mut self) {
        let mut rows: Vec<_> =
            (0..self.dice.below(12) + 1).map(|_| self.dice.row(&self.table, self.model.next_id())).collect();
        let values: Vec<_> = rows.iter().map(|row| row.spelt()).collect();
        let target = if self.table.has_buffer { "b" } else { "t" };
        let sql =
            format!("INSERT INTO {target} ({}) VALUES {}", Row::columns(&self.table), values.join(", "));
        // Not every Arrow type has a literal.
        if self.dice.chance(0.5) {
            self.in_clickhouse(sql).await;
        } else {
            rows.iter_mut().for_each(|row| row.x = self.dice.chance(0.8).then(|| self.dice.below(12)));
            self.script.0.push(format!(
                "{sql} -- as a batch, with x from {:?}",
                Vec::from_iter(rows.iter().map(|row| row.x))
            ));
            let inserted = self.database.insert(target, Row::inserted(&rows, &self.table)).await;
            inserted.unwrap_or_else(|error| self.script.fail(error));
        }
        rows.into_iter().for_each(|row| self.model.insert(row));
    }

    async fn delete(&mut self) {
        let (folds, condition) = (self.model.engine.folds(), self.dice.condition(&self.table, 1));
        // Under FINAL, only a condition on the key means the same whatever has been merged.
        let on_key = if folds { self.dice.on_key() } else { condition.clone() };
        let ids = match (on_key.clickhouse.clone(), self.dice.below(3)) {
            (Some(text), way @ (0 | 1)) => {
                self.in_clickhouse(format!(
                    "{} WHERE {text}",
                    ["DELETE FROM t", "ALTER TABLE t DELETE"][way as usize]
                ))
                .await;
                self.ids(&on_key).await
            }
            _ => {
                let table = if folds {
                    self.database.merge_tree("t").await.unwrap().with_final().unwrap()
                } else {
                    self.provider("t").await
                };
                let count = self
                    .in_datafusion("t", table, format!("DELETE FROM t WHERE {}", condition.datafusion))
                    .await;
                let ids = self.ids(&condition).await;
                if count != [ids.len().to_string()] {
                    self.script.fail(format_args!("it counted {count:?}, not {}", ids.len()));
                }
                ids
            }
        };
        self.model.rows.retain(|row| !ids.contains(&row.id));
    }

    async fn update(&mut self) {
        let condition =
            if self.model.engine.folds() { self.dice.on_key() } else { self.dice.condition(&self.table, 1) };
        let (word, ids) = (self.dice.word(), self.ids(&condition).await);
        match condition.clickhouse.filter(|_| self.dice.chance(0.5)) {
            Some(text) => self.in_clickhouse(format!("ALTER TABLE t UPDATE s = '{word}' WHERE {text}")).await,
            None => {
                self.in_datafusion(
                    "t",
                    self.provider("t").await,
                    format!("UPDATE t SET s = '{word}' WHERE {}", condition.datafusion),
                )
                .await
            }
        };
        self.model.rows.iter_mut().filter(|row| ids.contains(&row.id)).for_each(|row| row.s = Some(word));
    }

    async fn alter(&mut self) {
        if self.table.has_buffer {
            self.in_clickhouse("DROP TABLE b".into()).await;
        }
        let command = self.dice.alteration(&mut self.table);
        self.in_clickhouse(format!("ALTER TABLE t {command}")).await;
        self.add_buffer().await;
    }

    async fn check_arrow_column(&mut self) {
        let (folds, has_buffer) = (self.model.engine.folds(), self.table.has_buffer);
        if folds && has_buffer {
            self.in_clickhouse("OPTIMIZE TABLE b".into()).await;
        }
        let table = match folds {
            true => self.database.merge_tree("t").await.unwrap().with_final().unwrap(),
            false => self.provider(if has_buffer { "b" } else { "t" }).await,
        };
        assert_eq!(table.schema().field_with_name("x").unwrap().data_type(), &self.table.x);
        let mut found = self.in_datafusion("its table", table, "SELECT id, x FROM t".into()).await;
        let mut expected =
            Vec::from_iter(lines(&[Row::typed(&self.model.rows, &self.table)]).iter().map(|row| normal(row)));
        found.sort();
        expected.sort();
        if found != expected {
            self.script.fail(format_args!("it gave {found:?}\nand not {expected:?}"));
        }
    }

    async fn query(&mut self) {
        let (folds, condition) = (self.model.engine.folds(), self.dice.condition(&self.table, 2));
        let (select, rest, is_ordered) = self.dice.selection(&self.table);
        let half = (self.table.has_sample && self.dice.chance(0.3)).then(|| self.dice.below(2));
        let name = if self.table.has_buffer { "b" } else { "t" };
        let plain = format!("SELECT {select} FROM t WHERE {} {rest}", condition.datafusion);
        // A provider has no FINAL with SAMPLE, and neither through a Buffer.
        let has_provider =
            !(folds && half.is_some()) && !(self.table.has_buffer && (folds || half.is_some()));
        let mut found = match &condition.clickhouse {
            Some(text) if !has_provider || self.dice.chance(0.5) => {
                let sample = half.map_or(String::new(), |half| format!("SAMPLE 1/2 OFFSET {half}/2"));
                let (is_final, cache) = (if folds { "FINAL" } else { "" }, self.dice.below(2));
                self.in_clickhouse(format!("SELECT {select} FROM {name} {is_final} {sample} WHERE {text} {rest} SETTINGS use_uncompressed_cache = {cache}")).await
            }
            _ if !has_provider => return,
            _ => {
                let table = match half {
                    Some(half) => self
                        .database
                        .merge_tree("t")
                        .await
                        .unwrap()
                        .with_sample(0.5, half as f64 / 2.0)
                        .unwrap(),
                    None if folds => self.database.merge_tree("t").await.unwrap().with_final().unwrap(),
                    None => self.provider(name).await,
                };
                self.in_datafusion(&format!("{name}, half {half:?}"), table, plain).await
            }
        };
        let sample = half.map_or(String::new(), |half| format!("h / 128 = {half} AND"));
        let mut expected = self
            .in_model(&format!("SELECT {select} FROM t WHERE {sample} ({}) {rest}", condition.datafusion))
            .await;
        if !is_ordered {
            found.sort();
            expected.sort();
        }
        if found != expected {
            self.script.fail(format_args!("it gave {found:?}\nand not {expected:?}"));
        }
    }
}

async fn check(seed: u64) {
    let mut dice = Dice::new(seed);
    let (engine, zone) = (dice.pick(&Engine::ALL), dice.pick(&["+00:00", "Asia/Tokyo", "America/Denver"]));
    let (table, create) = dice.table(engine);
    let environment = Environment::default()
        .with_background_merges(dice.below(2) as usize)
        .with_cache_bytes(dice.pick(&[0, 1 << 20]));
    let config = |partitions| {
        SessionConfig::new()
            .with_target_partitions(partitions)
            .set_str("datafusion.execution.time_zone", zone)
    };
    let plain = SessionStateBuilder::new()
        .with_default_features()
        .with_config(config(1))
        .with_optimizer_rules(vec![]);
    let mut case = Case {
        database: Database::builder()
            .environment(environment)
            .open_in(Arc::new(InMemory::new()), "db")
            .await
            .unwrap(),
        ours: SessionContext::new_with_config(config(dice.pick(&[1, 3]))),
        plain: SessionContext::new_with_state(plain.with_physical_optimizer_rules(vec![]).build()),
        script: Script(vec![format!("-- seed {seed}, in the zone {zone}")]),
        model: Model::new(engine),
        dice,
        table,
    };
    install(&case.ours).unwrap();
    case.in_clickhouse(create).await;
    case.add_buffer().await;
    case.insert().await;
    for _ in 0..10 {
        match case.dice.below(16) {
            0..4 => case.insert().await,
            4 | 5 if engine != Engine::Log => case.delete().await,
            6 if engine != Engine::Log => case.update().await,
            7 if engine.has_keys() => case.alter().await,
            8 if case.table.has_buffer => _ = case.in_clickhouse("OPTIMIZE TABLE b".into()).await,
            9 if engine.has_keys() => _ = case.in_clickhouse("OPTIMIZE TABLE t FINAL".into()).await,
            _ => case.query().await,
        }
    }
    case.query().await;
    case.check_arrow_column().await;
    case.database.close().await.unwrap();
}

#[tokio::test]
async fn even_seeds_give_the_models_rows() {
    for seed in seeds_and_fresh(150).filter(|seed| seed % 2 == 0) {
        check(seed).await;
    }
}

#[tokio::test]
async fn odd_seeds_give_the_models_rows() {
    for seed in seeds_and_fresh(150).filter(|seed| seed % 2 == 1) {
        check(seed).await;
    }
}
