//! The command line. A setting comes from its flag, else from `FAASFS_<NAME>`, else from its
//! default; an empty variable counts as unset.

mod flags;
mod paths;
pub mod units;

use std::env;
use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use faasfs_local_server::{
    Behaviour, CachePolicy, MAX_CACHE_BYTES, MAX_LEASE, MIN_CACHE_BYTES, MIN_LEASE,
};
use faasfs_proto::{Address, limits};

pub use flags::{Arguments, InstanceFlags, Subcommand, VolumeFlags};
use flags::{RunFlags, ServeFlags};
pub use paths::resolve_existing;

use crate::status::{Context, Failure};

const DEFAULT_VOLUME: &str = "default";
const DEFAULT_MOUNT: &str = "/mnt/faasfs";
const DEFAULT_SHELL: &str = "/bin/sh";
const DEFAULT_RETRIES: u32 = 100;
const DEFAULT_CACHE_BYTES: u64 = 256 << 20;
const DEFAULT_BACKEND_IDLE: Duration = Duration::from_secs(10);

pub enum Source {
    Store(PathBuf),
    Backends(Vec<Address>),
}

pub struct VolumeOptions {
    pub source: Source,
    pub name: String,
}

pub struct InstanceOptions {
    pub volume: VolumeOptions,
    pub mount: PathBuf,
    pub cache_bytes: u64,
    pub cache_policy: CachePolicy,
    pub validate_times: bool,
    pub lease: Duration,
    pub verbose: bool,
    pub autocommit: bool,
}

pub struct RunOptions {
    pub instance: InstanceOptions,
    /// Zero under autocommit, where what a run has done cannot be taken back.
    pub retries: u32,
    pub timeout: Option<Duration>,
    pub program: OsString,
    pub arguments: Vec<OsString>,
    /// What the history will say ran, if not the command line.
    pub label: Option<Vec<u8>>,
}

pub struct ServeOptions {
    pub store: PathBuf,
    pub listen: Vec<Address>,
}

impl RunOptions {
    /// One transaction with the default retries and no time-out.
    pub fn of(
        instance: InstanceOptions,
        program: OsString,
        arguments: Vec<OsString>,
    ) -> RunOptions {
        let retries = DEFAULT_RETRIES;
        RunOptions { instance, retries, timeout: None, program, arguments, label: None }
    }
}

impl VolumeFlags {
    pub fn resolve(self) -> Result<VolumeOptions, Failure> {
        Ok(VolumeOptions {
            source: source(self.store, self.backend)?,
            name: setting(self.volume, "volume", text(volume))?.unwrap_or(DEFAULT_VOLUME.into()),
        })
    }
}

impl InstanceFlags {
    pub fn resolve(self, autocommit: bool) -> Result<InstanceOptions, Failure> {
        Ok(InstanceOptions {
            volume: self.volume.resolve()?,
            mount: match setting(self.mount, "mount", paths::mount)? {
                Some(mount) => mount,
                None => paths::mount(DEFAULT_MOUNT.as_ref()).context(DEFAULT_MOUNT)?,
            },
            cache_bytes: setting(self.cache_size, "cache-size", text(cache_size))?
                .unwrap_or(DEFAULT_CACHE_BYTES),
            cache_policy: setting(self.cache_policy, "cache-policy", text(str::parse))?
                .unwrap_or_default(),
            validate_times: switch(self.validate_times, "validate-times")?,
            lease: setting(self.lease, "lease", text(lease))?.unwrap_or(Behaviour::default().lease),
            verbose: switch(self.verbose, "verbose")?,
            autocommit,
        })
    }

    pub fn resolve_for_shell(self) -> Result<RunOptions, Failure> {
        let shell = variable("SHELL").unwrap_or(DEFAULT_SHELL.into());
        Ok(RunOptions { retries: 0, ..RunOptions::of(self.resolve(true)?, shell, Vec::new()) })
    }
}

impl RunFlags {
    pub fn resolve(self) -> Result<RunOptions, Failure> {
        let autocommit = switch(self.autocommit, "autocommit")?;
        let retries = setting(self.retries, "retries", text(units::count))?;
        let mut command = self.command.into_iter();
        Ok(RunOptions {
            instance: self.instance.resolve(autocommit)?,
            retries: if autocommit { 0 } else { retries.unwrap_or(DEFAULT_RETRIES) },
            timeout: setting(self.timeout, "timeout", text(units::duration))?
                .filter(|timeout| !timeout.is_zero()),
            program: command.next().unwrap_or_default(),
            arguments: command.collect(),
            label: None,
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

pub fn setting<T>(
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

pub fn switch(flag: Option<OsString>, name: &str) -> Result<bool, Failure> {
    Ok(setting(flag, name, text(units::boolean))?.unwrap_or(false))
}

pub fn text<T, E: Display>(
    parse: fn(&str) -> Result<T, E>,
) -> impl Fn(&OsStr) -> Result<T, String> {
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
        Some(addresses) => Ok(Source::Backends(addresses.into_iter().map(anchored).collect())),
        None => store(None).map(Source::Store),
    }
}

/// A background instance leaves its working directory, and may have to connect again.
fn anchored(address: Address) -> Address {
    match address {
        Address::Unix(path) => Address::Unix(std::path::absolute(&path).unwrap_or(path)),
        tcp => tcp,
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

fn lease(text: &str) -> Result<Duration, String> {
    let lease = units::duration(text)?;
    if !(MIN_LEASE..=MAX_LEASE).contains(&lease) {
        return Err(format!("'{text}' is not between {MIN_LEASE:?} and {MAX_LEASE:?}"));
    }
    Ok(lease)
}

fn cache_size(text: &str) -> Result<u64, String> {
    let bytes = units::size(text)?;
    if !(MIN_CACHE_BYTES..=MAX_CACHE_BYTES).contains(&bytes) {
        let (least, most) = (MIN_CACHE_BYTES >> 10, MAX_CACHE_BYTES >> 30);
        return Err(format!("'{text}' is not between {least}K and {most}G"));
    }
    Ok(bytes)
}
