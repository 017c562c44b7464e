//! Numbers and strings from an input that may be damaged. No length is trusted before its bytes have come.

use std::io::{BufRead, Read};

use crate::error::{Result, bail, error};
use crate::types::{ColumnType, put_varint};

pub(crate) struct Source(pub Box<dyn BufRead + Send>);

impl Source {
    pub fn has_ended(&mut self) -> Result<bool> {
        Ok(self.0.fill_buf()?.is_empty())
    }

    pub fn append(&mut self, length: usize, bytes: &mut Vec<u8>) -> Result<()> {
        if let Some(ready) = self.0.fill_buf()?.get(..length) {
            bytes.extend_from_slice(ready);
            self.0.consume(length);
        } else if self.0.by_ref().take(length as u64).read_to_end(bytes)? < length {
            bail!(Invalid, "the input ends in the middle of a value");
        }
        Ok(())
    }

    pub fn byte(&mut self) -> Result<u8> {
        let byte = *self
            .0
            .fill_buf()?
            .first()
            .ok_or_else(|| error!(Invalid, "the input ends in the middle of a value"))?;
        self.0.consume(1);
        Ok(byte)
    }

    /// An unsigned number of `width` bytes, the lowest first.
    pub fn number(&mut self, width: usize) -> Result<usize> {
        (0..width).try_fold(0, |number, at| Ok(number | (usize::from(self.byte()?) << (8 * at))))
    }

    pub fn varint(&mut self) -> Result<usize> {
        let mut number = 0;
        for shift in (0..63).step_by(7) {
            let byte = self.byte()?;
            number |= usize::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        bail!(Invalid, "a length is too large")
    }

    pub fn string(&mut self) -> Result<String> {
        let (length, mut bytes) = (self.varint()?, vec![]);
        self.append(length, &mut bytes)?;
        String::from_utf8(bytes).map_err(|_| error!(Invalid, "the name of a column or a type is not UTF-8"))
    }

    pub fn column_type(&mut self) -> Result<ColumnType> {
        let name = self.string()?;
        // Its values are those of the type inside.
        let simple = name
            .strip_prefix("SimpleAggregateFunction(")
            .and_then(|rest| rest.split_once(", ")?.1.strip_suffix(')'));
        simple.unwrap_or(&name).parse()
    }
}

pub(crate) fn put_string(bytes: &[u8], out: &mut Vec<u8>) {
    put_varint(bytes.len() as u128, out);
    out.extend_from_slice(bytes);
}
