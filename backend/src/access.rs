//! Tokens, and what a connection may do.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use faasfs_proto::wire::token_info::Access;
use faasfs_proto::wire::{CreateTokenReply, TokenInfo};
use hyper::HeaderMap;
use prost::Message;
use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;
use tonic::{Extensions, Request};

use crate::clock::{stamp_ms, time_of};
use crate::error::{CallError, CallResult, refuse};
use crate::limits::MAX_TOKENS;
use crate::peer::Peer;
use crate::store::{Facts, Store, StoreResult, decode, random};
use crate::volumes::{Volumes, check_name};

/// A token is this, its id in hexadecimal, an underscore, and its secret in hexadecimal.
const PREFIX: &str = "faasfs_";
const FACT_PREFIX: &[u8] = b"t";
const ID_BYTES: usize = 8;
const SECRET_BYTES: usize = 32;
const MAX_NAME_BYTES: usize = 128;
/// How long it can take for another backend's change to the tokens to be noticed.
const CACHE_TIME: Duration = Duration::from_secs(1);

/// A revoked one stays, so that revoking the last token does not open the store to everyone.
#[derive(Clone, Message)]
struct TokenRecord {
    #[prost(message, required, tag = "1")]
    info: TokenInfo,
    /// SHA-256 of the whole token. The secret is random, so a slow hash would add nothing.
    #[prost(bytes = "vec", tag = "2")]
    hash: Vec<u8>,
}

fn fact_key(id: &str) -> Vec<u8> {
    [FACT_PREFIX, id.as_bytes()].concat()
}

fn find(store: &dyn Store, id: &str) -> StoreResult<Option<TokenRecord>> {
    let is_id = id.len() == 2 * ID_BYTES;
    let value = if is_id { store.fact(None, &fact_key(id))? } else { None };
    value.map(|value| decode("token", &value)).transpose()
}

fn save(store: &dyn Store, record: &TokenRecord) -> StoreResult<()> {
    store.set_facts(Facts::from([(fact_key(&record.info.id), Some(record.encode_to_vec().into()))]))
}

pub fn list(store: &dyn Store, most: usize) -> StoreResult<Vec<TokenInfo>> {
    let mut tokens = Vec::new();
    store.scan_facts(None, FACT_PREFIX, &mut |_, value| {
        tokens.push(decode::<TokenRecord>("token", value)?.info);
        Ok(if tokens.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    Ok(tokens)
}

pub fn create(store: &dyn Store, asked: TokenInfo) -> CallResult<CreateTokenReply> {
    match asked.access() {
        Access::Unspecified => refuse!("the token's access is missing or unknown"),
        Access::Admin if !asked.volume.is_empty() => refuse!("an admin token is for every volume"),
        Access::Admin => {}
        Access::ReadOnly | Access::ReadWrite => check_name(&asked.volume)?,
    }
    if asked.name.len() > MAX_NAME_BYTES {
        refuse!("a token's name has at most {MAX_NAME_BYTES} bytes");
    }
    if list(store, MAX_TOKENS)?.len() == MAX_TOKENS {
        return Err(CallError::TooLarge(format!("a store can have at most {MAX_TOKENS} tokens")));
    }
    let id = hex::encode(random::<ID_BYTES>()?);
    let token = format!("{PREFIX}{id}_{}", hex::encode(random::<SECRET_BYTES>()?));
    let info = TokenInfo { id, created: Some(time_of(stamp_ms())), revoked: false, ..asked };
    save(
        store,
        &TokenRecord {
            info: info.clone(),
            hash: digest(&SHA256, token.as_bytes()).as_ref().into(),
        },
    )?;
    Ok(CreateTokenReply { token, info: Some(info) })
}

pub fn revoke(store: &dyn Store, id: &str) -> CallResult<()> {
    let unknown = || CallError::NotFound("there is no token with that id".into());
    let mut record = find(store, id)?.ok_or_else(unknown)?;
    record.info.revoked = true;
    Ok(save(store, &record)?)
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Right {
    Read,
    Write,
    Admin,
}

/// Who is calling. Neither this nor a token can be printed.
#[derive(Clone)]
pub struct Caller {
    pub peer: Arc<Peer>,
    token: Option<Arc<[u8]>>,
}

impl Caller {
    pub fn of<T>(request: &Request<T>) -> Caller {
        Caller::new(request.metadata().as_ref(), request.extensions())
    }

    pub fn new(headers: &HeaderMap, extensions: &Extensions) -> Caller {
        let header = headers.get("authorization").map(|value| value.as_bytes());
        let token = header.map(|header| header.strip_prefix(b"Bearer ").unwrap_or(header).into());
        Caller { peer: extensions.get::<Arc<Peer>>().cloned().unwrap_or_default(), token }
    }
}

#[derive(Default)]
pub struct Gate(Mutex<Cache>);

#[derive(Default)]
struct Cache {
    /// Counts this backend's changes, so that an answer from before one is not kept.
    changes: u64,
    has_tokens: Option<(bool, Instant)>,
    tokens: HashMap<String, (Arc<TokenRecord>, Instant)>,
}

impl Gate {
    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn note_change(&self) {
        let mut cache = self.cache();
        *cache = Cache { changes: cache.changes + 1, ..Cache::default() };
    }

    /// The most that the caller may do with `volume`, if that is enough.
    pub async fn allow(
        &self,
        volumes: &Volumes,
        caller: &Caller,
        volume: &str,
        needed: Right,
    ) -> CallResult<Right> {
        let (right, only) = self.identify(volumes, caller).await?;
        let problem = match only {
            _ if needed == Right::Admin && right != Right::Admin => {
                "this needs an admin token".into()
            }
            Some(only) if only != volume => {
                format!("the token is for volume {only:?}, not {volume:?}")
            }
            _ if right < needed => "the token is read-only".into(),
            _ => return Ok(right),
        };
        Err(CallError::Forbidden(problem))
    }

    /// The caller's right, and the one volume that it is for.
    pub async fn identify(
        &self,
        volumes: &Volumes,
        caller: &Caller,
    ) -> CallResult<(Right, Option<String>)> {
        caller.peer.check_admitted()?;
        self.check_token(volumes, caller).await.inspect(|_| caller.peer.note_allowed())
    }

    async fn check_token(
        &self,
        volumes: &Volumes,
        caller: &Caller,
    ) -> CallResult<(Right, Option<String>)> {
        let Some(token) = &caller.token else {
            if !caller.peer.is_owner && self.has_tokens(volumes).await? {
                return Err(CallError::Unauthenticated(
                    "a token is needed; pass --token or set FAASFS_TOKEN",
                ));
            }
            return Ok((Right::Admin, None));
        };
        let id = str::from_utf8(token)
            .ok()
            .and_then(|token| token.strip_prefix(PREFIX)?.split_once('_'));
        let record = self.record(volumes, id.map_or("", |(id, _)| id)).await?;
        let hash = digest(&SHA256, token);
        let Some(TokenRecord { info, .. }) =
            record.as_deref().filter(|it| it.hash.ct_eq(hash.as_ref()).into())
        else {
            return Err(CallError::Unauthenticated("the token is not one of this store's"));
        };
        match info.access() {
            _ if info.revoked => Err(CallError::Unauthenticated("the token has been revoked")),
            Access::Admin => Ok((Right::Admin, None)),
            Access::ReadWrite => Ok((Right::Write, Some(info.volume.clone()))),
            Access::ReadOnly => Ok((Right::Read, Some(info.volume.clone()))),
            Access::Unspecified => {
                Err(CallError::Unauthenticated("the token needs a newer backend"))
            }
        }
    }

    async fn has_tokens(&self, volumes: &Volumes) -> CallResult<bool> {
        let (changes, cached) = {
            let cache = self.cache();
            (cache.changes, cache.has_tokens)
        };
        if let Some((has_tokens, _)) =
            cached.filter(|(has, since)| *has || is_current(volumes, since))
        {
            return Ok(has_tokens);
        }
        let has_tokens = !volumes.work(|store| Ok(list(store, 1)?)).await?.is_empty();
        self.keep(changes, |cache| cache.has_tokens = Some((has_tokens, Instant::now())));
        Ok(has_tokens)
    }

    async fn record(&self, volumes: &Volumes, id: &str) -> CallResult<Option<Arc<TokenRecord>>> {
        let (changes, cached) = {
            let cache = self.cache();
            (cache.changes, cache.tokens.get(id).cloned())
        };
        if let Some((record, _)) = cached.filter(|(_, since)| is_current(volumes, since)) {
            return Ok(Some(record));
        }
        let owned = id.to_owned();
        let found = volumes.work(move |store| Ok(find(store, &owned)?)).await?.map(Arc::new);
        let entry = found.clone().map(|record| (id.into(), (record, Instant::now())));
        self.keep(changes, |cache| cache.tokens.extend(entry));
        Ok(found)
    }

    fn keep(&self, changes_when_asked: u64, remember: impl FnOnce(&mut Cache)) {
        let mut cache = self.cache();
        if cache.changes == changes_when_asked {
            remember(&mut cache);
        }
    }
}

fn is_current(volumes: &Volumes, since: &Instant) -> bool {
    !volumes.store.is_shared() || since.elapsed() < CACHE_TIME
}
