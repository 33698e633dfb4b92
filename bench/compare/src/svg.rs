//! The few shapes that the charts need.

pub const INK: &str = "#24292f";
pub const GRID: &str = "#d8dee4";

pub type Point = (f64, f64);

pub struct Svg(Vec<String>);

impl Svg {
    /// White, so that it can be read on a dark page too.
    pub fn new(width: f64, height: f64) -> Self {
        let mut svg = Self(vec![format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="DejaVu Sans, Verdana, sans-serif" font-size="12">"#
        )]);
        svg.rectangle((0.0, 0.0), (width, height), "#ffffff");
        svg
    }

    pub fn rectangle(&mut self, (x, y): Point, (width, height): Point, colour: &str) {
        self.0.push(format!(
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{colour}"/>"#
        ));
    }

    pub fn line(&mut self, points: &[Point], colour: &str, width: f64) {
        let points: Vec<_> = points
            .iter()
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        self.0.push(format!(
            r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="{width}"/>"#,
            points.join(" ")
        ));
    }

    pub fn dot(&mut self, (x, y): Point, colour: &str) {
        let circle = format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5" fill="{colour}"/>"#);
        self.0.push(circle);
    }

    /// `anchor` is `start`, `middle` or `end`.
    pub fn text(&mut self, at: Point, anchor: &str, text: &str) {
        self.styled_text(at, &format!(r#"text-anchor="{anchor}""#), text);
    }

    pub fn heading(&mut self, at: Point, text: &str) {
        self.styled_text(at, r#"font-size="14" font-weight="bold""#, text);
    }

    fn styled_text(&mut self, (x, y): Point, style: &str, text: &str) {
        let text = text.replace('&', "&amp;").replace('<', "&lt;");
        let element = format!(r#"<text x="{x:.1}" y="{y:.1}" fill="{INK}" {style}>{text}</text>"#);
        self.0.push(element);
    }

    pub fn finish(self) -> String {
        self.0.join("\n") + "\n</svg>\n"
    }
}
