//! A table's `disk` setting: a name, or `disk(...)`.

use xxhash_rust::xxh3::xxh3_64;

use crate::error::{Result, bail};
use crate::storage::{Declaration, DiskName};
use crate::syntax::{Cursor, Expression, quote};

#[derive(Clone, Debug)]
pub(crate) struct DiskSetting {
    pub name: DiskName,
    pub inline: Option<Declaration>,
}

pub(super) fn is_inline(text: &str) -> bool {
    text.starts_with("disk(")
}

/// Its errors quote no value, which may be a secret.
fn declaration(call: &Expression) -> Result<Declaration> {
    let (Expression::Call(_, args), mut options, mut inner) = (call, vec![], None) else {
        bail!(Invalid, "expected disk(...)")
    };
    for arg in args {
        let pair = if let Expression::Call(operator, pair) = arg
            && operator == "equals"
        {
            &pair[..]
        } else {
            &[]
        };
        match pair {
            [Expression::Column(name), call @ Expression::Call(function, _)]
                if name == "disk" && function == "disk" =>
            {
                inner = Some(declaration(call)?)
            }
            [Expression::Column(name), value] => {
                options.push((name.clone(), value.clone().into_setting(name)?.plain()))
            }
            _ => bail!(Invalid, "write disk(name = value, ...)"),
        }
    }
    Declaration::new(options, inner)
}

impl DiskSetting {
    pub fn parse(text: &str) -> Result<Self> {
        if !is_inline(text) {
            return Ok(Self { name: text.into(), inline: None });
        }
        let declared =
            declaration(&Cursor::parse(text, Cursor::expression)?).map_err(|error| error.at("disk(...)"))?;
        let made_up = format!("__tmp_{:016x}", xxh3_64(declared.to_sql(quote::string).as_bytes()));
        let name = declared.text("name").filter(|name| *name != "default").unwrap_or(&made_up).into();
        Ok(Self { name, inline: Some(declared) })
    }

    /// As it is stored, which is without secrets.
    pub fn text(&self) -> String {
        self.inline.as_ref().map_or_else(|| self.name.to_string(), |declared| declared.to_sql(quote::string))
    }
}
