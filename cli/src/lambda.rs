//! `faasfs lambda`: a Lambda runtime is run so that each invocation is one transaction.

mod options;
mod processes;

use std::env;
use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use faasfs_lambda::{API_VARIABLE, Fault, Platform, Settings};
use faasfs_local_server::Instance;

use crate::args::variable;
use crate::status::{Failure, Status};
use crate::{exec, instance, library};
pub use options::Flags;
use processes::Processes;

/// It takes events from Lambda itself, so all of them would fall into a start-up that never ends.
const WEB_ADAPTER: &str = "/opt/extensions/lambda-adapter";

pub fn run(flags: Flags) -> Result<Status, Failure> {
    let address = variable(API_VARIABLE).ok_or_else(|| {
        Failure::new(format_args!(
            "{API_VARIABLE} is not set; `faasfs lambda` runs inside Lambda or an emulator of it"
        ))
    })?;
    let platform = Platform::new(&address.to_string_lossy());
    let (mut instance, settings, mut processes) = prepare(flags).inspect_err(|failure| {
        faasfs_lambda::report_failed_start(&platform, &Fault::failed(failure));
    })?;
    let status = faasfs_lambda::serve(&mut instance, platform, &settings, &mut processes);
    status.map(Status::Code).map_err(Failure::new)
}

fn prepare(mut flags: Flags) -> Result<(Instance, Settings, Processes), Failure> {
    library::refuse_if_preloaded("lambda")?;
    if Path::new(WEB_ADAPTER).exists() {
        return Err(Failure::new(format_args!(
            "Lambda Web Adapter ({WEB_ADAPTER}) takes events past faasfs, so nothing would be committed"
        )));
    }
    if let Some(wrapper) = flags.take_wrapper()? {
        return Err(restart_inside(&wrapper));
    }
    let (options, settings) = flags.resolve()?;
    let processes = Processes::new(options)?;
    let options = &processes.options.instance;
    let label = format!("lambda {}", settings.function_name).into_bytes();
    let config = instance::configure(options, instance::backend(options)?, label);
    Ok((Instance::start(config)?, settings, processes))
}

/// A wrapper may point its command at another Runtime API. That must be faasfs and not the runtime,
/// which would then get events that faasfs knows nothing of.
fn restart_inside(wrapper: &OsStr) -> Failure {
    let error = Command::new(wrapper)
        .arg(exec::own_binary().get_program())
        .args(["lambda", "--wrapped"])
        .args(env::args_os().skip_while(|word| word != "lambda").skip(1))
        .env_remove("FAASFS_NEXT_WRAPPER")
        .exec();
    Failure::new(format_args!("cannot start the wrapper {}: {error}", wrapper.display()))
}
