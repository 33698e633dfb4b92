//! A map of the program's that is keyed by address, and replaced as a whole.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::IpAddr;

use aya::maps::MapData;
use aya::{Ebpf, Pod};

use crate::Error;
use crate::layout::{self, Address, take_map};

pub(crate) struct AddressMap<V, K = Address> {
    name: &'static str,
    map: aya::maps::HashMap<MapData, K, V>,
    /// A copy, so that a change needs no reading back.
    contents: HashMap<K, V>,
}

impl<V: Pod + PartialEq> AddressMap<V> {
    pub fn replace(&mut self, entries: impl Iterator<Item = (IpAddr, V)>) -> Result<(), Error> {
        self.replace_keys(entries.map(|(ip, value)| (layout::address(ip), value)))
    }
}

impl<V: Pod + PartialEq, K: Pod + Eq + Hash> AddressMap<V, K> {
    pub fn new(object: &mut Ebpf, name: &'static str) -> Result<Self, Error> {
        Ok(Self {
            name,
            map: take_map(object, name)?,
            contents: HashMap::new(),
        })
    }

    /// An address that is in both the old contents and the new is there throughout.
    pub fn replace_keys(&mut self, entries: impl Iterator<Item = (K, V)>) -> Result<(), Error> {
        let wanted: HashMap<_, _> = entries.collect();
        for (address, _) in self.contents.extract_if(|old, _| !wanted.contains_key(old)) {
            self.map.remove(&address).map_err(Error::while_updating)?;
        }
        for (address, value) in wanted {
            if self.contents.get(&address) != Some(&value) {
                self.map
                    .insert(address, value, 0)
                    .map_err(Error::while_adding_to(self.name))?;
                self.contents.insert(address, value);
            }
        }
        Ok(())
    }
}
