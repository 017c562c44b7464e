//! One value of any type, with an encoding that is part of the stored format.

use xxhash_rust::xxh3::xxh3_64;

use super::integers::AnyInt;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Float(pub f64);

impl Float {
    /// There is one NaN, and it comes last.
    fn canonical(self) -> f64 {
        if self.0.is_nan() { f64::NAN } else { self.0 }
    }
}

impl PartialEq for Float {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Float {}

impl PartialOrd for Float {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Float {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.canonical().total_cmp(&other.canonical())
    }
}

/// Values of one type compare as they do in a key.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Datum {
    /// Whatever is stored as one.
    Integer(AnyInt),
    Float(Float),
    /// Also a wide number, as 32 bytes that sort as it does.
    Bytes(Box<[u8]>),
    /// An Array's items, a Tuple's elements, or a Map's pairs.
    List(Vec<Datum>),
    #[default]
    Null,
}

pub(crate) fn put_varint(mut number: u128, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub(crate) fn take_varint(bytes: &mut &[u8]) -> Option<u128> {
    let mut number = 0;
    for shift in (0..128).step_by(7) {
        let byte = bytes.split_off_first()?;
        number |= u128::from(byte & 0x7F) << shift;
        if *byte < 0x80 {
            return Some(number);
        }
    }
    None
}

impl Datum {
    pub fn float(float: f64) -> Self {
        Self::Float(Float(float))
    }

    pub fn as_integer(&self) -> Option<AnyInt> {
        if let Self::Integer(integer) = self { Some(*integer) } else { None }
    }

    pub fn as_float(&self) -> Option<f64> {
        match self {
            Self::Integer(integer) => Some(*integer as f64),
            Self::Float(float) => Some(float.0),
            _ => None,
        }
    }

    pub fn bytes(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bytes(bytes.as_ref().into())
    }

    pub fn as_bytes(&self) -> Option<&[u8]> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    pub fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            _ => self.items().iter().map(|item| size_of::<Self>() + item.heap_bytes()).sum(),
        }
    }

    /// A tag, and then a zigzag varint, 8 little-endian bytes, or a varint count and the contents.
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Null => out.push(0),
            Self::Integer(integer) => {
                out.push(1);
                put_varint(((integer << 1) ^ (integer >> 127)) as u128, out);
            }
            Self::Float(float) => {
                out.push(2);
                out.extend(float.canonical().to_le_bytes());
            }
            Self::Bytes(bytes) => {
                out.push(3);
                put_varint(bytes.len() as u128, out);
                out.extend(bytes);
            }
            Self::List(items) => {
                out.push(4);
                put_varint(items.len() as u128, out);
                items.iter().for_each(|item| item.encode(out));
            }
        }
    }

    pub fn encoded(&self) -> Vec<u8> {
        let mut bytes = vec![];
        self.encode(&mut bytes);
        bytes
    }

    /// `None` unless `bytes` are exactly one value.
    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        Self::take(&mut bytes, 64).filter(|_| bytes.is_empty())
    }

    fn take(bytes: &mut &[u8], depth: u8) -> Option<Self> {
        Some(match bytes.split_off_first()? {
            0 => Self::Null,
            1 => take_varint(bytes)
                .map(|zigzag| Self::Integer((zigzag >> 1) as i128 ^ -((zigzag & 1) as i128)))?,
            2 => Self::float(f64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?)),
            3 => {
                let length = take_varint(bytes)? as usize;
                Self::Bytes(bytes.split_off(..length)?.into())
            }
            4 => Self::List(
                (0..take_varint(bytes)?)
                    .map(|_| Self::take(bytes, depth.checked_sub(1)?))
                    .collect::<Option<_>>()?,
            ),
            _ => return None,
        })
    }

    /// XXH3-64 of a string's bytes, or of another value's encoding.
    pub fn hash(&self, scratch: &mut Vec<u8>) -> u64 {
        if let Self::Bytes(bytes) = self {
            return xxh3_64(bytes);
        }
        scratch.clear();
        self.encode(scratch);
        xxh3_64(scratch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoding_and_the_hash_never_change() {
        let value = Datum::List(vec![
            Datum::Null,
            Datum::Integer(-65),
            Datum::float(1.0),
            Datum::Bytes(Box::new(*b"ab")),
        ]);
        let bytes = [4, 4, 0, 1, 0x81, 1, 2, 0, 0, 0, 0, 0, 0, 0xF0, 0x3F, 3, 2, b'a', b'b'];
        assert_eq!(value.encoded(), bytes);
        assert_eq!(Datum::decode(&bytes), Some(value));
        assert!((0..bytes.len()).all(|cut| Datum::decode(&bytes[..cut]).is_none()));
        assert_eq!(Datum::Bytes(Box::new([])).hash(&mut vec![]), 0x2D06_8005_38D3_94C2);
        for extreme in [i128::MIN, i128::MAX].map(Datum::Integer) {
            assert_eq!(Datum::decode(&extreme.encoded()), Some(extreme));
        }
    }
}
