//! Puts hosts and links together.

use std::io;

use crate::host::wait_for_carrier;
use crate::{Host, Impairment, Link, Namespace};

/// A server and a client that can reach each other and nothing else.
#[derive(Debug)]
pub struct Testbed {
    pub server: Host,
    pub client: Host,
    /// A second host on the server's side of the link, if [`Builder::competitor`] asked for one.
    pub competitor: Option<Host>,
    /// The link between the two sides, unless they share a plain veth pair.
    pub link: Option<Link>,
}

impl Testbed {
    /// An untouched veth pair with one queue.
    pub fn new() -> io::Result<Self> {
        Self::builder().build()
    }

    pub fn builder() -> Builder {
        Builder {
            queues: 1,
            mtu: 1500,
            impairment: None,
            competitor: false,
        }
    }
}

#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    queues: u32,
    mtu: u16,
    impairment: Option<Impairment>,
    competitor: bool,
}

impl Builder {
    /// The number of queues on every interface.
    pub fn queues(self, queues: u32) -> Self {
        Self { queues, ..self }
    }

    pub fn mtu(self, mtu: u16) -> Self {
        Self { mtu, ..self }
    }

    /// Puts a [`Link`] between the hosts. They then send with checksum and segmentation offloads off.
    pub fn impaired(self, impairment: Impairment) -> Self {
        Self {
            impairment: Some(impairment),
            ..self
        }
    }

    /// Adds a host that shares the server's side of the [`Link`], and can reach only the client.
    pub fn competitor(self) -> Self {
        Self {
            competitor: true,
            impairment: self.impairment.or(Some(Impairment::default())),
            ..self
        }
    }

    pub fn build(self) -> io::Result<Testbed> {
        let server = Host::new("server0", 1)?;
        let client = Host::new("client0", 2)?;
        let competitor = self
            .competitor
            .then(|| Host::new("other0", 3))
            .transpose()?;
        let hosts: Vec<_> = [&client, &server].into_iter().chain(&competitor).collect();

        let Self { queues, mtu, .. } = self;
        let shape = format!("numtxqueues {queues} numrxqueues {queues} mtu {mtu}");
        let middle = self.impairment.map(|_| Namespace::new()).transpose()?;
        match &middle {
            None => server.plug_into(&client, client.interface(), &shape)?,
            Some(middle) => plug_into_middle(&hosts, middle, &shape)?,
        }
        hosts.iter().try_for_each(|host| host.bring_up())?;
        for host in &hosts {
            host.wait_for_carrier()?;
            if let Some(middle) = &middle {
                wait_for_carrier(middle, host.interface())?;
            }
        }
        let link = (middle.zip(self.impairment))
            .map(|(middle, impairment)| Link::start(middle, &client, &hosts[1..], impairment))
            .transpose()?;
        Ok(Testbed {
            server,
            client,
            competitor,
            link,
        })
    }
}

/// Each port in the middle has the name of the interface that it leads to.
fn plug_into_middle(hosts: &[&Host], middle: &Namespace, shape: &str) -> io::Result<()> {
    middle.set_sysctl("ipv6/conf/default/disable_ipv6", "1")?;
    for host in hosts {
        host.plug_into(middle, host.interface(), shape)?;
        // The link copies frames, so they must be finished and of the wire's size.
        host.set_offloads("tx off")?;
        middle.run(&format!("ip link set dev {} up", host.interface()))?;
    }
    Ok(())
}
