//! `faasfs stats`. Asking changes no counter, creates no volume and starts no backend.

use std::sync::Arc;

use faasfs_local_server::{Dial, Socket};
use faasfs_proto::wire::backend_client::BackendClient;
use faasfs_proto::wire::{Contended, GetStatsReply, GetStatsRequest};
use serde_json::{Map, Value};

use crate::args::{Source, VolumeOptions};
use crate::backends;
use crate::listing::{escaped, json, rooted, set_text};
use crate::remote::Remote;
use crate::status::{Context, Failure, Status, print, say};
use crate::store::Store;

pub fn show(volume: VolumeOptions, as_json: bool) -> Result<Status, Failure> {
    let reports = fetch(volume)?;
    if reports.is_empty() {
        say("the store has no backend at the moment, so nothing has been counted");
    }
    let sum =
        |count: fn(&GetStatsReply) -> u64| reports.iter().map(count).fold(0, u64::saturating_add);
    let blocks_read = sum(|it| it.tally.unwrap_or_default().blocks_read);
    let blocks_missed = sum(|it| it.tally.unwrap_or_default().blocks_missed);
    let hit_rate = (blocks_read > 0).then(|| {
        (1000 * blocks_read.saturating_sub(blocks_missed) as u128 / blocks_read as u128) as f64
            / 1000.0
    });
    let counters: [(&str, Value); 10] = [
        ("round_trips", sum(|it| it.round_trips).into()),
        ("begins", sum(|it| it.begins).into()),
        ("commits", sum(|it| it.commits).into()),
        ("conflicts", sum(|it| it.conflicts).into()),
        ("bytes_sent", sum(|it| it.bytes_sent).into()),
        ("bytes_received", sum(|it| it.bytes_received).into()),
        ("aborts", sum(|it| it.tally.unwrap_or_default().aborts).into()),
        ("blocks_read", blocks_read.into()),
        ("blocks_missed", blocks_missed.into()),
        ("hit_rate", hit_rate.into()),
    ];
    let contended = most_contended(reports);
    print(if as_json {
        let object = |it: &Contended| {
            let mut object = Map::from_iter([("conflicts".into(), it.conflicts.into())]);
            set_text(&mut object, "path", &rooted(&it.path));
            object
        };
        let fields =
            counters.into_iter().chain([("contended", contended.iter().map(object).collect())]);
        let fields: Vec<_> =
            fields.map(|(name, value)| format!("\"{name}\":{}", json(&value))).collect();
        format!("{{{}}}\n", fields.join(","))
    } else {
        let counts = counters.map(|(name, value)| {
            format!("{name:<15}{}\n", value.as_number().map_or("-".into(), ToString::to_string))
        });
        let paths = contended
            .iter()
            .map(|it| format!("{:<15}{} /{}\n", "contended", it.conflicts, escaped(&it.path)));
        counts.into_iter().chain(paths).collect()
    })?;
    Ok(Status::SUCCESS)
}

fn most_contended(reports: Vec<GetStatsReply>) -> Vec<Contended> {
    let mut all: Vec<Contended> = reports.into_iter().flat_map(|report| report.contended).collect();
    all.sort_by(|left, right| left.path.cmp(&right.path));
    all.dedup_by(|next, kept| {
        let is_same = next.path == kept.path;
        kept.conflicts += if is_same { next.conflicts } else { 0 };
        is_same
    });
    all.sort_by_key(|it| std::cmp::Reverse(it.conflicts));
    all
}

/// One from each backend that answers.
fn fetch(mut volume: VolumeOptions) -> Result<Vec<GetStatsReply>, Failure> {
    let (addresses, trust) = match &volume.source {
        Source::Store(path) => {
            let stream = Store::open_existing(path).and_then(|store| store.try_connect());
            let stream =
                stream.context(format_args!("cannot reach the store {}", path.display()))?;
            let ask = |stream| ask(backends::of(&volume), Some(Socket::Unix(stream)), &volume.name);
            return stream.into_iter().map(ask).collect();
        }
        Source::Postgres(_) => {
            return Err(Failure::new("backends do the counting, not the database; pass --backend"));
        }
        Source::Backends(addresses, trust) => (addresses.clone(), trust.clone()),
    };
    let (mut reports, mut failures) = (Vec::new(), Vec::new());
    for address in addresses {
        volume.source = Source::Backends(vec![address], trust.clone());
        match ask(backends::of(&volume), None, &volume.name) {
            Ok(report) => reports.push(report),
            Err(failure) => failures.push(failure),
        }
    }
    let fatal = if reports.is_empty() { failures.pop() } else { None };
    failures.iter().for_each(|failure| say(format_args!("warning: {failure}")));
    fatal.map_or(Ok(reports), Err)
}

pub fn ask(
    backend: Arc<dyn Dial>,
    socket: Option<Socket>,
    volume: &str,
) -> Result<GetStatsReply, Failure> {
    let mut remote = Remote::through(backend, volume, socket)?;
    let mut client = BackendClient::new(remote.connection()?);
    remote.call(async |_| client.get_stats(GetStatsRequest { volume: volume.into() }).await)
}
