//! The service that docs/tutorial.md builds.

use std::time::Duration;
use std::{env, io};

use axum::{Router, routing::get};
use shunt::tokio::{TcpListener, http};
use shunt::{Builder, Config};

#[tokio::main]
async fn main() -> io::Result<()> {
    tracing_subscriber::fmt().with_writer(io::stderr).init();

    let mut config = match env::args().nth(1) {
        Some(path) => Config::load(path)?,
        None => Config::from_env(),
    };
    let greeting = config.get("greeting", str::parse::<String>)?;
    let greeting = greeting.unwrap_or("Hello from the shop".to_owned());
    let app = Router::new().route("/", get(greeting));

    let stack = Builder::new("eth0")
        .metrics(([127, 0, 0, 1], 9464))
        .stop_on_signals(Duration::from_secs(30))
        .notify_systemd(true)
        .configure(&config)?
        .install()?;
    let listener = TcpListener::bind("0.0.0.0:8080").await?;
    if stack.wait_until_ready() {
        println!("ready");
    }

    http::serve(listener, app).await?;
    stack.wait()
}
