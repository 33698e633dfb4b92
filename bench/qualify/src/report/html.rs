//! The report as one page that loads nothing and runs nothing.

use shunt_load::escape;

use super::Report;

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Shunt on this NIC</title>
<style>
html { color-scheme: light dark; font: 15px/1.5 system-ui, sans-serif; }
body { max-width: 60em; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word; }
h1 { font-size: 1.5em; } h2 { font-size: 1.1em; margin: 1.6em 0 .4em; }
.verdict { padding: .7em 1em; font-weight: 600; background: #d1242f22; border-left: 4px solid #d1242f; }
.verdict.passed { background: #1a7f3722; border-color: #1a7f37; }
.table { overflow-x: auto; } table { border-collapse: collapse; width: 100%; }
th, td { text-align: left; vertical-align: top; white-space: nowrap; padding: .3em 1.5em .3em 0; border-bottom: 1px solid #8884; }
small { display: block; opacity: .7; } pre { padding: .7em 1em; background: #8882; overflow-x: auto; }
</style>
<h1>Shunt on this NIC</h1>
"#;

fn tag(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>", escape(text))
}

impl Report {
    pub fn html(&self) -> String {
        let class = if self.passed { " passed" } else { "" };
        let mut page = format!(
            "{HEAD}<p class=\"verdict{class}\">{}</p>\n",
            escape(&self.verdict)
        );
        for (side, description) in self.machines() {
            page += &format!("<p><b>{side}:</b> {}</p>\n", escape(&description));
        }
        page += "<h2>Results</h2>\n<div class=\"table\"><table>\n";
        for (index, (label, cells)) in self.table().iter().enumerate() {
            let kind = if index == 0 { "th" } else { "td" };
            page += &format!("<tr>{}", tag("th", label));
            for (first, rest) in cells.iter().filter_map(|lines| lines.split_first()) {
                let rest = String::from_iter(rest.iter().map(|line| tag("small", line)));
                page += &format!("<{kind}>{}{rest}</{kind}>", escape(first));
            }
            page += "</tr>\n";
        }
        let remarks = String::from_iter(self.remarks().iter().map(|it| tag("li", it)));
        page += &format!("</table></div>\n<ul>{remarks}</ul>\n");
        if let Some(bottleneck) = &self.bottleneck {
            page += &format!("<h2>Bottleneck</h2>\n{}\n", tag("p", &bottleneck.detail));
        }
        if let Some(config) = &self.recommended_config {
            let lines = Vec::from_iter(config.lines().map(escape)).join("\n");
            page += &format!("<h2>Recommended shunt.toml</h2>\n<pre>{lines}</pre>\n");
        }
        page + "</html>\n"
    }
}
