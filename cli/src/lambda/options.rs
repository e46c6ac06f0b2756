//! The options of `faasfs lambda`, and what Lambda's own variables add to them.

use std::ffi::OsString;

use faasfs_lambda::{MAX_BUFFERED_RESPONSE_BYTES, MAX_RESPONSE_BYTES, Settings};
use faasfs_local_server::{MAX_CACHE_BYTES, MIN_CACHE_BYTES};

use crate::args::{InstanceFlags, InstanceOptions, setting, switch, text, units, variable};
use crate::status::{Failure, say};

pub const CONCURRENCY_VARIABLE: &str = "AWS_LAMBDA_MAX_CONCURRENCY";
/// The default cache is this fraction of the function's memory.
const CACHE_SHARE: u64 = 8;

#[derive(clap::Args)]
#[command(mut_arg("cache_size", |flag| flag.help(
    "Memory for cached blocks, such as 512M [default: an eighth of the function's memory]"
)))]
#[command(mut_arg("store", |flag| flag.help(
    "For an emulator: the folder that holds the data, in place of --backend"
)))]
pub struct Flags {
    #[command(flatten)]
    instance: InstanceFlags,
    /// After an abort, keep the runtime (warm) or start a new one (restart) [default: warm]
    #[arg(long, value_name = "HOW")]
    retry: Option<OsString>,
    /// Tries after a conflict [default: until the deadline]
    #[arg(long, value_name = "N")]
    retries: Option<OsString>,
    /// Also store the responses of invocations that wrote nothing, at the cost of a commit
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "1")]
    store_read_only: Option<OsString>,
    /// The largest streamed response, up to 60M [default: Lambda's limit for other responses]
    #[arg(long, value_name = "SIZE")]
    max_stream: Option<OsString>,
    /// Another layer's wrapper, which is given this command line to run
    #[arg(long, value_name = "PATH")]
    next_wrapper: Option<OsString>,
    /// That wrapper has run
    #[arg(long, hide = true)]
    wrapped: bool,
    /// RUNTIME is one of Lambda's own
    #[arg(long, hide = true)]
    managed: bool,
    /// The runtime's command line
    #[arg(value_name = "RUNTIME", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub struct Options {
    pub instance: InstanceOptions,
    pub command: Vec<OsString>,
    /// Whether the command is one of Lambda's own runtimes.
    pub is_managed: bool,
}

impl Flags {
    pub fn resolve(self) -> Result<(Options, Settings), Failure> {
        let instance = resolve_instance(self.instance)?;
        let name = variable("AWS_LAMBDA_FUNCTION_NAME").unwrap_or_default();
        let settings = Settings {
            function_name: name.to_string_lossy().into_owned(),
            retry: setting(self.retry, "retry", text(str::parse))?.unwrap_or_default(),
            retries: setting(self.retries, "retries", text(units::count))?,
            store_read_only: switch(self.store_read_only, "store-read-only")?,
            max_streamed_bytes: setting(self.max_stream, "max-stream", text(stream_size))?
                .unwrap_or(MAX_BUFFERED_RESPONSE_BYTES),
            has_workers: variable(CONCURRENCY_VARIABLE).is_some(),
            verbose: instance.verbose,
        };
        if settings.has_workers {
            say(format_args!(
                "{CONCURRENCY_VARIABLE} is set, but an instance has one transaction at a time, \
                 so requests are served one by one"
            ));
        }
        Ok((Options { instance, command: self.command, is_managed: self.managed }, settings))
    }

    /// The other wrapper, unless it has run.
    pub fn take_wrapper(&mut self) -> Result<Option<OsString>, Failure> {
        let wrapper =
            setting(self.next_wrapper.take(), "next-wrapper", |path| Ok(path.to_owned()))?;
        Ok(wrapper.filter(|_| !self.wrapped))
    }
}

fn resolve_instance(flags: InstanceFlags) -> Result<InstanceOptions, Failure> {
    let is_given = |flag: &Option<OsString>, name| flag.is_some() || variable(name).is_some();
    if !is_given(&flags.volume.backend, "FAASFS_BACKEND")
        && !is_given(&flags.volume.store, "FAASFS_STORE")
    {
        return Err(Failure::new(
            "FAASFS_BACKEND is not set; a store inside the sandbox would be lost with it",
        ));
    }
    let has_cache_size = is_given(&flags.cache_size, "FAASFS_CACHE_SIZE");
    let mut options = flags.resolve(true)?;
    match memory_bytes() {
        Some(memory) if !has_cache_size => {
            options.cache_bytes = (memory / CACHE_SHARE).clamp(MIN_CACHE_BYTES, MAX_CACHE_BYTES);
        }
        Some(memory) if options.cache_bytes >= memory => {
            return Err(Failure::new(format_args!(
                "a cache of {}M does not fit in the function's {}M; lower FAASFS_CACHE_SIZE",
                options.cache_bytes >> 20,
                memory >> 20
            )));
        }
        _ => {}
    }
    Ok(options)
}

fn memory_bytes() -> Option<u64> {
    let mebibytes = units::count(variable("AWS_LAMBDA_FUNCTION_MEMORY_SIZE")?.to_str()?).ok()?;
    (mebibytes > 0).then_some(u64::from(mebibytes) << 20)
}

fn stream_size(text: &str) -> Result<usize, String> {
    match units::size(text)? {
        bytes if bytes <= MAX_RESPONSE_BYTES as u64 => Ok(bytes as usize),
        _ => Err(format!("'{text}' is over {}M", MAX_RESPONSE_BYTES >> 20)),
    }
}
