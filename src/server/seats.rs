//! Which connections are served. While there is room, all are. After that, the address that holds most gives one up
//! to any that holds fewer.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use futures_util::future::AbortHandle;

use super::capacity::Capacity;
use crate::mutex::lock;
use crate::telemetry::connections::{Close, Connections};

pub struct Seats {
    pub connections: Arc<Connections>,
    holders: Mutex<Holders>,
}

/// A connection's place in the count, until dropped.
pub struct Seat {
    pub seats: Arc<Seats>,
    pub is_surplus: bool,
    held_as: Option<(IpAddr, u64)>,
}

#[derive(Default)]
struct Holders {
    /// Each address's connections, in the order of their arrival.
    by_address: HashMap<IpAddr, BTreeMap<u64, AbortHandle>>,
    by_count: BTreeSet<(usize, IpAddr)>,
    arrivals: u64,
}

impl Seats {
    pub fn new(connections: Arc<Connections>) -> Arc<Self> {
        Arc::new(Self { connections, holders: Mutex::default() })
    }

    /// Only a listener's one accepting task takes seats, so nothing comes between the check and the count.
    pub fn take(self: &Arc<Self>, capacity: Capacity, party: Option<(IpAddr, AbortHandle)>) -> Option<Seat> {
        let (mut holders, party) = (lock(&self.holders), party.map(|(ip, eviction)| (network_of(ip), eviction)));
        let open = self.connections.open.load(Relaxed);
        let mut is_surplus = open >= capacity.served;
        // An evicted connection counts until its worker has closed it.
        if is_surplus
            && open < capacity.served + capacity.refused
            && holders.evict_for(party.as_ref().map(|(ip, _)| *ip))
        {
            self.connections.count_close(Close::Evicted);
            is_surplus = false;
        }
        if is_surplus && self.connections.refusing.load(Relaxed) >= capacity.refused {
            return None;
        }
        let held_as = party.filter(|_| !is_surplus).map(|(address, eviction)| {
            holders.arrivals += 1;
            let number = holders.arrivals;
            holders.change(address, |held| held.insert(number, eviction));
            (address, number)
        });
        self.count(is_surplus).fetch_add(1, Relaxed);
        Some(Seat { seats: Arc::clone(self), is_surplus, held_as })
    }

    fn count(&self, is_surplus: bool) -> &AtomicUsize {
        if is_surplus { &self.connections.refusing } else { &self.connections.open }
    }
}

impl Holders {
    fn evict_for(&mut self, newcomer: Option<IpAddr>) -> bool {
        let own = newcomer.and_then(|address| self.by_address.get(&address)).map_or(0, BTreeMap::len);
        let Some(&(_, heaviest)) = self.by_count.last().filter(|(most, _)| *most > own + 1) else { return false };
        self.change(heaviest, BTreeMap::pop_first).inspect(|(_, eviction)| eviction.abort()).is_some()
    }

    fn change<T>(&mut self, address: IpAddr, edit: impl FnOnce(&mut BTreeMap<u64, AbortHandle>) -> T) -> T {
        let held = self.by_address.entry(address).or_default();
        self.by_count.remove(&(held.len(), address));
        let outcome = edit(held);
        if held.is_empty() {
            self.by_address.remove(&address);
        } else {
            self.by_count.insert((held.len(), address));
        }
        outcome
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if let Some((address, number)) = self.held_as {
            lock(&self.seats.holders).change(address, |held| held.remove(&number));
        }
        self.seats.count(self.is_surplus).fetch_sub(1, Relaxed);
    }
}

/// One machine has a whole /64 of IPv6 addresses.
fn network_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}
