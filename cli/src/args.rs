//! The command line. A setting comes from its flag, else from `FAASFS_<NAME>`, else from its
//! default; an empty variable counts as unset.

mod paths;
mod units;

use std::env;
use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use faasfs_local_server::{MAX_CACHE_BYTES, MIN_CACHE_BYTES};
use faasfs_proto::{Address, limits};

pub use paths::resolve_existing;

use crate::status::{Context, Failure};

const DEFAULT_VOLUME: &str = "default";
const DEFAULT_MOUNT: &str = "/mnt/faasfs";
const DEFAULT_RETRIES: u32 = 100;
const DEFAULT_CACHE_BYTES: u64 = 256 << 20;
const DEFAULT_BACKEND_IDLE: Duration = Duration::from_secs(10);

const VARIABLES_HELP: &str =
    "Each option can also be set by a variable: --store by FAASFS_STORE, and so on.";

#[derive(clap::Parser)]
#[command(name = "faasfs", version, about, args_override_self = true)]
pub struct Arguments {
    #[command(subcommand)]
    pub subcommand: Subcommand,
}

#[derive(clap::Subcommand)]
pub enum Subcommand {
    /// Run a command and all its descendants as one transaction
    #[command(after_help = VARIABLES_HELP)]
    Run(RunFlags),
    /// Run a backend in the foreground
    #[command(after_help = VARIABLES_HELP)]
    Serve(ServeFlags),
    #[command(hide = true)]
    OnDemandBackend { store: PathBuf },
    #[command(hide = true)]
    Exec {
        #[arg(long)]
        directory: Option<PathBuf>,
        program: OsString,
        arguments: Vec<OsString>,
    },
}

#[derive(clap::Args)]
pub struct RunFlags {
    /// The folder that holds the data; a backend for it starts on demand
    /// [default: $XDG_DATA_HOME/faasfs]
    #[arg(long, value_name = "DIR", conflicts_with = "backend")]
    store: Option<OsString>,
    /// A running backend instead: http://HOST:PORT or unix:PATH; of a list, the first that answers
    #[arg(long, value_name = "URL[,URL...]")]
    backend: Option<OsString>,
    /// An independent tree [default: default]
    #[arg(long, value_name = "NAME")]
    volume: Option<OsString>,
    /// Where the tree appears; it need not exist on the host [default: /mnt/faasfs]
    #[arg(long, value_name = "PATH")]
    mount: Option<OsString>,
    /// Re-runs after a conflict; with 0, input and output stream directly [default: 100]
    #[arg(long, value_name = "N")]
    retries: Option<OsString>,
    /// Kill the process tree and abort after this long, such as 90, 1.5s or 2m [default: none]
    #[arg(long, value_name = "SECS")]
    timeout: Option<OsString>,
    /// Memory for cached blocks, such as 512M [default: 256M]
    #[arg(long, value_name = "SIZE")]
    cache_size: Option<OsString>,
    /// The command and its arguments; exit status 0 commits, any other aborts
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

#[derive(clap::Args)]
pub struct ServeFlags {
    /// The folder that holds the data [default: $XDG_DATA_HOME/faasfs]
    #[arg(long, value_name = "DIR")]
    store: Option<OsString>,
    /// A loopback HOST:PORT or unix:PATH; may be repeated; port 0 picks a free port
    #[arg(long, value_name = "ADDR")]
    listen: Vec<OsString>,
}

pub enum Source {
    Store(PathBuf),
    Backends(Vec<Address>),
}

pub struct RunOptions {
    pub source: Source,
    pub volume: String,
    pub mount: PathBuf,
    pub retries: u32,
    pub timeout: Option<Duration>,
    pub cache_bytes: u64,
    pub program: OsString,
    pub arguments: Vec<OsString>,
}

pub struct ServeOptions {
    pub store: PathBuf,
    pub listen: Vec<Address>,
}

impl RunFlags {
    pub fn resolve(self) -> Result<RunOptions, Failure> {
        let mut command = self.command.into_iter();
        Ok(RunOptions {
            source: source(self.store, self.backend)?,
            volume: setting(self.volume, "volume", text(volume))?.unwrap_or(DEFAULT_VOLUME.into()),
            mount: match setting(self.mount, "mount", paths::mount)? {
                Some(mount) => mount,
                None => paths::mount(DEFAULT_MOUNT.as_ref()).context(DEFAULT_MOUNT)?,
            },
            retries: setting(self.retries, "retries", text(units::count))?
                .unwrap_or(DEFAULT_RETRIES),
            timeout: setting(self.timeout, "timeout", text(units::duration))?
                .filter(|timeout| !timeout.is_zero()),
            cache_bytes: setting(self.cache_size, "cache-size", text(cache_size))?
                .unwrap_or(DEFAULT_CACHE_BYTES),
            program: command.next().unwrap_or_default(),
            arguments: command.collect(),
        })
    }
}

impl ServeFlags {
    pub fn resolve(self) -> Result<ServeOptions, Failure> {
        let listen = (!self.listen.is_empty()).then(|| self.listen.join(OsStr::new(",")));
        Ok(ServeOptions {
            store: store(self.store)?,
            listen: setting(listen, "listen", text(addresses))?.unwrap_or_default(),
        })
    }
}

/// How long an on-demand backend outlives its last client.
pub fn backend_idle_time() -> Result<Duration, Failure> {
    Ok(setting(None, "backend-idle", text(units::duration))?.unwrap_or(DEFAULT_BACKEND_IDLE))
}

pub fn variable(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

/// The folder that an XDG variable names, or else its usual place in the home folder.
pub fn xdg_folder(name: &str, in_home: &str) -> Option<PathBuf> {
    let absolute = |path: &PathBuf| path.is_absolute();
    let named = variable(name).map(PathBuf::from).filter(absolute);
    named.or_else(|| Some(env::home_dir().filter(absolute)?.join(in_home)))
}

fn setting<T>(
    flag: Option<OsString>,
    name: &str,
    parse: impl Fn(&OsStr) -> Result<T, String>,
) -> Result<Option<T>, Failure> {
    if let Some(value) = flag {
        return parse(&value).map(Some).context(format_args!("--{name}"));
    }
    let name = format!("FAASFS_{}", name.to_uppercase().replace('-', "_"));
    variable(&name).map(|value| parse(&value)).transpose().context(&name)
}

fn text<T, E: Display>(parse: fn(&str) -> Result<T, E>) -> impl Fn(&OsStr) -> Result<T, String> {
    move |value| parse(value.to_str().ok_or("it is not UTF-8")?).map_err(|error| error.to_string())
}

fn source(store_flag: Option<OsString>, backend_flag: Option<OsString>) -> Result<Source, Failure> {
    if store_flag.is_some() {
        return store(store_flag).map(Source::Store);
    }
    let both_variables = variable("FAASFS_STORE").and(variable("FAASFS_BACKEND")).is_some();
    if backend_flag.is_none() && both_variables {
        return Err(Failure::new(
            "FAASFS_STORE and FAASFS_BACKEND are both set; unset one, or pass --store or --backend",
        ));
    }
    match setting(backend_flag, "backend", text(addresses))? {
        Some(addresses) => Ok(Source::Backends(addresses)),
        None => store(None).map(Source::Store),
    }
}

fn store(flag: Option<OsString>) -> Result<PathBuf, Failure> {
    setting(flag, "store", paths::store)?
        .or_else(|| Some(xdg_folder("XDG_DATA_HOME", ".local/share")?.join("faasfs")))
        .ok_or_else(|| Failure::new("there is no home folder for the default store; pass --store"))
}

fn addresses(list: &str) -> Result<Vec<Address>, String> {
    let items = list.split(',').filter(|item| !item.trim().is_empty());
    match items.map(str::parse).collect::<Result<Vec<Address>, _>>() {
        Ok(addresses) if addresses.is_empty() => Err("the address is missing".into()),
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

fn volume(name: &str) -> Result<String, String> {
    if !limits::is_valid_volume_name(name) {
        let most = limits::MAX_VOLUME_NAME_BYTES;
        return Err(format!("a volume's name has 1 to {most} bytes and no control characters"));
    }
    Ok(name.into())
}

fn cache_size(text: &str) -> Result<u64, String> {
    let bytes = units::size(text)?;
    if !(MIN_CACHE_BYTES..=MAX_CACHE_BYTES).contains(&bytes) {
        let (least, most) = (MIN_CACHE_BYTES >> 10, MAX_CACHE_BYTES >> 30);
        return Err(format!("'{text}' is not between {least}K and {most}G"));
    }
    Ok(bytes)
}
