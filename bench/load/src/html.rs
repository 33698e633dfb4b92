//! The result as one page that loads nothing and runs nothing.
//!
//! Headers and bodies are left out, since they may hold secrets and pages get passed around.

mod chart;
mod charts;
mod escape;

use self::chart::Chart;
use self::escape::escape;
use super::report::Report;
use super::sweep::Sweep;

/// `single` is the only step, unless a sweep was asked for.
pub fn page(title: &str, sweep: &Sweep<'_>, single: Option<&Report>) -> String {
    let (title, style) = (escape(title), include_str!("html/style.css"));
    let mut out = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" \
         content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>Load: {title}</title>\n<style>\n{style}</style>\n<h1>{title}</h1>\n"
    );
    out.extend(sweep.steps.first().map(|it| element("p", &settings(it))));
    if let Some(answer) = single.map_or_else(|| sweep.answer(), Report::describe_verdict) {
        out += &format!("<p class=\"answer\">{}</p>\n", escape(&answer));
    }
    out += &single.map_or_else(|| steps(sweep), summary);
    out += "<div class=\"charts\">\n";
    out.extend(charts::all(sweep, single).iter().map(Chart::render));
    out + "</div>\n</html>\n"
}

fn element(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>", escape(text))
}

fn settings(report: &Report) -> String {
    let settings = &report.settings;
    let reuse = match (settings.close, settings.pipeline) {
        (true, _) => "one request on each".into(),
        (_, 1) => "kept open".into(),
        (_, depth) => format!("pipelined {depth} deep"),
    };
    format!(
        "Server: {}. Connections: {}, {reuse}. Workers: {}. Made by shunt-bench {}.",
        settings.server,
        settings.connections,
        settings.workers,
        env!("CARGO_PKG_VERSION")
    )
}

fn summary(report: &Report) -> String {
    let row = |(name, text): (_, String)| {
        format!("<tr>{}{}</tr>\n", element("th", name), element("td", &text))
    };
    let rows: String = report.rows().into_iter().map(row).collect();
    format!("<table class=\"summary\">\n{rows}</table>\n")
}

fn steps(sweep: &Sweep<'_>) -> String {
    let row = |(index, cells): (usize, &Vec<String>)| {
        let kind = if index == 0 { "th" } else { "td" };
        let cells: String = cells.iter().map(|cell| element(kind, cell)).collect();
        format!("<tr>{cells}</tr>\n")
    };
    let rows: String = sweep.table().iter().enumerate().map(row).collect();
    let notes: String = sweep.notes().iter().map(|it| element("li", it)).collect();
    format!("<div class=\"wide\"><table>\n{rows}</table></div>\n<ul>{notes}</ul>\n")
}
