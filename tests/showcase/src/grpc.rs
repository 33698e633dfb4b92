//! tonic's own health service, and its client.
//!
//! Usage: `IFACE=eth0 grpc serve ADDR:PORT`, or `IFACE=eth0 grpc check URL`

use std::env;
use std::error::Error;

use shunt::tokio::{HttpConnector, TcpListener};
use tonic::Request;
use tonic::service::InterceptorLayer;
use tonic::transport::{Endpoint, Server};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

const CALLS: usize = 100;

async fn serve(address: &str) -> Result<(), Box<dyn Error>> {
    let listener = TcpListener::bind(address).await?;
    println!("ready");
    let log_caller = |request: Request<()>| {
        if let Some(caller) = request.remote_addr() {
            println!("call from {caller}");
        }
        Ok(request)
    };
    let (_reporter, health) = tonic_health::server::health_reporter();
    let mut server = Server::builder().layer(InterceptorLayer::new(log_caller));
    let router = server.add_service(health);
    Ok(router.serve_with_incoming(listener.incoming()).await?)
}

async fn check(url: String) -> Result<(), Box<dyn Error>> {
    let (endpoint, mut connector) = (Endpoint::from_shared(url)?, HttpConnector::new());
    connector.set_nodelay(true);
    let mut client = HealthClient::new(endpoint.connect_with_connector(connector).await?);
    for _ in 0..CALLS {
        let reply = client.check(HealthCheckRequest::default()).await?;
        assert_eq!(reply.get_ref().status(), ServingStatus::Serving);
    }
    println!("grpc: all {CALLS} calls are answered");
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let _stack = shunt::Builder::new(env::var("IFACE")?).install()?;
    match (env::args().nth(1).as_deref(), env::args().nth(2)) {
        (Some("serve"), Some(address)) => serve(&address).await,
        (Some("check"), Some(url)) => check(url).await,
        _ => Err("say `serve ADDR:PORT` or `check URL`".into()),
    }
}
