//! Bar charts as SVG. Rows differ by orders of magnitude, so each is scaled to its own longest
//! bar, and every bar is labelled.

use crate::report::figures::{DISK, FAASFS, JUICEFS, Row, amount};

const WIDTH: usize = 820;
const BARS_LEFT: usize = 280;
const LONGEST_BAR: f64 = 340.0;
const LINE_HEIGHT: usize = 16;

pub fn bars(title: &str, rows: &[&Row], systems: &[&str]) -> String {
    let mut shapes =
        format!("<text x='10' y='22' font-size='15' font-weight='bold'>{title}</text>\n");
    let mut y = 3 * LINE_HEIGHT;
    for row in rows {
        shapes += &format!("<text x='10' y='{y}'>{}</text>\n", row.name);
        let values = systems.iter().filter_map(|system| Some((*system, row.of(system)?)));
        let longest = values.clone().fold(f64::MIN_POSITIVE, |most, (_, value)| most.max(value));
        for (system, value) in values {
            let length = (LONGEST_BAR * (value / longest)).max(1.0) as usize;
            shapes += &format!(
                "<rect x='{BARS_LEFT}' y='{}' width='{length}' height='13' fill='{}'/>\
                 <text x='{}' y='{y}'>{system}: {}</text>\n",
                y - 11,
                colour(system),
                BARS_LEFT + length + 6,
                amount(Some(value), row.unit),
            );
            y += LINE_HEIGHT;
        }
        y += LINE_HEIGHT / 2;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{y}' \
         font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{shapes}</svg>\n"
    )
}

fn colour(system: &str) -> &'static str {
    match system {
        DISK => "#999999",
        JUICEFS => "#e69f00",
        FAASFS => "#0072b2",
        _ => "#009e73",
    }
}
