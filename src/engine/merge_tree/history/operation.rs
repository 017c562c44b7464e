//! What an edit did, in a user's terms.

use crate::engine::merge_tree::manifest::{Change, Delivery};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Operation {
    pub name: &'static str,
    pub effect: Effect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    /// The same rows may be in other parts. What the engine's rule or a TTL takes out does not count.
    None,
    /// The rows of the parts that come are new, and those of the parts that go are gone.
    Whole,
    /// The parts that come may have rows of those that go.
    Rewrites,
}

/// The command by which a `RESTORE` is known.
pub(super) const RESTORE: &str = "RESTORE";

fn of_commands(commands: &[String]) -> Operation {
    let starts = |command: &str, verb: &str| {
        command.get(..verb.len()).is_some_and(|start| start.eq_ignore_ascii_case(verb))
    };
    // These convert or compute columns, or apply the TTL.
    let keeps_rows = |command: &&String| {
        ["MODIFY", "MATERIALIZE", "APPLY", "DROP", "REPAIR"].iter().any(|verb| starts(command, verb))
    };
    let Some(command) = commands.iter().find(|command| !keeps_rows(command)) else {
        return Operation { name: "ALTER", effect: Effect::None };
    };
    let name = ["DELETE", "UPDATE", "MERGE INTO", "OVERWRITE", RESTORE]
        .into_iter()
        .find(|verb| starts(command, verb));
    Operation { name: name.unwrap_or("ALTER"), effect: Effect::Rewrites }
}

impl Operation {
    /// Of an edit that is no longer in the log.
    pub const UNKNOWN: Self = Self { name: "UNKNOWN", effect: Effect::None };

    pub fn of(edit: &[Change]) -> Self {
        macro_rules! has {
            ($pattern:pat) => {
                edit.iter().any(|change| matches!(change, $pattern))
            };
        }
        let mutation = edit.iter().find_map(|change| match change {
            Change::Mutate { commands, .. } => Some(of_commands(commands)),
            _ => None,
        });
        let adds = has!(Change::Insert(_) | Change::Deliver(Delivery::Arrive(_)));
        let (name, effect) = match mutation {
            Some(operation) => return operation,
            None if adds && has!(Change::Truncate | Change::Remove(_)) => ("OVERWRITE", Effect::Whole),
            None if adds && has!(Change::DropSaved { .. }) => ("ATTACH", Effect::Whole),
            None if adds => ("INSERT", Effect::Whole),
            None if has!(Change::Truncate) => ("TRUNCATE", Effect::Whole),
            None if has!(Change::Remove(_)) => ("DROP PARTITION", Effect::Whole),
            None if has!(Change::Save { name: None, .. }) => ("DETACH", Effect::Whole),
            None if has!(Change::Create(_)) => ("CREATE", Effect::None),
            None if has!(Change::Alter(_)) => ("ALTER", Effect::None),
            None if has!(Change::Merge { .. }) => ("OPTIMIZE", Effect::None),
            None if has!(Change::Move(..)) => ("MOVE", Effect::None),
            None if has!(Change::Save { .. }) => ("FREEZE", Effect::None),
            // A repair masks the rows whose keys it finds twice.
            None if has!(Change::Supersede { .. }) => ("REPAIR", Effect::Whole),
            None => ("MAINTENANCE", Effect::None),
        };
        Self { name, effect }
    }
}
