//! How tests wait and fail.

use std::thread;
use std::time::Duration;

use shunt_testbed::wait_until;

/// How long anything may take. Only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(90);

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Waits for something that the guest does in its own time.
pub fn eventually(what: &str, mut holds: impl FnMut() -> Outcome<bool>) -> Outcome {
    let settled = wait_until(TIMEOUT, || {
        let outcome = holds().map(|holds| holds.then_some(())).transpose();
        if outcome.is_none() {
            // Each question costs an emulated CPU dearly.
            thread::sleep(Duration::from_millis(100));
        }
        outcome
    });
    settled.unwrap_or_else(|| Err(format!("waited in vain until {what}").into()))
}
