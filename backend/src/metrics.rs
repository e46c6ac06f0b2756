//! `GET /metrics`, in Prometheus's text format.

use std::convert::Infallible;
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::volume::Volume;
use crate::volumes::Volumes;

const MAX_SCRAPERS: usize = 16;
const SCRAPE_PATIENCE: Duration = Duration::from_secs(10);

/// A name after `faasfs_`, its meaning, and its value. Those that end in `_total` are counters.
type Metric = (&'static str, &'static str, fn(&Volume) -> f64);

const OF_VOLUMES: [Metric; 16] = [
    ("requests_total", "Requests of instances.", |it| it.stats.round_trips.get() as f64),
    ("begins_total", "Requests for a new snapshot.", |it| it.stats.begins.get() as f64),
    ("commits_total", "Commits that made a version.", |it| it.stats.commits.get() as f64),
    ("conflicts_total", "Commits and validations that lost.", |it| it.stats.conflicts.get() as f64),
    ("decisions_total", "Commits and validations that were answered.", |it| {
        it.stats.decisions.get() as f64
    }),
    ("decision_seconds_total", "The time that those took.", |it| {
        it.stats.decision_micros.get() as f64 / 1e6
    }),
    ("aborts_total", "Transactions that their programs gave up.", |it| tally(it).aborts as f64),
    ("blocks_read_total", "Blocks that programs read.", |it| tally(it).blocks_read as f64),
    ("blocks_missed_total", "Blocks that they waited for.", |it| tally(it).blocks_missed as f64),
    ("sent_bytes_total", "Bytes sent to instances.", |it| it.stats.bytes_sent.get() as f64),
    ("received_bytes_total", "Bytes received from instances.", |it| {
        it.stats.bytes_received.get() as f64
    }),
    ("version", "The newest version.", |it| it.newest().0 as f64),
    ("oldest_version", "The oldest version that is retained.", |it| it.tip().head.horizon.0 as f64),
    ("used_bytes", "What counts towards the quota.", |it| it.tip().state.usage.bytes as f64),
    ("quota_bytes", "The quota, or 0.", |it| it.tip().state.usage.quota_bytes as f64),
    ("inodes", "Files and directories.", |it| it.tip().state.usage.inodes as f64),
];

fn tally(volume: &Volume) -> faasfs_proto::wire::Tally {
    volume.stats.report().tally.unwrap_or_default()
}

#[derive(Clone)]
pub struct Metrics {
    pub volumes: Arc<Volumes>,
    pub connections: watch::Receiver<usize>,
    pub is_healthy: watch::Receiver<bool>,
}

impl Metrics {
    /// Never ends.
    pub async fn serve(self, listener: TcpListener) {
        let mut scrapers = JoinSet::new();
        loop {
            while scrapers.len() >= MAX_SCRAPERS {
                scrapers.join_next().await;
            }
            let Ok((stream, _)) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let metrics = self.clone();
            let service = service_fn(move |request| {
                std::future::ready(Ok::<_, Infallible>(metrics.answer(&request)))
            });
            let connection = http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(stream), service);
            scrapers.spawn(timeout(SCRAPE_PATIENCE, connection));
        }
    }

    fn answer<B>(&self, request: &Request<B>) -> Response<Full<Bytes>> {
        let is_known = request.uri().path().trim_end_matches('/') == "/metrics";
        let mut response =
            Response::new(if is_known { self.text() } else { "See /metrics\n".into() }.into());
        *response.status_mut() = if is_known { StatusCode::OK } else { StatusCode::NOT_FOUND };
        response.headers_mut().insert(
            CONTENT_TYPE,
            HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"),
        );
        response
    }

    fn text(&self) -> String {
        let heading = |name: &str, meaning: &str| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            format!("# HELP faasfs_{name} {meaning}\n# TYPE faasfs_{name} {kind}\n")
        };
        let mut text = heading("connections", "Open connections.");
        let _ = writeln!(text, "faasfs_connections {}", *self.connections.borrow());
        text += &heading("healthy", "Whether the store can take commits.");
        let _ = writeln!(text, "faasfs_healthy {}", u8::from(*self.is_healthy.borrow()));
        let mut volumes = self.volumes.all_loaded();
        volumes.retain(|volume| volume.origin.is_none());
        for (name, meaning, value) in OF_VOLUMES {
            text += &heading(name, meaning);
            for volume in &volumes {
                let label = volume.name().replace('\\', "\\\\").replace('"', "\\\"");
                let _ = writeln!(text, "faasfs_{name}{{volume=\"{label}\"}} {}", value(volume));
            }
        }
        text
    }
}
