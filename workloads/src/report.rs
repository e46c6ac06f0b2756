//! Results: times in nanoseconds, each beside its baseline and its target, as a table or as JSON.

pub mod rates;

use std::io::{self, IsTerminal, Write};

use serde_json::json;

const JSON_VERSION: u32 = 1;

pub struct Row {
    pub name: &'static str,
    pub baseline_ns: Option<f64>,
    pub faasfs_ns: f64,
    pub target: Option<Target>,
}

#[derive(Clone, Copy)]
pub enum Target {
    MaxRatio(f64),
    MaxNanoseconds(f64),
}

impl Row {
    fn ratio(&self) -> Option<f64> {
        self.baseline_ns.map(|baseline| self.faasfs_ns / baseline)
    }

    fn met(&self) -> Option<bool> {
        self.target.map(|target| match target {
            Target::MaxRatio(most) => self.ratio().is_some_and(|ratio| ratio <= most),
            Target::MaxNanoseconds(most) => self.faasfs_ns <= most,
        })
    }
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    match samples.len() {
        0 => f64::NAN,
        count => (samples[(count - 1) / 2] + samples[count / 2]) / 2.0,
    }
}

/// Shows on a terminal how far a workload has come, and clears the line once it is done.
pub fn progress(done: u32, total: u32) {
    show(&if done < total { format!("round {} of {total}", done + 1) } else { "".into() });
}

/// Replaces the progress line, if there is a terminal.
pub fn show(text: &str) {
    let mut stderr = io::stderr();
    if stderr.is_terminal() {
        let _ = write!(stderr, "\r\x1b[K{text}");
    }
}

/// Clears the progress line when it is dropped.
pub struct ProgressLine;

impl Drop for ProgressLine {
    fn drop(&mut self) {
        show("");
    }
}

pub fn table(rows: &[Row]) -> String {
    let width = rows.iter().map(|row| row.name.len()).max().unwrap_or(0);
    let line = |[name, baseline, faasfs, ratio, target, met]: [&str; 6]| {
        let line =
            format!("{name:width$} {baseline:>10} {faasfs:>10} {ratio:>7} {target:>9} {met}");
        format!("{}\n", line.trim_end())
    };
    let mut table = line(["", "baseline", "faasfs", "ratio", "at most", ""]);
    for row in rows {
        table += &line([
            row.name,
            &row.baseline_ns.map(time).unwrap_or_default(),
            &time(row.faasfs_ns),
            &row.ratio().map(|ratio| format!("{ratio:.2}")).unwrap_or_default(),
            &match row.target {
                Some(Target::MaxRatio(most)) => format!("{most:.1}"),
                Some(Target::MaxNanoseconds(most)) => time(most),
                None => String::new(),
            },
            row.met().map_or("", |met| if met { "met" } else { "MISSED" }),
        ]);
    }
    table
}

pub fn json(rows: &[Row]) -> String {
    let object = |row: &Row| {
        json!({
            "name": row.name,
            "baseline_ns": row.baseline_ns,
            "faasfs_ns": row.faasfs_ns,
            "ratio": row.ratio(),
            "target": row.target.map(|target| match target {
                Target::MaxRatio(most) => json!({ "max_ratio": most }),
                Target::MaxNanoseconds(most) => json!({ "max_ns": most }),
            }),
            "met": row.met(),
        })
    };
    let rows: Vec<_> = rows.iter().map(object).collect();
    format!("{:#}\n", json!({ "version": JSON_VERSION, "rows": rows }))
}

fn time(nanoseconds: f64) -> String {
    match nanoseconds {
        ..1e3 => format!("{nanoseconds:.0} ns"),
        ..1e6 => format!("{:.2} µs", nanoseconds / 1e3),
        _ => format!("{:.2} ms", nanoseconds / 1e6),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_ignores_order_and_outliers() {
        assert_eq!(median(vec![900.0, 1.0, 2.0]), 2.0);
        assert_eq!(median(vec![900.0, 1.0, 2.0, 4.0]), 3.0);
    }

    #[test]
    fn a_missed_target_is_shown_as_missed() {
        let row =
            |baseline_ns, faasfs_ns, target| Row { name: "x", baseline_ns, faasfs_ns, target };
        let rows = [
            row(Some(200.0), 100.0, Some(Target::MaxRatio(1.0))),
            row(Some(1000.0), 1500.0, Some(Target::MaxRatio(1.3))),
            row(None, 31e6, Some(Target::MaxNanoseconds(30e6))),
            row(Some(1.0), 9.0, None),
        ];
        let words = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        assert_eq!(
            table(&rows).lines().skip(1).map(words).collect::<Vec<_>>(),
            [
                "x 200 ns 100 ns 0.50 1.0 met",
                "x 1.00 µs 1.50 µs 1.50 1.3 MISSED",
                "x 31.00 ms 30.00 ms MISSED",
                "x 1 ns 9 ns 9.00",
            ]
        );
        let parsed: serde_json::Value = serde_json::from_str(&json(&rows)).unwrap();
        assert_eq!(parsed["rows"][1]["ratio"], 1.5);
        assert_eq!(parsed["rows"][1]["met"], false);
    }
}
