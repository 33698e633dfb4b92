//! The two charts: throughput, and latency against offered load.

use super::results::{Findings, Results, Series};
use super::scenarios::latency::{ACHIEVED, LOADS, OFFERED, P50, P99, SERVERS, subject};
use super::scenarios::throughput::RATE;
use super::servers::Server;
use super::svg::{GRID, INK, Point, Svg};
use shunt_load::units::{microseconds, short};

const WIDTH: f64 = 760.0;
const SETTING: &str = "One core each for server and client, over veth in copy mode.";

fn colour(subject: &str) -> &'static str {
    match subject {
        _ if subject == Server::SHUNT.name => "#0969da",
        _ if subject == Server::NGINX.name => "#d4760a",
        _ if subject == Server::REFLECTOR.name => "#c8d1da",
        _ => "#8c959f",
    }
}

pub fn throughput(results: &Results) -> Option<String> {
    const ROW: f64 = 24.0;
    const HEADING: f64 = 44.0;
    const LEFT: f64 = 130.0;
    let panels: Vec<(&Findings, Vec<&Series>)> = ["keepalive", "connections", "pipelined"]
        .into_iter()
        .filter_map(|name| results.scenario(name))
        .map(|it| {
            (
                it,
                it.series.iter().filter(|it| it.quantity == RATE).collect(),
            )
        })
        .collect();
    let rows: usize = panels.iter().map(|(_, bars)| bars.len()).sum();
    if rows == 0 {
        return None;
    }
    let height = panels.len() as f64 * HEADING + rows as f64 * ROW + 40.0;
    let mut svg = Svg::new(WIDTH, height);
    let mut y = 0.0;
    for (findings, bars) in panels {
        y += HEADING;
        svg.heading((16.0, y - 12.0), &format!("{}: {RATE}", findings.title));
        let most = bars.iter().map(|bar| bar.max).fold(1.0, f64::max);
        let x = |value: f64| LEFT + value / most * (WIDTH - LEFT - 70.0);
        for bar in bars {
            let middle = y + 9.0;
            svg.text((LEFT - 8.0, middle + 4.0), "end", &bar.subject);
            let size = (x(bar.median) - LEFT, 18.0);
            svg.rectangle((LEFT, y), size, colour(&bar.subject));
            svg.line(&[(x(bar.min), middle), (x(bar.max), middle)], INK, 1.0);
            svg.text(
                (x(bar.max) + 8.0, middle + 4.0),
                "start",
                &short(bar.median),
            );
            y += ROW;
        }
    }
    let caption = format!("{SETTING} Bars are medians, lines the range.");
    svg.text((16.0, height - 14.0), "start", &caption);
    Some(svg.finish())
}

/// Where a server kept up: the rate offered, then the median and the 99th percentile.
fn curve(findings: &Findings, server: &Server) -> Vec<(f64, [f64; 2])> {
    let point = |load: &u32| {
        let median = |quantity| findings.median(&subject(server, *load), quantity).ok();
        let offered = median(OFFERED)?;
        let point = (offered, [median(P50)?, median(P99)?]);
        (median(ACHIEVED)? >= 0.98 * offered).then_some(point)
    };
    LOADS.iter().filter_map(point).collect()
}

pub fn latency(results: &Results) -> Option<String> {
    const SIZE: Point = (290.0, 240.0);
    const TOP: f64 = 44.0;
    let findings = results.scenario("latency")?;
    let curves = SERVERS.map(|server| (server.name, curve(findings, &server)));
    let points = || curves.iter().flat_map(|(_, points)| points);
    let fastest = points().map(|(rate, _)| *rate).reduce(f64::max)?;
    let step = [1.0, 2.0, 5.0, 10.0].map(|it| it * 10f64.powf((fastest / 5.0).log10().floor()));
    let step = step.into_iter().find(|step| step * 5.0 >= fastest)?;
    let steps = (fastest / step).ceil();
    let decades = || points().flat_map(|(_, times)| times.map(|it| it.max(1.0).log10()));
    let low = decades().reduce(f64::min)?.floor();
    let high = decades().reduce(f64::max)?.floor() + 1.0;

    let mut svg = Svg::new(WIDTH, 380.0);
    let bottom = TOP + SIZE.1;
    for (panel, title) in ["Median latency", "99th percentile"]
        .into_iter()
        .enumerate()
    {
        let left = 70.0 + panel as f64 * 375.0;
        let x = |rate: f64| left + rate / (step * steps) * SIZE.0;
        let y = |time: f64| bottom - (time.max(1.0).log10() - low) / (high - low) * SIZE.1;
        svg.heading((left, TOP - 16.0), title);
        for time in (low as i32..=high as i32).map(|decade| 10f64.powi(decade)) {
            svg.line(&[(left, y(time)), (left + SIZE.0, y(time))], GRID, 1.0);
            let label = microseconds(time).replace(".00", "").replace(".0", "");
            svg.text((left - 6.0, y(time) + 4.0), "end", &label);
        }
        for rate in (0..=steps as u32).map(|count| f64::from(count) * step) {
            svg.line(&[(x(rate), TOP), (x(rate), bottom)], GRID, 1.0);
            svg.text((x(rate), bottom + 18.0), "middle", &short(rate));
        }
        svg.text((left + SIZE.0 / 2.0, bottom + 36.0), "middle", OFFERED);
        for (name, points) in &curves {
            let place = |(rate, times): &(f64, [f64; 2])| (x(*rate), y(times[panel]));
            let line: Vec<_> = points.iter().map(place).collect();
            svg.line(&line, colour(name), 2.0);
            line.iter().for_each(|at| svg.dot(*at, colour(name)));
        }
    }
    for (index, (name, _)) in curves.iter().enumerate() {
        let left = 22.0 + index as f64 * 80.0;
        svg.dot((left, 342.0), colour(name));
        svg.text((left + 10.0, 346.0), "start", name);
    }
    let caption = format!("{SETTING} A curve ends where its server falls behind.");
    svg.text((16.0, 368.0), "start", &caption);
    Some(svg.finish())
}
