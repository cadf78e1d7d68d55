//! Address ranges, of IPv4 and IPv6.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::arguments::Body::Computes;
use super::arguments::{Arguments, Function, Given};
use crate::template::error::Error;
use crate::template::value::{Members, Value};

pub static ALL: &[Function] = &[
    Function("parseCidr", 1..=1, Computes(parse_cidr)),
    Function("cidrSubnet", 3..=3, Computes(subnet)),
    Function("cidrHost", 2..=2, Computes(host)),
];

fn network(arguments: &Arguments<'_>) -> Result<IpNet, Error> {
    let network = arguments.text(0)?.trim().parse::<IpNet>();
    network.map(|network| network.trunc()).map_err(|_| arguments.wrong(0, "an address range such as 10.0.0.0/16"))
}

/// The address `offset` after the first of `network`, if the network has it.
fn address_in(network: IpNet, offset: u128) -> Option<IpAddr> {
    let address = match network.network() {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits().checked_add(offset.try_into().ok()?)?).into(),
        IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits().checked_add(offset)?).into(),
    };
    Some(address).filter(|address| network.contains::<&IpAddr>(address))
}

fn parse_cidr(arguments: &Arguments<'_>) -> Given {
    let network = network(arguments)?;
    let addresses = [
        ("network", Some(network.network())),
        ("netmask", Some(network.netmask())),
        ("broadcast", network.addr().is_ipv4().then(|| network.broadcast())),
        ("firstUsable", network.hosts().next()),
        ("lastUsable", network.hosts().next_back()),
    ];
    let addresses =
        addresses.into_iter().filter_map(|(name, address)| Some((name.into(), address?.to_string().into())));
    let length = ("cidr".into(), Value::from(usize::from(network.prefix_len())));
    Ok(addresses.chain([length]).collect::<Members>().into())
}

fn subnet(arguments: &Arguments<'_>) -> Given {
    let (network, length, index) = (network(arguments)?, arguments.int(1)?, arguments.int(2)?);
    let length =
        u8::try_from(length).ok().filter(|length| (network.prefix_len()..=network.max_prefix_len()).contains(length));
    let length = length.ok_or_else(|| arguments.wrong(1, "a prefix length that is no shorter than the range's"))?;
    let size = 1_u128.checked_shl((network.max_prefix_len() - length).into()).unwrap_or(u128::MAX);
    let offset =
        u128::try_from(index).ok().filter(|index| length > 0 || *index == 0).and_then(|index| index.checked_mul(size));
    let first = offset.and_then(|offset| address_in(network, offset));
    let first = first.ok_or_else(|| arguments.wrong(2, "the index of a subnet within the range"))?;
    Ok(format!("{first}/{length}").into())
}

fn host(arguments: &Arguments<'_>) -> Given {
    let (network, index) = (network(arguments)?, arguments.int(1)?);
    let address = u128::try_from(index).ok().and_then(|index| address_in(network, index + 1));
    let usable = address.filter(|address| Some(*address) <= network.hosts().next_back());
    Ok(usable.ok_or_else(|| arguments.wrong(1, "the index of a host within the range"))?.to_string().into())
}
