//! The settings that keep a stack serving under attack, and limit what an attack can gain.

use std::{fmt, io};

use siphasher::sip128::SipHasher24;

use super::modes::SynCookies;

const SHORTEST_SECRET: usize = 16;
/// As on Linux, and as RFC 2385 §4.5 recommends.
pub const LONGEST_MD5_KEY: usize = 80;
/// The size of the XDP program's table of peers.
const MOST_MD5_KEYS: usize = 1 << 16;

#[derive(Clone, Debug, Default)]
pub struct Defences {
    pub xdp_cookies: SynCookies,
    pub cookie_key: Option<CookieKey>,
    pub allow: Vec<shunt_xdp::Prefix>,
    pub deny: Vec<shunt_xdp::Prefix>,
    /// From the limits for each client.
    pub exempt: Vec<shunt_xdp::Prefix>,
    pub user: Option<String>,
}

#[derive(Clone, Copy)]
pub struct CookieKey {
    pub key: [u8; 16],
    secret_len: usize,
}

impl CookieKey {
    /// Hosts that run different versions must derive the same key, so this can never change.
    pub fn derive(secret: &[u8]) -> Self {
        let hash = SipHasher24::new_with_key(b"shunt cookie key").hash(secret);
        Self {
            key: hash.as_u128().to_le_bytes(),
            secret_len: secret.len(),
        }
    }
}

impl fmt::Debug for CookieKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad("<secret>")
    }
}

impl Defences {
    pub(crate) fn validate(&self, in_workers: shunt_tcp::SynCookies) -> io::Result<()> {
        let invalid = |message| Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        if self.xdp_cookies == SynCookies::Always && in_workers == shunt_tcp::SynCookies::Never {
            return invalid(
                "with SYN cookies off, the workers would refuse the XDP program's: change one of \
                 the two settings",
            );
        }
        if (self.cookie_key).is_some_and(|key| key.secret_len < SHORTEST_SECRET) {
            return invalid("the cookie key is too short: use at least 16 random bytes");
        }
        Ok(())
    }
}

pub(super) fn validate_md5_keys(keys: &shunt_tcp::Md5Keys) -> io::Result<()> {
    let mut all = keys.iter();
    let problem = match all.find(|(.., key)| !(1..=LONGEST_MD5_KEY).contains(&key.len())) {
        Some((network, length, _)) => {
            format!(
                "the TCP-MD5 key of {network}/{length} is unusable: use 1 to {LONGEST_MD5_KEY} bytes"
            )
        }
        None if keys.iter().count() > MOST_MD5_KEYS => {
            format!("there are too many TCP-MD5 keys: use at most {MOST_MD5_KEYS} prefixes")
        }
        None => return Ok(()),
    };
    Err(io::Error::new(io::ErrorKind::InvalidInput, problem))
}
