//! Attaching the XDP program in a mode that works.

use std::io;

use shunt_xdp::{Attachment, ModeRequest, Steering};
use shunt_xsk::Nic;

use crate::AttachMode;
use crate::errors::from_xdp;
use crate::settings::Settings;

pub(super) fn attach(steering: &Steering, settings: &Settings, nic: Nic) -> io::Result<Attachment> {
    let (interface, driver) = (&settings.interface, nic.driver().unwrap_or_default());
    let drops_redirects = nic.xdp().unwrap_or_default().drops_redirects(&driver);
    let request = choose(settings.attach_mode, drops_redirects, interface)?;
    let attachment = steering
        .attach(nic.0, request)
        .map_err(from_xdp)
        .map_err(|error| {
            io::Error::new(error.kind(), error.to_string().replace("IFACE", interface))
        })?;
    if let Some(refusal) = attachment.native_refusal() {
        tracing::warn!(
            "{interface} refused native XDP ({refusal}), so the slower generic mode is used: \
             `shunt doctor --iface {interface}` may say why"
        );
    }
    Ok(attachment)
}

fn choose(
    wanted: Option<AttachMode>,
    drops_redirects: bool,
    interface: &str,
) -> io::Result<ModeRequest> {
    let problem = format!("the driver of {interface} cannot redirect frames in native XDP");
    match (wanted, drops_redirects) {
        (Some(AttachMode::Generic), _) => Ok(ModeRequest::Generic),
        (Some(AttachMode::Native), false) => Ok(ModeRequest::Native),
        (None, false) => Ok(ModeRequest::Auto),
        (Some(AttachMode::Native), true) => Err(io::Error::new(
            io::ErrorKind::Unsupported,
            format!("{problem}: use generic mode"),
        )),
        (None, true) => {
            tracing::warn!("{problem}, so the slower generic mode is used");
            Ok(ModeRequest::Generic)
        }
    }
}

#[cfg(test)]
mod tests;
