//! Weighted requests, in an order that is worked out once and then repeated.

use std::collections::HashMap;
use std::time::Instant;

use super::counters::Outcomes;
use super::request::Request;

/// Weights that would make a longer cycle are rounded.
const MAX_CYCLE: u64 = 1 << 20;
/// Each group has a histogram on each worker.
const MAX_GROUPS: usize = 1000;
const MAX_PRECISE_GROUPS: usize = 50;

#[derive(Debug)]
pub struct Mix {
    requests: Vec<Request>,
    /// Indices of `requests`.
    cycle: Vec<u32>,
    /// The names under which requests are reported. A single request has none.
    pub groups: Vec<String>,
    /// Whether any request asks for its connection to be closed.
    pub has_closing: bool,
    /// The share of all requests that rounding has given to others than the weights say.
    pub rounding_error: f64,
}

/// A position in the cycle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position(u32);

/// Requests that follow each other in the mix, and have not been answered.
#[derive(Clone, Copy, Debug)]
pub struct Burst {
    pub first: Position,
    pub count: u16,
    /// How often an HTTP/2 server has refused it.
    pub refusals: u8,
    /// What their latency counts from.
    pub started: Instant,
}

impl Mix {
    /// Each request's turns are spread evenly, so a short run has the right shares too. With
    /// equal weights the order is the given one. There is at least one, and weights are positive.
    pub fn new(mut weighted: Vec<(Request, f64)>) -> Self {
        let thousandths = |(_, weight): &(_, f64)| ((weight * 1e3).round() as u64).max(1);
        let weights: Vec<_> = weighted.iter().map(thousandths).collect();
        let unit = weights.iter().copied().fold(0, greatest_common_divisor);
        let total = weights.iter().copied().fold(0, u64::saturating_add);
        let unit = unit.max(total.div_ceil(MAX_CYCLE));
        let counts: Vec<_> = weights
            .iter()
            .map(|weight| (weight / unit).max(1))
            .collect();
        let mut turns = Vec::new();
        for (index, &count) in (0..).zip(&counts) {
            // Without an offset each, many rare requests would all take their turns together.
            let offset = (f64::from(index) + 0.5) / weights.len() as f64;
            turns.extend((0..count).map(|turn| ((turn as f64 + offset) / count as f64, index)));
        }
        turns.sort_by(|a: &(f64, u32), b| a.0.total_cmp(&b.0));
        let excess = |(weight, count): (&u64, &u64)| {
            (*count as f64 / turns.len() as f64 - *weight as f64 / total as f64).max(0.0)
        };
        Self {
            groups: match weighted.len() {
                1 => Vec::new(),
                ..=MAX_GROUPS => group_by_request(&mut weighted),
                _ => group_by_path(&mut weighted),
            },
            has_closing: weighted.iter().any(|(request, _)| request.closes),
            rounding_error: weights.iter().zip(&counts).map(excess).sum(),
            requests: weighted.into_iter().map(|(request, _)| request).collect(),
            cycle: turns.into_iter().map(|(_, index)| index).collect(),
        }
    }

    pub fn requests(&self) -> &[Request] {
        &self.requests
    }

    /// The requests of a burst.
    pub fn of(&self, burst: Burst) -> impl Iterator<Item = &Request> {
        (0..burst.count).map(move |offset| self.at(self.after(burst.first, offset)))
    }

    /// Empty counters for each group.
    pub fn group_outcomes(&self) -> Vec<Outcomes> {
        let digits = if self.groups.len() <= MAX_PRECISE_GROUPS {
            3
        } else {
            2
        };
        self.groups.iter().map(|_| Outcomes::new(digits)).collect()
    }

    /// Where one of several workers starts, so that they do not send the same requests together.
    pub fn start_of(&self, worker: usize, workers: usize) -> Position {
        Position((self.cycle.len() * worker / workers) as u32)
    }

    #[inline]
    pub fn index_at(&self, position: Position) -> usize {
        self.cycle[position.0 as usize] as usize
    }

    #[inline]
    pub fn at(&self, position: Position) -> &Request {
        &self.requests[self.index_at(position)]
    }

    #[inline]
    pub fn after(&self, position: Position, count: u16) -> Position {
        let (next, len) = (position.0 + u32::from(count), self.cycle.len() as u32);
        Position(if next < len {
            next
        } else if next == len {
            0
        } else {
            next % len
        })
    }
}

/// Equal requests share a group. Those that differ only in headers or body are numbered.
fn group_by_request(weighted: &mut [(Request, f64)]) -> Vec<String> {
    let (mut names, mut distinct) = (Vec::new(), Vec::<Request>::new());
    for (request, _) in weighted {
        let group = distinct.iter().position(|it| it == request);
        let group = group.unwrap_or_else(|| {
            let label = &request.label;
            names.push(
                match distinct.iter().filter(|it| it.label == *label).count() {
                    0 => label.to_string(),
                    earlier => format!("{label} #{}", earlier + 1),
                },
            );
            distinct.push(request.clone());
            distinct.len() - 1
        });
        request.group = group as u16;
    }
    names
}

/// A group for each method and path, whatever the query. The lightest ones share the last group.
fn group_by_path(weighted: &mut [(Request, f64)]) -> Vec<String> {
    fn path(request: &Request) -> &str {
        request.label.split('?').next().unwrap_or_default()
    }
    let mut weights = HashMap::<&str, f64>::new();
    for (request, weight) in &*weighted {
        *weights.entry(path(request)).or_default() += weight;
    }
    let mut paths = Vec::from_iter(weights);
    paths.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(b.0)));
    let mut names = Vec::from_iter(paths.iter().take(MAX_GROUPS).map(|it| it.0.to_owned()));
    if paths.len() > MAX_GROUPS {
        names[MAX_GROUPS - 1] = "other requests".into();
    }
    let groups: HashMap<_, _> = names.iter().map(String::as_str).zip(0..).collect();
    for (request, _) in weighted {
        request.group = *groups
            .get(path(request))
            .unwrap_or(&(MAX_GROUPS as u16 - 1));
    }
    names
}

fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 {
        a
    } else {
        greatest_common_divisor(b, a % b)
    }
}

#[cfg(test)]
mod tests;
