//! What a backend does by itself from time to time: expiry, collection, and asking after the store.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::error::{CallError, CallResult};
use crate::serve::Counted;
use crate::store::StoreError;
use crate::volume::Volume;
use crate::volumes::{Volumes, new_history};
use crate::{collect, keys, workflow};

const TICK: Duration = Duration::from_secs(2);
const SILENCE: Duration = Duration::from_secs(4);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);

pub struct Maintenance {
    pub volumes: Arc<Volumes>,
    /// A sweep counts as one, so that a backend is not taken for idle in the middle of it.
    pub connections: watch::Sender<usize>,
    pub is_stopping: watch::Receiver<bool>,
    /// Whether the store can take commits.
    pub is_healthy: watch::Sender<bool>,
}

fn report(what: &str, result: CallResult<()>) {
    match result {
        Ok(()) | Err(CallError::Store(StoreError::Superseded) | CallError::Mismatch(_)) => {}
        Err(error) => tracing::warn!("cannot {what}: {error}"),
    }
}

impl Maintenance {
    /// Never ends. The three are apart so that a long sweep holds up neither of the others.
    pub async fn run(self) {
        tokio::join!(self.watch_store(), self.announce_readers(), self.tend_volumes());
    }

    fn interval(&self) -> Duration {
        let settings = self.volumes.settings();
        (settings.retain.min(settings.keep_keys) / 4).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL)
    }

    async fn watch_store(&self) {
        loop {
            sleep(TICK).await;
            let reached = self.reach_store().await;
            let is_reached = !matches!(reached, Err(CallError::Store(StoreError::Unreachable(_))));
            let result = match reached {
                Ok(()) => self.volumes.work(|store| Ok(store.tidy()?)).await,
                failure => failure,
            };
            // Tidying also fails while a bucket is away, which another backend would find too.
            let is_up =
                is_reached && !matches!(result, Err(CallError::Store(StoreError::Stopped(_))));
            // A store that is down is reported once.
            if self.is_healthy.send_replace(is_up) || is_up {
                report("tidy the store", result);
            }
            self.volumes.all_loaded().iter().for_each(|volume| volume.inboxes.forget_unused());
        }
    }

    /// A call to a database keeps trying for much longer than health checks should be kept waiting.
    async fn reach_store(&self) -> CallResult<()> {
        let volumes = self.volumes.clone();
        let mut reload = pin!(self.volumes.work(move |_| Ok(volumes.reload_settings()?)));
        if let Ok(result) = timeout(SILENCE, &mut reload).await {
            return result;
        }
        if self.is_healthy.send_replace(false) {
            tracing::warn!("the store has not answered in {SILENCE:?}");
        }
        reload.await
    }

    async fn announce_readers(&self) {
        let Some(backend) = new_history().ok().filter(|_| self.volumes.store.is_shared()) else {
            return;
        };
        loop {
            sleep(self.interval()).await;
            for volume in self.volumes.all_loaded().iter().filter(|volume| volume.origin.is_none())
            {
                let announce = async {
                    volume.freshen().await?;
                    collect::announce_readers(volume, backend, self.interval()).await
                };
                report("announce readers", announce.await);
            }
        }
    }

    async fn tend_volumes(&self) {
        // Clients of a backend that has restarted get a moment to come back.
        sleep(TICK).await;
        loop {
            if *self.is_healthy.borrow() {
                report("look after the volumes", self.tend_all().await);
            }
            let started = Instant::now();
            // The interval may have been changed through another backend.
            while started.elapsed() < self.interval() {
                sleep(self.interval().min(TICK)).await;
            }
        }
    }

    async fn tend_all(&self) -> CallResult<()> {
        // Whatever a workflow's volume belongs to was made before it, so is in the later list.
        let list = || self.volumes.work(|store| Ok(store.volumes()?));
        let (earlier, records) = (list().await?, list().await?);
        let numbers: HashSet<u64> = records.iter().map(|record| record.id.number).collect();
        for record in earlier {
            match workflow::base_of(&record.name) {
                Some(base) if numbers.contains(&base) => {}
                Some(_) => {
                    self.volumes.work(move |store| Ok(store.delete_volume(&record)?)).await?
                }
                None => {
                    let tend =
                        async { self.tend(&self.volumes.current(&record.name, &[]).await?).await };
                    report(&format!("look after volume {:?}", record.name), tend.await);
                }
            }
        }
        Ok(())
    }

    async fn tend(&self, volume: &Arc<Volume>) -> CallResult<()> {
        keys::expire(volume).await?;
        workflow::expire(&self.volumes, volume).await?;
        if collect::plan(volume).await? {
            let (_busy, is_stopping) =
                (Counted::new(self.connections.clone()), self.is_stopping.clone());
            collect::sweep(volume, move || *is_stopping.borrow()).await?;
        }
        Ok(())
    }
}
