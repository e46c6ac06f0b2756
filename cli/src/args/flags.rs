//! The subcommands and their flags, as typed. Values are checked when they are resolved, in the
//! same way as the variables that stand in for them.

use std::ffi::OsString;
use std::path::PathBuf;

pub const VARIABLES_HELP: &str =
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
    /// Run $SHELL with the mount under autocommit
    #[command(after_help = VARIABLES_HELP)]
    Shell(InstanceFlags),
    /// Start a background autocommit instance and print how to reach it: eval "$(faasfs env)"
    #[command(after_help = VARIABLES_HELP)]
    Env(EnvFlags),
    /// Begin an explicit transaction in the autocommit instance that this command runs in
    Begin,
    /// Commit the explicit transaction; the status is 75 if it conflicts
    Commit,
    /// Abort the explicit transaction
    Abort,
    /// Give each file of a directory to a command, and remove it in the same transaction
    #[command(after_help = VARIABLES_HELP)]
    Consume(ConsumeFlags),
    #[command(flatten)]
    Admin(crate::admin::Command),
    /// Run a Lambda runtime so that each invocation is one transaction
    #[command(after_help = VARIABLES_HELP)]
    Lambda(crate::lambda::Flags),
    #[command(flatten)]
    Transfer(crate::transfer::Command),
    /// Show what the backend has counted for a volume since it started
    #[command(after_help = VARIABLES_HELP)]
    Stats(StatsFlags),
    /// Check that faasfs can work here, and say what to do if it cannot
    #[command(after_help = VARIABLES_HELP)]
    Doctor(InstanceFlags),
    /// Print a script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
    #[command(hide = true)]
    Probe { path: PathBuf },
    #[command(hide = true)]
    OnDemandBackend { store: PathBuf },
    #[command(hide = true)]
    Exec {
        #[arg(long)]
        directory: Option<PathBuf>,
        #[arg(long)]
        failure_mark: Option<PathBuf>,
        program: OsString,
        arguments: Vec<OsString>,
    },
}

#[derive(clap::Args)]
pub struct VolumeFlags {
    /// The folder that holds the data, whose backend starts on demand, or a postgres:// URL
    /// [default: $XDG_DATA_HOME/faasfs]
    #[arg(long, value_name = "DIR", global = true, conflicts_with = "backend")]
    pub store: Option<OsString>,
    /// Running backends instead: http://HOST:PORT, https://HOST:PORT or unix:PATH
    #[arg(long, value_name = "URL[,URL...]", global = true)]
    pub backend: Option<OsString>,
    /// An independent tree [default: default]
    #[arg(long, value_name = "NAME", global = true)]
    pub volume: Option<OsString>,
    /// A token, or a file that holds one
    #[arg(long, value_name = "TOKEN|FILE", global = true, alias = "token-file")]
    pub token: Option<OsString>,
    /// The PEM certificates that vouch for an https:// backend [default: the system's]
    #[arg(long, value_name = "FILE", global = true)]
    pub tls_ca: Option<OsString>,
}

#[derive(clap::Args)]
pub struct InstanceFlags {
    #[command(flatten)]
    pub volume: VolumeFlags,
    /// Where the tree appears; it need not exist on the host [default: /mnt/faasfs]
    #[arg(long, value_name = "PATH")]
    pub mount: Option<OsString>,
    /// Memory for cached blocks, such as 512M [default: 256M]
    #[arg(long, value_name = "SIZE")]
    pub cache_size: Option<OsString>,
    /// How cached blocks follow others' commits: eager, lazy, adaptive or stale [default: adaptive]
    #[arg(long, value_name = "POLICY")]
    pub cache_policy: Option<OsString>,
    /// Also conflict over timestamps, and over a directory's size and link count
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "1")]
    pub validate_times: Option<OsString>,
    /// How long real locks outlast a holder that has gone silent [default: 10s]
    #[arg(long, value_name = "DURATION")]
    pub lease: Option<OsString>,
    /// Refuse writes with EROFS
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "1")]
    pub read_only: Option<OsString>,
    /// Read the past, read-only
    #[arg(long, value_name = "VERSION|SNAPSHOT")]
    pub at: Option<OsString>,
    /// Print the cause of every conflict
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "1")]
    pub verbose: Option<OsString>,
}

#[derive(clap::Args)]
pub struct RunFlags {
    #[command(flatten)]
    pub instance: InstanceFlags,
    /// No enclosing transaction: each call commits by itself, and CMD runs once
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "1")]
    pub autocommit: Option<OsString>,
    /// Commit at most once for this key; a repeat prints the first output without running CMD
    #[arg(long, value_name = "KEY")]
    pub key: Option<OsString>,
    /// Be a step of this workflow, which commits it later
    #[arg(long, value_name = "ID")]
    pub workflow: Option<OsString>,
    /// Run, list the changes, and discard them
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "1")]
    pub dry_run: Option<OsString>,
    #[command(flatten)]
    pub command: CommandFlags,
}

#[derive(clap::Args)]
pub struct ConsumeFlags {
    /// The inbox, a directory of the volume
    #[arg(value_name = "DIR")]
    pub inbox: OsString,
    #[command(flatten)]
    pub instance: InstanceFlags,
    /// Handle one message at a time, over all consumers
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "1")]
    pub ordered: Option<OsString>,
    /// Exit once the inbox is empty
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "1")]
    pub until_empty: Option<OsString>,
    /// How many times CMD may fail on a message before it is set aside [default: 3]
    #[arg(long, value_name = "N")]
    pub attempts: Option<OsString>,
    /// Where such messages go [default: DIR.dead]
    #[arg(long, value_name = "DIR")]
    pub dead_letter: Option<OsString>,
    #[command(flatten)]
    pub command: CommandFlags,
}

#[derive(clap::Args)]
pub struct CommandFlags {
    /// Re-runs after a conflict; with 0, input and output stream directly [default: 100]
    #[arg(long, value_name = "N")]
    pub retries: Option<OsString>,
    /// Kill the process tree and abort after this long, such as 90, 1.5s or 2m [default: none]
    #[arg(long, value_name = "SECS")]
    pub timeout: Option<OsString>,
    /// The command and its arguments; exit status 0 commits, any other aborts
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true)]
    pub command: Vec<OsString>,
}

#[derive(clap::Args)]
pub struct EnvFlags {
    #[command(flatten)]
    pub instance: InstanceFlags,
    /// End the instance and print how to leave it: eval "$(faasfs env --stop)"
    #[arg(long)]
    pub stop: bool,
    /// Be the instance
    #[arg(long, hide = true)]
    pub detached: bool,
}

#[derive(clap::Args)]
pub struct ServeFlags {
    /// The folder that holds the data, or a postgres:// URL [default: $XDG_DATA_HOME/faasfs]
    #[arg(long, value_name = "DIR")]
    pub store: Option<OsString>,
    /// With PostgreSQL, where large extents go: s3://BUCKET/PREFIX
    #[arg(long, value_name = "URL")]
    pub blobs: Option<OsString>,
    /// HOST:PORT or unix:PATH; may be repeated; port 0 picks a free port
    #[arg(long, value_name = "ADDR")]
    pub listen: Vec<OsString>,
    /// A PEM certificate chain, with which every TCP address uses TLS
    #[arg(long, value_name = "FILE")]
    pub tls_cert: Option<OsString>,
    /// Its PEM private key [default: the same file]
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<OsString>,
    /// Allow an address beyond loopback without TLS, where tokens and data can be overheard
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "1")]
    pub allow_plaintext: Option<OsString>,
    /// How long old versions are kept; the store remembers it [default: 24h]
    #[arg(long, value_name = "DURATION")]
    pub retain: Option<OsString>,
    /// How long a key stops a repeat; the store remembers it [default: 24h]
    #[arg(long, value_name = "DURATION")]
    pub keep_keys: Option<OsString>,
    /// How long a transaction or a workflow may be open; the store remembers it [default: 24h]
    #[arg(long, value_name = "DURATION")]
    pub max_transaction_age: Option<OsString>,
    /// Connections beyond this many are refused [default: 10000]
    #[arg(long, value_name = "N")]
    pub max_connections: Option<OsString>,
    /// Serve Prometheus metrics at /metrics
    #[arg(long, value_name = "HOST:PORT")]
    pub metrics: Option<OsString>,
    /// error, warn, info or debug [default: info]
    #[arg(long, value_name = "LEVEL")]
    pub log_level: Option<OsString>,
}

#[derive(clap::Args)]
pub struct StatsFlags {
    #[command(flatten)]
    pub volume: VolumeFlags,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}
