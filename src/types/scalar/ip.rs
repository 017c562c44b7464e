//! IPv4, stored as a number, and IPv6, stored as its 16 bytes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::definition::{Argument, Conversion, Scalar, Style, Values};
use super::digits::{put, whole};
use crate::error::{Result, error};
use crate::types::column_type::Kind;
use crate::types::integers::AnyInt;

pub(crate) struct Ipv4;

impl Scalar for Ipv4 {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        Ok(matches!((name, arguments), ("ipv4" | "inet4", [])).then_some(Kind::Ipv4))
    }

    fn name(&self) -> String {
        "IPv4".into()
    }

    fn data_type(&self) -> DataType {
        DataType::UInt32
    }

    fn range(&self) -> Option<RangeInclusive<AnyInt>> {
        Some(0..=u32::MAX.into())
    }

    fn push_default(&self, out: &mut Buffers) {
        out.integers.push(0);
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        let number = match given.is_quoted() {
            true => given.trimmed().parse::<Ipv4Addr>().ok().map(|address| address.to_bits().into()),
            false => whole(given.trimmed()),
        };
        out.push_integer(number, given)
    }

    fn spell_integer(&self, value: AnyInt, out: &mut Vec<u8>) {
        put(out, Ipv4Addr::from_bits(value as u32));
    }
}

pub(crate) struct Ipv6;

impl Scalar for Ipv6 {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        Ok(matches!((name, arguments), ("ipv6" | "inet6", [])).then_some(Kind::Ipv6))
    }

    fn name(&self) -> String {
        "IPv6".into()
    }

    fn data_type(&self) -> DataType {
        DataType::FixedSizeBinary(16)
    }

    fn push_default(&self, out: &mut Buffers) {
        out.bytes.extend([0; 16]);
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        out.bytes.extend(match given.trimmed().parse().map_err(|_| given.unreadable())? {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        });
        Ok(())
    }

    fn spell(&self, values: &Values, row: usize, _: Style, out: &mut Vec<u8>) {
        let address = address_of(values.array.as_fixed_size_binary().value(row));
        match u32::try_from(address.to_bits()) {
            Ok(short @ 0x1_0000..) => put(out, format_args!("::{}", Ipv4Addr::from_bits(short))),
            _ => put(out, address),
        }
    }

    fn conversion(from: &Kind, to: &Kind) -> Option<Conversion> {
        match (from, to) {
            (Kind::FixedString(16), Kind::Ipv6) | (Kind::Ipv6, Kind::FixedString(16)) => {
                Some(Conversion::Unchanged)
            }
            (Kind::Ipv4, Kind::Ipv6) => Some(Conversion::ThroughText),
            (Kind::Ipv6, Kind::Ipv4) => Some(Conversion::With(Box::new(to_ipv4))),
            _ => None,
        }
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        matches!(other, Kind::Ipv4).then_some(Kind::Ipv6)
    }
}

fn address_of(bytes: &[u8]) -> Ipv6Addr {
    Ipv6Addr::from(<[u8; 16]>::try_from(bytes).unwrap_or_default())
}

fn to_ipv4(array: &ArrayRef) -> Result<ArrayRef> {
    let short = |bytes: &[u8]| {
        let address = address_of(bytes);
        address.to_ipv4_mapped().map(u32::from).ok_or_else(|| error!(Invalid, "{address} is no IPv4 address"))
    };
    let addresses = array.as_fixed_size_binary().iter().map(|bytes| bytes.map(short).transpose());
    Ok(Arc::new(addresses.collect::<Result<UInt32Array>>()?))
}
