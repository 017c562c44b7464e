//! IP addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, UInt8Array};

use super::Nature::Strict;
use super::rows::shaped;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;

use super::rows::Row;
use crate::error::error;
use crate::types::{Datum, Kind};

pub(super) const FUNCTIONS: &[Family] = &[
    ("isIPv4String isIPv6String(text): Whether it is such an address.", Strict, |call| {
        let test = if call.name == "isIPv4String" { |text: &str| text.parse::<Ipv4Addr>().is_ok() } else { |text: &str| text.parse::<Ipv6Addr>().is_ok() };
        Kernel::counting(call.name, Kind::UINT8, move |row| Ok(test(row.text(0)).into())).call(&shaped(call, "s")?)
    }),
    ("IPv4StringToNum inet_aton=IPv4StringToNum IPv4StringToNumOrDefault IPv4StringToNumOrNull(text): The address as a UInt32.
      IPv6StringToNum inet6_aton=IPv6StringToNum IPv6StringToNumOrDefault IPv6StringToNumOrNull(text): The address as 16 bytes.", Strict, to_number),
    ("IPv4NumToString inet_ntoa=IPv4NumToString(n): The text of the address with this number.", Strict, |call| ipv4(call, &call.args::<1>()?[0])?.to(&Kind::String)),
    ("IPv6NumToString inet6_ntoa=IPv6NumToString(bytes): The text of the address with these 16 bytes.", Strict, |call| ipv6(call, &call.args::<1>()?[0])?.to(&Kind::String)),
    ("IPv4ToIPv6(address): The IPv6 address that stands for it. For a number, that is 16 bytes.", Strict, |call| {
        let [x] = call.args()?;
        ipv4(call, x)?.to(&Kind::Ipv6)?.to(if x.of.kind == Kind::Ipv4 { &Kind::Ipv6 } else { &Kind::FixedString(16) })
    }),
    ("IPv4CIDRToRange IPv6CIDRToRange(address, bits): The first and the last address of its network.", Strict, network),
    ("isIPAddressInRange(address, range): Whether it is in a range such as `10.0.0.0/8`.", Strict, in_range),
];

fn ipv4(call: &Call, x: &Operand) -> Result<Operand> {
    call.require(matches!(x.of.kind, Kind::Ipv4 | Kind::Int(_)))
        .and_then(|()| x.to(&Kind::UINT32)?.to(&Kind::Ipv4))
}

fn ipv6(call: &Call, x: &Operand) -> Result<Operand> {
    call.require(matches!(x.of.kind, Kind::Ipv6 | Kind::FixedString(16))).and_then(|()| x.to(&Kind::Ipv6))
}

fn to_number(call: &Call) -> Result<Operand> {
    let (version, fallback) = call.name.split_once("StringToNum").unwrap_or_default();
    // Unlike `toIPv4OrDefault`, it leaves a NULL as it is.
    let fallback = fallback.replace("Default", "Zero");
    let address = super::call(&format!("to{version}{fallback}"), shaped(call, "s")?, call.now)?;
    if version == "IPv4" {
        address.to(&Kind::UINT32)
    } else {
        Kernel::new("IPv6StringToNum", Kind::FixedString(16), |args| Ok(args[0].clone())).call([&address])
    }
}

fn network(call: &Call) -> Result<Operand> {
    let (args, is_short) = (shaped(call, "_i")?, call.name.starts_with("IPv4"));
    let address = if is_short { ipv4(call, &args[0]) } else { ipv6(call, &args[0]) }?;
    let ends = move |row: &Row| {
        let hosts = u128::MAX
            .checked_shr(row.integer(1).clamp(0, 128) as u32 + if is_short { 96 } else { 0 })
            .unwrap_or(0);
        let own = row.bytes(0).try_into().map_or(row.integer(0) as u128, u128::from_be_bytes);
        let end = |bits: u128| {
            if is_short { Datum::Integer(bits as i128) } else { Datum::bytes(bits.to_be_bytes()) }
        };
        Ok(Datum::List(vec![end(own & !hosts), end(own | hosts)]))
    };
    Kernel::making(call.name, Kind::tuple(vec![address.of.kind.clone().into(); 2]).into(), ends)
        .call([&address, &args[1]])
}

fn is_in_range(address: &str, range: &str) -> Option<bool> {
    let (network, bits) = range.split_once('/')?;
    let (differing, bits, width) =
        match (address.parse().ok()?, network.parse().ok()?, bits.parse::<u32>().ok()?) {
            (IpAddr::V4(a), IpAddr::V4(b), bits) => {
                (Some((a.to_bits() ^ b.to_bits()).leading_zeros()), bits, 32)
            }
            (IpAddr::V6(a), IpAddr::V6(b), bits) => {
                (Some((a.to_bits() ^ b.to_bits()).leading_zeros()), bits, 128)
            }
            (_, _, bits) => (None, bits, 128),
        };
    (bits <= width).then(|| differing >= Some(bits))
}

fn in_range(call: &Call) -> Result<Operand> {
    let [address, range] = call.args()?;
    call.require(
        matches!(address.of.kind, Kind::String | Kind::Ipv4 | Kind::Ipv6) && range.of.kind == Kind::String,
    )?;
    let kernel = Kernel::new(call.name, Kind::UINT8, |args| {
        let test = |(address, range): (&str, &str)| {
            is_in_range(address, range).map(u8::from).ok_or_else(|| {
                error!(Invalid, "'{address}' and '{range}' are not an address and a range such as 10.0.0.0/8")
            })
        };
        let pairs = args[0].as_string_view().iter().zip(args[1].as_string_view());
        Ok(Arc::new(
            pairs
                .map(|(address, range)| address.zip(range).map(test).transpose())
                .collect::<Result<UInt8Array>>()?,
        ))
    });
    kernel.call([&address.to(&Kind::String)?, range])
}
