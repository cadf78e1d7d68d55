//! `guid()` and `uniqueString()`. Names of existing resources depend on their giving exactly what Azure's give.

use uuid::{Uuid, uuid};

use super::arguments::Body::Computes;
use super::arguments::{Arguments, Function, Given, MANY};
use crate::template::error::Error;

pub static ALL: &[Function] =
    &[Function("guid", 1..=MANY, Computes(guid)), Function("uniqueString", 1..=MANY, Computes(unique_string))];

const GUID_NAMESPACE: Uuid = uuid!("11fb06fb-712d-4ddd-98c7-e71bbd588830");

fn input(arguments: &Arguments<'_>) -> Result<String, Error> {
    Ok(arguments.all(Arguments::text)?.join("-"))
}

fn guid(arguments: &Arguments<'_>) -> Given {
    Ok(Uuid::new_v5(&GUID_NAMESPACE, input(arguments)?.as_bytes()).to_string().into())
}

fn unique_string(arguments: &Arguments<'_>) -> Given {
    const BASE32: &[u8; 32] = b"abcdefghijklmnopqrstuvwxyz234567";
    // Thirteen digits take 65 bits.
    let bits = u128::from(murmur(input(arguments)?.as_bytes())) << 1;
    Ok((0..13).rev().map(|digit| char::from(BASE32[(bits >> (5 * digit)) as usize % 32])).collect::<String>().into())
}

/// A relative of MurmurHash3 with two lanes of 32 bits, which no crate has.
fn murmur(bytes: &[u8]) -> u64 {
    const C1: u32 = 0x239b_961b;
    const C2: u32 = 0xab0e_9789;
    let (mut h1, mut h2) = (0_u32, 0_u32);
    for block in bytes.chunks(8) {
        let words = block.iter().rev().fold(0, |words, byte| words << 8 | u64::from(*byte));
        let is_whole = block.len() == 8;
        h1 ^= (words as u32).wrapping_mul(C1).rotate_left(15).wrapping_mul(C2);
        if is_whole {
            h1 = h1.rotate_left(19).wrapping_add(h2).wrapping_mul(5).wrapping_add(0x561c_cd1b);
        }
        h2 ^= ((words >> 32) as u32).wrapping_mul(C2).rotate_left(17).wrapping_mul(C1);
        if is_whole {
            h2 = h2.rotate_left(13).wrapping_add(h1).wrapping_mul(5).wrapping_add(0x0bca_a747);
        }
    }
    let cross = |h1: u32, h2: u32| (h1.wrapping_add(h2), h1.wrapping_add(h2).wrapping_add(h2));
    let finish = |mut lane: u32| {
        lane = (lane ^ lane >> 16).wrapping_mul(0x85eb_ca6b);
        lane = (lane ^ lane >> 13).wrapping_mul(0xc2b2_ae35);
        lane ^ lane >> 16
    };
    let (h1, h2) = cross(h1 ^ bytes.len() as u32, h2 ^ bytes.len() as u32);
    let (h1, h2) = cross(finish(h1), finish(h2));
    u64::from(h2) << 32 | u64::from(h1)
}
