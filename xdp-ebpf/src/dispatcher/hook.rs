//! What is on a device's XDP hook.

use super::chain::{Chain, is_dispatcher, no_free_slot, program_info};
use super::config::SLOTS;
use super::netlink;
use super::pins::Pins;
use crate::{Error, Mode, ModeRequest};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Hook {
    /// No program, or only what a killed server has left, which the next start removes.
    #[default]
    Free,
    /// A program that is not a dispatcher. Its name is unknown without CAP_SYS_ADMIN.
    Taken { name: Option<String> },
    /// A dispatcher that Shunt can join.
    Dispatcher {
        mode: Mode,
        /// The names of the programs that are not Shunt's.
        others: Vec<String>,
        /// A running Shunt has its program in it.
        has_server: bool,
    },
    /// A dispatcher that Shunt cannot join, with the cause and the remedy.
    Unusable(String),
}

impl Hook {
    /// That of a dispatcher which Shunt can join.
    pub fn mode(&self) -> Option<Mode> {
        match self {
            Self::Dispatcher { mode, .. } => Some(*mode),
            _ => None,
        }
    }

    /// Of a device in the calling thread's network namespace.
    pub fn of(ifindex: u32) -> Self {
        let Ok(Some((id, _))) = netlink::attached(ifindex) else {
            return Self::Free;
        };
        let info = program_info(id);
        if !info.as_ref().is_some_and(is_dispatcher) {
            let name = info.and_then(|info| Some(info.name_as_str()?.to_owned()));
            return Self::Taken { name };
        }
        match Pins::lock().and_then(|pins| Chain::read(&pins, ifindex)) {
            Ok(Some(chain)) if chain.components.len() >= SLOTS => {
                Self::Unusable(no_free_slot().to_string())
            }
            Ok(Some(Chain {
                mode, components, ..
            })) if !components.is_empty() => {
                let (ours, others): (Vec<_>, Vec<_>) =
                    components.into_iter().partition(|it| it.is_shunt());
                Self::Dispatcher {
                    mode,
                    others: others.into_iter().map(|it| it.name).collect(),
                    has_server: !ours.is_empty(),
                }
            }
            Ok(_) => Self::Free,
            Err(error) => Self::Unusable(error.to_string()),
        }
    }
}

/// All programs of a dispatcher run in its mode.
pub(crate) fn narrow(request: ModeRequest, ifindex: u32) -> Result<ModeRequest, Error> {
    match (netlink::attached(ifindex).ok().flatten(), request) {
        (None, _) => Ok(request),
        (Some((_, Mode::Native)), ModeRequest::Auto | ModeRequest::Native) => {
            Ok(ModeRequest::Native)
        }
        (Some((_, Mode::Generic)), ModeRequest::Auto | ModeRequest::Generic) => {
            Ok(ModeRequest::Generic)
        }
        (Some((_, mode)), _) => Err(Error::Sharing(format!(
            "the other programs run in {mode} mode: load them and Shunt in the same mode"
        ))),
    }
}
