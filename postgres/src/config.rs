//! Where and how to connect: from the URL, then the service file, then the `PG*` variables.

mod files;
mod url;

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use nix::unistd::{User, geteuid};
use tokio_postgres::config::{ChannelBinding, SslNegotiation};

pub use url::redacted;

use crate::tls::Tls;

pub type Parameters = BTreeMap<String, String>;

/// Each with its variable, if it has one.
const PARAMETERS: [(&str, &str); 36] = [
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("client_encoding", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("pool_max_conns", ""),
    ("port", "PGPORT"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("service", "PGSERVICE"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcompression", ""),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslpassword", ""),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("tcp_user_timeout", ""),
    ("user", "PGUSER"),
];
/// To pass over these would weaken what their user asked for.
const REFUSED: [&str; 4] = ["require_auth", "requirepeer", "sslcrldir", "sslpassword"];
const DEBIAN_SOCKETS: &str = "/var/run/postgresql";

pub struct Config {
    pub hosts: Vec<Host>,
    pub tls: Tls,
    pub connect_timeout: Duration,
    pub max_connections: usize,
    common: tokio_postgres::Config,
    password_file: PathBuf,
}

#[derive(Debug, PartialEq)]
pub struct Host {
    /// Or the folder of a Unix socket.
    name: String,
    address: Option<IpAddr>,
    port: u16,
}

/// The parameters that are set, and the folder that default files are in.
pub struct Settings {
    parameters: Parameters,
    pub home: PathBuf,
}

impl Settings {
    fn gather(url: &str, environment: &HashMap<String, String>) -> Result<Settings, String> {
        let variable = |name: &str| environment.get(name).filter(|value| !value.is_empty());
        let account = || User::from_uid(geteuid()).ok().flatten();
        let home = variable("HOME").map(PathBuf::from).or_else(|| Some(account()?.dir));
        let home = home.unwrap_or_else(|| "/".into());

        let given = url::parse(url)?;
        let mut parameters: Parameters = (PARAMETERS.iter())
            .filter_map(|(name, source)| Some((name.to_string(), variable(source)?.clone())))
            .collect();
        if let Some(service) = given.get("service").or(variable("PGSERVICE")) {
            let own =
                variable("PGSERVICEFILE").map_or(home.join(".pg_service.conf"), PathBuf::from);
            let shared = variable("PGSYSCONFDIR").map_or("/etc/postgresql-common", String::as_str);
            let paths = [own, Path::new(shared).join("pg_service.conf")];
            parameters.extend(files::find_service(service, &paths)?);
        }
        parameters.extend(given);
        parameters.retain(|_, value| !value.is_empty());
        if !parameters.contains_key("user") {
            let account = account().ok_or("no user is given, and this process's has no name")?;
            parameters.insert("user".into(), account.name);
        }
        Ok(Settings { parameters, home })
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(String::as_str)
    }

    /// What the parameter's value stands for.
    pub fn choose<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some(value) = self.get(name) else { return Ok(None) };
        let names: Vec<_> = choices.iter().map(|(choice, _)| *choice).collect();
        match choices.iter().find(|(choice, _)| choice.eq_ignore_ascii_case(value)) {
            Some((_, meaning)) => Ok(Some(*meaning)),
            None => Err(format!("{name} must be one of {}", names.join(", "))),
        }
    }

    /// Zero stands for the default too.
    fn number(&self, name: &str, default: u32) -> Result<u32, String> {
        match self.get(name).map(|value| value.trim().parse()) {
            None | Some(Ok(0)) => Ok(default),
            Some(parsed) => parsed.map_err(|_| format!("{name} must be a whole number")),
        }
    }

    fn seconds(&self, name: &str, default: u32) -> Result<Duration, String> {
        Ok(Duration::from_secs(self.number(name, default)?.into()))
    }

    fn list<T: FromStr>(&self, name: &str) -> Result<Vec<Option<T>>, String> {
        let items = self.get(name).into_iter().flat_map(|list| list.split(',')).map(str::trim);
        let parsed = items.map(|item| (!item.is_empty()).then(|| item.parse()).transpose());
        parsed.collect::<Result<_, _>>().map_err(|_| format!("a {name} is not valid"))
    }

    fn hosts(&self) -> Result<Vec<Host>, String> {
        let names = self.list::<String>("host")?;
        let addresses = self.list::<IpAddr>("hostaddr")?;
        let ports = self.list::<u16>("port")?;
        let count = names.len().max(addresses.len()).max(1);
        if ![0, count].contains(&names.len()) || ![0, count].contains(&addresses.len()) {
            return Err("host and hostaddr must be lists of one length".into());
        }
        if ![0, 1, count].contains(&ports.len()) {
            return Err(format!("there are {} ports for {count} hosts", ports.len()));
        }
        let sockets = if Path::new(DEBIAN_SOCKETS).is_dir() { DEBIAN_SOCKETS } else { "/tmp" };
        let hosts = (0..count).map(|index| {
            let address = addresses.get(index).copied().flatten();
            let name = names.get(index).cloned().flatten().or(address.map(|it| it.to_string()));
            let port = ports.get(index).or(ports.first()).copied().flatten().unwrap_or(5432);
            Host { name: name.unwrap_or_else(|| sockets.into()), address, port }
        });
        Ok(hosts.collect())
    }
}

impl Config {
    pub fn new(url: &str, environment: &HashMap<String, String>) -> Result<Config, String> {
        let settings = Settings::gather(url, environment)?;
        if let Some(name) = REFUSED.iter().find(|name| settings.get(name).is_some()) {
            return Err(format!("{name} is not supported"));
        }
        settings.choose("gssencmode", &[("disable", ()), ("prefer", ())])?;
        // Only a primary is ever used, which is what each of these comes to when writes are needed.
        let writable = ["any", "read-write", "primary", "prefer-standby"].map(|name| (name, ()));
        settings.choose("target_session_attrs", &writable)?;

        let mut hosts = settings.hosts()?;
        let orders = [("disable", false), ("random", true)];
        if settings.choose("load_balance_hosts", &orders)? == Some(true) {
            fastrand::shuffle(&mut hosts);
        }
        Ok(Config {
            hosts,
            tls: Tls::new(&settings)?,
            connect_timeout: settings.seconds("connect_timeout", 3)?,
            max_connections: settings.number("pool_max_conns", 16)? as usize,
            common: common(&settings)?,
            password_file: (settings.get("passfile"))
                .map_or_else(|| settings.home.join(".pgpass"), PathBuf::from),
        })
    }

    /// It reads the password file each time, so that a password can be rotated.
    pub fn for_host(&self, host: &Host) -> tokio_postgres::Config {
        let mut config = self.common.clone();
        config.host(&host.name).port(host.port);
        if let Some(address) = host.address {
            config.hostaddr(address);
        }
        let is_default_socket = [DEBIAN_SOCKETS, "/tmp"].contains(&host.name.as_str());
        let name = if is_default_socket { "localhost" } else { &host.name };
        let [database, user] = [self.common.get_dbname(), self.common.get_user()];
        let wanted = [name, &host.port.to_string(), database.unwrap_or(""), user.unwrap_or("")];
        if config.get_password().is_none()
            && let Some(password) = files::find_password(&self.password_file, wanted)
        {
            config.password(password);
        }
        config
    }
}

fn common(settings: &Settings) -> Result<tokio_postgres::Config, String> {
    let mut config = tokio_postgres::Config::new();
    let user = settings.get("user").unwrap_or_default();
    let application =
        settings.get("application_name").or(settings.get("fallback_application_name"));
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    let negotiations = [("postgres", SslNegotiation::Postgres), ("direct", SslNegotiation::Direct)];
    config
        .user(user)
        .dbname(settings.get("dbname").unwrap_or(user))
        .application_name(application.unwrap_or("faasfs"))
        .channel_binding(settings.choose("channel_binding", &bindings)?.unwrap_or(bindings[1].1))
        .ssl_negotiation(settings.choose("sslnegotiation", &negotiations)?.unwrap_or_default())
        .keepalives(settings.get("keepalives") != Some("0"))
        .keepalives_idle(settings.seconds("keepalives_idle", 10)?)
        .keepalives_interval(settings.seconds("keepalives_interval", 2)?)
        .keepalives_retries(settings.number("keepalives_count", 4)?)
        .tcp_user_timeout(settings.seconds("tcp_user_timeout", 18_000)? / 1000);
    if let Some(password) = settings.get("password") {
        config.password(password);
    }
    if let Some(options) = settings.get("options") {
        config.options(options);
    }
    Ok(config)
}

impl Host {
    pub fn is_unix_socket(&self) -> bool {
        self.name.starts_with('/') && self.address.is_none()
    }
}

impl std::fmt::Display for Host {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Host { name, port, .. } = self;
        if self.is_unix_socket() {
            write!(out, "{name}/.s.PGSQL.{port}")
        } else if name.contains(':') {
            write!(out, "[{name}]:{port}")
        } else {
            write!(out, "{name}:{port}")
        }
    }
}

#[cfg(test)]
mod tests;
