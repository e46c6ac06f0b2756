//! Reads of the log, and of what became of commit ids.

use faasfs_proto::Version;
use faasfs_store::{CommitId, Fate, PageVisitor, StoreError, StoreResult, VolumeId};

use crate::lock;
use crate::seal::Place;
use crate::sql::{bigint, get, scan_pages, version};
use crate::store::PostgresStore;

pub fn scan(
    store: &PostgresStore,
    volume: VolumeId,
    after: Version,
    last: Version,
    visit: &mut PageVisitor,
) -> StoreResult<()> {
    if after >= last {
        return Ok(());
    }
    let cached = lock(&store.rows).log(volume, after, last);
    if let Some(log) = cached {
        for (at, page) in log.iter().flat_map(|(at, pages)| pages.iter().map(move |it| (at, it))) {
            if visit(*at, page)?.is_break() {
                break;
            }
        }
        return Ok(());
    }
    let mut previous = None;
    scan_pages(
        |before, rows, bytes| {
            let (at, page): (i64, i32) = match before {
                Some(before) => (get(before, 0)?, get(before, 1)?),
                None => (bigint(Version(after.0 + 1)), -1),
            };
            store.call("scan_log", volume, &[&at, &page, &bigint(last), &rows, &bytes])
        },
        |reply| {
            let (at, page) = (version(get(reply, 0)?), get::<i32>(reply, 1)?.cast_unsigned());
            let place = Place::Page(volume.number, at, page);
            if page > 0 && previous != Some((at, page - 1)) {
                return Err(StoreError::Damaged(format!("the page before {place} is missing")));
            }
            previous = Some((at, page));
            visit(at, place.unseal(get(reply, 2)?)?)
        },
    )
}

pub fn fate(store: &PostgresStore, volume: VolumeId, id: CommitId) -> StoreResult<Option<Fate>> {
    let rows = store.call("find_fate", volume, &[&id.0.as_slice()])?;
    let Some(row) = rows.first() else { return Ok(None) };
    let at = get::<Option<i64>>(row, 0)?.map(version);
    Place::Fate(volume.number, id, at).unseal(get(row, 1)?)?;
    Ok(Some(at.map_or(Fate::Barred, Fate::Committed)))
}
