//! A range of source addresses.

use std::str::FromStr;
use std::{fmt, io};

/// A network such as `192.0.2.0/24` or `2001:db8::/32`, for [`allow`](crate::Builder::allow) and
/// [`deny`](crate::Builder::deny). A bare address stands for itself alone.
///
/// ```
/// let prefix: shunt::Prefix = "192.0.2.77/24".parse()?;
/// assert_eq!(prefix.to_string(), "192.0.2.0/24");
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Prefix(pub(crate) shunt_xdp::Prefix);

impl FromStr for Prefix {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        let parsed = text.parse::<shunt_xdp::Prefix>().map(Self);
        parsed.map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error.to_string()))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
