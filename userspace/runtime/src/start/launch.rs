//! Starting a stack. Attaching can take the link down for a while, so it comes after all that can
//! fail without it.

use std::io;
use std::sync::Arc;

use shunt_host::Monitor;

use super::preflight::{find_user, make_plan, reserve_ports_once_free};
use super::supervisor::Supervisor;
pub(crate) use super::workers::Body;
use super::workers::Workers;
use crate::Stack;
use crate::devices::Devices;
use crate::hot_restart::{HotRestart, Offer, ToolSockets};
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
    let mut attached = offer.as_ref().map(Offer::attach_modes).unwrap_or_default();
    // The second plan demands the modes that the first one got, so it holds or fails.
    let (monitor, devices, interface) = loop {
        let (facts, plan) = make_plan(&mut settings, offer.as_ref(), &attached)?;
        let mut monitor = Monitor::open(facts.interface())?;
        let ports = reserve_ports_once_free(&mut settings, monitor.network(), offer.as_mut())?;
        let key = offer.as_ref().and_then(Offer::cookie_key);
        let shared = Arc::new(Shared::new(
            settings.clone(),
            plan,
            ports,
            monitor.network(),
            key,
        )?);
        let interface = facts.identity();
        let mut devices = Devices::new(&shared, &WorkerHandle::for_all(&shared), facts);
        let plan_holds = match &mut offer {
            Some(offer) => offer.adopt_devices(&mut devices).map(|()| true)?,
            None => devices.open_all(&mut monitor)?,
        };
        if plan_holds {
            break (monitor, devices, interface);
        }
        if !std::mem::replace(&mut attached, devices.attach_modes()).is_empty() {
            return Err(io::Error::other(
                "the interface's devices keep changing: start again",
            ));
        }
    };
    let (shared, handles) = devices.shared_and_workers();
    (offer.iter_mut()).try_for_each(|offer| offer.import_source_lists(&shared))?;
    let hot_restart = HotRestart::new(&shared, &interface, offer, tools)?;
    let workers = Workers::spawn(&shared, &handles, &body);
    Supervisor::start(&shared, monitor, devices, hot_restart, workers, user)?;
    Ok(Stack::new(shared, handles))
}
