//! How `faasfs` ends: an exit status, and for its own failures one line on standard error.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::process;

use nix::sys::signal::{self, SigSet, Signal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Code(i32),
    /// Die of SIGINT. A shell leaves its loop only if the child it waited for did so.
    Interrupted,
}

impl Status {
    pub const SUCCESS: Status = Status::Code(0);
    /// The answer to a question is no: a check found damage, or an id has not committed.
    pub const NO: Status = Status::Code(1);
    /// The only failure after which the transaction may have committed.
    pub const IN_DOUBT: Status = Status::Code(74);
    pub const CONFLICT: Status = Status::Code(75);
    pub const TIMED_OUT: Status = Status::Code(124);
    pub const FAILED: Status = Status::Code(125);
    pub const NOT_EXECUTABLE: Status = Status::Code(126);
    pub const NOT_FOUND: Status = Status::Code(127);

    /// What a shell reports for a process that signal `number` killed.
    pub const fn killed_by(number: i32) -> Status {
        Status::Code(128 + number)
    }

    /// The status of a run that ends because `faasfs` itself received `signal`.
    pub fn stopped_by(signal: Signal) -> Status {
        match signal {
            Signal::SIGINT => Status::Interrupted,
            _ => Status::killed_by(signal as i32),
        }
    }

    pub fn exit(self) -> ! {
        match self {
            Status::Code(code) => process::exit(code),
            Status::Interrupted => {
                let _ = SigSet::from(Signal::SIGINT).thread_unblock();
                let _ = signal::raise(Signal::SIGINT);
                Status::killed_by(libc::SIGINT).exit()
            }
        }
    }
}

#[derive(Debug)]
pub struct Failure {
    pub status: Status,
    pub message: String,
    /// The backend was out of reach, and may come back.
    pub is_passing: bool,
    /// How the backend refused, if it did.
    pub code: Option<tonic::Code>,
}

impl Failure {
    pub fn new(message: impl Display) -> Failure {
        Failure::with_status(Status::FAILED, message)
    }

    pub fn with_status(status: Status, message: impl Display) -> Failure {
        Failure { status, message: message.to_string(), is_passing: false, code: None }
    }

    pub fn report(self) -> Status {
        say(&self.message);
        self.status
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<faasfs_local_server::Error> for Failure {
    fn from(error: faasfs_local_server::Error) -> Failure {
        use faasfs_local_server::Error::{OutcomeUnknown, Unreachable};
        let status =
            if matches!(error, OutcomeUnknown { .. }) { Status::IN_DOUBT } else { Status::FAILED };
        let is_passing = matches!(error, OutcomeUnknown { .. } | Unreachable { .. });
        let advice = match &error {
            OutcomeUnknown { id, .. } => format!("; `faasfs log --id {id}` will tell"),
            _ => String::new(),
        };
        Failure { status, message: format!("{error}{advice}"), is_passing, code: None }
    }
}

pub trait Context<T> {
    /// Turns an error into a failure that reads "`what`: cause".
    fn context(self, what: impl Display) -> Result<T, Failure>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, what: impl Display) -> Result<T, Failure> {
        self.map_err(|cause| Failure::new(format_args!("{what}: {cause}")))
    }
}

/// Prints one line on standard error, in one write so that parallel runs do not interleave.
pub fn say(message: impl Display) {
    let line = format!("faasfs: {}\n", printable(&message.to_string()));
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Prints a subcommand's result. A reader that has seen enough, as `head` does, is no error.
pub fn print(text: impl AsRef<[u8]>) -> Result<(), Failure> {
    print_more(text).map(drop)
}

/// The same, for a result that goes on. Returns whether it is still being read.
pub fn print_more(text: impl AsRef<[u8]>) -> Result<bool, Failure> {
    let mut stdout = io::stdout();
    match stdout.write_all(text.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot write standard output"),
    }
}

/// Escapes control characters, so that a file's name cannot drive the terminal.
pub fn printable(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        // The rest break lines or reorder text.
        if character.is_control()
            || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_control_characters_are_escaped() {
        assert_eq!(printable("naïve 'a'\n\x1b[2J"), "naïve 'a'\\n\\u{1b}[2J");
    }
}
