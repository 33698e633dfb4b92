//! Starting a stack. Attaching can take the link down for a while, so it comes after all that can
//! fail without it.

use std::io;
use std::sync::Arc;

use shunt_host::Monitor;

use super::devices::Devices;
use super::preflight::{find_user, make_plan, reserve_ports};
use super::supervisor::Supervisor;
pub(crate) use super::workers::Body;
use super::workers::Workers;
use crate::Stack;
use crate::settings::Settings;
use crate::shared::Shared;
use crate::worker::WorkerHandle;

pub(crate) fn launch(mut settings: Settings, body: Arc<Body>) -> io::Result<Stack> {
    settings.validate()?;
    let user = find_user(&settings)?;
    let (facts, plan) = make_plan(&mut settings)?;
    let mut monitor = Monitor::open(facts.interface())?;
    let ports = reserve_ports(&mut settings, monitor.network())?;
    let shared = Arc::new(Shared::new(settings, plan, ports, monitor.network())?);
    let handles = WorkerHandle::for_all(&shared);
    let devices = Devices::open(&shared, &handles, facts, &mut monitor)?;
    let workers = Workers::spawn(&shared, &handles, &body);
    Supervisor::start(&shared, monitor, devices, workers, user)?;
    Ok(Stack::new(shared, handles))
}
