//! A column in ClickHouse's own layout.

use std::ops::Range;

use crate::error::{Result, bail};
use crate::types::{ColumnType, Kind, native};

/// What a Variant or a Dynamic has for NULL, in place of the number of a member. Its low byte does the same in a file.
pub(crate) const NO_MEMBER: u16 = u16::MAX;
/// Of one Dynamic in one block. Each costs a bit for every row.
const MAX_MEMBERS: usize = 4096;
/// An input chooses the types inside a Dynamic, which can be Dynamic again.
const MAX_DEPTH: u8 = 100;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shape {
    /// So many `bytes` for each row.
    Fixed(usize),
    /// `ends` cut up the `bytes`.
    String,
    /// `ends` cut up the `children`. A map has two.
    List,
    Tuple,
    /// `members` say which of the `children` has each row's value.
    Variant,
    /// As a Variant, with the type of each child in `names`.
    Dynamic,
    /// A JSON. `ends` cut up the first two `children`, which are paths and their values. Each later child has the path in
    /// `names` for all the rows.
    Object,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum JsonForm {
    Paths,
    Text,
    /// As paths only in the values that a Dynamic has beyond its [`max_types`].
    TextInColumns,
}

pub(crate) struct Column {
    pub of: ColumnType,
    pub shape: Shape,
    pub rows: usize,
    /// 1 for NULL. Empty unless it [`has_null_map`](Self::has_null_map).
    pub nulls: Vec<u8>,
    pub bytes: Vec<u8>,
    pub ends: Vec<usize>,
    pub members: Vec<u16>,
    pub children: Vec<Self>,
    pub names: Vec<String>,
    /// Whether a Dynamic or a JSON in Native has a column for each of its types or paths, however many.
    pub is_flattened: bool,
    pub json_form: JsonForm,
    depth: u8,
}

/// How many types of a Dynamic can have a column of their own in Native.
pub(crate) fn max_types(kind: &Kind) -> usize {
    if let Kind::Dynamic(Some(limit)) = kind { usize::from(*limit) } else { 32 }
}

impl Column {
    pub fn new(of: &ColumnType, json_form: JsonForm) -> Result<Self> {
        Self::at_depth(of, json_form, 0)
    }

    /// A column to put inside it.
    pub fn inner(&self, of: &ColumnType, json_form: JsonForm) -> Result<Self> {
        Self::at_depth(of, json_form, self.depth + 1)
    }

    fn at_depth(of: &ColumnType, json_form: JsonForm, depth: u8) -> Result<Self> {
        if depth > MAX_DEPTH {
            bail!(Limit, "a value nests more than {MAX_DEPTH} deep");
        }
        let entry = [Kind::String.into(), Kind::Dynamic(None).into()];
        let (shape, children) = match &of.kind {
            Kind::Json(_) if json_form == JsonForm::Paths => (Shape::Object, entry.iter().collect()),
            Kind::String | Kind::Bytes | Kind::Json(_) => (Shape::String, vec![]),
            Kind::Nothing => (Shape::Fixed(1), vec![]),
            Kind::Array(_) | Kind::Map(_) => (Shape::List, of.children()),
            Kind::Tuple(elements) if !elements.is_empty() => (Shape::Tuple, of.children()),
            Kind::Variant(members) => (Shape::Variant, members.iter().collect()),
            Kind::Dynamic(_) => (Shape::Dynamic, vec![]),
            Kind::State(_) => bail!(
                Unsupported,
                "this format does not take {of}, since ClickHouse encodes states in other ways: use the values that they merge to"
            ),
            kind if let Some(width) = native::width(kind) => (Shape::Fixed(width), vec![]),
            _ => bail!(Unsupported, "this format does not take {of} here: cast it to String"),
        };
        let children = children.into_iter().map(|child| Self::at_depth(child, json_form, depth + 1));
        Ok(Self {
            of: of.clone(),
            shape,
            rows: 0,
            nulls: vec![],
            bytes: vec![],
            ends: vec![],
            members: vec![],
            children: children.collect::<Result<_>>()?,
            names: vec![],
            is_flattened: false,
            json_form,
            depth,
        })
    }

    pub fn has_null_map(&self) -> bool {
        self.of.nullable && !self.of.kind.is_mixed()
    }

    /// The part of its bytes or its children that a row has.
    pub fn range(&self, row: usize) -> Range<usize> {
        match self.shape {
            Shape::Fixed(width) => row * width..(row + 1) * width,
            _ => row.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[row],
        }
    }

    /// Adds what stands under a NULL.
    pub fn push_blank(&mut self) {
        match self.shape {
            Shape::Fixed(width) => self.bytes.resize(self.bytes.len() + width, 0),
            Shape::String | Shape::List | Shape::Object => {
                self.ends.push(self.ends.last().copied().unwrap_or(0))
            }
            Shape::Tuple => self.children.iter_mut().for_each(Self::push_blank),
            Shape::Variant | Shape::Dynamic => self.members.push(NO_MEMBER),
        }
        self.nulls.extend(self.has_null_map().then_some(1));
        self.rows += 1;
    }

    /// Gives a Dynamic one more type. The result is its number.
    pub fn push_member(&mut self, name: String, member: Self) -> Result<u16> {
        if self.children.len() == MAX_MEMBERS {
            bail!(Limit, "a Dynamic has more than {MAX_MEMBERS} types in one block");
        }
        self.names.push(name);
        self.children.push(member);
        Ok(self.children.len() as u16 - 1)
    }

    /// An empty column for the type that an input names inside a Dynamic.
    pub fn member_named(&self, name: &str) -> Result<Self> {
        let of: ColumnType = name.parse()?;
        if of.nullable || of.kind == Kind::Nothing {
            bail!(Invalid, "{of} cannot be inside Dynamic");
        }
        self.inner(&of, self.json_form)
    }

    /// Whether a String in it is not UTF-8. A Variant, a Dynamic and a JSON are not looked into.
    pub fn has_bytes(&self) -> bool {
        match self.shape {
            Shape::String if self.of.kind == Kind::String => !str::from_utf8(&self.bytes)
                .is_ok_and(|text| self.ends.iter().all(|end| text.is_char_boundary(*end))),
            Shape::List | Shape::Tuple => self.children.iter().any(Self::has_bytes),
            _ => false,
        }
    }
}
