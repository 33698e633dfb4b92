//! How `http::serve_connection` runs a handler, on a stream in memory.

use std::convert::Infallible;
use std::sync::Mutex;
use std::{future, io};

use axum::body::Body;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{Request, Response};
use shunt::tokio::http::serve_connection;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::sync::oneshot;

const REQUEST: &[u8] = b"GET /path HTTP/1.1\r\nHost: test\r\n\r\n";

/// Returns the reply's body, which ends in a full stop.
async fn ask(client: &mut DuplexStream) -> io::Result<String> {
    client.write_all(REQUEST).await?;
    let mut reply = String::new();
    while !(reply.contains("\r\n\r\n") && reply.ends_with('.')) {
        reply.push(client.read_u8().await?.into());
    }
    Ok(reply.rsplit("\r\n").next().unwrap().to_owned())
}

#[tokio::test]
async fn requests_are_read_into_the_same_buffer_even_if_their_handler_waits() -> io::Result<()> {
    let (mut client, stream) = duplex(4096);
    let service = service_fn(|request: Request<Incoming>| async move {
        let address = format!("{:p}.", request.uri().path().as_ptr());
        drop(request);
        tokio::task::yield_now().await;
        Ok::<_, Infallible>(Response::new(Body::from(address)))
    });
    tokio::spawn(serve_connection(stream, service));
    // The first request's start is read apart, to tell the HTTP version.
    ask(&mut client).await?;
    let second = ask(&mut client).await?;
    for _ in 0..3 {
        assert_eq!(ask(&mut client).await?, second);
    }
    Ok(())
}

#[tokio::test]
async fn a_waiting_handler_is_dropped_when_its_client_goes() -> io::Result<()> {
    let (mut client, stream) = duplex(4096);
    let ((started, has_started), (held, is_dropped)) = (oneshot::channel(), oneshot::channel());
    let senders = Mutex::new(Some((started, held)));
    let service = service_fn(move |_: Request<Incoming>| {
        let (started, held): (_, oneshot::Sender<()>) = senders.lock().unwrap().take().unwrap();
        async move {
            let _held = held;
            started.send(()).unwrap();
            future::pending::<Result<Response<Body>, Infallible>>().await
        }
    });
    let server = tokio::spawn(serve_connection(stream, service));
    client.write_all(REQUEST).await?;
    has_started.await.unwrap();
    drop(client);
    assert!(is_dropped.await.is_err());
    assert!(server.await?.is_err());
    Ok(())
}

#[tokio::test]
async fn a_handlers_error_is_the_source_of_the_connections() -> io::Result<()> {
    let (mut client, stream) = duplex(4096);
    let service = service_fn(|_| future::ready(Err::<Response<Body>, _>(std::fmt::Error)));
    client.write_all(REQUEST).await?;
    let error = serve_connection(stream, service).await.unwrap_err();
    let source = error.get_ref().and_then(|hypers| hypers.source());
    assert!(source.is_some_and(|it| it.is::<std::fmt::Error>()));
    Ok(())
}
