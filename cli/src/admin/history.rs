//! `faasfs log`, `diff` and `watch`.

use std::ffi::OsString;
use std::thread::sleep;
use std::time::Instant;

use faasfs_proto::WorkflowId;
use faasfs_proto::wire::revision::By;
use faasfs_proto::wire::{DiffRequest, LogEntry, LogRequest, Revision, WatchRequest};
use serde_json::{Map, Value};
use tonic::{Code, Streaming};

use super::Common;
use crate::args::{path_in_volume, revision, setting, text};
use crate::listing::{change_line, change_object, escaped, json, set_text, time};
use crate::remote::{Remote, reconnect_pause};
use crate::status::{Failure, Status, print, print_more};

#[derive(clap::Args)]
pub struct PathFlags {
    /// Only this path and what is under it: from the volume's root, or under the mount
    path: Option<OsString>,
    /// Where PATH takes the volume to appear [default: /mnt/faasfs]
    #[arg(long, value_name = "PATH")]
    mount: Option<OsString>,
}

impl PathFlags {
    pub fn resolve(self) -> Result<Vec<u8>, Failure> {
        path_in_volume(self.path, self.mount)
    }
}

#[derive(clap::Args)]
pub struct LogFlags {
    #[command(flatten)]
    path: PathFlags,
    /// Only the commit with this id; if there is none, the status is 1 and there never will be
    #[arg(long, conflicts_with = "path")]
    id: Option<WorkflowId>,
    /// At most this many commits
    #[arg(long, short = 'n', value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    limit: Option<u64>,
}

#[derive(clap::Args)]
pub struct DiffFlags {
    /// A version or a snapshot
    #[arg(value_name = "A", value_parser = revision)]
    from: Revision,
    /// Another [default: the newest]
    #[arg(value_name = "B", value_parser = revision)]
    to: Option<Revision>,
    #[command(flatten)]
    path: PathFlags,
}

#[derive(clap::Args)]
pub struct WatchFlags {
    #[command(flatten)]
    path: PathFlags,
    /// Start with the commit after this one [default: the newest]
    #[arg(long, value_name = "VERSION|SNAPSHOT")]
    from: Option<OsString>,
}

/// With all of its changes.
fn next_commit(
    remote: &mut Remote,
    stream: &mut Streaming<LogEntry>,
) -> Result<Option<LogEntry>, Failure> {
    let Some(mut commit) = remote.next(stream)? else { return Ok(None) };
    while commit.continues {
        let rest = remote
            .next(stream)?
            .ok_or_else(|| Failure::new("the backend sent only part of a commit"))?;
        commit.changes.extend(rest.changes);
        commit.continues = rest.continues;
    }
    Ok(Some(commit))
}

fn commit_lines(commit: &LogEntry) -> String {
    let (time, id, label) = (time(commit.time), hex::encode(&commit.id), escaped(&commit.label));
    let changes = commit.changes.iter().map(|change| format!("    {}", change_line(change)));
    [format!("{}  {time}  {id}  {label}\n", commit.version)].into_iter().chain(changes).collect()
}

fn commit_object(commit: &LogEntry) -> Value {
    let mut object = Map::from_iter([
        ("version".into(), commit.version.into()),
        ("time".into(), time(commit.time).into()),
        ("id".into(), hex::encode(&commit.id).into()),
        ("changes".into(), commit.changes.iter().map(change_object).collect()),
    ]);
    set_text(&mut object, "command", &commit.label);
    object.into()
}

/// A JSON array that is printed as its items come.
#[derive(Default)]
struct Array {
    has_items: bool,
}

impl Array {
    fn item(&mut self, value: &Value) -> String {
        let lead = if std::mem::replace(&mut self.has_items, true) { ",\n" } else { "[" };
        lead.to_owned() + &json(value)
    }

    fn end(self, is_wanted: bool) -> Result<(), Failure> {
        print(if !is_wanted {
            ""
        } else if self.has_items {
            "]\n"
        } else {
            "[]\n"
        })
    }
}

pub fn log(flags: LogFlags, common: Common) -> Result<(), Failure> {
    let mut remote = Remote::to_existing(&common.volume.resolve()?)?;
    let request = LogRequest {
        volume: remote.volume.clone(),
        path: flags.path.resolve()?.into(),
        id: flags.id.map(|id| id.0.to_vec().into()).unwrap_or_default(),
        max_commits: flags.limit.unwrap_or(0),
    };
    let (mut stream, mut array) =
        (remote.ask(async |control| control.log(request.clone()).await)?, Array::default());
    let as_answer = |failure: Failure| match failure.code {
        Some(Code::NotFound) => Failure { status: Status::NO, ..failure },
        _ => failure,
    };
    while let Some(commit) = next_commit(&mut remote, &mut stream).map_err(as_answer)? {
        if !print_more(if common.json {
            array.item(&commit_object(&commit))
        } else {
            commit_lines(&commit)
        })? {
            break;
        }
    }
    array.end(common.json)
}

pub fn diff(flags: DiffFlags, common: Common) -> Result<(), Failure> {
    let mut remote = Remote::to_existing(&common.volume.resolve()?)?;
    let (volume, path) = (remote.volume.clone(), flags.path.resolve()?.into());
    let request = DiffRequest { volume, from: Some(flags.from), to: flags.to, path };
    let (mut stream, mut array) =
        (remote.ask(async |control| control.diff(request.clone()).await)?, Array::default());
    while let Some(LogEntry { changes, .. }) = remote.next(&mut stream)? {
        let line = |change| {
            if common.json { array.item(&change_object(change)) } else { change_line(change) }
        };
        if !print_more(changes.iter().map(line).collect::<String>())? {
            break;
        }
    }
    array.end(common.json)
}

/// Goes on where it left off when the connection is lost.
pub fn watch(flags: WatchFlags, common: Common) -> Result<(), Failure> {
    let mut remote = Remote::to(&common.volume.resolve()?)?;
    let mut request = WatchRequest {
        volume: remote.volume.clone(),
        path: flags.path.resolve()?.into(),
        after: setting(flags.from, "from", text(revision))?,
        history: Default::default(),
    };
    let mut lost_at: Option<Instant> = None;
    loop {
        match follow(&mut remote, &mut request, common.json, &mut lost_at) {
            Err(failure) if failure.is_passing && !request.history.is_empty() => {
                sleep(reconnect_pause(*lost_at.get_or_insert_with(Instant::now)).ok_or(failure)?);
            }
            result => return result,
        }
    }
}

/// Keeps `request` up to date with what has been printed. Success means that the reader has left.
fn follow(
    remote: &mut Remote,
    request: &mut WatchRequest,
    as_json: bool,
    lost_at: &mut Option<Instant>,
) -> Result<(), Failure> {
    let mut stream = remote.ask(async |control| control.watch(request.clone()).await)?;
    let mut has_started = false;
    while let Some(commit) = next_commit(remote, &mut stream)? {
        if !std::mem::replace(&mut has_started, true) {
            (request.history, *lost_at) = (commit.id, None);
        } else if commit.time.is_some()
            && !print_more(if as_json {
                json(&commit_object(&commit)) + "\n"
            } else {
                commit_lines(&commit)
            })?
        {
            return Ok(());
        }
        request.after = Some(Revision { by: Some(By::Version(commit.version)) });
    }
    Err(Failure::new("the backend ended the feed"))
}
