//! The steps of a start that leave the host as it is. `shunt doctor` takes the same ones.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::thread;
use std::time::{Duration, Instant};

use shunt_host::{Facts, Finding, Level, ListeningPorts, Monitor, Network, Plan, RequestedOptions};
use shunt_xdp::Mode;

use super::user::User;
use crate::hot_restart::Offer;
use crate::settings::Settings;
use crate::{AttachMode, CopyMode, SynCookies};

/// The program of a process that has just exited can take a moment to go.
const BUSY_TIMEOUT: Duration = Duration::from_millis(300);
/// For all of its sockets to close, on a busy machine.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);
const BUSY_PAUSE: Duration = Duration::from_millis(20);
/// The checks whose warnings mean that a start gives less than was asked for. The rest are tuning.
const WARNED_AT_START: [&str; 5] = ["cpus", "native-xdp", "rss", "mtu", "lro"];

fn requested(settings: &Settings) -> RequestedOptions {
    RequestedOptions {
        cpus: settings.cpus.clone(),
        attach_mode: settings.attach_mode.map(|mode| match mode {
            AttachMode::Native => Mode::Native,
            AttachMode::Generic => Mode::Generic,
        }),
        copy_mode: settings.copy_mode.map(|mode| match mode {
            CopyMode::Copy => shunt_xsk::CopyMode::Copy,
            CopyMode::ZeroCopy => shunt_xsk::CopyMode::ZeroCopy,
        }),
        frame_size: settings.frame_size,
        receive_frames: settings.receive_frames,
        huge_pages: settings.huge_pages,
        busy_poll: settings.busy_poll,
        software_checksums: !settings.checksum_offload,
        share_xdp: settings.share_xdp,
        always_xdp_cookies: settings.defences.xdp_cookies == SynCookies::Always,
    }
}

/// Also puts the interface's own name in the place of an alternative one.
fn observe(settings: &mut Settings) -> io::Result<Facts> {
    let cpus = settings.cpus.as_deref().unwrap_or_default();
    let facts = Facts::observe(&settings.interface, cpus)?;
    settings.interface.clone_from(&facts.interface().name);
    Ok(facts)
}

pub(super) fn find_user(settings: &Settings) -> io::Result<Option<User>> {
    settings
        .defences
        .user
        .as_deref()
        .map(User::find)
        .transpose()
}

/// `attached` has the modes that devices are known to have or to get, by their indices.
pub(super) fn make_plan(
    settings: &mut Settings,
    offer: Option<&Offer>,
    attached: &[(u32, Mode)],
) -> io::Result<(Facts, Plan)> {
    // The server that we were to replace may have died, and still be closing its XDP link.
    let follows_a_death = settings.replace && offer.is_none();
    let deadline = Instant::now()
        + if follows_a_death {
            EXIT_TIMEOUT
        } else {
            BUSY_TIMEOUT
        };
    loop {
        let mut facts = observe(settings)?;
        if offer.is_some() {
            facts.assume_replacement();
        }
        for (device, mode) in attached {
            facts.set_attached(*device, *mode);
        }
        match Plan::make(&facts, &requested(settings)) {
            Err(failure)
                if failure.level == Level::Fail(ErrorKind::ResourceBusy)
                    && Instant::now() < deadline =>
            {
                thread::sleep(BUSY_PAUSE);
            }
            Err(failure) => return Err(failure.into()),
            Ok((mut plan, warnings)) => {
                offer.map_or(Ok(()), |offer| offer.conform(&mut plan))?;
                let is_first_plan = offer.is_some() || attached.is_empty();
                for warning in warnings
                    .iter()
                    .filter(|one| is_first_plan && WARNED_AT_START.contains(&one.check))
                {
                    tracing::warn!("{warning}");
                }
                return Ok((facts, plan));
            }
        }
    }
}

/// A server that died while it was being replaced may close its ports last.
pub(super) fn reserve_ports_once_free(
    settings: &mut Settings,
    network: &Network,
    offer: Option<&mut Offer>,
) -> io::Result<ListeningPorts> {
    if offer.is_some() || !settings.replace {
        return reserve_ports(settings, network, offer);
    }
    let deadline = Instant::now() + EXIT_TIMEOUT;
    loop {
        match reserve_ports(settings, network, None) {
            Err(error) if error.kind() == ErrorKind::AddrInUse && Instant::now() < deadline => {
                thread::sleep(BUSY_PAUSE)
            }
            outcome => return outcome,
        }
    }
}

/// Puts the ports that the kernel chose into the settings.
fn reserve_ports(
    settings: &mut Settings,
    network: &Network,
    offer: Option<&mut Offer>,
) -> io::Result<ListeningPorts> {
    let interface = &settings.interface;
    let is_ours = |ip: &&_| network.is_local(**ip) || network.own_addresses.contains(ip);
    if let Some(ip) = settings.source_addresses.iter().find(|ip| !is_ours(ip)) {
        return Err(io::Error::new(
            ErrorKind::AddrNotAvailable,
            format!(
                "the source address {ip} is not on this host: run `ip address add {ip} dev {interface}`"
            ),
        ));
    }
    let mut ports = ListeningPorts::default();
    if let Some(offer) = offer {
        ports.inherit(offer.local_listeners()?);
    }
    // `[::]` includes IPv4, so `0.0.0.0` beside it, as nginx needs it, adds nothing.
    let listed: HashSet<_> = settings.listen.iter().copied().collect();
    settings.listen.retain(|address| {
        let port = address.port();
        address.ip() != Ipv4Addr::UNSPECIFIED || port == 0 || !listed.contains(&port.into())
    });
    for address in &mut settings.listen {
        *address = ports.reserve(*address, network)?;
    }
    Ok(ports)
}

/// What each check of a start would find. The ports are held for a moment, and a server that is to
/// be replaced is asked for its state.
pub fn diagnose(mut settings: Settings) -> io::Result<(String, Vec<Finding>)> {
    settings.validate()?;
    let mut facts = observe(&mut settings)?;
    let (mut findings, mut offer) = (Vec::new(), None);
    if let Some(user) = find_user(&settings).transpose() {
        findings.push(Finding::of_attempt("user", user.map(|_| "the user exists")));
    }
    if let Some(asked) = Offer::preview(&mut settings).transpose() {
        facts.assume_replacement();
        for (device, mode) in asked.iter().flat_map(|(offer, _)| offer.attach_modes()) {
            facts.set_attached(device, mode);
        }
        let mut plan = Plan::examine(&facts, &requested(&settings)).0;
        let outcome = asked.and_then(|(it, _)| offer.insert(it).conform(&mut plan));
        let outcome = outcome.map(|()| "the running server can be replaced");
        findings.push(Finding::of_attempt("replace", outcome));
        if let Some(dropped) = offer
            .as_ref()
            .and_then(|it| it.describe_dropped(&settings.listen))
        {
            findings.push(Finding {
                check: "replace",
                level: Level::Warn,
                message: format!(
                    "the replacement would close {dropped}: list in `listen` what is to stay open"
                ),
                fix: None,
            });
        }
    }
    let (plan, checks) = Plan::examine(&facts, &requested(&settings));
    findings.extend(checks);
    if plan.shares_hook() {
        let outcome = shunt_xdp::check_sharing().map(|()| "a dispatcher can be loaded");
        findings.push(Finding::of_attempt(
            "share-xdp",
            outcome.map_err(Into::into),
        ));
    }
    if !settings.listen.is_empty() {
        let monitor = Monitor::open(facts.interface())?;
        let ports = reserve_ports(&mut settings, monitor.network(), offer.as_mut());
        findings.push(Finding::of_attempt(
            "ports",
            ports.map(|_| "each can be reserved"),
        ));
    }
    Ok((settings.interface, findings))
}
