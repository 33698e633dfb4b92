//! The end of each command's `--help`, and the EXAMPLES of its man page.

pub const SHUNT: &str = "Examples:
  # Try it on a temporary network.
  sudo shunt demo
  # Check the machine, serve, and look at the counters from another terminal.
  sudo shunt doctor --iface eth0
  sudo shunt serve --iface eth0 --listen 8080
  sudo shunt stats --iface eth0";

pub const SERVE: &str = "Examples:
  # Serve port 8080 on four CPUs, with metrics for this host.
  sudo shunt serve --iface eth0 --listen 8080 --cpus 2-5 --metrics 127.0.0.1:9464
  # Serve the files in a folder, without root once it has started.
  sudo shunt serve --iface eth0 --listen 80 --root /srv/www --user nobody
  # Take over from the running server, which finishes its connections.
  sudo shunt serve --config /etc/shunt/shunt.toml --replace
  # Check a configuration file. This needs no privileges.
  shunt serve --config /etc/shunt/shunt.toml --check";

pub const DAEMON: &str = "Examples:
  # Let the members of a group attach, and give up root after the start.
  sudo shunt daemon --iface eth0 --group web --user nobody
  # Upgrade the stack under the running services.
  sudo shunt daemon --config /etc/shunt/daemon.toml --replace
  # List the attached processes.
  sudo shunt stats --iface eth0";

pub const RUN: &str = "Examples:
  # Run nginx, with a private daemon.
  sudo shunt run --iface eth0 -- nginx -c /etc/nginx/nginx.conf
  # Run redis without privileges, on a daemon that admits one of this user's groups.
  shunt run --iface eth0 -- redis-server";

pub const DOCTOR: &str = "Examples:
  # Check the machine before serving.
  sudo shunt doctor --iface eth0
  # The same, for a script.
  sudo shunt doctor --iface eth0 --json";

pub const STATS: &str = "Examples:
  # Show the counters that are not zero.
  sudo shunt stats --iface eth0
  # Read one value.
  sudo shunt stats --iface eth0 --json | jq .total.tcp.connections";

pub const CONNS: &str = "Examples:
  # List twenty connections from one network.
  sudo shunt conns --iface eth0 --peer 192.0.2.0/24 --limit 20
  # List the handshakes that have not completed.
  sudo shunt conns --iface eth0 --state syn-recv
  # List the ten clients that have the most connections.
  sudo shunt conns --iface eth0 --by-client --limit 10";

pub const TOP: &str = "Example:
  # Take five readings a second, until q is pressed.
  sudo shunt top --iface eth0 --interval 200ms";

pub const CAPTURE: &str = "Examples:
  # Save a thousand frames of one port.
  sudo shunt capture --iface eth0 -w web.pcapng -c 1000 --port 8080
  # Watch frames as they pass.
  sudo shunt capture --iface eth0 -w - | tcpdump -n -r -";

pub const DENY: &str = "Examples:
  # Ban one host for ten minutes.
  sudo shunt deny add 192.0.2.66 --for 10m --iface eth0
  # Load a block list, and show what is denied.
  sudo shunt deny add --file drop.txt --iface eth0
  sudo shunt deny list --iface eth0
  # Lift a ban.
  sudo shunt deny remove 192.0.2.66 --iface eth0";

pub const ALLOW: &str = "Examples:
  # Shut out everyone but one network. The first entry needs --force.
  sudo shunt allow add 10.0.0.0/8 --force --iface eth0
  # Let one more host in for an hour.
  sudo shunt allow add 192.0.2.7 --for 1h --iface eth0";

pub const DEMO: &str = "Example:
  # Serve and measure, and then try curl from the client's side.
  sudo shunt demo --shell";
