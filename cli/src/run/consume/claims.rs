//! A consumer's claim on one message at a time.

use std::time::Duration;

use faasfs_local_server::connect;
use faasfs_proto::wire::backend_client::BackendClient;
use faasfs_proto::wire::{ClaimMessageRequest, RenewLeaseRequest};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::args::InboxOptions;
use crate::remote::Remote;
use crate::status::Failure;

/// How long a claim outlasts its consumer.
const DURATION: Duration = Duration::from_secs(8);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(2);
const RELEASE_PATIENCE: Duration = Duration::from_secs(1);

pub struct Claims {
    remote: Remote,
    request: ClaimMessageRequest,
    /// What to renew, while there is a claim.
    renewal: watch::Sender<Option<RenewLeaseRequest>>,
    /// How often a backend has answered after a failure, or for the first time.
    pub contacts: u64,
    is_in_contact: bool,
}

impl Claims {
    pub fn new(remote: Remote, inbox: &InboxOptions) -> Result<Claims, Failure> {
        let request = ClaimMessageRequest {
            volume: remote.volume.clone(),
            inbox: inbox.path.clone().into(),
            lease: u64::from_be_bytes(faasfs_backend::random().map_err(Failure::new)?).max(1),
            duration_ms: DURATION.as_millis() as u32,
            ordered: inbox.is_ordered,
            until_empty: inbox.until_empty,
            release_only: false,
        };
        let (renewal, mut wanted) = watch::channel(None::<RenewLeaseRequest>);
        let backend = remote.backend.clone();
        // On a connection of its own, which a failover does not disturb.
        remote.runtime.spawn(async move {
            while wanted.wait_for(Option::is_some).await.is_ok() {
                sleep(RENEWAL_INTERVAL).await;
                let Some(request) = wanted.borrow().clone() else { continue };
                let renew = async {
                    let connection = connect(&backend, None, RENEWAL_INTERVAL).await.ok()?;
                    BackendClient::new(connection).renew_lease(request).await.ok()
                };
                if !matches!(timeout(RENEWAL_INTERVAL, renew).await, Ok(Some(_))) {
                    backend.note_failure();
                }
            }
        });
        Ok(Claims { remote, request, renewal, contacts: 0, is_in_contact: false })
    }

    pub fn lease(&self) -> u64 {
        self.request.lease
    }

    /// How often this process has lost a backend.
    pub fn outages(&self) -> u64 {
        self.remote.backend.failures()
    }

    /// Gives up the last claim and waits for the next, an inode and its name. Nothing: the inbox is
    /// empty, as was asked.
    pub fn next(&mut self) -> Result<Option<(u64, Vec<u8>)>, Failure> {
        self.renewal.send_replace(None);
        if !std::mem::take(&mut self.is_in_contact) {
            // It does not wait, so a backend that is there can be told from one that is not.
            let request = ClaimMessageRequest { release_only: true, ..self.request.clone() };
            self.remote.ask(async |control| control.claim_message(request.clone()).await)?;
            self.contacts += 1;
        }
        let reply =
            self.remote.ask(async |control| control.claim_message(self.request.clone()).await)?;
        self.is_in_contact = true;
        if reply.name.is_empty() {
            return Ok(None);
        }
        self.renewal.send_replace(Some(RenewLeaseRequest {
            snapshot: reply.snapshot,
            lease: self.request.lease,
        }));
        Ok(Some((reply.ino, reply.name.into())))
    }

    /// If this fails, the claim lapses by itself.
    pub fn release(&mut self) {
        if self.renewal.send_replace(None).is_some() {
            let request = ClaimMessageRequest { release_only: true, ..self.request.clone() };
            let _ = self.remote.call(async |control| {
                let reply = timeout(RELEASE_PATIENCE, control.claim_message(request)).await;
                reply.unwrap_or_else(|_| Err(tonic::Status::deadline_exceeded("")))
            });
        }
    }
}
