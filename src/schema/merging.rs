//! Which member of the MergeTree family a table is.

use std::fmt::{self, Display};

use crate::error::{Result, error};
use crate::syntax::Expression;
use crate::types::AnyInt;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Merging {
    #[default]
    Ordinary,
    Replacing {
        version: Option<String>,
        is_deleted: Option<String>,
    },
    /// With no columns, it sums all that it can.
    Summing {
        columns: Vec<String>,
    },
    Aggregating,
    /// With no columns, all that are not in a key.
    Coalescing {
        columns: Vec<String>,
    },
    Collapsing {
        sign: String,
    },
    VersionedCollapsing {
        sign: String,
        version: String,
    },
    /// The engine Set. All its columns are its key.
    Set,
    /// The engine Join. Unless it is for `ALL` matches, the first row of each key stays.
    Join {
        strictness: String,
        kind: String,
        keys: Vec<String>,
    },
}

impl Merging {
    /// `None` if `engine` is not of the family.
    pub fn new(engine: &str, args: &[Expression]) -> Option<Result<Self>> {
        let listed = match (engine, args) {
            ("SummingMergeTree" | "CoalescingMergeTree", [columns]) => columns.clone().into_elements(),
            _ => args.to_vec(),
        };
        let name = |arg: Expression| if let Expression::Column(name) = arg { Some(name) } else { None };
        let names: Option<Vec<String>> = listed.into_iter().map(name).collect();
        let (form, merging) = match (engine.strip_suffix("MergeTree")?, names.as_deref()) {
            ("", names) => ("", matches!(names, Some([])).then_some(Self::Ordinary)),
            ("Aggregating", names) => ("", matches!(names, Some([])).then_some(Self::Aggregating)),
            ("Summing", _) => (
                "([(column, ...)])",
                names.filter(|_| args.len() <= 1).map(|columns| Self::Summing { columns }),
            ),
            ("Coalescing", _) => (
                "([(column, ...)])",
                names.filter(|_| args.len() <= 1).map(|columns| Self::Coalescing { columns }),
            ),
            ("Replacing", Some(names @ ([] | [_] | [_, _]))) => (
                "",
                Some(Self::Replacing { version: names.first().cloned(), is_deleted: names.get(1).cloned() }),
            ),
            ("Replacing", _) => ("([version[, is_deleted]])", None),
            ("Collapsing", Some([sign])) => ("", Some(Self::Collapsing { sign: sign.clone() })),
            ("Collapsing", _) => ("(sign)", None),
            ("VersionedCollapsing", Some([sign, version])) => {
                ("", Some(Self::VersionedCollapsing { sign: sign.clone(), version: version.clone() }))
            }
            ("VersionedCollapsing", _) => ("(sign, version)", None),
            _ => return None,
        };
        Some(merging.ok_or_else(|| error!(Invalid, "write ENGINE = {engine}{form}")))
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Ordinary => "MergeTree",
            Self::Set => "Set",
            Self::Join { .. } => "Join",
            Self::Replacing { .. } => "ReplacingMergeTree",
            Self::Summing { .. } => "SummingMergeTree",
            Self::Aggregating => "AggregatingMergeTree",
            Self::Coalescing { .. } => "CoalescingMergeTree",
            Self::Collapsing { .. } => "CollapsingMergeTree",
            Self::VersionedCollapsing { .. } => "VersionedCollapsingMergeTree",
        }
    }

    /// Its arguments.
    pub fn columns(&self) -> Vec<&String> {
        match self {
            Self::Ordinary | Self::Aggregating | Self::Set => vec![],
            Self::Join { keys, .. } => keys.iter().collect(),
            Self::Replacing { version, is_deleted } => version.iter().chain(is_deleted).collect(),
            Self::Summing { columns } | Self::Coalescing { columns } => columns.iter().collect(),
            Self::Collapsing { sign } => vec![sign],
            Self::VersionedCollapsing { sign, version } => vec![sign, version],
        }
    }

    /// Whether it is Set or Join, whose keys follow from the engine.
    pub fn is_lookup(&self) -> bool {
        matches!(self, Self::Set | Self::Join { .. })
    }

    /// Whether only the first row of each key is ever seen.
    pub fn keeps_first(&self) -> bool {
        self.is_lookup() && !matches!(self, Self::Join { strictness, .. } if strictness == "ALL")
    }

    pub fn version(&self) -> Option<&String> {
        match self {
            Self::Replacing { version, .. } => version.as_ref(),
            Self::VersionedCollapsing { version, .. } => Some(version),
            _ => None,
        }
    }

    /// The column that says whether a row stands, with its value if so and its value if not.
    pub fn marker(&self) -> Option<(&String, [AnyInt; 2])> {
        match self {
            Self::Replacing { is_deleted, .. } => Some((is_deleted.as_ref()?, [0, 1])),
            Self::Collapsing { sign } | Self::VersionedCollapsing { sign, .. } => Some((sign, [1, -1])),
            _ => None,
        }
    }
}

impl Display for Merging {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let args: Vec<_> = self.columns().into_iter().cloned().map(Expression::Column).collect();
        match self {
            _ if args.is_empty() => f.write_str(self.name()),
            Self::Join { strictness, kind, .. } => {
                write!(f, "Join({strictness}, {kind}, {})", Expression::list(&args))
            }
            Self::Summing { .. } | Self::Coalescing { .. } => {
                write!(f, "{}({})", self.name(), Expression::of_elements(&args))
            }
            _ => write!(f, "{}({})", self.name(), Expression::list(&args)),
        }
    }
}
