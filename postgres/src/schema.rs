//! Creates and migrates the schema, and reads the settings that all backends share.

use faasfs_store::StoreResult;

use crate::OpenError;
use crate::pool::{Manner, Pool};
use crate::sql::{get, only};

/// Migration `n` takes version `n` to the next in one transaction, and must fail on any other.
const MIGRATIONS: [&str; 1] = [concat!(
    include_str!("schema/tables.sql"),
    include_str!("schema/volumes.sql"),
    include_str!("schema/reads.sql"),
    include_str!("schema/writes.sql"),
    include_str!("schema/removal.sql"),
    include_str!("schema/plans.sql"),
)];
const VERSION: i32 = MIGRATIONS.len() as i32;
/// The lock's number spells "faasfs".
const BEFORE_MIGRATION: &str =
    "set local synchronous_commit = on; select pg_advisory_xact_lock(112568432813683);";

pub struct Settings {
    pub store_id: String,
    pub blobs: Option<String>,
}

pub fn migrate(pool: &Pool) -> Result<(), OpenError> {
    let failed = OpenError::Schema;
    let current = || version(pool).map_err(|error| failed(crate::failure::cause_of(error)));
    let mut found = current()?;
    while let Some(migration) = MIGRATIONS.get(found as usize) {
        let batch = [BEFORE_MIGRATION, migration].concat();
        let result =
            pool.run(Manner::REPEATABLE, async |client| client.batch_execute(&batch).await);
        // It fails if another backend has just done the same.
        match (current()?, result) {
            (now, _) if now > found => found = now,
            (_, Err(failure)) => return Err(failed(failure.cause().into())),
            (_, Ok(())) => return Err(failed("a migration had no effect".into())),
        }
    }
    if found != VERSION {
        return Err(OpenError::NewerSchema { found, known: VERSION });
    }
    Ok(())
}

fn version(pool: &Pool) -> StoreResult<i32> {
    let ask = |sql| pool.query(Manner::REPEATABLE, sql, &[]);
    let state = ask("select current_setting('fsync')::boolean, exists (select from pg_tables \
                     where schemaname = 'faasfs' and tablename = 'settings')")?;
    if !get::<bool>(only(&state)?, 1)? {
        return Ok(0);
    }
    if !get::<bool>(only(&state)?, 0)? {
        tracing::warn!("PostgreSQL has fsync off, so a power cut can lose or damage commits");
    }
    get(only(&ask("select schema_version from faasfs.settings")?)?, 0)
}

pub fn settings(pool: &Pool) -> StoreResult<Settings> {
    let rows = pool.query(Manner::REPEATABLE, "select id, blobs from faasfs.settings", &[])?;
    Ok(Settings { store_id: get(only(&rows)?, 0)?, blobs: get(only(&rows)?, 1)? })
}

/// Returns the URL that is stored, which is another if that came first.
pub fn remember_blobs(pool: &Pool, url: &str) -> StoreResult<String> {
    const UPDATE: &str = "update faasfs.settings set blobs = coalesce(blobs, $1) \
                          returning blobs, faasfs.require_durability()";
    get(only(&pool.query(Manner::REPEATABLE, UPDATE, &[&url])?)?, 0)
}
