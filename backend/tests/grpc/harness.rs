//! A backend on a temporary store, listening on both transports, and a client for it.

use std::net::SocketAddr;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use faasfs_backend::{Backend, Listener, ServeError};
use faasfs_proto::PROTOCOL_VERSION;
use faasfs_proto::limits::MAX_READ_BYTES;
use faasfs_proto::wire::backend_client::BackendClient;
use faasfs_proto::wire::commit_reply::Outcome;
use faasfs_proto::wire::*;
use hyper_util::rt::TokioIo;
use tempfile::TempDir;
use tokio::net::{TcpListener, UnixListener, UnixStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio_stream::Stream;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

pub struct Server {
    pub backend: Backend,
    pub tcp: SocketAddr,
    stop: oneshot::Sender<()>,
    serving: JoinHandle<Result<(), ServeError>>,
    pub dir: TempDir,
}

impl Server {
    pub async fn start() -> Server {
        Server::open(tempfile::tempdir().unwrap()).await
    }

    pub async fn open(dir: TempDir) -> Server {
        let path = dir.path().to_owned();
        let backend = tokio::task::spawn_blocking(move || Backend::open(&path));
        Server::serve(backend.await.unwrap().unwrap(), dir).await
    }

    pub async fn serve(backend: Backend, dir: TempDir) -> Server {
        let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = tcp.local_addr().unwrap();
        let unix = UnixListener::bind(dir.path().join("backend.socket")).unwrap();
        let (stop, stopped) = oneshot::channel();
        let server = backend.clone();
        let serving = tokio::spawn(async move {
            let listeners = vec![Listener::Tcp(tcp), Listener::Unix(unix)];
            server.serve(listeners, async { stopped.await.unwrap_or_default() }).await
        });
        Server { backend, tcp: address, stop, serving, dir }
    }

    pub async fn stop(self) -> TempDir {
        drop(self.stop);
        self.serving.await.unwrap().unwrap();
        std::fs::remove_file(self.dir.path().join("backend.socket")).unwrap();
        self.dir
    }

    pub async fn restart(self) -> Server {
        Server::open(self.stop().await).await
    }

    pub async fn tcp_client(&self) -> Client {
        Client::connect(self.tcp).await
    }

    pub async fn client(&self) -> Client {
        let path = self.dir.path().join("backend.socket");
        let connect = tower::service_fn(move |_| {
            let path = path.clone();
            async { UnixStream::connect(path).await.map(TokioIo::new) }
        });
        let endpoint = Endpoint::from_static("http://localhost");
        Client(BackendClient::new(endpoint.connect_with_connector(connect).await.unwrap()))
    }

    /// The files in a folder of the store's data.
    pub fn files(&self, folder: &str) -> Vec<PathBuf> {
        let entries = std::fs::read_dir(self.dir.path().join("data").join(folder)).unwrap();
        entries.map(|entry| entry.unwrap().path()).collect()
    }
}

pub async fn eventually(what: &str, condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

pub fn new_id() -> Bytes {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    u128::from(NEXT.fetch_add(1, Ordering::Relaxed)).to_be_bytes().to_vec().into()
}

pub fn first_part(at: &Snapshot, id: Bytes, mutations: Vec<Mutation>) -> CommitPart {
    let header =
        CommitHeader { snapshot: Some(at.clone()), id, label: "test".into(), ..Default::default() };
    CommitPart { header: Some(header), mutations, ..CommitPart::default() }
}

pub fn only_part(at: &Snapshot, id: Bytes, mutations: Vec<Mutation>) -> CommitPart {
    CommitPart { last: true, ..first_part(at, id, mutations) }
}

/// Refuses replies over 4 MiB, as tonic does by default.
#[derive(Clone)]
pub struct Client(pub BackendClient<Channel>);

impl Client {
    pub async fn connect(address: SocketAddr) -> Client {
        let endpoint = Endpoint::from_shared(format!("http://{address}")).unwrap();
        Client(BackendClient::new(endpoint.connect().await.unwrap()))
    }

    pub async fn begin_from(&mut self, cached: Option<&Snapshot>) -> BeginReply {
        let (volume, cached) = ("default".into(), cached.cloned());
        let request = BeginRequest {
            protocol_version: PROTOCOL_VERSION,
            volume,
            cached,
            ..Default::default()
        };
        self.0.begin(request).await.unwrap().into_inner()
    }

    pub async fn begin(&mut self) -> Snapshot {
        self.begin_from(None).await.snapshot.unwrap()
    }

    pub async fn stream(
        &mut self,
        parts: impl Stream<Item = CommitPart> + Send + 'static,
    ) -> Result<Outcome, Status> {
        Ok(self.0.commit(parts).await?.into_inner().outcome.unwrap())
    }

    pub async fn send(&mut self, part: CommitPart) -> Result<Outcome, Status> {
        self.stream(tokio_stream::once(part)).await
    }

    pub async fn commit(
        &mut self,
        at: &Snapshot,
        reads: Vec<Observed>,
        mutations: Vec<Mutation>,
    ) -> Outcome {
        self.send(CommitPart { reads, ..only_part(at, new_id(), mutations) }).await.unwrap()
    }

    /// Commits blindly on the newest version, and returns the one made.
    pub async fn change(&mut self, mutations: Vec<Mutation>) -> Snapshot {
        let at = self.begin().await;
        match self.commit(&at, Vec::new(), mutations).await {
            Outcome::Committed(version) => Snapshot { version, ..at },
            Outcome::Conflict(conflict) => panic!("{conflict:?}"),
        }
    }

    pub async fn resolve(&mut self, at: &Snapshot, id: Bytes) -> Option<u64> {
        let request = ResolveRequest { snapshot: Some(at.clone()), id };
        self.0.resolve(request).await.unwrap().into_inner().committed
    }

    pub async fn inode(&mut self, at: &Snapshot, ino: u64) -> Option<Inode> {
        let request = GetInodeRequest { snapshot: Some(at.clone()), ino };
        self.0.get_inode(request).await.unwrap().into_inner().inode
    }

    pub async fn lookup(&mut self, at: &Snapshot, directory: u64, name: &str) -> Option<Entry> {
        let (snapshot, name) = (Some(at.clone()), name.to_owned().into());
        let request = LookupRequest { snapshot, directory, name, inline_file_bytes: 4096 };
        self.0.lookup(request).await.unwrap().into_inner().entry
    }

    pub async fn list(&mut self, at: &Snapshot, directory: u64, max_entries: u32) -> Vec<Entry> {
        let mut entries: Vec<Entry> = Vec::new();
        loop {
            let request = ListRequest {
                snapshot: Some(at.clone()),
                directory,
                after: entries.last().map(|entry| entry.name.clone()).unwrap_or_default(),
                max_entries,
                inline_file_bytes: u32::MAX,
            };
            let reply = self.0.list(request).await.unwrap().into_inner();
            assert!(reply.reached_end || !reply.entries.is_empty());
            assert!(reply.entries.len() <= max_entries as usize);
            entries.extend(reply.entries);
            if reply.reached_end {
                return entries;
            }
        }
    }

    pub async fn read(
        &mut self,
        at: &Snapshot,
        ino: u64,
        range: Range<u64>,
    ) -> Result<Vec<u8>, Status> {
        let mut bytes = Vec::new();
        for start in range.clone().step_by(MAX_READ_BYTES as usize) {
            let end = range.end.min(start + MAX_READ_BYTES);
            let (snapshot, asked) = (Some(at.clone()), Some((start..end).into()));
            let reply = self
                .0
                .read(ReadRequest { snapshot, ino, range: asked, ..Default::default() })
                .await?;
            for Extent { offset, data } in reply.into_inner().extents {
                assert!(offset >= range.start + bytes.len() as u64, "extents are out of order");
                assert!(offset + data.len() as u64 <= end, "an extent leaves the range");
                bytes.resize((offset - range.start) as usize, 0);
                bytes.extend_from_slice(&data);
            }
            bytes.resize((end - range.start) as usize, 0);
        }
        Ok(bytes)
    }

    pub async fn content(&mut self, at: &Snapshot, ino: u64) -> Vec<u8> {
        let size = self.inode(at, ino).await.unwrap().size;
        self.read(at, ino, 0..size).await.unwrap()
    }

    pub async fn map(&mut self, at: &Snapshot, ino: u64, mut from: u64) -> Vec<Range<u64>> {
        let mut data = Vec::new();
        while from < u64::MAX {
            let request = MapDataRequest { snapshot: Some(at.clone()), ino, from };
            let reply = self.0.map_data(request).await.unwrap().into_inner();
            assert!(reply.known_until > from);
            data.extend(reply.data.into_iter().map(Range::from));
            from = reply.known_until;
        }
        data
    }
}
