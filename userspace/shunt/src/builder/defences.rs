//! The settings that defend a stack.

use shunt_runtime::settings::defences::CookieKey;

use super::Builder;
use crate::{Prefix, SynCookies};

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
