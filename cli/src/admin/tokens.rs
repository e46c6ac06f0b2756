//! `faasfs token`.

use faasfs_proto::wire::token_info::Access;
use faasfs_proto::wire::{ListTokensRequest, RevokeTokenRequest, TokenInfo};
use serde_json::json;

use super::Common;
use crate::listing::{print_table, time};
use crate::remote::Remote;
use crate::status::{Failure, print};

#[derive(clap::Subcommand)]
pub enum Action {
    /// Print a new token for --volume, which can read and write it unless told otherwise
    Create {
        /// It can only read
        #[arg(long, conflicts_with = "admin")]
        read_only: bool,
        /// It can read and write, which is the default
        #[arg(long, conflicts_with_all = ["admin", "read_only"])]
        read_write: bool,
        /// It can do anything with every volume, and with tokens
        #[arg(long)]
        admin: bool,
        /// What it is for, to tell it by in the list
        #[arg(long, default_value = "")]
        name: String,
    },
    /// List the tokens, without their secrets
    List,
    /// Make a token useless
    Revoke {
        /// As listed; or the token itself
        id: String,
    },
}

pub fn run(action: Action, common: Common) -> Result<(), Failure> {
    let names_volume = common.volume.volume.is_some();
    let options = common.volume.resolve()?;
    match action {
        Action::Create { admin, .. } if admin && names_volume => {
            Err(Failure::new("an admin token is for every volume; leave out --volume"))
        }
        Action::Create { read_only, admin, name, .. } => {
            let (access, volume) = match (admin, read_only) {
                (true, _) => (Access::Admin, String::new()),
                (_, true) => (Access::ReadOnly, options.name.clone()),
                _ => (Access::ReadWrite, options.name.clone()),
            };
            let request = TokenInfo { access: access.into(), volume, name, ..TokenInfo::default() };
            let created =
                Remote::to(&options)?.call(async |control| control.create_token(request).await)?;
            let object =
                json!({ "id": created.info.unwrap_or_default().id, "token": created.token });
            print(if common.json { format!("{object}\n") } else { created.token + "\n" })
        }
        Action::List => {
            let mut tokens = Remote::to_existing(&options)?
                .ask(async |control| control.list_tokens(ListTokensRequest {}).await)?
                .tokens;
            tokens.sort_by_key(|info| info.created.map(|time| (time.seconds, time.nanos)));
            let row = |info: TokenInfo| {
                let access = match info.access() {
                    Access::Admin => "admin",
                    Access::ReadWrite => "read-write",
                    Access::ReadOnly => "read-only",
                    Access::Unspecified => "unknown",
                };
                let [volume, name] = [info.volume, info.name]
                    .map(|text| Some(text).filter(|text| !text.is_empty()).into());
                [
                    info.id.into(),
                    access.into(),
                    volume,
                    time(info.created).into(),
                    info.revoked.into(),
                    name,
                ]
            };
            print_table(
                ["id", "access", "volume", "created", "revoked", "name"],
                tokens.into_iter().map(row),
                common.json,
            )
        }
        Action::Revoke { id } => {
            // Of a whole token, the secret is not sent.
            let request = RevokeTokenRequest {
                id: id.split('_').nth(1).unwrap_or(&id).trim().to_lowercase(),
            };
            Remote::to_existing(&options)?
                .ask(async |control| control.revoke_token(request.clone()).await)
                .map(drop)
        }
    }
}
