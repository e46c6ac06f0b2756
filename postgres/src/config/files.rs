//! libpq's password file and service file.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::{PARAMETERS, Parameters};

/// The password of the first line that matches a host, port, database and user.
pub fn find_password(path: &Path, wanted: [&str; 4]) -> Option<String> {
    if std::fs::metadata(path).ok()?.permissions().mode() & 0o077 != 0 {
        tracing::warn!("{path:?} is ignored, because others have access to it: chmod it to 600");
        return None;
    }
    let content = std::fs::read(path).ok()?;
    String::from_utf8_lossy(&content).lines().filter(|line| !line.starts_with('#')).find_map(
        |line| {
            let mut fields = fields(line).into_iter();
            let matches = wanted.iter().all(|wanted| {
                fields.next().is_some_and(|(field, has_escape)| {
                    field == *wanted || (field == "*" && !has_escape)
                })
            });
            fields.next().filter(|_| matches).map(|(password, _)| password)
        },
    )
}

fn fields(line: &str) -> Vec<(String, bool)> {
    let (mut fields, mut field) = (Vec::new(), (String::new(), false));
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => {
                field.0.push(characters.next().unwrap_or('\\'));
                field.1 = true;
            }
            other => field.0.push(other),
        }
    }
    fields.push(field);
    fields
}

/// The parameters of `service`, from the first of `paths` that has it.
pub fn find_service(service: &str, paths: &[PathBuf]) -> Result<Parameters, String> {
    let heading = format!("[{service}]");
    for path in paths {
        let content = std::fs::read_to_string(path).unwrap_or_default();
        let mut lines = (1..).zip(content.lines().map(str::trim));
        if !lines.any(|(_, line)| line == heading) {
            continue;
        }
        return (lines.take_while(|(_, line)| !line.starts_with('[')))
            .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
            .map(|(number, line)| match line.split_once('=') {
                Some((name, value)) if PARAMETERS.iter().any(|(known, _)| *known == name) => {
                    Ok((name.into(), value.into()))
                }
                _ => Err(format!("line {number} of {path:?} sets no supported parameter")),
            })
            .collect();
    }
    Err(format!("the service {service:?} is in none of {paths:?}"))
}
