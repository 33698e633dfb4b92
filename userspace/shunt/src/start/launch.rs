//! Starting a stack. Attaching can take the link down for a while, so it comes after all that can
//! fail without it.

use std::io;
use std::sync::Arc;

use shunt_host::Monitor;

use super::devices::Devices;
use super::estate::ToolSockets;
use super::preflight::{find_user, make_plan, reserve_ports};
use super::replace::{Inheritance, Succession};
use super::supervisor::Supervisor;
pub(crate) use super::workers::Body;
use super::workers::Workers;
use crate::Stack;
use crate::settings::Settings;
use crate::shared::Shared;
use crate::worker::WorkerHandle;

pub(crate) fn launch(
    mut settings: Settings,
    body: Arc<Body>,
    mut inheritance: Option<Inheritance>,
    tools: ToolSockets,
) -> io::Result<Stack> {
    settings.validate()?;
    let user = find_user(&settings)?;
    let (facts, plan) = make_plan(&mut settings, inheritance.as_ref())?;
    let mut monitor = Monitor::open(facts.interface())?;
    let ports = reserve_ports(&mut settings, monitor.network(), inheritance.as_mut())?;
    let key = inheritance.as_ref().and_then(Inheritance::cookie_key);
    let shared = Arc::new(Shared::new(settings, plan, ports, monitor.network(), key)?);
    let handles = WorkerHandle::for_all(&shared);
    let inherited = inheritance.as_mut().map(Inheritance::devices);
    let devices = Devices::open(&shared, &handles, facts, &mut monitor, inherited)?;
    let succession = Succession::new(&shared, inheritance, tools)?;
    let workers = Workers::spawn(&shared, &handles, &body);
    Supervisor::start(&shared, monitor, devices, succession, workers, user)?;
    Ok(Stack::new(shared, handles))
}
