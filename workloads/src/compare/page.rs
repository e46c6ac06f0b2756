//! The results as Markdown. Only the text between a page's two markers is replaced.

use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use super::chart;
use crate::Result;
use crate::report::figures::{Figures, Grid, JUICEFS, Row};
use crate::setup::Setup;
use crate::sqlite::Connection;
use crate::testbed::output_of;

const START: &str = "<!-- results: start -->";
const END: &str = "<!-- results: end -->";

type Choice = fn(&Row) -> bool;

/// For a benchmark: the title of its chart, and the rows in it.
const CHARTS: [(&str, &str, Choice); 4] = [
    ("calls", "Warm calls (shorter is better)", |row| row.name.starts_with("warm")),
    ("tpcc", "TPC-C (longer is better)", |row| {
        row.unit == "tpmC" && row.name.trim_end_matches('s').ends_with("instance")
    }),
    ("filebench", "Filebench (longer is better)", |row| row.name.ends_with(" 1 instance")),
    ("tree", "Small files (shorter is better)", |row| !row.unit.is_empty()),
];

/// What comes before and after the results.
pub fn surroundings(path: &Path) -> Result<(String, String)> {
    let text =
        fs::read_to_string(path).map_err(|error| format!("cannot read {path:?}: {error}"))?;
    let parts =
        text.split_once(START).and_then(|(head, rest)| Some((head, rest.split_once(END)?.1)));
    let (head, tail) = parts.ok_or_else(|| format!("{path:?} lacks {START} and then {END}"))?;
    Ok((head.into(), tail.into()))
}

pub fn conditions(
    setup: &Setup,
    command: &str,
    took: Duration,
    warning: Option<&str>,
) -> Result<String> {
    let field = |file, name| -> Result<String> {
        let text = fs::read_to_string(file)?;
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.split_once(':'));
        Ok(value.map_or("unknown", |(_, value)| value.trim()).into())
    };
    let last_line = |command: &mut Command| -> Result<String> {
        Ok(String::from_utf8_lossy(&output_of(command)?).lines().last().unwrap_or("").into())
    };
    let testbed = (setup.testbed)()?;
    let sqlite = Connection::open(Path::new(":memory:"))?.run("SELECT sqlite_version()")?;
    let mut text = format!(
        "Measured by `{command}` in {took:.0?}, with {} ms added to each round trip.\n\
         Hardware: {} cores of {}, {:.0} GiB of memory, {} on Linux {}.\nSoftware: {}, SQLite {}",
        setup.options.delay_ms,
        thread::available_parallelism()?,
        field("/proc/cpuinfo", "model name")?,
        field("/proc/meminfo", "MemTotal")?.trim_end_matches(" kB").parse::<f64>()? / 1048576.0,
        last_line(Command::new("df").arg("--output=fstype").arg(&testbed.disk))?,
        last_line(Command::new("uname").arg("-r"))?,
        last_line(Command::new(&testbed.binary).arg("--version"))?,
        sqlite.concat().concat(),
    );
    if let Some(binary) = &setup.options.juicefs
        && setup.systems().contains(&JUICEFS)
    {
        text += &format!(", {}", last_line(Command::new(binary).arg("--version"))?);
    }
    Ok(text + ".\n" + &warning.map(|warning| format!("\n**{warning}**\n")).unwrap_or_default())
}

pub fn write(path: &Path, conditions: &str, results: &[(&str, Figures)]) -> Result<()> {
    let (head, tail) = surroundings(path)?;
    let mut targets = Figures::default().verdicts();
    targets.extend(results.iter().flat_map(|(_, figures)| figures.verdicts().split_off(1)));
    let mut text = format!("{conditions}\n### Targets\n\n{}", markdown(&targets));
    for (name, figures) in results {
        text += &format!("\n### {name}\n\n");
        figures.notes.iter().for_each(|note| text += &format!("{note}\n\n"));
        for (_, title, choose) in CHARTS.iter().filter(|(of, ..)| of == name) {
            let rows = Vec::from_iter(figures.rows.iter().filter(|row| choose(row)));
            if !rows.is_empty() {
                let file = format!("charts/{name}.svg");
                fs::create_dir_all(path.with_file_name("charts"))?;
                fs::write(
                    path.with_file_name(&file),
                    chart::bars(title, &rows, &figures.systems()),
                )?;
                text += &format!("![{title}]({file})\n\n");
            }
        }
        text += &markdown(&figures.measurements());
    }
    Ok(fs::write(path, format!("{head}{START}\n\n{text}\n{END}{tail}"))?)
}

fn markdown(grid: &Grid) -> String {
    let mut lines = Vec::from_iter(grid.iter().map(|line| format!("| {} |\n", line.join(" | "))));
    lines.insert(1, format!("|---|{}\n", "--:|".repeat(grid[0].len() - 1)));
    lines.concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::figures::{Base, FAASFS, Limit};

    #[test]
    fn only_the_text_between_the_markers_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("page.md");
        let mut figures = Figures::default();
        figures.record("warm: x", "ns", FAASFS, 5.0);
        figures.aim("warm: x", Limit::AtMost(1.0), Base::System(JUICEFS));
        let results = [("calls", figures)];

        fs::write(&path, "no markers").unwrap();
        assert!(write(&path, "", &results).is_err());
        fs::write(&path, format!("method\n{START}\nformer\n{END}\nmore\n")).unwrap();
        write(&path, "", &results).unwrap();
        let text = fs::read_to_string(&path).unwrap();
        assert!(text.starts_with("method\n") && text.ends_with("\nmore\n"), "{text}");
        assert!(text.contains("| not measured |") && !text.contains("former"), "{text}");
        assert!(
            fs::read_to_string(folder.path().join("charts/calls.svg")).unwrap().contains("5.00 ns")
        );
    }
}
