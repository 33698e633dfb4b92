//! A chart of lines, as inline SVG.

use super::escape::escape;

const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 300.0;
const LEFT: f64 = 62.0;
const RIGHT: f64 = WIDTH - 26.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = HEIGHT - 46.0;
/// With more points than this, a line has no dots.
const MAX_DOTS: usize = 60;

/// The colours stay apart for the colour-blind, on a light page and a dark one.
pub const COLOURS: [&str; 6] = [
    "#2b83c6", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Solid,
    Dashed,
    Dots,
}

pub struct Line {
    pub name: String,
    pub colour: &'static str,
    pub style: Style,
    /// A line is broken where a point is `None`.
    pub points: Vec<Option<(f64, f64)>>,
}

impl Line {
    /// A dashed line is only there to compare others with.
    pub fn has_points(&self) -> bool {
        self.style != Style::Dashed && self.points.iter().any(Option::is_some)
    }
}

#[derive(Clone, Copy)]
pub enum Scale {
    /// From zero.
    Linear,
    /// In whole powers of ten.
    Logarithmic,
}

pub type Label = fn(f64) -> String;

pub struct Chart {
    pub title: &'static str,
    pub x_title: &'static str,
    pub x: (Scale, Label),
    pub y: (Scale, Label),
    pub lines: Vec<Line>,
}

struct Axis {
    scale: Scale,
    /// At least two, evenly spaced on the page.
    ticks: Vec<f64>,
}

impl Axis {
    fn new(scale: Scale, values: impl Iterator<Item = f64> + Clone) -> Self {
        let values = values.filter(|value| (1e-9..1e30).contains(value));
        let least = values.clone().reduce(f64::min).unwrap_or(1.0);
        let most = values.reduce(f64::max).unwrap_or(1.0);
        let ticks = match scale {
            Scale::Logarithmic => {
                let first = least.log10().floor() as i32;
                let last = ((most.log10() - 1e-6).ceil() as i32).max(first + 1);
                (first..=last).map(|power| 10f64.powi(power)).collect()
            }
            Scale::Linear => {
                let power = 10f64.powf((most / 6.0).log10().floor());
                let steps = [1.0, 2.0, 5.0].map(|it| it * power);
                let step = steps.into_iter().find(|step| most / step <= 6.05);
                let step = step.unwrap_or(10.0 * power);
                // A value that is a hair above a tick gets no further tick for it.
                let count = (most / step - 0.05).ceil() as u32;
                (0..=count).map(|tick| f64::from(tick) * step).collect()
            }
        };
        Self { scale, ticks }
    }

    fn place(&self, value: f64, from: f64, to: f64) -> f64 {
        let (first, last) = (self.ticks[0], self.ticks[self.ticks.len() - 1]);
        let share = match self.scale {
            Scale::Linear => value / last,
            Scale::Logarithmic => (value.max(first) / first).ln() / (last / first).ln(),
        };
        from + share * (to - from)
    }
}

impl Chart {
    pub fn render(&self) -> String {
        let points = self
            .lines
            .iter()
            .flat_map(|line| line.points.iter().flatten());
        let x_axis = Axis::new(self.x.0, points.clone().map(|point| point.0));
        let y_axis = Axis::new(self.y.0, points.map(|point| point.1));
        let x = |value| x_axis.place(value, LEFT, RIGHT);
        let y = |value| y_axis.place(value, BOTTOM, TOP);

        let title = escape(self.title);
        let mut out = format!(
            "<figure><h2>{title}</h2>\n\
             <svg viewBox=\"0 0 {WIDTH} {HEIGHT}\" role=\"img\" aria-label=\"{title}\">\n"
        );
        for tick in &x_axis.ticks {
            out += &format!(
                "<path class=\"grid\" d=\"M{:.1} {TOP}V{BOTTOM}\"/>",
                x(*tick)
            );
            out += &text((x(*tick), BOTTOM + 18.0), "middle", &self.x.1(*tick));
        }
        for tick in &y_axis.ticks {
            out += &format!(
                "<path class=\"grid\" d=\"M{LEFT} {:.1}H{RIGHT}\"/>",
                y(*tick)
            );
            out += &text((LEFT - 8.0, y(*tick) + 4.0), "end", &self.y.1(*tick));
        }
        out += &text((LEFT.midpoint(RIGHT), HEIGHT - 6.0), "middle", self.x_title);
        for line in &self.lines {
            out += &self.draw(line, |(a, b)| (x(a), y(b)));
        }
        out += "</svg>\n<figcaption>";
        for Line { name, colour, .. } in &self.lines {
            out += &format!(
                "<span><i style=\"background:{colour}\"></i>{}</span> ",
                escape(name)
            );
        }
        out + "</figcaption></figure>\n"
    }

    fn draw(&self, line: &Line, place: impl Fn((f64, f64)) -> (f64, f64)) -> String {
        let (colour, mut path, mut dots) = (line.colour, String::new(), String::new());
        let has_dots = match line.style {
            Style::Solid => line.points.len() <= MAX_DOTS,
            style => style == Style::Dots,
        };
        for stretch in line.points.split(Option::is_none) {
            for (index, point) in stretch.iter().flatten().enumerate() {
                let (x, y) = place(*point);
                path += &format!("{}{x:.1} {y:.1}", if index == 0 { 'M' } else { 'L' });
                if has_dots || stretch.len() == 1 {
                    let (a, b) = (self.x.1(point.0), self.y.1(point.1));
                    let tip = escape(&format!("{}: {b} at {a}", line.name));
                    dots += &format!(
                        "<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"3\" fill=\"{colour}\">\
                         <title>{tip}</title></circle>"
                    );
                }
            }
        }
        match line.style {
            Style::Dots => dots + "\n",
            Style::Solid => format!("<path stroke=\"{colour}\" d=\"{path}\"/>{dots}\n"),
            Style::Dashed => {
                format!("<path class=\"dashed\" stroke=\"{colour}\" d=\"{path}\"/>{dots}\n")
            }
        }
    }
}

fn text((x, y): (f64, f64), anchor: &str, text: &str) -> String {
    let text = escape(text);
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{text}</text>\n")
}
