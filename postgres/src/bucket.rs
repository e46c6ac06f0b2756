//! Packs as objects in S3.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use faasfs_store::{PackId, StoreError, StoreResult};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{Certificate, ClientOptions, Error, ObjectStoreExt, PutPayload, RetryConfig};
use tokio::sync::Semaphore;

use crate::Options;
use crate::failure::describe;
use crate::runtime::Runtime;

const MAX_REQUESTS: usize = 32;

pub struct Bucket {
    client: Arc<Client>,
    runtime: Runtime,
}

struct Client {
    s3: AmazonS3,
    name: String,
    prefix: Path,
    patience: Duration,
    requests: Semaphore,
}

/// The one spelling of a bucket's URL that is stored and compared.
pub fn normalize(url: &str) -> Result<String, String> {
    let (name, prefix) = split(url)?;
    Ok(format!("s3://{name}/{prefix}").trim_end_matches('/').into())
}

fn split(url: &str) -> Result<(&str, Path), String> {
    let rest = url.trim().strip_prefix("s3://").unwrap_or_default();
    let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)) {
        return Err("the URL must be s3://BUCKET or s3://BUCKET/PREFIX".into());
    }
    Ok((name, Path::parse(prefix).map_err(|error| error.to_string())?))
}

impl Bucket {
    pub fn new(url: &str, options: &Options) -> Result<Bucket, String> {
        let (name, prefix) = split(url)?;
        // It fails only if the process has a provider already.
        drop(Arc::unwrap_or_clone(faasfs_tls::cryptography()).install_default());
        let s3 = builder(&options.environment, options.patience)?.with_bucket_name(name).build();
        let client = Client {
            s3: s3.map_err(|error| describe(&error))?,
            name: name.into(),
            prefix,
            patience: options.patience,
            requests: Semaphore::new(MAX_REQUESTS),
        };
        let runtime = Runtime::with_threads("s3").map_err(|error| error.to_string())?;
        Ok(Bucket { client: Arc::new(client), runtime })
    }

    /// Leaves the object by which a backend knows that it has reached the store's own bucket.
    pub fn mark(&self, store_id: &str) -> StoreResult<()> {
        self.put(self.marker(store_id), "faasfs packs, format 1\n".into())
    }

    pub fn check_mark(&self, store_id: &str) -> StoreResult<()> {
        let (client, path) = (&self.client, self.marker(store_id));
        match self.runtime.block_on(client.retry("read", &path, || client.s3.get(&path))) {
            Err(StoreError::Damaged(cause)) => Err(StoreError::Io(format!(
                "{cause}, so this is not the store's own bucket: check the endpoint and the region"
            ))),
            result => result.map(drop),
        }
    }

    fn marker(&self, store_id: &str) -> Path {
        self.client.prefix.clone().join(format!("faasfs-store-{store_id}"))
    }

    pub fn write(&self, id: PackId, frames: Vec<Vec<u8>>) -> StoreResult<()> {
        self.put(self.client.path(id), frames.into_iter().map(Bytes::from).collect())
    }

    fn put(&self, path: Path, payload: PutPayload) -> StoreResult<()> {
        let client = &self.client;
        let put = client.retry("write", &path, || client.s3.put(&path, payload.clone()));
        self.runtime.block_on(put).map(drop)
    }

    pub fn read(&self, ranges: &[(PackId, Range<usize>)]) -> Vec<StoreResult<Bytes>> {
        self.together(ranges.iter().cloned().map(|(id, Range { start, end })| {
            let client = self.client.clone();
            async move {
                let (path, range) = (client.path(id), start as u64..end as u64);
                client.retry("read", &path, || client.s3.get_range(&path, range.clone())).await
            }
        }))
    }

    pub fn remove(&self, ids: &[PackId]) -> StoreResult<()> {
        let results = self.together(ids.iter().map(|&id| {
            let client = self.client.clone();
            async move {
                let path = client.path(id);
                let remove = || async {
                    match client.s3.delete(&path).await {
                        Err(Error::NotFound { .. }) => Ok(()),
                        result => result,
                    }
                };
                client.retry("remove", &path, remove).await
            }
        }));
        results.into_iter().collect()
    }

    fn together<T: Send + 'static>(
        &self,
        requests: impl Iterator<Item = impl Future<Output = StoreResult<T>> + Send + 'static>,
    ) -> Vec<StoreResult<T>> {
        self.runtime.block_on(async {
            let mut results = Vec::new();
            for task in requests.map(tokio::spawn).collect::<Vec<_>>() {
                results.push(task.await.unwrap_or_else(|it| Err(StoreError::Io(it.to_string()))));
            }
            results
        })
    }
}

impl Client {
    fn path(&self, id: PackId) -> Path {
        self.prefix.clone().join("packs").join(format!("{:032x}", id.0))
    }

    /// Objects never change, so every request can be repeated, whatever became of the last.
    async fn retry<T, F: Future<Output = Result<T, Error>>>(
        &self,
        action: &str,
        path: &Path,
        request: impl Fn() -> F,
    ) -> StoreResult<T> {
        let (deadline, mut pause) = (Instant::now() + self.patience, Duration::from_millis(20));
        let _permit = self.requests.acquire().await;
        loop {
            let error = match request().await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            let url = format!("s3://{}/{path}", self.name);
            // The rest of an error's XML can quote the request, with its session token.
            let cause = describe(&error);
            let cause = cause.split_inclusive("</Message>").next().unwrap_or_default();
            let message = format!("cannot {action} {url}: {cause}");
            match error {
                Error::NotFound { .. } if action == "read" => {
                    return Err(StoreError::Damaged(format!("{url} is missing")));
                }
                Error::Generic { .. } if Instant::now() + pause < deadline => {}
                Error::Generic { .. } => return Err(StoreError::Unreachable(message)),
                _ => return Err(StoreError::Io(message)),
            }
            tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
            pause = (pause * 2).min(Duration::from_secs(1));
        }
    }
}

fn builder(
    environment: &HashMap<String, String>,
    patience: Duration,
) -> Result<AmazonS3Builder, String> {
    let mut variables: Vec<_> = environment
        .iter()
        .filter(|(name, it)| name.starts_with("AWS_") && !it.is_empty())
        .collect();
    // So that AWS_REGION comes after AWS_DEFAULT_REGION, and AWS_ENDPOINT_URL after AWS_ENDPOINT.
    variables.sort();
    let is_plain = |(name, url): &(&String, &String)| {
        name.starts_with("AWS_ENDPOINT") && url.starts_with("http://")
    };
    let mut client = ClientOptions::new()
        .with_allow_http(variables.iter().any(is_plain))
        .with_connect_timeout(patience / 4)
        .with_timeout(patience / 2);
    if let Some((_, path)) = variables.iter().find(|(name, _)| *name == "AWS_CA_BUNDLE") {
        let unreadable = |cause: String| format!("cannot read AWS_CA_BUNDLE, {path:?}: {cause}");
        let pem = std::fs::read(path).map_err(|error| unreadable(error.to_string()))?;
        let roots = Certificate::from_pem_bundle(&pem).map_err(|it| unreadable(describe(&it)))?;
        client = roots.into_iter().fold(client, ClientOptions::with_root_certificate);
    }
    let builder = AmazonS3Builder::new()
        .with_client_options(client)
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
        .with_disable_bulk_delete(true);
    Ok(variables.into_iter().fold(builder, |builder, (name, value)| {
        match name.to_ascii_lowercase().parse() {
            Ok(key) => builder.with_config(key, value),
            Err(_) => builder,
        }
    }))
}
