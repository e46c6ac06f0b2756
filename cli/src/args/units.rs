//! Booleans, counts, sizes and durations as people type them.

use std::time::Duration;

pub fn boolean(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "1" | "true" | "t" | "yes" | "y" | "on" => Ok(true),
        "0" | "false" | "f" | "no" | "n" | "off" => Ok(false),
        _ => Err(format!("'{text}' is not 1, true, yes or on, nor 0, false, no or off")),
    }
}

pub fn count(text: &str) -> Result<u32, String> {
    text.trim().parse().map_err(|_| format!("'{text}' is not a number from 0 to {}", u32::MAX))
}

/// A number of bytes. Every unit is a power of 1024, however it is spelled.
pub fn size(text: &str) -> Result<u64, String> {
    let refusal = || format!("'{text}' is not a size such as 512M or 2GiB");
    let (number, unit) = number_and_unit(text).ok_or_else(refusal)?;
    let shift = match unit.as_str() {
        "" | "b" => 0,
        "k" | "kb" | "ki" | "kib" => 10,
        "m" | "mb" | "mi" | "mib" => 20,
        "g" | "gb" | "gi" | "gib" => 30,
        "t" | "tb" | "ti" | "tib" => 40,
        _ => return Err(refusal()),
    };
    let bytes = number * (1u64 << shift) as f64;
    if bytes >= u64::MAX as f64 {
        return Err(format!("'{text}' is too large"));
    }
    Ok(bytes as u64)
}

/// A duration. A bare number counts seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let refusal = || format!("'{text}' is not a duration such as 90, 1.5s or 2m");
    let Some((number, unit)) = number_and_unit(text) else { return Err(refusal()) };
    let unit_seconds = match unit.as_str() {
        "ms" => 0.001,
        "" | "s" | "sec" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        "d" => 86_400.0,
        // Such as 1h30m, or 2 days.
        _ => return humantime::parse_duration(&text.trim().to_lowercase()).map_err(|_| refusal()),
    };
    Duration::try_from_secs_f64(number * unit_seconds).map_err(|_| format!("'{text}' is too long"))
}

fn number_and_unit(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    Some((number.parse().ok()?, unit.trim_start().to_ascii_lowercase()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_ordinary_spellings() {
        for text in ["512M", "512m", "512MiB", "512 MB", "0.5G", "536870912", " 524288k\n"] {
            assert_eq!(size(text), Ok(512 << 20), "{text:?}");
        }
        for text in ["", "M", "-1M", "1X", "1.2.3", "1e9", "99999999999T"] {
            assert!(size(text).unwrap_err().contains(text), "{text:?}");
        }
    }

    #[test]
    fn durations_take_ordinary_spellings() {
        for text in ["90", "90s", "1.5m", "1.5 min", "90000ms", "0.025H", "1m30s", "90 seconds"] {
            assert_eq!(duration(text), Ok(Duration::from_secs(90)), "{text:?}");
        }
        for text in ["", "s", "-1", "soon", "inf", "1x", "999999999999999999999d"] {
            assert!(duration(text).unwrap_err().contains(text), "{text:?}");
        }
    }
}
