//! The secrets that a stack's workers have in common.

use std::{fs, io};

use crate::settings::Settings;

pub(crate) struct Keys {
    pub(crate) cookie: [u8; 16],
    pub(crate) initial_sequence: [u8; 16],
    /// Lasts as long as the host is up, so that a later run's timestamps follow this one's.
    pub(crate) outgoing: Option<[u8; 16]>,
}

impl Keys {
    pub(super) fn new(settings: &Settings, inherited: Option<[u8; 16]>) -> io::Result<Self> {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let boot = u128::from_str_radix(&boot.trim().replace('-', ""), 16);
        Ok(Self {
            cookie: (settings.defences.cookie_key.map(|given| given.key))
                .or(inherited)
                .map_or_else(random_key, Ok)?,
            initial_sequence: random_key()?,
            outgoing: boot.ok().map(u128::to_be_bytes),
        })
    }
}

pub(crate) fn random_key() -> io::Result<[u8; 16]> {
    let mut key = [0; 16];
    getrandom::fill(&mut key).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(key)
}
