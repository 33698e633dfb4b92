//! What keeps a stack serving under attack, and limits what an attack can gain. None of it runs on
//! a worker's packet path.

pub(crate) mod cookies;
mod flood;
pub(crate) mod prefix;
pub(crate) mod pulse;
pub(crate) mod user;

use std::{fmt, io};

use siphasher::sip128::SipHasher24;

use crate::{Builder, Prefix, SynCookies};

const SHORTEST_SECRET: usize = 16;

#[derive(Clone, Debug, Default)]
pub(crate) struct Defences {
    pub(crate) xdp_cookies: SynCookies,
    pub(crate) cookie_key: Option<CookieKey>,
    pub(crate) allow: Vec<shunt_xdp::Prefix>,
    pub(crate) deny: Vec<shunt_xdp::Prefix>,
    pub(crate) user: Option<String>,
}

#[derive(Clone, Copy)]
pub(crate) struct CookieKey {
    pub(crate) key: [u8; 16],
    secret_len: usize,
}

impl CookieKey {
    /// Hosts that run different versions must derive the same key, so this can never change.
    fn derive(secret: &[u8]) -> Self {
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

/// Defences.
impl Builder {
    /// When the XDP program answers SYNs with cookies itself, so that they never reach a worker.
    /// The default, [`SynCookies::Auto`], is for as long as a flood lasts.
    ///
    /// On a veth whose peer cannot receive such answers, the workers go on answering.
    pub fn xdp_cookies(mut self, when: SynCookies) -> Self {
        self.settings.defences.xdp_cookies = when;
        self
    }

    /// The secret that SYN cookies and Fast Open cookies come from: at least 16 random bytes. Hosts
    /// that share it, and whose clocks agree, accept each other's. The default is new at each start.
    pub fn cookie_key(mut self, secret: impl AsRef<[u8]>) -> Self {
        self.settings.defences.cookie_key = Some(CookieKey::derive(secret.as_ref()));
        self
    }

    /// Lets these sources reach the listeners, and shuts out all that no call has allowed. This may
    /// be repeated. The host's firewall never sees steered traffic, so it cannot do this.
    ///
    /// ```
    /// let builder = shunt::Builder::new("eth0")
    ///     .allow("10.0.0.0/8".parse()?)
    ///     .deny("10.66.0.0/16".parse()?);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn allow(mut self, sources: Prefix) -> Self {
        self.settings.defences.allow.push(sources.0);
        self
    }

    /// Drops what these sources send to the listeners. This may be repeated. Where the two lists
    /// overlap the longest prefix decides, and `deny` wins a tie.
    pub fn deny(mut self, sources: Prefix) -> Self {
        self.settings.defences.deny.push(sources.0);
        self
    }

    /// Makes the whole process this user, given by name or number, with no capabilities, as the
    /// last step of the start. A port below 1024 must be bound by then. This needs Linux 5.19.
    pub fn user(mut self, user: impl Into<String>) -> Self {
        self.settings.defences.user = Some(user.into());
        self
    }
}

#[cfg(test)]
mod tests;
