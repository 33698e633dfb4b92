//! Numbers as people read and write them.

use std::time::Duration;

/// Three significant digits and a metric prefix, as in `1.25M`.
pub fn short(value: f64) -> String {
    let prefixes = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
    let fitting = prefixes.iter().find(|(scale, _)| value >= scale * 0.9995);
    let (scale, prefix) = fitting.unwrap_or(&(1.0, ""));
    format!("{}{prefix}", digits(value / scale))
}

/// At least three significant digits.
pub fn digits(value: f64) -> String {
    let decimals = match value.abs() {
        0.0 | 99.95.. => 0,
        9.995.. => 1,
        0.9995.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

pub fn microseconds(micros: f64) -> String {
    match micros {
        999_500.0.. => format!("{} s", digits(micros / 1e6)),
        999.5.. => format!("{} ms", digits(micros / 1e3)),
        _ => format!("{} µs", digits(micros)),
    }
}

/// A positive number with an optional `k` or `M`, as wrk takes them.
pub fn parse_number(text: &str) -> Result<f64, String> {
    let (number, scale) = match text.as_bytes() {
        [.., b'k' | b'K'] => (&text[..text.len() - 1], 1e3),
        [.., b'M'] => (&text[..text.len() - 1], 1e6),
        _ => (text, 1.0),
    };
    match number.parse::<f64>().map(|number| number * scale) {
        Ok(value @ 0.001..=1e9) => Ok(value),
        _ => Err("expected a number above zero, as in 200, 50k or 1M".into()),
    }
}

pub fn parse_count(text: &str) -> Result<u32, String> {
    let value = parse_number(text)?;
    if value < 1.0 || (value - value.round()).abs() > 1e-6 {
        return Err("expected a whole number, as in 200 or 50k".into());
    }
    Ok(value.round() as u32)
}

/// A time with a unit, or a bare number of seconds.
pub fn parse_time(text: &str) -> Result<Duration, String> {
    const YEAR: Duration = Duration::from_secs(365 * 86_400);
    let time = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    time.filter(|time| *time <= YEAR)
        .ok_or_else(|| "expected a time, as in 500ms, 10s or 2m".into())
}

/// For a limit on latency, where a bare number is more likely meant as milliseconds than seconds.
pub fn parse_time_with_unit(text: &str) -> Result<Duration, String> {
    match text.parse::<f64>() {
        Ok(_) => Err("expected a time with its unit, as in 500us or 20ms".into()),
        Err(_) => parse_positive_time(text),
    }
}

pub fn parse_positive_time(text: &str) -> Result<Duration, String> {
    match parse_time(text)? {
        Duration::ZERO => Err("expected a time above zero, as in 10s".into()),
        time => Ok(time),
    }
}
