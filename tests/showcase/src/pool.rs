//! Many tasks share mini-redis's clients through a bb8 pool, and check every value that they read.
//!
//! Usage: `[IFACE=eth0] pool ADDR:PORT`

use std::env;

use mini_redis::client::{self, Client};
use mini_redis::{Error, Result};
use tokio::task::JoinSet;

const TASKS: usize = 32;
const ROUNDS: usize = 200;

struct Server(String);

impl bb8::ManageConnection for Server {
    type Connection = Client;
    type Error = Error;

    async fn connect(&self) -> Result<Client> {
        client::connect(&self.0).await
    }

    async fn is_valid(&self, client: &mut Client) -> Result<()> {
        client.get("ready").await.map(drop)
    }

    fn has_broken(&self, _: &mut Client) -> bool {
        false
    }
}

async fn write_and_read(pool: bb8::Pool<Server>, task: usize) -> Result<()> {
    let borrow = async || pool.get().await.map_err(|error| format!("{error:?}"));
    let key = format!("task{task}");
    for round in 0..ROUNDS {
        let value = format!("{task}:{round} ").repeat(round);
        borrow().await?.set(&key, value.clone().into()).await?;
        if borrow().await?.get(&key).await? != Some(value.into()) {
            return Err(format!("{key} read back wrong in round {round}").into());
        }
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let builder = env::var("IFACE").ok().map(shunt::Builder::new);
    let stack = builder.map(shunt::Builder::install).transpose()?;
    let server = Server(env::args().nth(1).ok_or("give the server's address")?);
    let pool = bb8::Pool::builder().max_size(8).build(server).await?;
    let tasks = (0..TASKS).map(|task| write_and_read(pool.clone(), task));
    for outcome in tasks.collect::<JoinSet<_>>().join_all().await {
        outcome?;
    }
    // A connection that failed its check would have been replaced unnoticed.
    let made = pool.state().statistics.connections_created;
    if made > 8 {
        return Err(format!("the pool had to make {made} connections").into());
    }
    let workers = stack.as_ref().map_or(0, |stack| stack.cpus().len());
    let reads = TASKS * ROUNDS;
    println!("pool: all {reads} reads are right, on {made} connections and {workers} workers");
    Ok(())
}
