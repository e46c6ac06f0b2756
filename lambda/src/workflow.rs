//! Which workflow an invocation asks to join.

use serde::Deserialize;
use serde_json::Value;

const FIELD: &str = "faasfs_workflow";

#[derive(Default, Deserialize)]
struct Fields {
    faasfs_workflow: Option<Value>,
}

#[derive(Default, Deserialize)]
struct ClientContext {
    #[serde(alias = "Custom")]
    custom: Option<Value>,
}

/// A field that is there but unusable is an error, or the step would commit on its own.
pub fn named_by(event: &[u8], client_context: &[u8]) -> Result<Option<String>, String> {
    let in_event = text(read::<Fields>(event, "event")?.faasfs_workflow.as_ref(), "event")?;
    let context: ClientContext = read(client_context, "client context")?;
    let in_context =
        text(context.custom.as_ref().and_then(|map| map.get(FIELD)), "client context")?;
    match (in_event, in_context) {
        (Some(one), Some(other)) if one != other => {
            Err(format!("{FIELD} is {one:?} in the event but {other:?} in the client context"))
        }
        (one, other) => Ok(one.or(other)),
    }
}

fn read<'a, T: Default + Deserialize<'a>>(json: &'a [u8], place: &str) -> Result<T, String> {
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json).trim_ascii_start();
    if !json.starts_with(b"{") {
        return Ok(T::default());
    }
    serde_json::from_slice(json).or_else(|error| {
        if json.windows(FIELD.len()).any(|window| window == FIELD.as_bytes()) {
            return Err(format!("cannot read {FIELD} from the {place}: {error}"));
        }
        Ok(T::default())
    })
}

fn text(field: Option<&Value>, place: &str) -> Result<Option<String>, String> {
    match field {
        None | Some(Value::Null) => Ok(None),
        Some(Value::String(id)) => Ok(Some(id.trim().into())),
        Some(_) => Err(format!("{FIELD} in the {place} is not a string")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn named(event: &str, context: &str) -> Result<Option<String>, String> {
        named_by(event.as_bytes(), context.as_bytes())
    }

    #[test]
    fn the_field_counts_in_two_places() {
        for (event, context) in [
            (r#" {"a": [1], "faasfs_workflow": "w\n"}"#, ""),
            ("\u{feff}{\"faasfs_workflow\": \"w\"}", r#"{"custom": null}"#),
            ("not JSON", r#"{"custom": {"faasfs_workflow": "w"}}"#),
            (r#"{"faasfs_workflow": "w"}"#, r#"{"Custom": {"faasfs_workflow": "w"}}"#),
        ] {
            assert_eq!(named(event, context), Ok(Some("w".into())), "{event} {context}");
        }
    }

    #[test]
    fn it_counts_nowhere_else() {
        for (event, context) in [
            ("", ""),
            ("{broken", r#"{"custom": 7}"#),
            (r#"["w"]"#, r#"{"faasfs_workflow": "w"}"#),
            (r#"{"body": {"faasfs_workflow": "w"}}"#, ""),
            (r#"{"faasfs_workflow": null}"#, r#"{"custom": ["w"]}"#),
        ] {
            assert_eq!(named(event, context), Ok(None), "{event} {context}");
        }
    }

    #[test]
    fn an_unusable_field_is_an_error() {
        for (event, context, cause) in [
            (r#"{"faasfs_workflow": 7}"#, "", "not a string"),
            (r#"{"faasfs_workflow": "a", "faasfs_workflow": "b"}"#, "", "duplicate"),
            (r#"{"faasfs_workflow": "a""#, "", "cannot read"),
            (r#"{"faasfs_workflow": "a"}"#, r#"{"custom": {"faasfs_workflow": "b"}}"#, "but"),
        ] {
            assert!(named(event, context).unwrap_err().contains(cause), "{event} {context}");
        }
    }
}
