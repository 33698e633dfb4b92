//! Where the program sends its cookies.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::RangeInclusive;

use aya::Ebpf;
use aya::maps::{Array, MapData, PerCpuArray, PerCpuValues};

use crate::Error;
use crate::address_map::AddressMap;
use crate::layout::{Address, MAX_ROUTES, Route, take_map};

/// The next hop of a cookie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyHop {
    /// The source of the SYN's frame.
    Sender,
    Gateway([u8; 6]),
    /// The client if it is among the neighbours, and otherwise the sender.
    OnLink,
    /// The SYN goes to a worker.
    Unknown,
}

/// The route to some clients. Addresses are as [`number_of`](crate::number_of) gives them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplyRoute {
    pub local: RangeInclusive<u128>,
    /// The first client's address. The route holds up to the next one with the same `local`.
    pub remote: u128,
    pub hop: ReplyHop,
    /// The MSS to announce, if the link allows as much.
    pub mss: Option<u16>,
}

pub(crate) struct Replies {
    routes: Array<MapData, Route>,
    pub neighbours: AddressMap<[u8; 6]>,
    missed_neighbour: PerCpuArray<MapData, Address>,
}

impl Replies {
    pub fn new(object: &mut Ebpf) -> Result<Self, Error> {
        Ok(Self {
            routes: take_map(object, "reply_routes")?,
            neighbours: AddressMap::new(object, "neighbours")?,
            missed_neighbour: take_map(object, "missed_neighbour")?,
        })
    }

    pub fn write_routes(&mut self, slot: u8, routes: &[ReplyRoute]) -> Result<(), Error> {
        if routes.len() > MAX_ROUTES {
            return Err(Error::Full("routes"));
        }
        let halves = |number: u128| [(number >> 64) as u64, number as u64];
        for (index, route) in (u32::from(slot) * MAX_ROUTES as u32..).zip(routes) {
            // The values of `enum hop` in `bpf/maps.h`.
            let (hop, gateway) = match route.hop {
                ReplyHop::Sender => (0, [0; 6]),
                ReplyHop::Gateway(mac) => (1, mac),
                ReplyHop::OnLink => (2, [0; 6]),
                ReplyHop::Unknown => (3, [0; 6]),
            };
            let entry = Route {
                first_local: halves(*route.local.start()),
                last_local: halves(*route.local.end()),
                remote: halves(route.remote),
                gateway,
                mss: route.mss.unwrap_or(0),
                hop,
            };
            self.routes
                .set(index, entry, 0)
                .map_err(Error::while_updating)?;
        }
        Ok(())
    }

    pub fn take_missed_neighbours(&mut self) -> Result<Vec<IpAddr>, Error> {
        let by_cpu = (self.missed_neighbour.get(&0, 0))
            .map_err(Error::while_trying_to("read a map of the XDP program"))?;
        let missed = by_cpu.iter().filter(|address| **address != [0; 16]);
        let missed = Vec::from_iter(missed.map(|address| Ipv6Addr::from(*address).to_canonical()));
        // The kernel forgets a neighbour, so the same one may be missed again.
        if !missed.is_empty()
            && let Ok(blank) = PerCpuValues::try_from(vec![[0; 16]; by_cpu.len()])
        {
            (self.missed_neighbour.set(0, blank, 0)).map_err(Error::while_updating)?;
        }
        Ok(missed)
    }
}
