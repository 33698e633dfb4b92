//! axum's server and hyper-util's client, on the stack.

use std::future::IntoFuture;
use std::net::SocketAddr;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::ConnectInfo;
use axum::routing::get;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use shunt::tokio::{HttpConnector, TcpListener, stopping};
use tokio::sync::mpsc;

use crate::support::*;

fn tell_the_peer() -> Router {
    let peer = async |ConnectInfo(peer): ConnectInfo<SocketAddr>| peer.to_string();
    Router::new().route("/", get(peer))
}

#[test]
fn axum_knows_the_peer() {
    for api in Api::BOTH {
        let bed = testbed(1);
        let (client, server) = (bed.client.clone(), address(&bed.server));
        let reply = api.run(&bed, async move || {
            let listener = TcpListener::bind(("::", PORT)).await.unwrap();
            let app = tell_the_peer().into_make_service_with_connect_info::<SocketAddr>();
            tokio::spawn(axum::serve(listener.with_connect_info(), app).into_future());
            let curl = format!("curl -sSf --local-port 6000 http://{server}/");
            tokio::task::spawn_blocking(move || client.run(&curl)).await
        });
        assert_eq!(reply.unwrap().unwrap(), "198.18.0.2:6000");
    }
}

#[test]
fn axum_finishes_a_request_that_a_shutdown_overtakes() {
    let bed = testbed(2);
    let (client, server) = (bed.client.clone(), address(&bed.server));
    let curl = in_runtime(&bed.server, async || {
        let stack = builder(&bed).install().unwrap();
        let (begun, mut has_begun) = mpsc::unbounded_channel();
        let slow = move || async move {
            begun.send(()).unwrap();
            stopping().await;
            "late"
        };
        let listener = TcpListener::bind(("::", PORT)).await.unwrap();
        let curl = std::thread::spawn(move || client.run(&format!("curl -sSf http://{server}/")));
        let serve = axum::serve(listener, Router::new().route("/", get(slow)));
        let stop = async { has_begun.recv().await.map(|()| stack.shutdown(TIMEOUT)) };
        let (served, _) = tokio::join!(serve.with_graceful_shutdown(stopping()), stop);
        served.unwrap();
        curl
    });
    assert_eq!(curl.join().unwrap().unwrap(), "late");
}

#[test]
fn hypers_client_connects_on_the_stack_and_reuses_its_connection() {
    for api in Api::BOTH {
        let bed = testbed(1);
        let bind = || std::net::TcpListener::bind(("::", PORT));
        let (theirs, ips) = (bed.client.enter(bind).unwrap(), bed.client.addresses());
        api.run(&bed, async move || {
            theirs.set_nonblocking(true).unwrap();
            let theirs = tokio::net::TcpListener::from_std(theirs).unwrap();
            let app = tell_the_peer().into_make_service_with_connect_info::<SocketAddr>();
            tokio::spawn(axum::serve(theirs, app).into_future());
            let client: Client<_, Body> =
                Client::builder(TokioExecutor::new()).build(HttpConnector::new());
            let fetch = async |url: String| {
                let reply = client.get(url.parse().unwrap()).await.ok()?;
                to_bytes(Body::new(reply.into_body()), 100).await.ok()
            };
            for server in ips.map(|ip| SocketAddr::new(ip, PORT)) {
                let mut last = fetch(format!("http://{server}/")).await.unwrap();
                // A connection returns to the pool a moment after its reply.
                while let peer = fetch(format!("http://{server}/")).await.unwrap()
                    && peer != last
                {
                    last = peer;
                }
                assert_eq!(fetch(format!("https://{server}/")).await, None);
            }
        });
        assert_eq!(bed.server.kernel_counter("TcpOutSegs").unwrap(), 0);
    }
}
