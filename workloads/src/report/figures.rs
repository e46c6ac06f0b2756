//! Results of benchmarks: named rows with a figure for each file system, and targets over them.
//! A figure is the median of its samples.

use std::collections::BTreeMap;

use serde_json::json;

use super::median;

pub const DISK: &str = "disk";
pub const JUICEFS: &str = "juicefs";
pub const OTHER: &str = "other";
pub const FAASFS: &str = "faasfs";
pub const NANOSECONDS: &str = "ns";
const JSON_VERSION: u32 = 2;
const NOT_MEASURED: &str = "not measured";

#[derive(Default)]
pub struct Figures {
    pub rows: Vec<Row>,
    targets: Vec<Target>,
    /// The sizes used, and what was left out.
    pub notes: Vec<String>,
}

pub struct Row {
    pub name: String,
    pub unit: &'static str,
    samples: BTreeMap<&'static str, Vec<f64>>,
}

/// A limit on faasfs's figure in a row.
struct Target {
    row: String,
    limit: Limit,
    base: Base,
}

#[derive(Clone, Copy)]
pub enum Limit {
    AtMost(f64),
    AtLeast(f64),
}

/// What the limit is a multiple of.
pub enum Base {
    System(&'static str),
    /// faasfs's own figure in another row.
    Row(String),
    /// The row's unit.
    Unit,
}

struct Verdict {
    unit: &'static str,
    value: Option<f64>,
    base: Option<f64>,
    ratio: Option<f64>,
    is_met: Option<bool>,
}

/// Lines of cells, of which the first is the heading.
pub type Grid = Vec<Vec<String>>;

impl Row {
    pub fn of(&self, system: &str) -> Option<f64> {
        self.samples.get(system).cloned().map(median)
    }
}

impl Figures {
    pub fn record(&mut self, name: &str, unit: &'static str, system: &'static str, sample: f64) {
        let index = self.rows.iter().position(|row| row.name == name).unwrap_or_else(|| {
            self.rows.push(Row { name: name.into(), unit, samples: BTreeMap::new() });
            self.rows.len() - 1
        });
        self.rows[index].samples.entry(system).or_default().push(sample);
    }

    pub fn aim(&mut self, row: &str, limit: Limit, base: Base) {
        self.targets.push(Target { row: row.into(), limit, base });
    }

    pub fn systems(&self) -> Vec<&'static str> {
        let is_measured = |system: &&str| self.rows.iter().any(|row| row.of(system).is_some());
        [DISK, JUICEFS, OTHER, FAASFS].into_iter().filter(is_measured).collect()
    }

    fn judge(&self, target: &Target) -> Verdict {
        let row = |name: &str| self.rows.iter().find(|row| row.name == name);
        let own = row(&target.row);
        let value = own.and_then(|row| row.of(FAASFS));
        let base = match &target.base {
            Base::System(system) => own.and_then(|row| row.of(system)),
            Base::Row(name) => row(name).and_then(|row| row.of(FAASFS)),
            Base::Unit => None,
        };
        let ratio = value.zip(base).map(|(value, base)| value / base);
        let judged = if matches!(target.base, Base::Unit) { value } else { ratio };
        let is_met = judged.map(|judged| match target.limit {
            Limit::AtMost(most) => judged <= most,
            Limit::AtLeast(least) => judged >= least,
        });
        Verdict { unit: own.map_or("", |row| row.unit), value, base, ratio, is_met }
    }

    pub fn measurements(&self) -> Grid {
        let systems = self.systems();
        let line = |row: &Row| {
            let cells = systems.iter().map(|system| amount(row.of(system), row.unit));
            [row.name.clone()].into_iter().chain(cells).collect()
        };
        let heading = [""].iter().chain(&systems).map(|name| name.to_string()).collect();
        [heading].into_iter().chain(self.rows.iter().map(line)).collect()
    }

    pub fn verdicts(&self) -> Grid {
        let line = |target: &Target| {
            let Verdict { unit, value, base, ratio, is_met } = self.judge(target);
            let (words, number) = match target.limit {
                Limit::AtMost(most) => ("at most", most),
                Limit::AtLeast(least) => ("at least", least),
            };
            vec![
                target.row.clone(),
                amount(value, unit),
                amount(base, unit),
                ratio.map(digits).unwrap_or_default(),
                match &target.base {
                    Base::System(system) => format!("{words} {number} × {system}"),
                    Base::Row(_) => format!("{words} {number} × its own base"),
                    Base::Unit => format!("{words} {}", amount(Some(number), unit)),
                },
                is_met.map_or(NOT_MEASURED, |met| if met { "met" } else { "MISSED" }).into(),
            ]
        };
        let heading = ["", "faasfs", "base", "ratio", "target", "result"].map(String::from);
        [heading.to_vec()].into_iter().chain(self.targets.iter().map(line)).collect()
    }

    pub fn table(&self) -> String {
        let grids = [self.measurements(), self.verdicts()].map(|grid| aligned(&grid));
        grids.concat() + &self.notes.iter().map(|note| format!("{note}\n")).collect::<String>()
    }

    pub fn json(&self) -> serde_json::Value {
        let row = |row: &Row| {
            let mut object = json!({ "name": row.name, "unit": row.unit });
            row.samples.keys().for_each(|system| object[system] = json!(row.of(system)));
            object
        };
        let target = |target: &Target| {
            let Verdict { value, base, ratio, is_met, .. } = self.judge(target);
            let mut object = json!({
                "row": target.row, "faasfs": value, "base": base, "ratio": ratio, "met": is_met,
            });
            match target.limit {
                Limit::AtMost(most) => object["at_most"] = json!(most),
                Limit::AtLeast(least) => object["at_least"] = json!(least),
            }
            match &target.base {
                Base::System(system) => object["times_system"] = json!(system),
                Base::Row(name) => object["times_row"] = json!(name),
                Base::Unit => (),
            }
            object
        };
        json!({
            "version": JSON_VERSION,
            "rows": Vec::from_iter(self.rows.iter().map(row)),
            "targets": Vec::from_iter(self.targets.iter().map(target)),
            "notes": self.notes,
        })
    }
}

/// Nothing, for a grid that is only a heading.
fn aligned(grid: &Grid) -> String {
    if grid.len() < 2 {
        return String::new();
    }
    let width = |column: usize| grid.iter().map(|line| line[column].chars().count()).max();
    let widths = Vec::from_iter((0..grid[0].len()).filter_map(width));
    let mut text = String::new();
    for line in grid {
        let mut cells = format!("{:1$}", line[0], widths[0]);
        for (cell, width) in line.iter().zip(&widths).skip(1) {
            cells += &format!("  {cell:>width$}");
        }
        text += &format!("{}\n", cells.trim_end());
    }
    text + "\n"
}

pub fn amount(value: Option<f64>, unit: &str) -> String {
    let Some(value) = value else { return String::new() };
    let (divisor, unit) = match (unit, value) {
        (NANOSECONDS, 1e9..) => (1e9, "s"),
        (NANOSECONDS, 1e6..) => (1e6, "ms"),
        (NANOSECONDS, 1e3..) => (1e3, "µs"),
        _ => (1.0, unit),
    };
    format!("{} {unit}", digits(value / divisor)).trim_end().into()
}

/// About three significant digits.
fn digits(value: f64) -> String {
    let decimals = match value.abs() {
        0.0 | 100.0.. => 0,
        10.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_met_missed_or_not_measured() {
        let mut figures = Figures::default();
        for (system, sample) in [(DISK, 1000.0), (FAASFS, 9e9), (FAASFS, 1500.0), (FAASFS, 1.0)] {
            figures.record("x", NANOSECONDS, system, sample);
        }
        figures.record("y", NANOSECONDS, FAASFS, 3000.0);
        figures.aim("x", Limit::AtMost(1.3), Base::System(DISK));
        figures.aim("x", Limit::AtMost(1.3), Base::System(JUICEFS));
        figures.aim("y", Limit::AtLeast(2.0), Base::Row("x".into()));
        figures.aim("y", Limit::AtMost(2000.0), Base::Unit);
        assert_eq!(
            Vec::from_iter(figures.verdicts()[1..].iter().map(|line| line.join("|"))),
            [
                "x|1.50 µs|1.00 µs|1.50|at most 1.3 × disk|MISSED",
                "x|1.50 µs|||at most 1.3 × juicefs|not measured",
                "y|3.00 µs|1.50 µs|2.00|at least 2 × its own base|met",
                "y|3.00 µs|||at most 2.00 µs|MISSED",
            ]
        );
        let json = figures.json();
        assert_eq!(json["rows"][0]["disk"], 1000.0);
        assert_eq!(json["targets"][0]["met"], false);
        assert!(json["targets"][1]["met"].is_null());
    }
}
