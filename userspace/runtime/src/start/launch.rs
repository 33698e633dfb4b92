//! Starting a stack. Attaching can take the link down for a while, so it comes after all that can
//! fail without it.

use std::io;
use std::sync::Arc;

use shunt_host::Monitor;

use super::preflight::{find_user, make_plan, reserve_ports};
use super::supervisor::Supervisor;
pub(crate) use super::workers::Body;
use super::workers::Workers;
use crate::Stack;
use crate::devices::Devices;
use crate::hot_restart::ToolSockets;
use crate::hot_restart::{HotRestart, Offer};
use crate::settings::Settings;
use crate::shared::Shared;
use crate::worker::WorkerHandle;

pub(crate) fn launch(
    mut settings: Settings,
    body: Arc<Body>,
    mut offer: Option<Offer>,
    tools: ToolSockets,
) -> io::Result<Stack> {
    settings.validate()?;
    let user = find_user(&settings)?;
    let (facts, plan) = make_plan(&mut settings, offer.as_ref())?;
    let mut monitor = Monitor::open(facts.interface())?;
    let ports = reserve_ports(&mut settings, monitor.network(), offer.as_mut())?;
    let key = offer.as_ref().and_then(Offer::cookie_key);
    let shared = Arc::new(Shared::new(settings, plan, ports, monitor.network(), key)?);
    let handles = WorkerHandle::for_all(&shared);
    let mut devices = Devices::new(&shared, &handles, facts);
    match &mut offer {
        Some(offer) => offer.adopt_devices(&mut devices)?,
        None => devices.open_all(&mut monitor)?,
    }
    let hot_restart = HotRestart::new(&shared, offer, tools)?;
    let workers = Workers::spawn(&shared, &handles, &body);
    Supervisor::start(&shared, monitor, devices, hot_restart, workers, user)?;
    Ok(Stack::new(shared, handles))
}
