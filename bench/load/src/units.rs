//! Numbers as people read and write them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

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

/// A time that is not known is NaN.
pub fn microseconds(micros: f64) -> String {
    match micros {
        _ if micros.is_nan() => "-".into(),
        999_500.0.. => format!("{} s", digits(micros / 1e6)),
        999.5.. => format!("{} ms", digits(micros / 1e3)),
        _ => format!("{} µs", digits(micros)),
    }
}

/// `share` is from 0 to 1.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        tiny if tiny > 0.0 && tiny < 0.001 => "under 0.001%".into(),
        value => format!("{}%", digits(value)),
    }
}

/// A positive number with an optional `k` or `M`, as wrk takes them.
pub fn parse_number(text: &str) -> Result<f64, String> {
    parse_up_to(text, 1e9)
}

fn parse_up_to(text: &str, max: f64) -> Result<f64, String> {
    let (number, scale) = match text.as_bytes() {
        [.., b'k' | b'K'] => (&text[..text.len() - 1], 1e3),
        [.., b'M'] => (&text[..text.len() - 1], 1e6),
        _ => (text, 1.0),
    };
    match number.parse::<f64>().map(|number| number * scale) {
        Ok(value) if value > max => Err(format!("the limit is {max}")),
        Ok(value @ 0.001..) => Ok(value),
        Ok(value) if value > 0.0 => Err("the minimum is 0.001".into()),
        _ => Err("expected a number above zero, as in 200, 50k or 1M".into()),
    }
}

fn parse_whole(text: &str, max: f64) -> Result<f64, String> {
    let value = parse_up_to(text, max)?;
    if value < 1.0 || (value - value.round()).abs() > 1e-3 {
        return Err("expected a whole number, as in 200 or 50k".into());
    }
    Ok(value.round())
}

pub fn parse_count(text: &str) -> Result<u32, String> {
    parse_whole(text, 1e9).map(|count| count as u32)
}

pub fn parse_large_count(text: &str) -> Result<u64, String> {
    parse_whole(text, 1e12).map(|count| count as u64)
}

/// As in `0.5%`. Returns the share, so 1 for 100%.
pub fn parse_percent(text: &str) -> Result<f64, String> {
    match text.strip_suffix('%').map(|it| it.trim().parse::<f64>()) {
        Some(Ok(value @ 0.0..=f64::MAX)) => Ok(value / 100.0),
        _ => Err("expected a percentage with its sign, as in 0.5% or 10%".into()),
    }
}

/// A time with a unit, or a bare number of seconds.
pub fn parse_time(text: &str) -> Result<Duration, String> {
    const YEAR: Duration = Duration::from_secs(365 * 86_400);
    let time = match (text.parse::<f64>(), humantime::parse_duration(text)) {
        (Ok(seconds @ 0.0..), _) => Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX),
        (_, Ok(time)) => time,
        (_, Err(humantime::DurationError::NumberOverflow)) => Duration::MAX,
        _ => return Err("expected a time, as in 500ms, 10s or 2m".into()),
    };
    (time <= YEAR)
        .then_some(time)
        .ok_or_else(|| "the limit is 365 days".into())
}

/// RFC 3339, or seconds since 1970. A time without a zone could mean another moment on each machine.
pub fn parse_timestamp(text: &str) -> Result<SystemTime, String> {
    /// The end of the year 9999.
    const MAX_SECONDS: f64 = 253_402_300_799.0;
    let seconds = match text.strip_prefix('@').unwrap_or(text).parse() {
        Ok(seconds) => Some(seconds),
        Err(_) => rfc3339_seconds(&text.to_ascii_uppercase()),
    };
    match seconds {
        Some(seconds @ 0.0..=MAX_SECONDS) => Ok(UNIX_EPOCH + Duration::from_secs_f64(seconds)),
        _ => Err(
            "expected a time with its zone, as in 2030-01-31T12:00:00Z or \
                  2030-01-31T13:00:00+01:00, or seconds since 1970"
                .into(),
        ),
    }
}

fn rfc3339_seconds(text: &str) -> Option<f64> {
    let (local, zone) = text.split_at(text.rfind(['Z', '+', '-'])?);
    let offset = match zone.split_at(1) {
        ("Z", "") => 0,
        (sign @ ("+" | "-"), offset) => {
            let digits = Some(offset.replace(':', "")).filter(|it| it.len() == 4)?;
            let hhmm: i32 = digits.parse().ok()?;
            (hhmm / 100 * 3600 + hhmm % 100 * 60) * if sign == "+" { 1 } else { -1 }
        }
        _ => return None,
    };
    let time = humantime::parse_rfc3339_weak(Some(local).filter(|it| it.is_ascii())?).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs_f64() - f64::from(offset))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_out_of_range_is_told_the_limit() {
        for (error, limit) in [
            (parse_number("1000000000000").err(), "limit is 1000000000"),
            (parse_number("0.0001").err(), "minimum is 0.001"),
            (parse_count("5000M").err(), "limit is 1000000000"),
            (parse_large_count("1e13").err(), "limit is 1000000000000"),
            (parse_time("400d").err(), "365 days"),
            (parse_time("1e30").err(), "365 days"),
            (parse_time("-1").err(), "expected a time"),
        ] {
            assert!(error.as_ref().unwrap().contains(limit), "{error:?}");
        }
    }

    #[test]
    fn a_timestamp_means_one_moment_or_is_refused() {
        for text in [
            "2001-09-09T01:46:40Z",
            "2001-09-09 03:46:40+02:00",
            "2001-09-08t22:16:40.000-0330",
            "@1000000000",
        ] {
            let expected = UNIX_EPOCH + Duration::from_secs(1_000_000_000);
            assert_eq!(parse_timestamp(text), Ok(expected), "{text}");
        }
        for text in ["2001-09-09T01:46:40", "12:00", "-5", "1e99", "Z", ""] {
            assert!(parse_timestamp(text).is_err(), "{text}");
        }
    }
}
