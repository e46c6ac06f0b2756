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
    #[command(hide = true)]
    Probe { path: PathBuf },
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
pub struct VolumeFlags {
    /// The folder that holds the data; a backend for it starts on demand
    /// [default: $XDG_DATA_HOME/faasfs]
    #[arg(long, value_name = "DIR", conflicts_with = "backend")]
    pub store: Option<OsString>,
    /// A running backend instead: http://HOST:PORT or unix:PATH; of a list, the first that answers
    #[arg(long, value_name = "URL[,URL...]")]
    pub backend: Option<OsString>,
    /// An independent tree [default: default]
    #[arg(long, value_name = "NAME")]
    pub volume: Option<OsString>,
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
    /// The folder that holds the data [default: $XDG_DATA_HOME/faasfs]
    #[arg(long, value_name = "DIR")]
    pub store: Option<OsString>,
    /// A loopback HOST:PORT or unix:PATH; may be repeated; port 0 picks a free port
    #[arg(long, value_name = "ADDR")]
    pub listen: Vec<OsString>,
}

#[derive(clap::Args)]
pub struct StatsFlags {
    #[command(flatten)]
    pub volume: VolumeFlags,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}
