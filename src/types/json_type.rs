//! What stands in the brackets of `JSON(...)`.

use std::fmt::{self, Display};
use std::hash::{Hash, Hasher};

use regex::RegexSet;

use super::column_type::{ColumnType, Kind};
use crate::error::{Result, bail, error};
use crate::syntax::{Cursor, Token, is_or_is_in, quote};

const LIMITS: [(&str, i64); 2] = [("max_dynamic_types", 32), ("max_dynamic_paths", 1024)];

#[derive(Debug, Default)]
pub(crate) struct JsonType {
    /// For each of [`LIMITS`], its value unless that is the default.
    limits: [Option<i64>; 2],
    /// The paths that have a declared type, in order.
    pub typed: Vec<(String, ColumnType)>,
    skipped: Vec<String>,
    skipped_patterns: RegexSet,
}

impl JsonType {
    /// What follows `JSON`.
    pub(super) fn parse(cursor: &mut Cursor, of: impl Fn(&mut Cursor) -> Result<ColumnType>) -> Result<Self> {
        let (mut json, mut patterns) = (Self::default(), vec![]);
        cursor.arguments(|cursor| {
            if matches!(cursor.peek(2), Token::String(_)) && cursor.eat("SKIP REGEXP") {
                patterns.push(cursor.string()?);
            } else if cursor.eat("SKIP") {
                json.skipped.push(cursor.dotted_name()?);
            } else {
                let name = cursor.dotted_name()?;
                match (cursor.eat_token(Token::Eq), LIMITS.iter().position(|(known, _)| *known == name)) {
                    (true, Some(at)) => {
                        json.limits[at] = Some(cursor.integer()?).filter(|limit| *limit != LIMITS[at].1)
                    }
                    (true, None) => bail!(Invalid, "JSON has no parameter {name}"),
                    (false, _) => json.typed.push((name, of(cursor)?)),
                }
            }
            Ok(())
        })?;
        json.skipped_patterns =
            RegexSet::new(patterns).map_err(|cause| error!(Invalid, "SKIP REGEXP: {cause}"))?;
        json.typed.sort_by(|a, b| a.0.cmp(&b.0));
        json.skipped.sort();
        for (at, (path, of)) in json.typed.iter().enumerate() {
            if json.skips(path) || json.typed[..at].iter().any(|(other, _)| is_or_is_in(path, other)) {
                bail!(
                    Invalid,
                    "the path {path} has a type, so it cannot be skipped, or lie in another that has one"
                );
            }
            if !of.has_order() {
                bail!(Unsupported, "the path {path} cannot be declared as {of}: leave its type out");
            }
        }
        if json.limits.iter().flatten().any(|limit| *limit < 0) {
            bail!(Invalid, "a limit of JSON cannot be negative");
        }
        Ok(json)
    }

    pub(super) fn has_skips(&self) -> bool {
        !self.skipped.is_empty() || !self.skipped_patterns.is_empty()
    }

    pub(super) fn skips(&self, path: &str) -> bool {
        self.skipped.iter().any(|skipped| is_or_is_in(path, skipped)) || self.skipped_patterns.is_match(path)
    }

    pub fn type_of(&self, path: &str) -> Option<&ColumnType> {
        self.typed.iter().find(|(known, _)| known == path).map(|(_, of)| of)
    }

    /// The type of the values at `path`, in documents that may be NULL or not.
    pub fn path_type(&self, path: &str, is_nullable: bool) -> ColumnType {
        self.type_of(path).map_or(Kind::Dynamic(None).into(), |of| of.or_null(is_nullable))
    }

    pub fn max_dynamic_paths(&self) -> usize {
        self.limits[1].unwrap_or(LIMITS[1].1) as usize
    }

    /// The type of the object at `path`.
    pub fn inside(&self, path: &str) -> Self {
        let inner = |(own, of): &(String, ColumnType)| {
            Some((own.strip_prefix(path)?.strip_prefix('.')?.into(), of.clone()))
        };
        Self { limits: self.limits, typed: self.typed.iter().filter_map(inner).collect(), ..Self::default() }
    }

    fn identity(&self) -> impl Eq + Hash {
        (self.limits, &self.typed, &self.skipped, self.skipped_patterns.patterns())
    }
}

impl PartialEq for JsonType {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for JsonType {}

impl Hash for JsonType {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl Display for JsonType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |path: &str| {
            if path.eq_ignore_ascii_case("skip") { quote::backquoted(path) } else { quote::identifier(path) }
        };
        let limits = LIMITS
            .iter()
            .zip(self.limits)
            .filter_map(|((name, _), limit)| Some(format!("{name}={}", limit?)));
        let all = limits
            .chain(self.typed.iter().map(|(path, of)| format!("{} {of}", name(path))))
            .chain(self.skipped.iter().map(|path| format!("SKIP {}", name(path))))
            .chain(
                self.skipped_patterns
                    .patterns()
                    .iter()
                    .map(|pattern| format!("SKIP REGEXP {}", quote::string(pattern))),
            );
        match Vec::from_iter(all).join(", ") {
            all if all.is_empty() => f.write_str("JSON"),
            all => write!(f, "JSON({all})"),
        }
    }
}
