//! Scores over time, as SVG.

use anyhow::Result;
use plotters::prelude::{
    BLACK, ChartBuilder, Color, IntoDrawingArea, LineSeries, PathElement, RGBColor, SVGBackend,
    SeriesLabelPosition, WHITE,
};

use crate::findings::Findings;
use crate::process::workspace;

/// Told apart with any kind of colour vision.
const COLOURS: [RGBColor; 4] =
    [RGBColor(187, 187, 187), RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115)];

pub struct Panel {
    pub title: String,
    /// A name, and seconds with scores. The first is drawn wide and pale, under the others.
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
}

pub fn draw(
    findings: &mut Findings,
    name: &str,
    description: &str,
    panels: &[Panel],
) -> Result<()> {
    if !findings.scale.is_full {
        return Ok(());
    }
    let path = workspace().join("docs/plots").join(name);
    let canvas = SVGBackend::new(&path, (820, 250 * panels.len() as u32)).into_drawing_area();
    canvas.fill(&WHITE)?;
    for (panel, area) in panels.iter().zip(canvas.split_evenly((panels.len(), 1))) {
        let end = panel
            .lines
            .iter()
            .flat_map(|(_, points)| points)
            .map(|point| point.0)
            .fold(1.0, f64::max);
        let mut builder = ChartBuilder::on(&area);
        builder
            .caption(&panel.title, ("sans-serif", 17))
            .margin(8)
            .x_label_area_size(34)
            .y_label_area_size(40);
        // The space after the last point is for the legend.
        let mut chart = builder.build_cartesian_2d(0.0..end * 1.3, 1.0..5.0)?;
        let whole = |value: &f64| format!("{value:.0}");
        chart
            .configure_mesh()
            .disable_mesh()
            .x_desc("seconds")
            .y_desc("MOS")
            .y_labels(5)
            .x_label_formatter(&whole)
            .y_label_formatter(&whole)
            .draw()?;
        for (index, ((name, points), colour)) in panel.lines.iter().zip(COLOURS).enumerate() {
            let style = colour.stroke_width(if index == 0 { 7 } else { 2 });
            let series = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
            series.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::MiddleRight)
            .border_style(BLACK.mix(0.3))
            .draw()?;
    }
    canvas.present()?;
    findings.line(&format!("\n![{description}](plots/{name})"));
    Ok(())
}
