//! Sizes, durations, counts and choices, as people write them.

// What is `pub` here is for the `shunt` command alone.
#![allow(missing_docs)]

use std::error::Error;
use std::time::Duration;

/// What is wrong with a value, and what to write instead.
pub type Problem = Box<dyn Error + Send + Sync>;

const SIZE_UNITS: [(&[&str], u128); 9] = [
    (&["", "b", "byte", "bytes"], 1),
    (&["k", "ki", "kib"], 1 << 10),
    (&["m", "mi", "mib"], 1 << 20),
    (&["g", "gi", "gib"], 1 << 30),
    (&["t", "ti", "tib"], 1 << 40),
    (&["kb"], 1_000),
    (&["mb"], 1_000_000),
    (&["gb"], 1_000_000_000),
    (&["tb"], 1_000_000_000_000),
];
const COUNT_UNITS: [(&[&str], u128); 3] = [(&[""], 1), (&["k"], 1_000), (&["m"], 1_000_000)];
/// Keeps sums of an instant and a setting from overflowing.
const LONGEST_DURATION: Duration = Duration::from_secs(365 * 24 * 3600);

/// A decimal number times its unit, rounded down, and whether that was exact.
fn quantity(text: &str, units: &[(&[&str], u128)]) -> Option<(u128, bool)> {
    let text = text.replace('_', "").to_lowercase();
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number = &text[..text.len() - unit.len()];
    let (_, scale) = units
        .iter()
        .find(|(names, _)| names.contains(&unit.trim()))?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    // In much of the world 16.000 is sixteen thousand.
    if *scale == 1 && !fraction.is_empty() {
        return None;
    }
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let (scaled, divisor) = (
        digits.checked_mul(*scale)?,
        10u128.checked_pow(fraction.len() as u32)?,
    );
    Some((scaled / divisor, scaled % divisor == 0))
}

fn narrow<T: TryFrom<u128>>(number: u128) -> Result<T, Problem> {
    T::try_from(number).map_err(|_| "that is too large: use a smaller number".into())
}

pub fn size<T: TryFrom<u128>>(text: &str) -> Result<T, Problem> {
    let (bytes, _) =
        quantity(text, &SIZE_UNITS).ok_or("expected a size, as in 4096, 64MiB or 1.5GB")?;
    narrow(bytes)
}

pub fn count<T: TryFrom<u128>>(text: &str) -> Result<T, Problem> {
    match quantity(text, &COUNT_UNITS) {
        Some((count, true)) => narrow(count),
        _ => Err("expected a whole number, as in 500, 100_000, 100k or 2M".into()),
    }
}

pub fn duration(text: &str) -> Result<Duration, Problem> {
    match humantime::parse_duration(&text.replace(['µ', 'μ'], "u").to_lowercase()) {
        Ok(duration) if duration <= LONGEST_DURATION => Ok(duration),
        Ok(_) => Err("that is too long: use a year or less".into()),
        Err(_) if text.parse::<u32>().is_ok() => {
            Err(format!("a duration needs a unit: write \"{text}s\" or \"{text}ms\"").into())
        }
        Err(_) => Err("expected a duration, as in 500us, 250ms, 30s or 1m30s".into()),
    }
}

/// A count and its period. A bare count is per second.
pub(crate) fn rate(text: &str) -> Result<(u32, Duration), Problem> {
    let (number, period) = text.split_once('/').unwrap_or((text, "s"));
    let period = period.trim();
    let has_number = period.starts_with(|c: char| c.is_ascii_digit());
    let period = duration(&format!("{}{period}", if has_number { "" } else { "1" }));
    let rate = count(number.trim()).ok().zip(period.ok());
    Ok(rate.ok_or("expected a rate, as in 20/s, 100/m or 5/10s")?)
}

pub(crate) fn prefix_length(text: &str) -> Result<u8, Problem> {
    let length = text.strip_prefix('/').unwrap_or(text).parse();
    Ok(length.map_err(|_| "expected a prefix length, as in 24 or 64")?)
}

pub(crate) fn switch(text: &str) -> Result<bool, Problem> {
    match text.to_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => Err("expected true or false".into()),
    }
}

/// One of `choices`, whatever its case and hyphens.
pub fn choice<T: Copy>(text: &str, choices: &[(&'static str, T)]) -> Result<T, Problem> {
    let bare = |word: &str| word.to_lowercase().replace(['-', '_'], "");
    if let Some((_, value)) = choices.iter().find(|(name, _)| bare(name) == bare(text)) {
        return Ok(*value);
    }
    let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
    let expected = format!("expected one of {}", names.join(", "));
    Err(match closest(text, names) {
        Some(right) => format!("{expected}: did you mean `{right}`?").into(),
        None => expected.into(),
    })
}

/// The candidate that `wrong` is most likely a slip for.
pub(super) fn closest<'a>(
    wrong: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let wrong = wrong.to_lowercase();
    let likeness = |name: &str| {
        let part = wrong.len() >= 4 && name.contains(&wrong);
        strsim::normalized_damerau_levenshtein(&wrong, name) + if part { 0.5 } else { 0.0 }
    };
    candidates
        .into_iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .filter(|name| likeness(name) >= 0.5)
}

/// Whether `wrong` is so near to `right` that it can hardly be another word.
pub(super) fn is_slip_for(wrong: &str, right: &str) -> bool {
    strsim::damerau_levenshtein(&wrong.replace("interface", "iface"), right) <= 2
}
