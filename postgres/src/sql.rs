//! Arguments and results of the schema's functions.

use std::ops::ControlFlow;

use faasfs_proto::Version;
use faasfs_store::{StoreError, StoreResult, Visit, VolumeId};
use tokio_postgres::Row;
use tokio_postgres::types::{FromSql, ToSql, Type};

/// A value that knows its SQL type, so that a call need not be prepared.
pub trait Argument {
    fn typed(&self) -> (&(dyn ToSql + Sync), Type);
}

macro_rules! arguments {
    ($($rust:ty => $sql:ident,)*) => {$(
        impl Argument for $rust {
            fn typed(&self) -> (&(dyn ToSql + Sync), Type) {
                (self, Type::$sql)
            }
        }
    )*};
}

arguments! {
    bool => BOOL,
    i32 => INT4,
    i64 => INT8,
    f64 => FLOAT8,
    &str => TEXT,
    &[u8] => BYTEA,
    Vec<u8> => BYTEA,
    Vec<i32> => INT4_ARRAY,
    Vec<i64> => INT8_ARRAY,
    Vec<Option<i64>> => INT8_ARRAY,
    Vec<Vec<u8>> => BYTEA_ARRAY,
    Vec<Option<Vec<u8>>> => BYTEA_ARRAY,
    Option<Vec<Vec<u8>>> => BYTEA_ARRAY,
}

/// The statement that calls one of the schema's functions.
pub fn call_of(function: &str, arguments: usize) -> String {
    let places: Vec<_> = (1..=arguments).map(|number| format!("${number}")).collect();
    format!("select * from faasfs.{function}({})", places.join(","))
}

pub fn get<'a, T: FromSql<'a>>(row: &'a Row, column: usize) -> StoreResult<T> {
    row.try_get(column).map_err(|error| StoreError::Damaged(crate::failure::describe(&error)))
}

pub fn only(rows: &[Row]) -> StoreResult<&Row> {
    match rows {
        [row] => Ok(row),
        _ => Err(StoreError::Damaged(format!("the database gave {} rows for one", rows.len()))),
    }
}

/// No stored version comes near the largest `bigint`, but a bound may.
pub fn bigint(version: Version) -> i64 {
    version.0.try_into().unwrap_or(i64::MAX)
}

pub fn version(bigint: i64) -> Version {
    Version(bigint.cast_unsigned())
}

pub fn number_and_history(volume: VolumeId) -> (i64, i64) {
    (volume.number.cast_signed(), volume.history.cast_signed())
}

/// The first key after all that start with `prefix`, given that none is longer than 512 bytes.
pub fn end_of_prefix(prefix: &[u8]) -> Vec<u8> {
    match prefix.iter().rposition(|&byte| byte != u8::MAX) {
        Some(last) => [&prefix[..last], &[prefix[last] + 1]].concat(),
        None => vec![u8::MAX; 513],
    }
}

pub fn just_after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// Visits rows a page at a time, with no connection held. `fetch` is given the row before the page,
/// and the page's limits in rows and in bytes of the last column. Pages start small, because many
/// scans stop early.
pub fn scan_pages(
    mut fetch: impl FnMut(Option<&Row>, i32, i32) -> StoreResult<Vec<Row>>,
    mut visit: impl FnMut(&Row) -> Visit,
) -> StoreResult<()> {
    let (mut last, mut max_rows, mut max_bytes) = (None, 64, 256 << 10);
    loop {
        let mut page = fetch(last.as_ref(), max_rows, max_bytes)?;
        let mut bytes = 0;
        for row in &page {
            bytes += get::<&[u8]>(row, row.len().saturating_sub(1))?.len();
            if let ControlFlow::Break(()) = visit(row)? {
                return Ok(());
            }
        }
        if page.len() < max_rows as usize && bytes < max_bytes as usize {
            return Ok(());
        }
        (last, max_rows, max_bytes) = (page.pop(), 4096.min(max_rows * 8), 4 << 20);
    }
}
