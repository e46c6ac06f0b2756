//! Progress on standard error, if that is a terminal.

use std::io::{self, Read, Write};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

const BAR: &str = "{prefix} [{wide_bar}] {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
const COUNTER: &str = "{prefix} {bytes}, {bytes_per_sec}";

/// Counts bytes, and leaves the screen when it is dropped.
pub struct Progress(ProgressBar);

impl Progress {
    /// `total` is only called if there is somebody to see it.
    pub fn start(verb: &'static str, total: impl FnOnce() -> Option<u64>) -> Progress {
        if !is_shown() {
            return Progress(ProgressBar::hidden());
        }
        let total = total();
        let style = ProgressStyle::with_template(if total.is_some() { BAR } else { COUNTER });
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::stderr());
        let bar = bar.with_style(style).with_prefix(verb).with_finish(ProgressFinish::AndClear);
        bar.tick();
        Progress(bar)
    }

    pub fn count<R: Read>(&self, reader: R) -> impl Read + use<R> {
        self.0.wrap_read(reader)
    }

    /// Makes room for warnings.
    pub fn end(self) {
        self.0.finish_and_clear();
    }
}

/// Names a last step of unknown length. Whatever is printed next overwrites it.
pub fn announce(step: &str) {
    if is_shown() {
        let _ = write!(io::stderr(), "{step}\r");
    }
}

pub fn clear_line() {
    announce("\r\x1b[K");
}

fn is_shown() -> bool {
    !ProgressDrawTarget::stderr().is_hidden()
}
