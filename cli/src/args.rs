//! The command line. A setting comes from its flag, else from `FAASFS_<NAME>`, else from its
//! default; an empty variable counts as unset.

mod credentials;
mod flags;
mod paths;
pub mod serve;
pub mod units;

use std::env;
use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use faasfs_local_server::{
    Behaviour, CachePolicy, Key, MAX_CACHE_BYTES, MAX_LEASE, MIN_CACHE_BYTES, MIN_LEASE, Terms,
    Trust,
};
use faasfs_proto::wire::Revision;
use faasfs_proto::wire::revision::By;
use faasfs_proto::{Address, limits};

pub use flags::{Arguments, InstanceFlags, Subcommand, VARIABLES_HELP, VolumeFlags};
use flags::{CommandFlags, ConsumeFlags, RunFlags};
pub use paths::{Location, resolve_existing};

use crate::status::{Context, Failure};

const DEFAULT_VOLUME: &str = "default";
const DEFAULT_MOUNT: &str = "/mnt/faasfs";
const DEFAULT_SHELL: &str = "/bin/sh";
const DEFAULT_RETRIES: u32 = 100;
const DEFAULT_CACHE_BYTES: u64 = 256 << 20;
const DEFAULT_ATTEMPTS: u32 = 3;

pub enum Source {
    Store(PathBuf),
    Postgres(String),
    Backends(Vec<Address>, Option<Trust>),
}

pub struct VolumeOptions {
    pub source: Source,
    pub name: String,
    /// Whether it was named, as opposed to being the default.
    pub is_named: bool,
    pub token: Option<String>,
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
    pub read_only: bool,
    pub at: Option<Revision>,
    pub dry_run: bool,
    /// For faasfs's own tools only.
    pub overrides_permissions: bool,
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
    pub terms: Terms,
}

/// Paths are from the volume's root.
pub struct InboxOptions {
    pub path: Vec<u8>,
    pub dead_letter: Vec<u8>,
    pub is_ordered: bool,
    pub until_empty: bool,
    pub attempts: u32,
}

impl RunOptions {
    /// One transaction with the default retries and no time-out.
    pub fn of(
        instance: InstanceOptions,
        program: OsString,
        arguments: Vec<OsString>,
    ) -> RunOptions {
        let retries = DEFAULT_RETRIES;
        RunOptions {
            instance,
            retries,
            timeout: None,
            program,
            arguments,
            label: None,
            terms: Terms::default(),
        }
    }
}

impl VolumeFlags {
    pub fn resolve(self) -> Result<VolumeOptions, Failure> {
        let name = setting(self.volume, "volume", text(volume))?;
        Ok(VolumeOptions {
            source: source(self.store, self.backend, self.tls_ca)?,
            is_named: name.is_some(),
            name: name.unwrap_or(DEFAULT_VOLUME.into()),
            token: match setting(self.token, "token", credentials::token)? {
                None => setting(None, "token-file", credentials::token)?,
                token => token,
            },
        })
    }
}

impl InstanceFlags {
    pub fn resolve(self, autocommit: bool) -> Result<InstanceOptions, Failure> {
        Ok(InstanceOptions {
            volume: self.volume.resolve()?,
            mount: mount(self.mount)?,
            cache_bytes: setting(self.cache_size, "cache-size", text(cache_size))?
                .unwrap_or(DEFAULT_CACHE_BYTES),
            cache_policy: setting(self.cache_policy, "cache-policy", text(str::parse))?
                .unwrap_or_default(),
            validate_times: switch(self.validate_times, "validate-times")?,
            lease: setting(self.lease, "lease", text(lease))?.unwrap_or(Behaviour::default().lease),
            verbose: switch(self.verbose, "verbose")?,
            autocommit,
            read_only: switch(self.read_only, "read-only")?,
            at: setting(self.at, "at", text(revision))?,
            dry_run: false,
            overrides_permissions: false,
        })
    }

    pub fn resolve_for_shell(self) -> Result<RunOptions, Failure> {
        let shell = variable("SHELL").unwrap_or(DEFAULT_SHELL.into());
        Ok(RunOptions { retries: 0, ..RunOptions::of(self.resolve(true)?, shell, Vec::new()) })
    }
}

impl CommandFlags {
    fn resolve(self, instance: InstanceOptions) -> Result<RunOptions, Failure> {
        let retries = setting(self.retries, "retries", text(units::count))?;
        let mut command = self.command.into_iter();
        Ok(RunOptions {
            retries: if instance.autocommit { 0 } else { retries.unwrap_or(DEFAULT_RETRIES) },
            timeout: setting(self.timeout, "timeout", text(units::duration))?
                .filter(|timeout| !timeout.is_zero()),
            ..RunOptions::of(instance, command.next().unwrap_or_default(), command.collect())
        })
    }
}

impl RunFlags {
    pub fn resolve(self) -> Result<RunOptions, Failure> {
        let mut instance = self.instance.resolve(switch(self.autocommit, "autocommit")?)?;
        instance.dry_run = switch(self.dry_run, "dry-run")?;
        let (key, workflow) =
            (setting(self.key, "key", key)?, setting(self.workflow, "workflow", text(str::parse))?);
        let needs_commit = [
            ("key", key.is_some()),
            ("workflow", workflow.is_some()),
            ("dry-run", instance.dry_run),
        ];
        let has_none = [("autocommit", instance.autocommit), ("at", instance.at.is_some())];
        let first = |options: &[(&'static str, bool)]| {
            options.iter().find(|(_, is_set)| *is_set).map(|(name, _)| *name)
        };
        let clash = first(&needs_commit).zip(first(&has_none));
        if let Some((one, other)) =
            clash.or((key.is_some() && instance.read_only).then_some(("key", "read-only")))
        {
            return Err(Failure::new(format_args!("--{one} cannot be used with --{other}")));
        }
        Ok(RunOptions {
            terms: Terms { label: None, key, workflow },
            ..self.command.resolve(instance)?
        })
    }
}

impl ConsumeFlags {
    pub fn resolve(self) -> Result<(RunOptions, InboxOptions), Failure> {
        let instance = self.instance.resolve(false)?;
        if instance.read_only || instance.at.is_some() {
            return Err(Failure::new("a consumer removes messages, so it cannot be read-only"));
        }
        let in_volume = |value: &OsStr| paths::in_volume(value, &instance.mount);
        let path = in_volume(&self.inbox).context("the inbox")?;
        let dead_letter = setting(self.dead_letter, "dead-letter", in_volume)?
            .unwrap_or([&path[..], b".dead"].concat());
        if path.is_empty() {
            return Err(Failure::new(
                "the inbox cannot be the root, since dead letters go outside it",
            ));
        }
        if [&dead_letter[..], b"/"].concat().starts_with(&[&path[..], b"/"].concat()) {
            return Err(Failure::new("the dead-letter directory must be outside the inbox"));
        }
        let mut names = dead_letter.split(|byte| *byte == b'/');
        if !dead_letter.is_empty() && !names.all(faasfs_proto::is_valid_name) {
            return Err(Failure::new(
                "the dead-letter directory's name is too long; pass --dead-letter",
            ));
        }
        let inbox = InboxOptions {
            path,
            dead_letter,
            is_ordered: switch(self.ordered, "ordered")?,
            until_empty: switch(self.until_empty, "until-empty")?,
            attempts: setting(self.attempts, "attempts", text(units::count))?
                .unwrap_or(DEFAULT_ATTEMPTS)
                .max(1),
        };
        Ok((self.command.resolve(instance)?, inbox))
    }
}

fn mount(flag: Option<OsString>) -> Result<PathBuf, Failure> {
    match setting(flag, "mount", paths::mount)? {
        Some(mount) => Ok(mount),
        None => paths::mount(DEFAULT_MOUNT.as_ref()).context(DEFAULT_MOUNT),
    }
}

/// A path of the volume, from its root, for a command that has no instance.
pub fn path_in_volume(
    path: Option<OsString>,
    mount_flag: Option<OsString>,
) -> Result<Vec<u8>, Failure> {
    paths::in_volume(&path.unwrap_or_default(), &mount(mount_flag)?).map_err(Failure::new)
}

pub fn revision(text: &str) -> Result<Revision, String> {
    let by = match text.trim().parse() {
        _ if limits::is_valid_snapshot_name(text) => By::Snapshot(text.into()),
        Ok(version) => By::Version(version),
        Err(_) => {
            return Err(format!("'{text}' is neither a version's number nor a snapshot's name"));
        }
    };
    Ok(Revision { by: Some(by) })
}

/// An empty one is most likely a variable that was not set, and would be shared by every such run.
fn key(value: &OsStr) -> Result<Key, String> {
    if value.is_empty() {
        return Err("the key is empty".into());
    }
    Ok(Key { name: [b"run\0", value.as_encoded_bytes()].concat(), even_if_read_only: true })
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

fn source(
    store_flag: Option<OsString>,
    backend_flag: Option<OsString>,
    ca_flag: Option<OsString>,
) -> Result<Source, Failure> {
    let own = |location| match location {
        Location::Folder(path) => Source::Store(path),
        Location::Postgres(url) => Source::Postgres(url),
    };
    if store_flag.is_some() {
        return store(store_flag).map(own);
    }
    let both_variables = variable("FAASFS_STORE").and(variable("FAASFS_BACKEND")).is_some();
    if backend_flag.is_none() && both_variables {
        return Err(Failure::new(
            "FAASFS_STORE and FAASFS_BACKEND are both set; unset one, or pass --store or --backend",
        ));
    }
    let Some(addresses) = setting(backend_flag, "backend", text(addresses))? else {
        return store(None).map(own);
    };
    let uses_tls = addresses.iter().any(|address| matches!(address, Address::Tls(_)));
    let trust = match setting(ca_flag, "tls-ca", credentials::trust)? {
        None if uses_tls => Some(Trust::new(None).context("pass --tls-ca")?),
        // Whoever names certificates expects the token not to travel in the clear.
        Some(_)
            if !uses_tls && addresses.iter().any(|address| matches!(address, Address::Tcp(_))) =>
        {
            return Err(Failure::new(
                "--tls-ca is set, but the backend's URL does not start with https://",
            ));
        }
        trust => trust,
    };
    Ok(Source::Backends(addresses.into_iter().map(anchored).collect(), trust))
}

/// A background instance leaves its working directory, and may have to connect again.
fn anchored(address: Address) -> Address {
    match address {
        Address::Unix(path) => Address::Unix(std::path::absolute(&path).unwrap_or(path)),
        tcp => tcp,
    }
}

fn store(flag: Option<OsString>) -> Result<Location, Failure> {
    setting(flag, "store", paths::store)?
        .or_else(|| {
            Some(Location::Folder(xdg_folder("XDG_DATA_HOME", ".local/share")?.join("faasfs")))
        })
        .ok_or_else(|| Failure::new("there is no home folder for the default store; pass --store"))
}

fn addresses(list: &str) -> Result<Vec<Address>, String> {
    let items = list.split(',').filter(|item| !item.trim().is_empty());
    match items.map(str::parse).collect::<Result<Vec<Address>, _>>() {
        Ok(addresses) if addresses.is_empty() => Err("the address is missing".into()),
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

pub fn volume(name: &str) -> Result<String, String> {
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
