//! Latency by percentile, as SVG. Both axes are logarithmic, so the tail gets most of the room.

use crate::rig::driver::Tally;

const LEFT: f64 = 80.0;
const RIGHT: f64 = 740.0;
const TOP: f64 = 50.0;
const BOTTOM: f64 = 450.0;
/// The horizontal axis counts nines: 1 is the 90th percentile, 2 the 99th.
const PERCENTILES: [(f64, &str); 6] =
    [(0.0, "min"), (std::f64::consts::LOG10_2, "p50"), (1.0, "p90"), (2.0, "p99"), (3.0, "p99.9"), (NINES, "p99.99")];
const NINES: f64 = 4.0;
const POINTS: u32 = 200;
const COLOURS: [&str; 9] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e6a700", "#56b4e9", "#222222", "#7b3fa0", "#8c8c8c"];

pub fn draw(title: &str, curves: &[(String, &Tally)]) -> String {
    let curves: Vec<_> = curves.iter().filter(|(_, tally)| !tally.latencies.is_empty()).collect();
    let decade = |tally: &Tally, quantile| tally.latency_ms(quantile).max(0.001).log10();
    let lowest = curves.iter().map(|(_, tally)| decade(tally, 0.0).floor() as i32).min().unwrap_or(0);
    let highest = curves.iter().map(|(_, tally)| decade(tally, 1.0).floor() as i32 + 1).max().unwrap_or(1);
    let x = |nines: f64| LEFT + (RIGHT - LEFT) * nines / NINES;
    let y = |decade: f64| BOTTOM - (BOTTOM - TOP) * (decade - f64::from(lowest)) / f64::from(highest - lowest);

    let mut parts = vec![
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 490" font-family="sans-serif" font-size="13">"#
            .into(),
        r#"<rect width="900" height="490" fill="white"/>"#.into(),
        format!(r#"<text x="{LEFT}" y="30" font-size="16">{title}</text>"#),
    ];
    for (nines, name) in PERCENTILES {
        parts.push(line(&[(x(nines), TOP), (x(nines), BOTTOM)], "#dddddd", 1));
        parts.push(text(x(nines), BOTTOM + 20.0, "middle", name));
    }
    for power in lowest..=highest {
        for step in [1.0, 2.0, 5.0].into_iter().take(if power < highest { 3 } else { 1 }) {
            let milliseconds = step * 10_f64.powi(power);
            let (height, decimals) = (y(milliseconds.log10()), (-power).max(0) as usize);
            parts.push(line(&[(LEFT, height), (RIGHT, height)], "#dddddd", 1));
            parts.push(text(LEFT - 8.0, height + 4.0, "end", &format!("{milliseconds:.decimals$} ms")));
        }
    }
    for (place, ((name, tally), colour)) in curves.iter().zip(COLOURS.iter().cycle()).enumerate() {
        // A curve ends where its calls are too few to tell.
        let reach = tally.calls().log10().min(NINES);
        let nines = (0..=POINTS).map(|point| reach * f64::from(point) / f64::from(POINTS));
        let points: Vec<_> = nines.map(|nines| (x(nines), y(decade(tally, 1.0 - 0.1_f64.powf(nines))))).collect();
        parts.push(line(&points, colour, 2));
        let height = TOP + 10.0 + 22.0 * place as f64;
        parts.push(line(&[(RIGHT + 20.0, height), (RIGHT + 44.0, height)], colour, 3));
        parts.push(text(RIGHT + 52.0, height + 4.0, "start", name));
    }
    parts.join("\n") + "\n</svg>\n"
}

fn line(points: &[(f64, f64)], colour: &str, width: u8) -> String {
    let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    format!(r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="{width}"/>"#, points.join(" "))
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{content}</text>"#)
}
