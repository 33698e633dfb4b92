//! What makes a reply a good one.

use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::needle::Needle;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Expectation {
    /// `None` accepts 2xx and 3xx.
    pub statuses: Option<StatusSet>,
    /// What the body must contain.
    pub body: Option<Needle>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StatusSet(Vec<RangeInclusive<u16>>);

impl StatusSet {
    pub fn contains(&self, status: u16) -> bool {
        self.0.iter().any(|range| range.contains(&status))
    }
}

impl FromStr for StatusSet {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let range = |word: &str| {
            let word = word.to_ascii_lowercase();
            let (first, last) = match word.strip_suffix("xx") {
                Some(class) => (format!("{class}00"), format!("{class}99")),
                None => (word.clone(), word),
            };
            let status = |text: String| text.parse().ok().filter(|it| (200..1000).contains(it));
            Some(status(first)?..=status(last)?)
        };
        let words = text.split([',', ' ', '\t']).filter(|it| !it.is_empty());
        let ranges: Option<Vec<_>> = words.map(range).collect();
        (ranges.filter(|it| !it.is_empty()).map(Self))
            .ok_or_else(|| "expected statuses from 200 to 999, as in 404 or 2xx,304".into())
    }
}
