//! What `shunt top` draws. It fits 80 by 24, and uses more room where there is some.

use std::time::Duration;

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length, Min};
use ratatui::layout::Layout;
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{
    Block, BorderType, Padding, Paragraph, RenderDirection, Row, Sparkline, Table,
};
use shunt_ipc::inspect::{ProcessUsage, is_drop};
use shunt_ipc::printable;

use super::history::{History, Interval};

const BAR_WIDTH: usize = 12;

pub fn draw(frame: &mut Frame<'_>, history: &History) {
    let workers_height = history.latest.workers.len() as u16 + 3;
    let last_height = history.latest.processes.as_ref().map_or(7, |processes| {
        let room = frame.area().height.saturating_sub(workers_height + 18);
        7 + processes.len().min(room.max(2).into()) as u16
    });
    let rows = [
        Length(1),
        Length(6),
        Fill(1),
        Length(workers_height),
        Length(last_height),
    ];
    let [title, panels, chart, workers, drops] = Layout::vertical(rows).areas(frame.area());
    let [traffic, connections, latency] = Layout::horizontal([Fill(1); 3]).areas(panels);
    let [chart, clients] = Layout::horizontal([Fill(1), Length(39)]).areas(chart);

    let status = match &history.problem {
        Some(problem) => problem.clone().red().bold(),
        None => history.latest.headline().into(),
    };
    let heading = Line::from(vec![" shunt top ".bold().reversed(), " ".into(), status]);
    frame.render_widget(Line::from("q quits ".dim()).right_aligned(), title);
    frame.render_widget(heading, title);
    frame.render_widget(traffic_panel(history.total()), traffic);
    frame.render_widget(connections_panel(history.total()), connections);
    frame.render_widget(latency_panel(history), latency);
    frame.render_widget(work_chart(history, chart.width), chart);
    frame.render_widget(clients_table(history), clients);
    frame.render_widget(workers_table(history), workers);
    match &history.latest.processes {
        None => frame.render_widget(drops_table(history), drops),
        Some(processes) => {
            let rows = Layout::vertical([Fill(1), Length(4)]);
            let [attached, drops] = rows.areas(drops);
            frame.render_widget(processes_table(processes), attached);
            frame.render_widget(drops_table(history), drops);
        }
    }
}

/// Three significant digits, with k, M or G.
fn short(value: f64) -> String {
    let units = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    match units.into_iter().find(|(scale, _)| value >= scale * 0.9995) {
        Some((scale, unit)) if value < scale * 9.995 => format!("{:.2}{unit}", value / scale),
        Some((scale, unit)) if value < scale * 99.95 => format!("{:.1}{unit}", value / scale),
        Some((scale, unit)) => format!("{:.0}{unit}", value / scale),
        None => format!("{value:.0}"),
    }
}

fn boxed(title: &str) -> Block<'static> {
    Block::bordered()
        .border_type(BorderType::Rounded)
        .border_style(Color::DarkGray)
        .padding(Padding::horizontal(1))
        .title(format!(" {title} ").cyan().bold())
}

fn right<'a>(text: impl Into<Span<'a>>) -> Line<'a> {
    Line::from(text.into()).right_aligned()
}

fn panel(title: &str, figures: [(&'static str, String); 4]) -> Table<'static> {
    let rows = figures.map(|(label, value)| Row::new([Line::from(label), right(value.bold())]));
    Table::new(rows, [Fill(1), Length(8)]).block(boxed(title))
}

/// For the panel, the chart and the workers' column.
fn work_labels(total: Interval<'_>) -> [&'static str; 3] {
    if total.counts_requests() {
        ["requests/s", "Requests", "req/s"]
    } else {
        ["segments in/s", "Segments received", "seg/s"]
    }
}

fn traffic_panel(total: Interval<'_>) -> Table<'static> {
    let frames = total.rate("ring", "rx_frames") + total.rate("ring", "tx_frames");
    let figures = [
        (work_labels(total)[0], total.work()),
        ("frames/s", frames),
        ("bit/s in", 8.0 * total.rate("ring", "rx_bytes")),
        ("bit/s out", 8.0 * total.rate("ring", "tx_bytes")),
    ];
    panel(
        "Traffic",
        figures.map(|(label, value)| (label, short(value))),
    )
}

fn connections_panel(total: Interval<'_>) -> Table<'static> {
    let figures = [
        ("open", total.value("tcp", "connections")),
        ("new/s", total.rate("tcp", "passive_opens")),
        ("half-open", total.value("tcp", "half_open")),
        ("retransmits/s", total.rate("tcp", "retransmits")),
    ];
    panel(
        "Connections",
        figures.map(|(label, value)| (label, short(value))),
    )
}

fn latency_panel(history: &History) -> Table<'static> {
    let times = history.round_trips;
    let show = |time: Option<Duration>| match time.map(|time| time.as_micros()) {
        None => "-".to_owned(),
        Some(micros @ ..1000) => format!("{micros} µs"),
        Some(micros @ ..100_000) => format!("{:.1} ms", micros as f64 / 1e3),
        Some(micros) => format!("{} ms", micros / 1000),
    };
    let figures = [
        ("median", show(times.map(|times| times.median))),
        ("p99", show(times.map(|times| times.p99))),
        ("longest", show(times.map(|times| times.longest))),
        (
            "sampled",
            times.map_or(0, |times| times.connections).to_string(),
        ),
    ];
    panel("Round-trip time", figures)
}

fn work_chart(history: &History, width: u16) -> Sparkline<'static> {
    let shown = history
        .work
        .iter()
        .copied()
        .take(width.saturating_sub(4).into());
    let peak = shown.clone().max().unwrap_or(0);
    Sparkline::default()
        .data(shown)
        .direction(RenderDirection::RightToLeft)
        .style(Color::Green)
        .block(boxed(&format!(
            "{} a second, peak {}",
            work_labels(history.total())[1],
            short(peak as f64)
        )))
}

fn clients_table(history: &History) -> Table<'static> {
    let rows = history.clients.iter().map(|usage| {
        let figures = [usage.connections, usage.queued_bytes()];
        let [connections, queued] = figures.map(|value| right(short(value as f64)));
        Row::new([usage.client.to_string().into(), connections, queued])
    });
    let header = Row::new(["client".into(), right("conns"), right("queue")]);
    Table::new(rows, [Fill(1), Length(5), Length(5)])
        .header(header.dim())
        .block(boxed("Heaviest clients"))
}

/// Those with the most connections come first.
fn processes_table(processes: &[ProcessUsage]) -> Table<'static> {
    let mut processes = Vec::from_iter(processes);
    processes.sort_by_key(|usage| std::cmp::Reverse(usage.connections));
    let title = format!("Attached processes: {}", processes.len());
    let rows = processes.into_iter().map(|usage| {
        let (process, ports) = (&usage.process, usage.describe_ports());
        let names = [&process.pid.to_string(), &process.name, &usage.user, &ports];
        let figures = [usage.connections, usage.buffer_bytes].map(|it| right(short(it as f64)));
        Row::new(
            names
                .map(|name| Line::from(printable(name)))
                .into_iter()
                .chain(figures),
        )
    });
    let names = ["pid", "process", "user", "ports"].map(Line::from);
    let header = Row::new(names.into_iter().chain(["conns", "buffers"].map(right)));
    let widths = [
        Length(7),
        Length(15),
        Length(15),
        Fill(1),
        Length(6),
        Length(7),
    ];
    Table::new(rows, widths)
        .header(header.dim())
        .block(boxed(&title))
}

fn workers_table(history: &History) -> Table<'static> {
    let rows = history.workers().enumerate().map(|(index, (cpu, worker))| {
        let filled = (worker.load() * BAR_WIDTH as f64).round() as usize;
        let load = vec![
            "■".repeat(filled).green(),
            "·".repeat(BAR_WIDTH - filled).dark_gray(),
            format!(" {:>3.0}%", 100.0 * worker.load()).into(),
        ];
        let figures = [
            worker.work(),
            worker.rate("ring", "rx_frames"),
            worker.rate("ring", "tx_frames"),
            worker.rate("worker", "handoffs_sent"),
            worker.value("tcp", "connections"),
        ];
        let names = [
            index.to_string().into(),
            cpu.to_string().into(),
            Line::from(load),
        ];
        Row::new(
            names
                .into_iter()
                .chain(figures.map(|value| right(short(value)))),
        )
    });
    let figures = [
        work_labels(history.total())[2],
        "rx/s",
        "tx/s",
        "handed/s",
        "conns",
    ]
    .map(right);
    let header = ["#", "CPU", "awake"]
        .map(Line::from)
        .into_iter()
        .chain(figures);
    let widths = [Length(3), Length(4), Length(BAR_WIDTH as u16 + 5)]
        .into_iter()
        .chain([Min(8); 5]);
    Table::new(rows, widths)
        .header(Row::new(header).dim())
        .block(boxed("Workers"))
}

/// What is being dropped now comes first.
fn drops_table(history: &History) -> Paragraph<'static> {
    let total = history.total();
    let figures = history.latest.total.iter();
    let mut drops: Vec<_> = figures
        .filter(|(group, name, count)| is_drop(group, name) && *count > 0)
        .map(|(group, name, count)| (total.rate(group, name), count, format!("{group}.{name}")))
        .collect();
    drops.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.cmp(&a.1)));
    let mut lines: Vec<_> = drops
        .into_iter()
        .map(|(rate, count, reason)| {
            let text = format!(
                "{reason:<34} {:>7}/s {:>9} in all",
                short(rate),
                short(count as f64)
            );
            if rate > 0.0 {
                Line::from(text).yellow()
            } else {
                Line::from(text)
            }
        })
        .collect();
    if lines.is_empty() {
        lines.push(Line::from("none").dim());
    }
    Paragraph::new(lines).block(boxed("Drops"))
}
