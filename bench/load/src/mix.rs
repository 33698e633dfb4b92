//! Weighted requests, in an order that is worked out once and then repeated.

use super::request::Request;

/// Weights that would make a longer cycle are rounded.
const MAX_CYCLE: u64 = 1 << 20;

#[derive(Debug)]
pub struct Mix {
    requests: Vec<Request>,
    /// Indices of `requests`.
    cycle: Vec<u32>,
    /// The share of all requests that rounding has given to others than the weights say.
    pub rounding_error: f64,
}

/// A position in the cycle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position(u32);

impl Mix {
    /// Each request's turns are spread evenly, so a short run has the right shares too. With
    /// equal weights the order is the given one. There is at least one, and weights are positive.
    pub fn new(weighted: Vec<(Request, f64)>) -> Self {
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
            rounding_error: weights.iter().zip(&counts).map(excess).sum(),
            requests: weighted.into_iter().map(|(request, _)| request).collect(),
            cycle: turns.into_iter().map(|(_, index)| index).collect(),
        }
    }

    pub fn requests(&self) -> &[Request] {
        &self.requests
    }

    /// Where one of several workers starts, so that they do not send the same requests together.
    pub fn start_of(&self, worker: usize, workers: usize) -> Position {
        Position((self.cycle.len() * worker / workers) as u32)
    }

    #[inline]
    pub fn index_at(&self, place: Position) -> usize {
        self.cycle[place.0 as usize] as usize
    }

    #[inline]
    pub fn at(&self, place: Position) -> &Request {
        &self.requests[self.index_at(place)]
    }

    #[inline]
    pub fn after(&self, place: Position, count: u16) -> Position {
        let (next, len) = (place.0 + u32::from(count), self.cycle.len() as u32);
        Position(if next < len {
            next
        } else if next == len {
            0
        } else {
            next % len
        })
    }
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
