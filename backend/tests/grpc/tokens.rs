//! When a token is checked.

use bytes::Bytes;
use faasfs_proto::wire::control_client::ControlClient;
use faasfs_proto::wire::token_info::Access;
use faasfs_proto::wire::*;
use http_body_util::StreamBody;
use hyper::body::Frame;
use tokio_stream::wrappers::ReceiverStream;
use tonic::body::Body;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status};
use tower::ServiceExt;

use crate::harness::*;
use crate::mutations::*;
use crate::sharing::soon;

async fn connect(server: &Server) -> Channel {
    Endpoint::from_shared(format!("http://{}", server.tcp)).unwrap().connect().await.unwrap()
}

async fn first_token(server: &Server) -> CreateTokenReply {
    let admin = TokenInfo { access: Access::Admin.into(), ..TokenInfo::default() };
    ControlClient::new(connect(server).await).create_token(admin).await.unwrap().into_inner()
}

fn with<T>(token: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    request
}

#[tokio::test]
async fn a_stranger_is_refused_before_its_request_is_read() {
    let server = Server::start().await;
    first_token(&server).await;
    let endless = StreamBody::new(tokio_stream::pending::<Result<Frame<Bytes>, Status>>());
    let request = hyper::Request::post(format!("/{}/Lookup", backend_server::SERVICE_NAME));
    let reply = connect(&server).await.oneshot(request.body(Body::new(endless)).unwrap());
    let status = Status::from_header_map(soon(reply).await.unwrap().headers()).unwrap();
    assert_eq!(status.code(), Code::Unauthenticated);
}

#[tokio::test]
async fn revoking_a_token_ends_the_commit_that_it_is_sending() {
    let server = Server::start().await;
    let mut client = server.client().await;
    let at = client.begin().await;
    let CreateTokenReply { token, info } = first_token(&server).await;
    let (parts, sent) = tokio::sync::mpsc::channel(1);
    parts.send(first_part(&at, new_id(), file(ROOT, "a", A))).await.unwrap();
    let request = with(&token, ReceiverStream::new(sent));
    let mut sender = server.tcp_client().await;
    let mut round_trips = async || {
        let request = with(&token, GetStatsRequest { volume: at.volume.clone() });
        client.0.get_stats(request).await.unwrap().into_inner().round_trips
    };
    let before = round_trips().await;
    let commit = tokio::spawn(async move { sender.0.commit(request).await });
    soon(async { while round_trips().await == before {} }).await;

    let revoke = with(&token, RevokeTokenRequest { id: info.unwrap().id });
    ControlClient::new(connect(&server).await).revoke_token(revoke).await.unwrap();
    parts.send(CommitPart { last: true, ..CommitPart::default() }).await.unwrap();
    assert_eq!(commit.await.unwrap().unwrap_err().message(), "the token has been revoked");
}
