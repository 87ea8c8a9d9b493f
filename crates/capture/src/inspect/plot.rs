//! Draws each flow's CINST and packet spacing over time, as one SVG picture.

use std::fmt::{Display, Formatter, Result};

use super::pacing::{COLUMNS, Column, PacingReport, duration};
use super::{FlowReport, Inspection};

const MAX_FLOWS: usize = 16;
const LEFT: f64 = 80.0;
const WIDTH: f64 = 800.0;
const PAGE_WIDTH: f64 = 1010.0;
const PANEL: f64 = 150.0;
const FLOW_HEIGHT: f64 = 490.0;
const INK: &str = "#222";
const DATA: &str = "#3b75af";
const GOOD: &str = "#1a7f37";
const FAIR: &str = "#b26a00";
const BAD: &str = "#c62828";

/// A chart of each flow's CINST and packet spacing over time. Its `Display` form is an SVG document.
pub struct Plot<'a>(Vec<(&'a FlowReport, &'a PacingReport)>);

impl Inspection {
    /// Returns the chart of the first 16 flows whose timing was judged, or `None` if there is no such flow.
    pub fn plot(&self) -> Option<Plot<'_>> {
        let Self::Capture(capture) = self else { return None };
        let judged = capture.flows.iter().filter_map(|flow| Some((flow, flow.pacing.as_ref()?)));
        Some(Plot(judged.take(MAX_FLOWS).collect())).filter(|plot| !plot.0.is_empty())
    }
}

impl Display for Plot<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> Result {
        let height = FLOW_HEIGHT * self.0.len() as f64;
        writeln!(
            out,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{PAGE_WIDTH}" height="{height}" viewBox="0 0 {PAGE_WIDTH} {height}" font-family="sans-serif" font-size="13">"#
        )?;
        writeln!(out, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
        for (index, (flow, pacing)) in self.0.iter().enumerate() {
            writeln!(out, r#"<g transform="translate(0 {})">"#, FLOW_HEIGHT * index as f64)?;
            draw_flow(out, flow, pacing)?;
            writeln!(out, "</g>")?;
        }
        writeln!(out, "</svg>")
    }
}

fn text(
    out: &mut Formatter<'_>,
    (x, y): (f64, f64),
    anchor: &str,
    colour: &str,
    words: impl Display,
) -> Result {
    writeln!(out, r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" fill="{colour}">{words}</text>"#)
}

fn draw_flow(out: &mut Formatter<'_>, flow: &FlowReport, pacing: &PacingReport) -> Result {
    let PacingReport { peak_cinst, cmax_narrow, cmax_wide, spacing_ns: spacing, trace, .. } = pacing;
    let colour_of =
        |level: u64| [GOOD, FAIR, BAD][usize::from(level > *cmax_narrow) + usize::from(level > *cmax_wide)];
    let title = format!(
        r#"<tspan font-size="18" font-weight="bold">{} is {}</tspan>"#,
        flow.destination,
        pacing.verdict()
    );
    text(out, (20.0, 30.0), "start", colour_of(*peak_cinst), title)?;

    let burst = Panel::new(76.0, 0.5, 1.5 * *peak_cinst.max(cmax_wide) as f64);
    burst.frame(out, "CINST: packets queued in the model's bucket (log scale)", |value| value.to_string())?;
    burst.bars(out, &trace.columns, |column| (0, column.peak_cinst, colour_of(column.peak_cinst)))?;
    burst.limit(out, *cmax_narrow, format_args!("CMAX narrow {cmax_narrow}"))?;
    burst.limit(out, *cmax_wide, format_args!("CMAX wide {cmax_wide}"))?;

    let nominal = spacing.nominal.max(1) as f64;
    let (least, most) = (
        (spacing.min.max(50) as f64 / 2.0).min(nominal / 12.0),
        (spacing.max as f64 * 2.0).max(nominal * 12.0),
    );
    let gaps = Panel::new(276.0, least, most);
    gaps.frame(out, "Time between packets, least to most (log scale)", duration)?;
    gaps.bars(out, &trace.columns, |column| (column.min_spacing, column.max_spacing, DATA))?;
    gaps.limit(out, spacing.nominal, format_args!("even: {}", duration(spacing.nominal)))?;

    let span = trace.to.saturating_sub(trace.from).max(1);
    let steps = (0..19).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)));
    let step = steps.into_iter().find(|step| span / step < 9).unwrap_or(span);
    for time in (trace.from.div_ceil(step)..=trace.to / step).map(|count| count * step) {
        let x = LEFT + WIDTH * (time - trace.from) as f64 / span as f64;
        text(out, (x, gaps.top + PANEL + 20.0), "middle", INK, duration(time))?;
    }
    text(
        out,
        (LEFT + WIDTH / 2.0, gaps.top + PANEL + 42.0),
        "middle",
        INK,
        "Time from the flow's first packet",
    )
}

/// A chart with a logarithmic vertical axis.
struct Panel {
    top: f64,
    least: f64,
    most: f64,
}

impl Panel {
    fn new(top: f64, least: f64, most: f64) -> Self {
        Self { top, least, most }
    }

    fn y(&self, value: u64) -> f64 {
        let share = (value as f64 / self.least).max(1.0).ln() / (self.most / self.least).ln();
        self.top + PANEL * (1.0 - share)
    }

    fn frame(&self, out: &mut Formatter<'_>, heading: &str, label: impl Fn(u64) -> String) -> Result {
        text(
            out,
            (LEFT, self.top - 10.0),
            "start",
            INK,
            format_args!(r#"<tspan font-weight="bold">{heading}</tspan>"#),
        )?;
        writeln!(
            out,
            r##"<rect x="{LEFT}" y="{}" width="{WIDTH}" height="{PANEL}" fill="#f6f7f9" stroke="#999"/>"##,
            self.top
        )?;
        for value in (0..19)
            .map(|power| 10u64.pow(power))
            .filter(|&value| (self.least..self.most).contains(&(value as f64)))
        {
            writeln!(out, r##"<path d="M{LEFT} {:.1}h{WIDTH}" stroke="#ddd"/>"##, self.y(value))?;
            text(out, (LEFT - 8.0, self.y(value) + 4.0), "end", INK, label(value))?;
        }
        Ok(())
    }

    /// `extent` gives a column's lowest and highest value, and its colour.
    fn bars(
        &self,
        out: &mut Formatter<'_>,
        columns: &[Option<Column>],
        extent: impl Fn(&Column) -> (u64, u64, &'static str),
    ) -> Result {
        let width = WIDTH / COLUMNS as f64;
        for (index, (low, high, colour)) in
            columns.iter().enumerate().filter_map(|(index, column)| Some((index, extent(column.as_ref()?))))
        {
            // An even flow has no extent, and must still show from under its nominal line.
            let grown = (5.0 - (self.y(low) - self.y(high))).max(0.0);
            let (x, y, height) =
                (LEFT + width * index as f64, self.y(high) - grown / 2.0, self.y(low) - self.y(high) + grown);
            writeln!(
                out,
                r#"<rect x="{x}" y="{y:.1}" width="{width}" height="{height:.1}" fill="{colour}"/>"#
            )?;
        }
        Ok(())
    }

    fn limit(&self, out: &mut Formatter<'_>, value: u64, label: impl Display) -> Result {
        writeln!(
            out,
            r#"<path d="M{LEFT} {:.1}h{WIDTH}" stroke="{INK}" stroke-dasharray="6 4"/>"#,
            self.y(value)
        )?;
        text(out, (LEFT + WIDTH + 8.0, self.y(value) + 4.0), "start", INK, label)
    }
}
