//! Draws the ratios as an SVG bar chart.

use crate::report::Ratio;

const LEFT: f64 = 400.0;
const WIDTH: f64 = 360.0;
const ROW: usize = 24;
const TOP: usize = 44;

pub fn draw(ratios: &[Ratio]) -> String {
    let largest = ratios.iter().map(|ratio| ratio.quartiles[2]).fold(1.0, f64::max);
    let (x, bottom) =
        (|value: f64| (LEFT + WIDTH * value / largest).round(), TOP + ROW * ratios.len());
    let (peer, height) = (x(1.0), bottom + 24);
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="830" height="{height}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
<text x="12" y="22">Our time over the peer's; shorter is better. Bar: median. Line: quartiles. Orange: slower.</text>
<path d="M{peer} {TOP}V{bottom}" stroke="#999" stroke-dasharray="3"/>
<text x="{peer}" y="{}" text-anchor="middle">1.0</text>
"##,
        bottom + 16
    );
    for (
        Ratio { workload, sides: [(ours, _), (peer, _)], quartiles: [low, median, high], .. },
        top,
    ) in ratios.iter().zip((TOP..).step_by(ROW))
    {
        let colour = if *median <= 1.0 { "#5b9bd5" } else { "#ed9a4c" };
        let (bar, middle, text) = (top + 4, top + 12, top + 16);
        svg += &format!(
            r##"<text x="{}" y="{text}" text-anchor="end">{workload}: {ours} / {peer}</text>
<rect x="{LEFT}" y="{bar}" width="{}" height="16" fill="{colour}"/>
<path d="M{} {middle}H{}" stroke="#333"/>
<text x="780" y="{text}">{median:.2}</text>
"##,
            LEFT - 8.0,
            x(*median) - LEFT,
            x(*low),
            x(*high),
        );
    }
    svg + "</svg>\n"
}
