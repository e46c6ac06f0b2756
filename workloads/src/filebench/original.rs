//! The real Filebench, if it is on PATH, on its own installed personalities with smaller sizes.
//! It knows nothing of transactions, so on faasfs each of its calls commits by itself.

use std::fs;
use std::io;
use std::path::Path;
use std::time::Duration;
use std::{env, thread};

use super::personality::PERSONALITIES;
use crate::process::Group;
use crate::report::{self, figures::Figures};
use crate::setup::Setup;
use crate::{Result, fleet};

const THREADS: u32 = 4;
/// With fewer, its threads run out of free names and it stops.
const LEAST_FILES: u32 = 1000;
const PATIENCE: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(50);

pub fn run(setup: &Setup, figures: &mut Figures, files: u32, duration: Duration) -> Result<()> {
    let folders = env::var_os("PATH").unwrap_or_default();
    let mut candidates = env::split_paths(&folders).map(|folder| folder.join("filebench"));
    let Some(binary) = candidates.find(|path| path.is_file()) else {
        figures.notes.push("The real Filebench was not run: it is not on PATH.".into());
        return Ok(());
    };
    let installed = binary.canonicalize()?.with_file_name("../share/filebench/workloads");
    let (files, seconds) = (files.max(LEAST_FILES), duration.as_secs().max(1));
    figures
        .notes
        .push(format!("The real Filebench: {files} files, {THREADS} threads, {seconds} s a row."));
    let _progress = report::ProgressLine;
    setup.in_turn(|system| {
        for personality in &PERSONALITIES {
            let (name, row) = (personality.name, format!("real {}", personality.name));
            report::show(&format!("{row}, on {}", system.name));
            let source = installed.join(format!("{name}.f"));
            let source = fs::read_to_string(&source)
                .map_err(|error| format!("cannot read {source:?}: {error}"))?;
            let script = system.testbed.disk.join("personality.f");
            fs::write(&script, scaled(&source, &system.folder.join(name), files, seconds))?;

            // It needs fixed addresses, and overwrites the kernel's shared memory limit.
            let mut command = system.launch(Path::new("unshare"));
            command.args(["--ipc", "setarch", "-R"]).arg(&binary).arg("-f").arg(&script);
            let (mut group, output) = Group::start(&mut command)?;
            let output = thread::spawn(|| io::read_to_string(output));
            let started = std::time::Instant::now();
            while group.status()?.is_none() {
                fleet::check_interruption()?;
                if started.elapsed() > duration + PATIENCE {
                    return Err(format!("{row} has hung:\n{}", group.log()?).into());
                }
                thread::sleep(POLL);
            }
            let output = output.join().map_err(|_| "cannot read Filebench's output")??;
            match rate(&output) {
                Some(rate) if group.status()?.is_some_and(|status| status.success()) => {
                    figures.record(&row, "operations/s", system.name, rate);
                }
                _ => return Err(format!("{row} failed:\n{output}{}", group.log()?).into()),
            }
        }
        Ok(())
    })
}

fn scaled(source: &str, folder: &Path, files: u32, seconds: u64) -> String {
    let is_video = source.contains("$numactivevids");
    let line = |line: &str| {
        let variable = line.strip_prefix("set $").and_then(|rest| rest.split_once('='));
        let variable = variable.map_or("", |(name, _)| name.trim());
        let value = match variable {
            "dir" => folder.display().to_string(),
            "nfiles" => files.to_string(),
            "nthreads" => THREADS.to_string(),
            "numactivevids" | "numpassivevids" => (2 * THREADS).to_string(),
            "filesize" if is_video => "4m".into(),
            _ if line.starts_with("run") => return String::new(),
            _ => return format!("{line}\n"),
        };
        format!("set ${variable}={value}\n")
    };
    source.lines().map(line).collect::<String>() + &format!("run {seconds}\n")
}

fn rate(output: &str) -> Option<f64> {
    let (before, _) = output.split_once("IO Summary:")?.1.split_once("ops/s")?;
    before.split_whitespace().last()?.parse().ok().filter(|rate| *rate > 0.0)
}
