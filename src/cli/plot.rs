//! The trade-off between storage and repair traffic, which is the paper's equation 1, as SVG.

use super::codes::Facts;
use std::fmt::Write;

const WIDTH: f64 = 900.0;
const HEIGHT: f64 = 600.0;
const COLOURS: [(&str, &str); 4] =
    [("msr", "#0072b2"), ("mbr", "#d55e00"), ("rs", "#555555"), ("oa", "#009e73")];

/// The corners of the curve for codes in which any `k` nodes decode and `r` helpers repair, as
/// traffic γ and storage α, from minimum storage to minimum bandwidth.
fn corners(k: usize, r: usize) -> Vec<(f64, f64)> {
    let corner = |i: usize| {
        let (k, r, i) = (k as f64, r as f64, i as f64);
        let traffic = 2.0 * r / ((2.0 * k - i - 1.0) * i + 2.0 * k * (r - k + 1.0));
        let g = (2.0 * r - 2.0 * k + i + 1.0) * i / (2.0 * r);
        (traffic, (1.0 - g * traffic) / (k - i))
    };
    (0..k).map(corner).collect()
}

pub fn draw(codes: &[Facts]) -> String {
    let top = codes.iter().map(|code| code.node_stores).fold(0.7, f64::max) + 0.05;
    let left = codes.iter().map(|code| code.repair_reads).fold(0.15, f64::min) - 0.05;
    let x = |traffic: f64| 70.0 + (traffic - left) / (1.12 - left) * (WIDTH - 90.0);
    let y = |storage: f64| HEIGHT - 60.0 - storage / top * (HEIGHT - 130.0);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {HEIGHT}' font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n"
    );
    let mut labels = String::new();
    let mut label = |x: f64, y: f64, style: &str, text: &str| {
        let _ = writeln!(labels, "<text x='{x:.1}' y='{y:.1}' {style}>{text}</text>");
    };
    let mut line = |points: &[(f64, f64)], style: &str| {
        let points: Vec<_> =
            points.iter().map(|&(traffic, storage)| format!("{:.1},{:.1}", x(traffic), y(storage))).collect();
        let _ = writeln!(svg, "<polyline points='{}' fill='none' {style}/>", points.join(" "));
    };
    label(70.0, 28.0, "font-size='17' font-weight='bold'", "Storage against repair traffic");
    label(
        70.0,
        48.0,
        "fill='#444'",
        "Each curve is the bound of equation 1 for an msr code's k and r. On the dotted line a repair reads only what it stores.",
    );
    label(
        WIDTH / 2.0,
        HEIGHT - 18.0,
        "text-anchor='middle'",
        "γ: read to rebuild one node, as a share of the data",
    );
    label(
        -HEIGHT / 2.0,
        22.0,
        "text-anchor='middle' transform='rotate(-90)'",
        "α: stored on each node, as a share of the data",
    );
    for share in (0..=10).map(|tenths| f64::from(tenths) / 10.0) {
        if share >= left {
            line(&[(share, 0.0), (share, top)], "stroke='#eee'");
            label(x(share), y(0.0) + 18.0, "text-anchor='middle'", &format!("{share:.1}"));
        }
        if share <= top {
            line(&[(left, share), (1.12, share)], "stroke='#eee'");
            label(62.0, y(share) + 4.0, "text-anchor='end'", &format!("{share:.1}"));
        }
    }
    line(&[left, top.min(1.12)].map(|share| (share, share)), "stroke='#d55e00' stroke-dasharray='2 4'");
    let mut ks: Vec<usize> =
        codes.iter().filter(|code| code.code.starts_with("msr")).map(|code| code.nodes / 2).collect();
    if ks.is_empty() {
        ks.extend(codes.first().map(|code| (code.nodes / 2).max(2)));
    }
    for k in ks {
        let mut points = corners(k, k + 1);
        points.insert(0, (1.05, 1.0 / k as f64));
        line(&points, "stroke='#0072b2' stroke-opacity='0.5' stroke-width='1.5'");
        label(x(1.055), y(1.0 / k as f64) + 4.0, "fill='#0072b2'", &format!("k = {k}"));
    }
    // Codes at one point share a marker, and their names are stacked.
    for (at, code) in codes.iter().enumerate() {
        let (cx, cy) = (x(code.repair_reads), y(code.node_stores));
        let same =
            |other: &&Facts| (x(other.repair_reads) - cx).abs() + (y(other.node_stores) - cy).abs() < 1.0;
        let stacked = 14.0 * codes[..at].iter().filter(same).count() as f64;
        let (family, colour) =
            COLOURS.into_iter().find(|(family, _)| code.code.starts_with(family)).unwrap_or(COLOURS[2]);
        let _ = writeln!(svg, "<circle cx='{cx:.1}' cy='{cy:.1}' r='4.5' fill='{colour}'/>");
        let (dx, anchor) = if family == "msr" { (7.0, "start") } else { (-8.0, "end") };
        label(cx + dx, cy - 6.0 - stacked, &format!("fill='{colour}' text-anchor='{anchor}'"), &code.code);
    }
    svg + &labels + "</svg>\n"
}

#[test]
fn the_curve_runs_from_minimum_storage_to_minimum_bandwidth() {
    let points = corners(3, 4);
    let close = |(a, b): (f64, f64), (c, d): (f64, f64)| (a - c).abs() + (b - d).abs() < 1e-9;
    assert!(
        close(points[0], (2.0 / 3.0, 1.0 / 3.0)) && close(points[2], (4.0 / 9.0, 4.0 / 9.0)),
        "{points:?}"
    );
}
