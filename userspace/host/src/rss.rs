//! The queue on which a NIC receives a flow, from its RSS key and table.

use std::net::{IpAddr, SocketAddr};

/// Two IPv6 addresses and two ports.
const LONGEST_INPUT: usize = 36;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rss {
    /// What each value of each byte of the input adds to the Toeplitz hash.
    terms: Vec<[u32; 256]>,
    table: Vec<u32>,
}

impl Rss {
    /// `None` unless the NIC has shown both.
    pub fn new(key: &[u8], table: &[u32]) -> Option<Self> {
        let term = |window: &[u8]| {
            let bits = window
                .iter()
                .fold(0, |bits, byte| bits << 8 | u64::from(*byte));
            std::array::from_fn(|value| {
                let set = (0..8).filter(|bit| value & (1 << bit) != 0);
                set.fold(0, |hash, bit| hash ^ (bits >> (bit + 1)) as u32)
            })
        };
        let key = key.get(..LONGEST_INPUT + 4).filter(|_| !table.is_empty())?;
        Some(Self {
            terms: key.windows(5).map(term).collect(),
            table: table.to_vec(),
        })
    }

    fn hash(&self, source: SocketAddr, destination: SocketAddr) -> u32 {
        let mut terms = self.terms.iter();
        let mut sum = |bytes: &[u8]| {
            let pairs = bytes.iter().zip(&mut terms);
            pairs.fold(0, |hash, (byte, term)| hash ^ term[usize::from(*byte)])
        };
        let [from, to] = [source, destination].map(|end| match end.ip() {
            IpAddr::V4(ip) => sum(&ip.octets()),
            IpAddr::V6(ip) => sum(&ip.octets()),
        });
        from ^ to ^ sum(&source.port().to_be_bytes()) ^ sum(&destination.port().to_be_bytes())
    }

    /// For a segment that arrives from `source`.
    pub fn queue_of(&self, source: SocketAddr, destination: SocketAddr) -> u32 {
        self.table[self.hash(source, destination) as usize % self.table.len()]
    }
}

/// Reads bytes as `net.core.netdev_rss_key` has them: hexadecimal, with colons between.
pub(crate) fn parse_key(text: &str) -> Vec<u8> {
    let bytes = text.trim().split(':');
    bytes
        .map_while(|byte| u8::from_str_radix(byte, 16).ok())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The key and the results are from Microsoft's "Verifying the RSS Hash Calculation".
    #[test]
    fn the_hash_is_that_of_the_specification() {
        let key = parse_key(
            "6d:5a:56:da:25:5b:0e:c2:41:67:25:3d:43:a3:8f:b0:d0:ca:2b:cb:\
             ae:7b:30:b4:77:cb:2d:a3:80:30:f2:0c:6a:42:b7:3b:be:ac:01:fa\n",
        );
        let rss = Rss::new(&key, &Vec::from_iter(0..128)).unwrap();
        for (source, destination, hash) in [
            ("66.9.149.187:2794", "161.142.100.80:1766", 0x51cc_c178),
            (
                "[3ffe:2501:200:1fff::7]:2794",
                "[3ffe:2501:200:3::1]:1766",
                0x4020_7d3d,
            ),
        ] {
            let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
            assert_eq!(rss.hash(source, destination), hash);
            assert_eq!(rss.queue_of(source, destination), hash % 128);
        }
        assert_eq!(Rss::new(&key[..39], &[0]), None);
        assert_eq!(Rss::new(&key, &[]), None);
    }
}
