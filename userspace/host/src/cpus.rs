//! Lists of CPUs as `taskset` writes them.

use std::io;
use std::str::FromStr;

/// Far above any real machine, and small enough that a typing error cannot exhaust memory.
const CPU_LIMIT: usize = 1 << 16;

/// A list of CPUs parsed from text, for a `--cpus` option.
///
/// ```
/// let cpus: shunt::CpuList = "0-2,8".parse()?;
/// assert_eq!(Vec::from_iter(cpus.clone()), [0, 1, 2, 8]);
/// let builder = shunt::Builder::new("eth0").cpus(cpus);
///
/// for wrong in ["", "a", "3-1", "1,,2", "0-99999999999"] {
///     assert!(wrong.parse::<shunt::CpuList>().is_err());
/// }
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CpuList(Vec<usize>);

impl FromStr for CpuList {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        let number = |text: &str| {
            text.trim()
                .parse::<usize>()
                .ok()
                .filter(|cpu| *cpu < CPU_LIMIT)
        };
        let mut cpus = Vec::new();
        for part in text.split(',') {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            match number(first).zip(number(last)) {
                Some((first, last)) if first <= last => cpus.extend(first..=last),
                _ => {
                    return Err(io::Error::new(
                        io::ErrorKind::InvalidInput,
                        "expected CPU numbers and ranges, as in 2 or 0-3,8",
                    ));
                }
            }
        }
        Ok(Self(cpus))
    }
}

impl IntoIterator for CpuList {
    type Item = usize;
    type IntoIter = std::vec::IntoIter<usize>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

/// Keeps the calling thread on one CPU.
pub fn pin_to(cpu: usize) -> io::Result<()> {
    if cpu < libc::CPU_SETSIZE as usize
        && core_affinity::set_for_current(core_affinity::CoreId { id: cpu })
    {
        return Ok(());
    }
    let message =
        format!("CPU {cpu} is absent or not open to this process: choose from `lscpu -e`");
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}

/// Empty for text that is no list.
pub(crate) fn cpus_in(list: &str) -> Vec<usize> {
    list.parse::<CpuList>().into_iter().flatten().collect()
}

/// Reads a mask as sysfs writes it: hexadecimal, with a comma after every 32 CPUs.
pub(crate) fn cpus_in_mask(mask: &str) -> Vec<usize> {
    let digits = mask.chars().rev().filter_map(|digit| digit.to_digit(16));
    let bits = digits.flat_map(|digit| (0..4).map(move |bit| digit & (1 << bit) != 0));
    let cpus = bits.enumerate().filter(|(_, is_set)| *is_set);
    cpus.map(|(cpu, _)| cpu).collect()
}

pub(crate) fn mask_of(cpu: usize) -> String {
    format!("{:x}{}", 1_u32 << (cpu % 32), ",00000000".repeat(cpu / 32))
}
