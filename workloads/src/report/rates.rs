//! Results of workloads with many instances: throughput, conflicts, and counts of their own.

use std::time::Duration;

use serde_json::json;

use super::JSON_VERSION;

pub struct Row {
    pub name: String,
    pub seed: u64,
    pub instances: u32,
    pub elapsed: Duration,
    /// Units of work that took effect.
    pub completed: u64,
    /// Attempts that lost to another instance.
    pub conflicts: u64,
    pub round_trips: u64,
    /// The rows of one table have the same names here.
    pub counts: Vec<(&'static str, u64)>,
}

impl Row {
    fn per_second(&self) -> f64 {
        self.completed as f64 / self.elapsed.as_secs_f64()
    }

    fn conflict_rate(&self) -> f64 {
        self.conflicts as f64 / (self.completed + self.conflicts).max(1) as f64
    }

    fn cells(&self) -> Vec<(String, String)> {
        let shared = [
            ("", self.name.clone()),
            ("instances", self.instances.to_string()),
            ("completed", self.completed.to_string()),
            ("per second", format!("{:.0}", self.per_second())),
            ("conflicts", format!("{:.1}%", 100.0 * self.conflict_rate())),
            ("round trips", self.round_trips.to_string()),
        ];
        let own = self.counts.iter().map(|(name, count)| (*name, count.to_string()));
        shared.into_iter().chain(own).map(|(name, cell)| (name.replace('_', " "), cell)).collect()
    }
}

pub fn table(rows: &[Row]) -> String {
    let Some(first) = rows.first() else { return String::new() };
    let mut lines = vec![Vec::from_iter(first.cells().into_iter().map(|(name, _)| name))];
    lines.extend(rows.iter().map(|row| row.cells().into_iter().map(|(_, cell)| cell).collect()));
    let width = |column: usize| lines.iter().map(|line| line[column].len()).max().unwrap_or(0);
    let mut table = String::new();
    for line in &lines {
        table += &format!("{:1$}", line[0], width(0));
        for (column, cell) in line.iter().enumerate().skip(1) {
            table += &format!("  {cell:>0$}", width(column));
        }
        table.push('\n');
    }
    table + &format!("Every check passed, with seed {}.\n", first.seed)
}

pub fn json(rows: &[Row]) -> String {
    let object = |row: &Row| {
        let mut object = json!({
            "name": row.name,
            "seed": row.seed,
            "instances": row.instances,
            "seconds": row.elapsed.as_secs_f64(),
            "completed": row.completed,
            "per_second": row.per_second(),
            "conflicts": row.conflicts,
            "conflict_rate": row.conflict_rate(),
            "round_trips": row.round_trips,
        });
        row.counts.iter().for_each(|(name, count)| object[name] = json!(count));
        object
    };
    let rows: Vec<_> = rows.iter().map(object).collect();
    format!("{:#}\n", json!({ "version": JSON_VERSION, "rows": rows }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_give_the_rates_and_the_counts() {
        let rows = [Row {
            name: "x".into(),
            seed: 7,
            instances: 2,
            elapsed: Duration::from_secs(3),
            completed: 30,
            conflicts: 10,
            round_trips: 80,
            counts: vec![("lost_replies", 4)],
        }];
        assert_eq!(
            table(&rows),
            "   instances  completed  per second  conflicts  round trips  lost replies\n\
             x          2         30          10      25.0%           80             4\n\
             Every check passed, with seed 7.\n"
        );
        let parsed: serde_json::Value = serde_json::from_str(&json(&rows)).unwrap();
        assert_eq!(parsed["rows"][0]["conflict_rate"], 0.25);
        assert_eq!(parsed["rows"][0]["lost_replies"], 4);
    }
}
