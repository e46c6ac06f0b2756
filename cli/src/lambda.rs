//! `faasfs lambda`: a Lambda runtime is run so that each invocation is one transaction.

mod options;
mod processes;

use faasfs_lambda::{API_VARIABLE, Fault, Platform, Settings};
use faasfs_local_server::Instance;

use crate::args::variable;
use crate::status::{Failure, Status};
use crate::{instance, library};
pub use options::Flags;
use processes::Processes;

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

fn prepare(flags: Flags) -> Result<(Instance, Settings, Processes), Failure> {
    library::refuse_if_preloaded("lambda")?;
    let (options, settings) = flags.resolve()?;
    let processes = Processes::new(options)?;
    let options = &processes.options.instance;
    let label = format!("lambda {}", settings.function_name).into_bytes();
    let config = instance::configure(options, instance::backend(options)?, label);
    Ok((Instance::start(config)?, settings, processes))
}
