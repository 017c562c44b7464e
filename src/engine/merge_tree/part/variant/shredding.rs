//! Which paths have leaves of their own, and the Parquet type that says so.

use std::ops::Range;
use std::sync::Arc;

use parquet::basic::{LogicalType, Repetition, Type as PhysicalType};
use parquet::schema::types::{Type, TypePtr};

use crate::error::{Result, error};
use crate::types::Kind;

/// The leaf that has the keys which the binary values refer to.
pub(crate) const METADATA: usize = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Primitive {
    Integer,
    Float,
    String,
    Bool,
}

impl Primitive {
    pub const ALL: [Self; 4] = [Self::Integer, Self::Float, Self::String, Self::Bool];

    /// Of the JSON value that `text` is. `None` for one that no typed leaf holds.
    pub fn of(text: &str) -> Option<Self> {
        match text.as_bytes().first()? {
            b'"' => Some(Self::String),
            b't' | b'f' => Some(Self::Bool),
            b'{' | b'[' | b'n' => None,
            _ if text.bytes().any(|byte| matches!(byte, b'.' | b'e' | b'E')) => Some(Self::Float),
            _ => (text.len() < 19 || text.parse::<i64>().is_ok()).then_some(Self::Integer),
        }
    }

    pub fn kind(self) -> Kind {
        match self {
            Self::Integer => Kind::INT64,
            Self::Float => Kind::Float64,
            Self::String => Kind::String,
            Self::Bool => Kind::Bool,
        }
    }

    fn physical(self) -> PhysicalType {
        [PhysicalType::INT64, PhysicalType::DOUBLE, PhysicalType::BYTE_ARRAY, PhysicalType::BOOLEAN]
            [self as usize]
    }
}

#[derive(Debug)]
pub(crate) enum Typed {
    /// Its values are all in the binary encoding, as arrays always are.
    None,
    Primitive(Primitive),
    /// In the order of their keys.
    Object(Vec<(String, Shredding)>),
}

/// A document, or one of its shredded paths.
#[derive(Debug)]
pub(crate) struct Shredding {
    pub(crate) typed: Typed,
    /// The first is its `value`, and the others are those of `typed`.
    pub(crate) leaves: Range<usize>,
}

impl Shredding {
    /// Its leaves have no numbers until it is [in a document](Self::into_document).
    pub(crate) fn new(typed: Typed) -> Self {
        Self { typed, leaves: 0..0 }
    }

    pub(crate) fn into_document(mut self) -> Self {
        self.number(METADATA + 1);
        self
    }

    fn number(&mut self, first: usize) -> usize {
        let end = match &mut self.typed {
            Typed::None => first + 1,
            Typed::Primitive(_) => first + 2,
            Typed::Object(members) => {
                members.iter_mut().fold(first + 1, |next, (_, member)| member.number(next))
            }
        };
        self.leaves = first..end;
        end
    }

    pub(crate) fn members(&self) -> &[(String, Self)] {
        if let Typed::Object(members) = &self.typed { members } else { &[] }
    }

    pub(crate) fn member(&self, key: &str) -> Option<&Self> {
        let members = self.members();
        members.binary_search_by(|(own, _)| own.as_str().cmp(key)).ok().map(|at| &members[at].1)
    }

    /// The deepest shredded path that `keys` begin with, and the keys that are left.
    pub(crate) fn deepest<'k, 's>(&self, keys: &'k [&'s str]) -> (&Self, &'k [&'s str]) {
        keys.first()
            .and_then(|first| self.member(first))
            .map_or((self, keys), |member| member.deepest(&keys[1..]))
    }

    /// The positions of the Parquet fields that lead from a document to `leaf`, and the type of a typed one.
    pub(crate) fn locate(&self, leaf: usize) -> (Vec<usize>, Option<Primitive>) {
        // Only a document has the field `metadata`, which comes first.
        let (mut node, mut path, mut value) = (self, vec![], 1);
        while leaf > node.leaves.start {
            path.push(value + 1);
            let at = node.members().partition_point(|(_, member)| member.leaves.end <= leaf);
            match (&node.typed, node.members().get(at)) {
                (_, Some((_, member))) => (node, value) = (member, 0),
                (Typed::Primitive(primitive), _) => return (path, Some(*primitive)),
                _ => break,
            }
            path.push(at);
        }
        path.push(if leaf == METADATA { 0 } else { value });
        (path, None)
    }

    fn fields(&self) -> Result<Vec<TypePtr>> {
        let leaf = |name, physical| {
            Type::primitive_type_builder(name, physical).with_repetition(Repetition::OPTIONAL)
        };
        let typed = match &self.typed {
            Typed::None => None,
            Typed::Primitive(primitive) => {
                let logical = (*primitive == Primitive::String).then_some(LogicalType::String);
                Some(leaf("typed_value", primitive.physical()).with_logical_type(logical).build()?)
            }
            Typed::Object(members) => {
                let member = |(key, member): &(String, Self)| {
                    let group = Type::group_type_builder(key).with_repetition(Repetition::REQUIRED);
                    Ok(Arc::new(group.with_fields(member.fields()?).build()?))
                };
                let group = Type::group_type_builder("typed_value").with_repetition(Repetition::OPTIONAL);
                Some(group.with_fields(members.iter().map(member).collect::<Result<_>>()?).build()?)
            }
        };
        Ok([leaf("value", PhysicalType::BYTE_ARRAY).build()?]
            .into_iter()
            .chain(typed)
            .map(Arc::new)
            .collect())
    }

    /// The type of a column that has the name, the id and the repetition of `column`.
    pub fn parquet(&self, column: &Type) -> Result<TypePtr> {
        let metadata = Type::primitive_type_builder("metadata", PhysicalType::BYTE_ARRAY)
            .with_repetition(Repetition::REQUIRED);
        let group = Type::group_type_builder(column.name())
            .with_repetition(column.get_basic_info().repetition())
            .with_id(Some(column.get_basic_info().id()))
            .with_logical_type(Some(LogicalType::variant(Some(1))))
            .with_fields([vec![Arc::new(metadata.build()?)], self.fields()?].concat());
        Ok(Arc::new(group.build()?))
    }

    /// The opposite of [`Self::parquet`]. `None` for a column that is not a Variant.
    pub fn of_parquet(column: &Type) -> Result<Option<Self>> {
        if !matches!(column.get_basic_info().logical_type_ref(), Some(LogicalType::Variant(_))) {
            return Ok(None);
        }
        let found = column.is_group().then(|| Self::of_fields(column.get_fields().get(1..)?)).flatten();
        let found =
            found.ok_or_else(|| error!(Corrupt, "column {} is shredded in an unknown way", column.name()))?;
        Ok(Some(found.into_document()))
    }

    fn of_fields(fields: &[TypePtr]) -> Option<Self> {
        let member = |group: &TypePtr| {
            Some((group.name().into(), Self::of_fields(group.is_group().then(|| group.get_fields())?)?))
        };
        Some(Self::new(match fields {
            [_] => Typed::None,
            [_, typed] if typed.is_group() => {
                Typed::Object(typed.get_fields().iter().map(member).collect::<Option<_>>()?)
            }
            [_, typed] => Typed::Primitive(
                Primitive::ALL.into_iter().find(|known| known.physical() == typed.get_physical_type())?,
            ),
            _ => return None,
        }))
    }
}
