//! The header by which a TCP balancer names its client, in version 1 or 2.

use std::io;
use std::net::IpAddr;

use ppp::{v1, v2};
use tokio::io::{AsyncRead, AsyncReadExt};

/// No header is shorter.
const MIN_LENGTH: usize = 15;
const MAX_V1_LENGTH: usize = 107;

/// Reads the header and not a byte more. It names nobody for a connection of the balancer's own.
pub async fn read_client(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<IpAddr>> {
    let mut bytes = vec![0; MIN_LENGTH];
    stream.read_exact(&mut bytes).await?;
    if bytes.starts_with(v2::PROTOCOL_PREFIX) {
        bytes.push(stream.read_u8().await?);
        let length = u16::from_be_bytes([bytes[MIN_LENGTH - 1], bytes[MIN_LENGTH]]);
        stream.take(length.into()).read_to_end(&mut bytes).await?;
        let header = v2::Header::try_from(&bytes[..]).map_err(invalid)?;
        return Ok(match (header.command, header.addresses) {
            (v2::Command::Proxy, v2::Addresses::IPv4(pair)) => Some(pair.source_address.into()),
            (v2::Command::Proxy, v2::Addresses::IPv6(pair)) => Some(pair.source_address.into()),
            _ => None,
        });
    }
    while bytes.starts_with(b"PROXY ") && !bytes.ends_with(b"\n") && bytes.len() < MAX_V1_LENGTH {
        bytes.push(stream.read_u8().await?);
    }
    Ok(match v1::Header::try_from(&bytes[..]).map_err(invalid)?.addresses {
        v1::Addresses::Tcp4(pair) => Some(pair.source_address.into()),
        v1::Addresses::Tcp6(pair) => Some(pair.source_address.into()),
        v1::Addresses::Unknown => None,
    })
}

fn invalid(error: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("no valid PROXY header: {error}"))
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_header_is_read_to_its_end_and_a_part_of_one_is_refused(ip: [u8; 4], rest: Vec<u8>, cut in 0..28_usize) {
            let text = format!("PROXY TCP4 {} 10.0.0.1 1 2\r\n", IpAddr::from(ip)).into_bytes();
            let binary = [v2::PROTOCOL_PREFIX, &[0x21, 0x11, 0, 12], &ip, &[1; 8]].concat();
            for header in [text, binary] {
                let mut stream = &[&header[..], &rest].concat()[..];
                prop_assert_eq!(read_client(&mut stream).now_or_never().unwrap().unwrap(), Some(ip.into()));
                prop_assert_eq!(stream, &rest[..]);
                prop_assert!(read_client(&mut &header[..cut]).now_or_never().unwrap().is_err());
            }
        }
    }
}
