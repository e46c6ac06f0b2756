//! The connections to whichever host is the primary, and the retries when that changes.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use faasfs_store::StoreResult;
use tokio_postgres::{Client, Error, Row};

use crate::config::Config;
use crate::connection::{Connection, Refusal, ServerId};
use crate::failure::Failure;
use crate::lock;
use crate::sql::{Argument, call_of};

/// A server that is alive may take this many times the patience over one statement.
const STATEMENT_PATIENCES: u32 = 3;

pub struct Pool {
    config: Config,
    patience: Duration,
    state: Mutex<State>,
    freed: Condvar,
}

#[derive(Default)]
struct State {
    idle: Vec<Connection>,
    leased: usize,
    /// Counts the failures that condemn all connections made before them.
    generation: u64,
    /// The host to try first.
    host: usize,
    server: Option<ServerId>,
    /// A primary that was left for another must not be used again, even if it comes back to life.
    deposed: Vec<ServerId>,
}

/// One of the pool's places, which is given back even after a panic.
struct Lease<'a> {
    pool: &'a Pool,
    generation: u64,
    connection: Option<Connection>,
}

#[derive(Clone, Copy)]
pub struct Manner {
    /// Whether it may be sent again when its outcome is unknown.
    pub is_repeatable: bool,
    pub extra_time: Duration,
}

impl Manner {
    pub const REPEATABLE: Manner = Manner { is_repeatable: true, extra_time: Duration::ZERO };
}

impl Pool {
    /// It tries each host once.
    pub fn connect(config: Config, patience: Duration) -> Result<Pool, String> {
        let pool = Pool { config, patience, state: Mutex::default(), freed: Condvar::new() };
        let connection = pool.find_primary().map_err(|refusal| refusal.cause)?;
        lock(&pool.state).idle.push(connection);
        Ok(pool)
    }

    /// Calls a function of the schema that does no harm if it runs twice.
    pub fn call(&self, function: &str, arguments: &[&dyn Argument]) -> StoreResult<Vec<Row>> {
        Ok(self.query(Manner::REPEATABLE, &call_of(function, arguments.len()), arguments)?)
    }

    pub fn query(
        &self,
        manner: Manner,
        sql: &str,
        arguments: &[&dyn Argument],
    ) -> Result<Vec<Row>, Failure> {
        let typed: Vec<_> = arguments.iter().map(|argument| argument.typed()).collect();
        self.run(manner, async |client| client.query_typed(sql, &typed).await)
    }

    pub fn run<T>(
        &self,
        manner: Manner,
        statement: impl AsyncFn(&Client) -> Result<T, Error>,
    ) -> Result<T, Failure> {
        let deadline = Instant::now() + self.patience;
        let mut pause = Duration::from_millis(1);
        loop {
            let failure = match self.attempt(manner, &statement) {
                Ok(result) => return Ok(result),
                Err(failure) => failure,
            };
            let may_retry = match failure {
                Failure::Busy(_) | Failure::Unusable(_) => true,
                Failure::Lost { .. } => manner.is_repeatable,
                Failure::Refused(_) | Failure::Unreachable(_) => false,
            };
            if !may_retry || Instant::now() + pause >= deadline {
                return Err(failure);
            }
            std::thread::sleep(pause.mul_f64(0.5 + fastrand::f64()));
            pause = (pause * 2).min(Duration::from_millis(200));
        }
    }

    fn attempt<T>(
        &self,
        manner: Manner,
        statement: &impl AsyncFn(&Client) -> Result<T, Error>,
    ) -> Result<T, Failure> {
        let mut lease = self.lease()?;
        let connection = match lease.connection.take() {
            // To send on a closed connection would put the outcome in doubt for nothing.
            Some(idle) if manner.is_repeatable || !idle.is_closed() => idle,
            _ => self.find_primary().map_err(|Refusal { cause, is_final, .. }| {
                if is_final { Failure::Unreachable(cause) } else { Failure::Busy(cause) }
            })?,
        };
        let limit = self.patience * STATEMENT_PATIENCES + manner.extra_time;
        let result = connection.run(&self.config, limit, statement);
        match &result {
            Err(failure @ (Failure::Lost { .. } | Failure::Unusable(_))) => {
                self.condemn(lease.generation, &connection, failure);
            }
            _ => lease.connection = Some(connection),
        }
        result
    }

    fn lease(&self) -> Result<Lease<'_>, Failure> {
        let is_full = |state: &mut State| state.leased >= self.config.max_connections;
        let (mut state, wait) =
            (self.freed.wait_timeout_while(lock(&self.state), self.patience, is_full))
                .unwrap_or_else(PoisonError::into_inner);
        if wait.timed_out() {
            let cause = format!("all {} connections have stayed busy", state.leased);
            return Err(Failure::Unreachable(cause));
        }
        state.leased += 1;
        Ok(Lease { pool: self, generation: state.generation, connection: state.idle.pop() })
    }

    /// What ended one connection has probably ended the others.
    fn condemn(&self, generation: u64, connection: &Connection, failure: &Failure) {
        let mut state = lock(&self.state);
        if state.generation == generation {
            let host = &self.config.hosts[connection.host];
            tracing::warn!("lost PostgreSQL at {host}: {}", failure.cause());
            state.generation += 1;
            state.idle.clear();
            if let Failure::Lost { is_silent: true, .. } = failure {
                state.host = (connection.host + 1) % self.config.hosts.len();
            }
        }
    }

    fn find_primary(&self) -> Result<Connection, Refusal> {
        let (first, hosts) = (lock(&self.state).host, &self.config.hosts);
        let (mut causes, mut is_final) = (Vec::new(), true);
        for host in (first..hosts.len()).chain(0..first) {
            match Connection::open(&self.config, host).and_then(|it| self.adopt(it)) {
                Ok(connection) => return Ok(connection),
                Err(refusal) => {
                    causes.push(format!("{}: {}", hosts[host], refusal.cause));
                    is_final &= refusal.is_final;
                }
            }
        }
        let mut refusal = Refusal::for_now(causes.join("; "));
        refusal.is_final = is_final;
        Err(refusal)
    }

    fn adopt(&self, connection: Connection) -> Result<Connection, Refusal> {
        let mut state = lock(&self.state);
        if state.deposed.contains(&connection.server) {
            return Err(Refusal::for_now("another server has taken over from it"));
        }
        if let Some(former) = state.server.replace(connection.server)
            && former != connection.server
        {
            let host = &self.config.hosts[connection.host];
            tracing::warn!("PostgreSQL has restarted or failed over, and is now at {host}");
            state.deposed.push(former);
            state.generation += 1;
            state.idle.clear();
        }
        state.host = connection.host;
        Ok(connection)
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let mut state = lock(&self.pool.state);
        state.leased -= 1;
        if state.generation == self.generation {
            state.idle.extend(self.connection.take());
        }
        drop(state);
        self.pool.freed.notify_one();
    }
}
