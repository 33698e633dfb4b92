//! The result as one page that loads nothing and runs nothing.
//!
//! Headers and bodies are left out, since they may hold secrets and pages get passed around.

mod chart;
mod charts;
mod escape;

use self::chart::Chart;
pub use self::escape::escape;
use super::report::Report;
use super::sweep::Sweep;
use super::table::Table;

/// `single` is the only step, unless a sweep was asked for.
pub fn page(sweep: &Sweep<'_>, single: Option<&Report>) -> String {
    let title = escape(sweep.steps.first().map_or("", |it| &it.title));
    let style = include_str!("html/style.css");
    let mut out = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" \
         content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>Load: {title}</title>\n<style>\n{style}</style>\n<h1>{title}</h1>\n"
    );
    out.extend(sweep.steps.first().map(|it| element("p", &settings(it))));
    for (met, text) in single.map_or_else(|| sweep.verdicts(), Report::verdicts) {
        let class = if met { "answer" } else { "answer missed" };
        out += &format!("<p class=\"{class}\">{}</p>\n", escape(&text));
    }
    out += &single.map_or_else(|| steps(sweep), summary);
    if let Some((caption, step)) = single
        .map(|it| (String::new(), it))
        .or(sweep.decisive_step())
        && let Some(mix) = step.mix_table(usize::MAX)
    {
        out += &element("h2", &format!("Each request{caption}"));
        out += &table(&mix);
    }
    out += "<div class=\"charts\">\n";
    out.extend(charts::all(sweep, single).iter().map(Chart::render));
    out + "</div>\n</html>\n"
}

fn element(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>", escape(text))
}

fn settings(report: &Report) -> String {
    let settings = &report.settings;
    let machines = match settings.machines {
        1 => String::new(),
        machines => format!(", on {machines} machines"),
    };
    format!(
        "Server: {}. Protocol: {}. Connections: {}. Workers: {}{machines}. Made by shunt-bench {}.",
        settings.server,
        settings.describe_protocol(),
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
    let notes: String = sweep.notes().iter().map(|it| element("li", it)).collect();
    format!("{}<ul>{notes}</ul>\n", table(&sweep.table()))
}

fn table(table: &Table) -> String {
    let row = |(index, cells): (usize, &Vec<String>)| {
        let kind = if index == 0 { "th" } else { "td" };
        let cell = |(column, text): (_, &String)| match table.is_text(column) {
            true => format!("<{kind} class=\"text\">{}</{kind}>", escape(text)),
            false => element(kind, text),
        };
        format!(
            "<tr>{}</tr>\n",
            String::from_iter(cells.iter().enumerate().map(cell))
        )
    };
    let rows: String = table.rows.iter().enumerate().map(row).collect();
    format!("<div class=\"wide\"><table>\n{rows}</table></div>\n")
}
