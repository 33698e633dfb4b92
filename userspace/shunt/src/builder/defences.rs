//! The settings that defend a stack.

use shunt_runtime::settings::defences::CookieKey;

use super::Builder;
use crate::{Prefix, SynCookies};

/// Defences.
impl Builder {
    /// Sets when the XDP program answers SYNs with cookies itself, so that they never reach a
    /// worker. The default, [`SynCookies::Auto`], means during a flood.
    ///
    /// On a veth whose peer cannot receive XDP_TX frames, the workers answer SYNs whatever this
    /// setting is.
    pub fn xdp_cookies(mut self, when: SynCookies) -> Self {
        self.settings.defences.xdp_cookies = when;
        self
    }

    /// Sets the secret for SYN cookies and Fast Open cookies. It must be at least 16 random bytes.
    /// Hosts accept each other's cookies if they share the secret and their clocks agree. By
    /// default, each start makes a new secret.
    pub fn cookie_key(mut self, secret: impl AsRef<[u8]>) -> Self {
        self.settings.defences.cookie_key = Some(CookieKey::derive(secret.as_ref()));
        self
    }

    /// Allows these sources to reach the listeners, and blocks every source that is not allowed.
    /// Call it again to allow more. The host's firewall does not apply to Shunt's ports.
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

    /// Drops packets from these sources to the listeners. Call it again to deny more. If the two
    /// lists overlap, the longest prefix decides. If both have that prefix, `deny` wins.
    pub fn deny(mut self, sources: Prefix) -> Self {
        self.settings.defences.deny.push(sources.0);
        self
    }

    /// Requires TCP-MD5 signatures (RFC 2385) with this key on every connection with these peers,
    /// incoming or outgoing, as BGP routers do. A key has 1 to 80 bytes. Call it again for other
    /// peers. If prefixes overlap, the longest decides.
    ///
    /// It applies only to connections through the stack's interface, not to those on kernel sockets.
    ///
    /// ```
    /// let builder = shunt::Builder::new("eth0").tcp_md5_key("192.0.2.7".parse()?, "secret");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn tcp_md5_key(mut self, peers: Prefix, key: impl AsRef<[u8]>) -> Self {
        let keys = &mut self.settings.engine.md5_keys;
        keys.insert(peers.0.first_address(), peers.0.length(), key.as_ref());
        self
    }

    /// Switches the whole process to this user, given by name or number, and drops all
    /// capabilities. This is the last step of start-up, so reserve any port below 1024 with
    /// [`listen`](Self::listen). It needs Linux 5.19.
    pub fn user(mut self, user: impl Into<String>) -> Self {
        self.settings.defences.user = Some(user.into());
        self
    }
}
