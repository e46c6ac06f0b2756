//! Results as tables or as JSON, and the progress line.

pub mod figures;
pub mod rates;

use std::io::{self, IsTerminal, Write};

const JSON_VERSION: u32 = 1;

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    match samples.len() {
        0 => f64::NAN,
        count => (samples[(count - 1) / 2] + samples[count / 2]) / 2.0,
    }
}

pub fn warn(text: &str) {
    let _ = writeln!(io::stderr(), "faasfs-bench: warning: {text}");
}

/// Replaces the progress line, if there is a terminal.
pub fn show(text: &str) {
    let mut stderr = io::stderr();
    if stderr.is_terminal() {
        let _ = write!(stderr, "\r\x1b[K{text}");
    }
}

/// Clears the progress line when it is dropped.
pub struct ProgressLine;

impl Drop for ProgressLine {
    fn drop(&mut self) {
        show("");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_ignores_order_and_outliers() {
        assert_eq!(median(vec![900.0, 1.0, 2.0]), 2.0);
        assert_eq!(median(vec![900.0, 1.0, 2.0, 4.0]), 3.0);
    }
}
