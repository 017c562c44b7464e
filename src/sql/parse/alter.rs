//! `ALTER TABLE`, `DELETE FROM`, `UPDATE` and `OPTIMIZE`.

use super::create::{columns_of, key};
use super::parser::Parser;
use super::statement::{
    Alter, Deduplicate, Derived, PartAction, PartitionName, RowAction, RowCommand, Statement,
};
use crate::catalog::TableName;
use crate::engine::merge_tree::alter::PartCommand;
use crate::error::{Result, bail, error};
use crate::schema::Constraint;
use crate::schema::{
    Alteration, ColumnChange, IndexDefinition, Position, ProjectionDefinition, SettingsChange, Statistic,
    TtlRule,
};
use crate::storage::Destination;
use crate::syntax::{Cursor, Token};

/// Items with commas between, where a comma may also start the next command. That has two words or more.
fn items<T>(cursor: &mut Cursor, item: impl Fn(&mut Cursor) -> Result<T>) -> Result<Vec<T>> {
    let mut items = vec![item(cursor)?];
    let goes_on = |cursor: &Cursor| match cursor.peek(2) {
        Token::Word(word) => ["settings", "type"].iter().any(|next| word.text.eq_ignore_ascii_case(next)),
        _ => true,
    };
    while goes_on(cursor) && cursor.eat_token(Token::Comma) {
        items.push(item(cursor)?);
    }
    Ok(items)
}

fn settings_change(cursor: &mut Cursor) -> Result<Option<SettingsChange>> {
    Ok(match cursor.eat_any(&["MODIFY SETTING", "RESET SETTING"]) {
        Some("MODIFY SETTING") => Some(SettingsChange::Modify(items(cursor, Cursor::setting)?)),
        Some(_) => Some(SettingsChange::Reset(items(cursor, Cursor::name)?)),
        None => None,
    })
}

fn position(cursor: &mut Cursor) -> Result<Option<Position>> {
    let word = cursor.eat_any(&["FIRST", "AFTER"]);
    word.map(
        |word| if word == "FIRST" { Ok(Position::First) } else { cursor.dotted_name().map(Position::After) },
    )
    .transpose()
}

pub(super) fn partition(cursor: &mut Cursor) -> Result<Option<PartitionName>> {
    Ok(Some(match cursor.eat_any(&["PARTITION ID", "PARTITION ALL", "PARTITION", "PART"]) {
        Some("PARTITION ID") => PartitionName::Id(cursor.string()?),
        Some("PARTITION ALL") => PartitionName::All,
        Some("PARTITION") => PartitionName::Value(cursor.expression()?),
        Some(_) => PartitionName::Part(cursor.string()?),
        None => return Ok(None),
    }))
}

fn in_partition(cursor: &mut Cursor) -> Result<Option<PartitionName>> {
    if cursor.sees("IN PARTITION") && cursor.eat("IN") { partition(cursor) } else { Ok(None) }
}

/// Those of indexes, projections, constraints, statistics and the sampling key.
fn derived_alterations(cursor: &mut Cursor) -> Result<Option<Vec<Alteration>>> {
    let starts = [
        "ADD INDEX",
        "DROP INDEX",
        "ADD PROJECTION",
        "DROP PROJECTION",
        "ADD CONSTRAINT",
        "DROP CONSTRAINT",
        "ADD STATISTICS",
        "MODIFY STATISTICS",
        "DROP STATISTICS",
        "MODIFY SAMPLE BY",
        "REMOVE SAMPLE BY",
    ];
    let Some(start) = cursor.eat_any(&starts) else { return Ok(None) };
    let is_lenient = cursor.eat(if start.starts_with("ADD") { "IF NOT EXISTS" } else { "IF EXISTS" });
    Ok(Some(vec![match start {
        "ADD INDEX" => Alteration::AddIndex {
            index: IndexDefinition::parse(cursor)?,
            position: position(cursor)?,
            is_lenient,
        },
        "DROP INDEX" => Alteration::DropIndex { name: cursor.name()?, is_lenient },
        "ADD PROJECTION" => {
            Alteration::AddProjection { projection: ProjectionDefinition::parse(cursor)?, is_lenient }
        }
        "DROP PROJECTION" => Alteration::DropProjection { name: cursor.name()?, is_lenient },
        "ADD CONSTRAINT" => Alteration::AddConstraint { constraint: Constraint::parse(cursor)?, is_lenient },
        "DROP CONSTRAINT" => Alteration::DropConstraint { name: cursor.name()?, is_lenient },
        "MODIFY SAMPLE BY" => Alteration::SampleBy(Some(cursor.expression()?)),
        "REMOVE SAMPLE BY" => Alteration::SampleBy(None),
        _ => {
            let names = items(cursor, Cursor::dotted_name)?;
            let kinds = if start == "DROP STATISTICS" {
                vec![]
            } else {
                cursor.expect("TYPE").and_then(|()| items(cursor, Statistic::parse))?
            };
            let change = |name| Alteration::Column {
                name,
                change: ColumnChange::Statistics(kinds.clone(), start == "ADD STATISTICS"),
                is_lenient: is_lenient && kinds.is_empty(),
            };
            return Ok(Some(names.into_iter().map(change).collect()));
        }
    }]))
}

fn alteration(cursor: &mut Cursor) -> Result<Option<Alteration>> {
    let starts = [
        "ADD COLUMN",
        "DROP COLUMN",
        "RENAME COLUMN",
        "COMMENT COLUMN",
        "MODIFY COLUMN",
        "ALTER COLUMN",
        "MODIFY ORDER BY",
        "MODIFY COMMENT",
        "MODIFY TTL",
        "REMOVE TTL",
    ];
    let start = match cursor.eat_any(&starts) {
        None => return Ok(settings_change(cursor)?.map(Alteration::Settings)),
        Some("MODIFY ORDER BY") => return Ok(Some(Alteration::OrderBy(key(cursor)?))),
        Some("MODIFY TTL") => return Ok(Some(Alteration::Ttl(TtlRule::parse_all(cursor)?))),
        Some("REMOVE TTL") => return Ok(Some(Alteration::Ttl(vec![]))),
        Some("MODIFY COMMENT") => return Ok(Some(Alteration::Comment(cursor.string()?))),
        Some(start) => start,
    };
    let (is_lenient, name) = (
        cursor.eat(if start == "ADD COLUMN" { "IF NOT EXISTS" } else { "IF EXISTS" }),
        cursor.dotted_name()?,
    );
    let declared = |cursor: &mut Cursor| match columns_of(&name, cursor, start != "ADD COLUMN")? {
        (columns, false) => Ok((columns, position(cursor)?)),
        _ => Err(error!(Invalid, "column {name} cannot join the primary key")),
    };
    let change = match start {
        "ADD COLUMN" => {
            return declared(cursor)
                .map(|(columns, position)| Some(Alteration::AddColumns { columns, position, is_lenient }));
        }
        "DROP COLUMN" => ColumnChange::Drop,
        "RENAME COLUMN" => ColumnChange::Rename(cursor.expect("TO").and_then(|()| cursor.dotted_name())?),
        "COMMENT COLUMN" => ColumnChange::Comment(cursor.string()?),
        _ if cursor.eat("REMOVE") => {
            let what =
                cursor.eat_any(&["DEFAULT", "MATERIALIZED", "ALIAS", "CODEC", "COMMENT", "TTL", "SETTINGS"]);
            ColumnChange::Remove(what.ok_or_else(|| {
                cursor.expected("DEFAULT, MATERIALIZED, ALIAS, CODEC, COMMENT, TTL or SETTINGS")
            })?)
        }
        _ if let Some(change) = settings_change(cursor)? => ColumnChange::Settings(change),
        _ => {
            cursor.eat("TYPE");
            cursor.refuse(&["Nested"])?;
            let (mut columns, position) = declared(cursor)?;
            ColumnChange::Modify(Box::new(columns.remove(0)), position)
        }
    };
    Ok(Some(Alteration::Column { name, change, is_lenient }))
}

/// What follows `UPDATE` or `DELETE`.
fn mutation(cursor: &mut Cursor, alter: &mut Alter, is_update: bool, is_lightweight: bool) -> Result<()> {
    let read = |cursor: &mut Cursor| {
        let assignment = |cursor: &mut Cursor| {
            Ok((
                cursor.dotted_name()?,
                cursor.expect_token(Token::Eq).and_then(|()| cursor.expression_with(&mut alter.given))?,
            ))
        };
        let assignments = is_update.then(|| cursor.list(assignment)).transpose()?;
        let partition = in_partition(cursor)?;
        cursor.expect("WHERE")?;
        let condition = cursor.expression_with(&mut alter.given)?;
        Ok(match assignments {
            Some(assignments) => (RowAction::Update { assignments, condition, is_lightweight }, partition),
            None => (RowAction::Delete { condition, is_lightweight }, partition),
        })
    };
    let ((action, partition), text) = cursor.with_text(read)?;
    alter.commands.push(RowCommand {
        action,
        partition,
        text: format!("{} {text}", if is_update { "UPDATE" } else { "DELETE" }),
    });
    Ok(())
}

/// Says whether one came next.
fn row_command(cursor: &mut Cursor, alter: &mut Alter) -> Result<bool> {
    let Some(start) = cursor.eat_any(&["UPDATE", "DELETE", "CLEAR", "MATERIALIZE", "APPLY DELETED MASK"])
    else {
        return Ok(false);
    };
    if matches!(start, "UPDATE" | "DELETE") {
        return mutation(cursor, alter, start == "UPDATE", false).map(|()| true);
    }
    let read = |cursor: &mut Cursor| {
        let (what, builds) =
            (cursor.eat_any(&["COLUMN", "INDEX", "PROJECTION", "STATISTICS"]), start == "MATERIALIZE");
        let is_lenient = cursor.eat("IF EXISTS");
        let action = match what {
            None if start == "APPLY DELETED MASK" => RowAction::ApplyMasks,
            None if builds && cursor.eat("TTL") => RowAction::MaterializeTtl,
            None => bail!(Unsupported, "{start} {} is not supported", cursor.peek(0)),
            Some("COLUMN") if builds => RowAction::Materialize(cursor.dotted_name()?),
            Some("COLUMN") => RowAction::Clear { column: cursor.dotted_name()?, is_lenient },
            Some("STATISTICS") => RowAction::Derive {
                what: Derived::Statistics,
                names: if cursor.eat("ALL") { vec![] } else { items(cursor, Cursor::dotted_name)? },
                builds,
                is_lenient,
            },
            Some(what) => RowAction::Derive {
                what: if what == "INDEX" { Derived::Index } else { Derived::Projection },
                names: vec![cursor.name()?],
                builds,
                is_lenient,
            },
        };
        Ok((action, in_partition(cursor)?))
    };
    let ((action, partition), text) = cursor.with_text(read)?;
    alter.commands.push(RowCommand { action, partition, text: format!("{start} {text}") });
    Ok(true)
}

impl<'a> Parser<'a, '_> {
    /// `DELETE FROM`, or else `UPDATE`.
    pub(super) fn mutation(&self, cursor: &mut Cursor, is_update: bool) -> Result<Statement<'a>> {
        let (table, mut alter) = (self.table(cursor)?, Alter::default());
        if is_update {
            cursor.expect("SET")?;
        }
        mutation(cursor, &mut alter, is_update, true).map(|()| Statement::Alter { table, alter })
    }

    /// The commands that follow the name of `table`.
    pub(super) fn alter(&self, cursor: &mut Cursor, table: TableName) -> Result<Statement<'a>> {
        let (mut alter, mut commands) = (Alter::default(), vec![]);
        cursor.list(|cursor| {
            let is_bracketed = cursor.eat_token(Token::LParen);
            if let Some(alterations) =
                alteration(cursor)?.map_or_else(|| derived_alterations(cursor), |one| Ok(Some(vec![one])))?
            {
                if !alter.commands.is_empty() {
                    bail!(
                        Unsupported,
                        "in one ALTER, changes to the definition must come before changes to rows"
                    );
                }
                alter.alterations.extend(alterations);
            } else if !row_command(cursor, &mut alter)? {
                commands.push(self.part_command(cursor)?);
            }
            if is_bracketed { cursor.expect_token(Token::RParen) } else { Ok(()) }
        })?;
        match (commands.is_empty(), alter.alterations.is_empty() && alter.commands.is_empty()) {
            (true, _) => Ok(Statement::Alter { table, alter }),
            (_, true) => Ok(Statement::Parts { table, commands }),
            _ => bail!(Unsupported, "commands on partitions need an ALTER of their own"),
        }
    }

    fn part_command(&self, cursor: &mut Cursor) -> Result<(PartAction, PartitionName)> {
        let unsupported =
            error!(Unsupported, "ALTER TABLE ... {} {} is not supported", cursor.peek(0), cursor.peek(1));
        let start = cursor.eat_any(&[
            "DROP DETACHED",
            "DROP",
            "DETACH",
            "ATTACH",
            "REPLACE",
            "MOVE",
            "FREEZE",
            "UNFREEZE",
        ]);
        let (start, name) = match (start, partition(cursor)?) {
            (Some(start @ ("FREEZE" | "UNFREEZE")), None) => (start, PartitionName::All),
            (Some(start), Some(name)) => (start, name),
            _ => return Err(unsupported),
        };
        let with_name = |cursor: &mut Cursor| cursor.eat("WITH NAME").then(|| cursor.string()).transpose();
        let action = match start {
            "DROP" => PartAction::Own(PartCommand::Drop),
            "DROP DETACHED" => PartAction::Own(PartCommand::DropDetached),
            "DETACH" => PartAction::Own(PartCommand::Detach),
            "FREEZE" => PartAction::Own(PartCommand::Freeze(with_name(cursor)?)),
            "UNFREEZE" => PartAction::Own(PartCommand::Unfreeze(
                with_name(cursor)?.ok_or_else(|| cursor.expected("WITH NAME"))?,
            )),
            "ATTACH" if !cursor.sees("FROM") => PartAction::Own(PartCommand::Attach(with_name(cursor)?)),
            "MOVE" if cursor.eat("TO DISK") => {
                PartAction::Own(PartCommand::Move(Destination::Disk(cursor.string()?)))
            }
            "MOVE" if cursor.eat("TO VOLUME") => {
                PartAction::Own(PartCommand::Move(Destination::Volume(cursor.string()?)))
            }
            "MOVE" => {
                cursor.refuse(&["TO SHARD"])?;
                PartAction::Move(cursor.expect("TO TABLE").and_then(|()| self.table(cursor))?)
            }
            _ => PartAction::Copy {
                source: cursor.expect("FROM").and_then(|()| self.table(cursor))?,
                replaces: start == "REPLACE",
            },
        };
        Ok((action, name))
    }

    pub(super) fn optimize(&self, cursor: &mut Cursor) -> Result<Statement<'a>> {
        let (table, partition) = (self.table(cursor)?, partition(cursor)?);
        let (is_final, mut cleans_up, mut deduplicate) =
            (cursor.eat_any(&["FINAL", "FORCE"]).is_some(), cursor.eat("CLEANUP"), None);
        if cursor.eat("DEDUPLICATE") {
            deduplicate = Some(match cursor.eat("BY") {
                true if !cursor.eat_token(Token::Mul) => cursor
                    .refuse(&["COLUMNS"])
                    .and_then(|()| cursor.list(Cursor::dotted_name))
                    .map(Deduplicate::By)?,
                true if cursor.eat("EXCEPT") => Deduplicate::AllExcept(if cursor.peek(0) == &Token::LParen {
                    cursor.bracketed(Cursor::dotted_name)?
                } else {
                    vec![cursor.dotted_name()?]
                }),
                _ => Deduplicate::AllExcept(vec![]),
            });
            cleans_up |= cursor.eat("CLEANUP");
        }
        Ok(Statement::Optimize { table, partition, is_final, cleans_up, deduplicate })
    }
}
