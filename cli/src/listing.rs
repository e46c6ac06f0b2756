//! Listings as tables and as JSON. Whatever users have named stays text in both.

use std::time::{Duration, UNIX_EPOCH};

use faasfs_proto::wire::path_change::Kind;
use faasfs_proto::wire::{PathChange, Time};
use serde_json::{Map, Value};

use crate::status::{Failure, print, printable};

/// Any bytes, safe for a terminal and without ambiguity.
pub fn escaped(bytes: &[u8]) -> String {
    let piece = |chunk: std::str::Utf8Chunk| {
        printable(&chunk.valid().replace('\\', r"\\")) + &chunk.invalid().escape_ascii().to_string()
    };
    bytes.utf8_chunks().map(piece).collect()
}

pub fn time(time: Option<Time>) -> String {
    // The end of the year 9999, past which there is no such notation.
    let seconds = time.unwrap_or_default().seconds.clamp(0, 253_402_300_799);
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds as u64)).to_string()
}

/// Bytes that are not UTF-8 cannot be a JSON string, so they are also given exactly, in hexadecimal.
pub fn set_text(object: &mut Map<String, Value>, name: &str, bytes: &[u8]) {
    object.insert(name.into(), String::from_utf8_lossy(bytes).into());
    if str::from_utf8(bytes).is_err() {
        object.insert(format!("{name}_hex"), hex::encode(bytes).into());
    }
}

/// JSON itself lets some control characters through.
pub fn json(value: &Value) -> String {
    let safe = |character: char| match printable(character.encode_utf8(&mut [0; 4])) {
        text if text.chars().count() > 1 => format!("\\u{:04x}", character as u32),
        text => text,
    };
    let text = value.to_string();
    if printable(&text) == text { text } else { text.chars().map(safe).collect() }
}

pub fn rooted(path: &[u8]) -> Vec<u8> {
    [b"/", path].concat()
}

fn kind(change: &PathChange) -> &'static str {
    match change.kind() {
        Kind::Created => "created",
        Kind::Modified | Kind::Unspecified => "modified",
        Kind::Deleted => "deleted",
        Kind::Renamed => "renamed",
        Kind::Attributes => "attributes",
    }
}

pub fn change_line(change: &PathChange) -> String {
    let slash = if change.is_directory && !change.path.is_empty() { "/" } else { "" };
    let from = match change.kind() {
        Kind::Renamed => format!("/{}{slash} -> ", escaped(&change.renamed_from)),
        _ => String::new(),
    };
    format!("{:<10} {from}/{}{slash}\n", kind(change), escaped(&change.path))
}

pub fn change_object(change: &PathChange) -> Value {
    let mut object = Map::from_iter([
        ("kind".into(), kind(change).into()),
        ("directory".into(), change.is_directory.into()),
    ]);
    set_text(&mut object, "path", &rooted(&change.path));
    if change.kind() == Kind::Renamed {
        set_text(&mut object, "from", &rooted(&change.renamed_from));
    }
    object.into()
}

/// Rows under headings, or an array of objects with the headings for keys.
pub fn print_table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [Value; N]>,
    as_json: bool,
) -> Result<(), Failure> {
    if as_json {
        let object = |row: [Value; N]| Value::from_iter(headings.into_iter().zip(row));
        return print(json(&rows.into_iter().map(object).collect()) + "\n");
    }
    let cell = |value: Value| match value {
        Value::Null => "-".into(),
        Value::String(text) => escaped(text.as_bytes()),
        other => other.to_string(),
    };
    let lines: Vec<[String; N]> = [headings.map(str::to_uppercase)]
        .into_iter()
        .chain(rows.into_iter().map(|row| row.map(cell)))
        .collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0)
    });
    let padded = |line: &[String; N]| {
        let cells: String =
            line.iter().zip(widths).map(|(cell, width)| format!("{cell:<width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    print(lines.iter().map(padded).collect::<String>())
}
