//! `faasfs check`.

use faasfs_proto::wire::{CheckProgress, VolumeRequest};
use indicatif::{HumanBytes, ProgressBar};
use serde_json::{Value, json};
use tonic::Code;

use super::{Common, volumes};
use crate::listing;
use crate::remote::Remote;
use crate::status::{Failure, Status, print, printable};

pub fn run(common: Common) -> Result<Status, Failure> {
    let options = common.volume.resolve()?;
    let mut remote = Remote::to_existing(&options)?;
    let names = match options.is_named {
        true => vec![options.name],
        false => volumes::list(&mut remote)?.into_iter().map(|volume| volume.name).collect(),
    };
    let (mut objects, mut is_sound) = (Vec::new(), true);
    for name in names {
        let mut found = CheckProgress::default();
        match check(&mut remote, &name, &mut found) {
            Err(failure) if failure.code == Some(Code::DataLoss) => {
                found.problems.push(failure.message)
            }
            result => result?,
        }
        is_sound &= found.problems.is_empty();
        let CheckProgress { version, inodes, rows, data_bytes, commits, problems, .. } = found;
        if common.json {
            objects.push(json!({
                "volume": name, "version": version, "inodes": inodes, "rows": rows,
                "data_bytes": data_bytes, "commits": commits, "problems": problems,
            }));
            continue;
        }
        let verdict = if problems.is_empty() { "ok" } else { "DAMAGED" };
        let counts = format!(
            "version {version}, {inodes} inodes, {rows} rows, {} of data, {commits} commits",
            HumanBytes(data_bytes)
        );
        let problems: String =
            problems.iter().map(|problem| format!("    {}\n", printable(problem))).collect();
        print(format!("{}: {verdict}: {counts}\n{problems}", printable(&name)))?;
    }
    if common.json {
        print(listing::json(&Value::Array(objects)) + "\n")?;
    }
    Ok(if is_sound { Status::SUCCESS } else { Status::NO })
}

fn check(remote: &mut Remote, volume: &str, found: &mut CheckProgress) -> Result<(), Failure> {
    let mut stream =
        remote.ask(async |control| control.check(VolumeRequest { volume: volume.into() }).await)?;
    let bar = ProgressBar::new_spinner().with_finish(indicatif::ProgressFinish::AndClear);
    while !found.finished {
        let mut progress = remote
            .next(&mut stream)?
            .ok_or_else(|| Failure::new("the backend did not finish the check"))?;
        bar.set_message(format!(
            "{}: {} inodes, {}",
            printable(volume),
            progress.inodes,
            HumanBytes(progress.data_bytes)
        ));
        found.problems.append(&mut progress.problems);
        *found = CheckProgress { problems: std::mem::take(&mut found.problems), ..progress };
    }
    Ok(())
}
