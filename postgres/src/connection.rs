//! One connection to a primary, which notices when that has gone silent.

use std::io;
use std::pin::pin;
use std::time::{Duration, Instant, SystemTime};

use tokio::time::timeout;
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, Error};

use crate::config::{Config, Host};
use crate::failure::{Failure, describe};
use crate::runtime::Runtime;

/// After each wait this long for a reply, a second connection asks whether the server is alive.
const PROBE_AFTER: Duration = Duration::from_secs(2);
const OLDEST_SERVER: i32 = 120_000;

/// When a server was started, which tells it from any that takes over.
pub type ServerId = SystemTime;

pub struct Connection {
    client: Client,
    runtime: Runtime,
    pub host: usize,
    pub server: ServerId,
}

pub struct Refusal {
    pub cause: String,
    /// As with a wrong password: waiting will not help.
    pub is_final: bool,
    /// The server itself said no.
    is_answer: bool,
}

impl Refusal {
    pub fn for_now(cause: impl Into<String>) -> Refusal {
        Refusal { cause: cause.into(), is_final: false, is_answer: false }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        let source = std::error::Error::source(&error);
        let is_final = match (error.code(), source.and_then(|it| it.downcast_ref::<io::Error>())) {
            (Some(code), _) => ["28", "3D", "42"].iter().any(|it| code.code().starts_with(it)),
            (None, Some(error)) => error.get_ref().is_some_and(|it| it.is::<rustls::Error>()),
            (None, None) => !error.is_closed(),
        };
        let cause = describe(&error).replace(
            "invalid configuration: password missing",
            "the server wants a password: give it in PGPASSWORD, ~/.pgpass or the URL",
        );
        Refusal { cause, is_final, is_answer: error.code().is_some() }
    }
}

impl Connection {
    pub fn open(config: &Config, host: usize) -> Result<Connection, Refusal> {
        let runtime = Runtime::without_threads().map_err(|it| Refusal::for_now(it.to_string()))?;
        let (client, server) = runtime.block_on(connect(config, &config.hosts[host]))?;
        Ok(Connection { client, runtime, host, server })
    }

    /// Whether the server has closed it while it was idle.
    pub fn is_closed(&self) -> bool {
        // The first turn polls the socket, and the second lets the connection's task read it.
        self.runtime.block_on(async {
            tokio::task::yield_now().await;
            tokio::task::yield_now().await;
        });
        self.client.is_closed()
    }

    /// A server that is alive has up to `limit` to answer.
    pub fn run<T>(
        &self,
        config: &Config,
        limit: Duration,
        statement: impl AsyncFnOnce(&Client) -> Result<T, Error>,
    ) -> Result<T, Failure> {
        let host = &config.hosts[self.host];
        let watch = async {
            let start = Instant::now();
            loop {
                tokio::time::sleep(PROBE_AFTER.min(limit)).await;
                if start.elapsed() >= limit {
                    let cause = format!(
                        "{host} has not finished a statement in {} s: it may be waiting for a \
                         synchronous standby or a lock",
                        limit.as_secs()
                    );
                    return Failure::Lost { cause, is_silent: false };
                }
                let cause = match Box::pin(connect(config, host)).await {
                    Ok((_, server)) if server == self.server => continue,
                    Ok(_) => format!("{host} is now another server"),
                    Err(refusal) if refusal.is_answer => continue,
                    Err(refusal) => format!("{host} has gone silent: {}", refusal.cause),
                };
                return Failure::Lost { cause, is_silent: true };
            }
        };
        let statement = pin!(statement(&self.client));
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                result = statement => result.map_err(Failure::of_statement),
                failure = watch => Err(failure),
            }
        })
    }
}

async fn connect(config: &Config, host: &Host) -> Result<(Client, ServerId), Refusal> {
    let limit = config.connect_timeout;
    let attempt = async {
        let client = log_in(config, host).await?;
        let server = identify(&client).await?;
        Ok((client, server))
    };
    let silence = || Err(Refusal::for_now(format!("no answer in {} s", limit.as_secs())));
    timeout(limit, attempt).await.unwrap_or_else(|_| silence())
}

async fn log_in(config: &Config, host: &Host) -> Result<Client, Refusal> {
    let attempt = async |mode| {
        let mut settings = config.for_host(host);
        // Leaves time for a name's second address.
        settings.ssl_mode(mode).connect_timeout(config.connect_timeout / 2);
        let (client, connection) = settings.connect(config.tls.connector.clone()).await?;
        tokio::spawn(connection);
        Ok::<_, Refusal>(client)
    };
    let (first, second) =
        if host.is_unix_socket() { (SslMode::Disable, None) } else { config.tls.attempts() };
    match (attempt(first).await, second) {
        (Err(refusal), Some(mode)) if refusal.is_final => {
            attempt(mode).await.map_err(|mut last| {
                if last.cause != refusal.cause {
                    let how = if mode == SslMode::Disable { "without" } else { "with" };
                    last.cause = format!("{}, and {how} TLS: {}", refusal.cause, last.cause);
                }
                last
            })
        }
        (result, _) => result,
    }
}

async fn identify(client: &Client) -> Result<ServerId, Refusal> {
    const QUERY: &str = "select pg_postmaster_start_time(), pg_is_in_recovery(), \
        current_setting('transaction_read_only')::boolean, \
        current_setting('server_version_num')::integer";
    let row = client.query_typed_one(QUERY, &[]).await?;
    if row.try_get(1)? {
        Err(Refusal::for_now("it is a standby"))
    } else if row.try_get(2)? {
        Err(Refusal::for_now("it is read-only"))
    } else if row.try_get::<_, i32>(3)? < OLDEST_SERVER {
        Err(Refusal { is_final: true, ..Refusal::for_now("it is older than PostgreSQL 12") })
    } else {
        Ok(row.try_get(0)?)
    }
}
