//! An engine on a virtual clock, with a recording application and a peer that the test plays.

pub use std::time::Duration;

pub use shunt_tcp::*;
use shunt_wire::{Envelope, Hop, IcmpError, LargeSegment, checksum, write_icmp_error};
pub use shunt_wire::{FlowKey, IcmpKind, Seq};

pub use crate::notation::stream;
use crate::notation::{Fields, Origins, build, describe, fields};

pub const MS: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);
/// The round trip of [`Test::establish`].
pub const RTT: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct App {
    pub id: Option<ConnId>,
    pub events: Vec<&'static str>,
    pub received: Vec<u8>,
    pub closed: Option<CloseReason>,
    pub all_closed: Vec<ConnId>,
    pub is_paused: bool,
    pub never_accepts: bool,
    pub greeting: usize,
}

impl Application for App {
    fn connected(&mut self, conn: &mut Conn<'_>) {
        self.id = Some(conn.id());
        self.events.push("connected");
        if !self.never_accepts {
            conn.accept();
        }
        if self.greeting > 0 {
            conn.send(&stream(1, self.greeting)).unwrap();
        }
    }

    fn data(&mut self, _: &mut Conn<'_>, bytes: &[u8]) -> usize {
        let taken = if self.is_paused { &[] } else { bytes };
        self.received.extend(taken);
        taken.len()
    }

    fn end_of_stream(&mut self, _: &mut Conn<'_>) {
        self.events.push("end");
    }

    fn writable(&mut self, _: &mut Conn<'_>) {
        self.events.push("writable");
    }

    fn timer(&mut self, _: &mut Conn<'_>) {
        self.events.push("timer");
    }

    fn urgent(&mut self, _: &mut Conn<'_>) {
        self.events.push("urgent");
    }

    fn closed(&mut self, conn: &mut Conn<'_>, reason: CloseReason) {
        assert!(!self.all_closed.contains(&conn.id()), "closed twice");
        self.all_closed.push(conn.id());
        self.closed = Some(reason);
        self.events.push("closed");
    }
}

#[derive(Default)]
pub struct Wire {
    pub frames: Vec<Vec<u8>>,
    pub next_hop: Option<[u8; 6]>,
    /// In place of a plain route to `next_hop`.
    pub route: Option<Route>,
    pub epoch: u16,
    /// How many more frames it takes, if there is a limit.
    pub room: Option<usize>,
    /// Its answer to a large segment, if it takes any. Their frames join the others.
    pub offload: Option<Offload>,
    /// For each that was sent, its number of frames and whether it had to follow ordinary ones.
    pub offloaded: Vec<(usize, bool)>,
    pub holds_offloaded: bool,
    /// Each large segment makes it full.
    pub fills_up: bool,
    /// Set if it computes the checksums. It counts the frames that came with a wrong one.
    pub unsummed: Option<usize>,
    scratch: Vec<u8>,
}

impl Egress for Wire {
    fn routing_epoch(&self) -> u16 {
        self.epoch
    }

    fn route(&mut self, _: &FlowKey) -> Route {
        self.route.unwrap_or(Route::Known {
            next_hop: self.next_hop,
            mtu: u16::MAX,
            advertised_mss: None,
        })
    }

    fn frame(&mut self) -> Option<&mut [u8]> {
        self.scratch.resize(9100, 0);
        (self.room != Some(0)).then_some(&mut self.scratch)
    }

    fn commit(&mut self, len: usize) {
        self.room = self.room.map(|room| room - 1);
        let mut frame = self.scratch[..len].to_vec();
        if let Some(unsummed) = &mut self.unsummed {
            let start = shunt_wire::leave_checksum_to_nic(&mut frame).unwrap();
            let sum = !checksum::fold(checksum::sum(&frame[start..]));
            frame[start + 16..][..2].copy_from_slice(&sum.to_ne_bytes());
            *unsummed += usize::from(frame != self.scratch[..len]);
        }
        self.frames.push(frame);
    }

    fn offloads_checksums(&self) -> bool {
        self.unsummed.is_some()
    }

    fn can_offload(&self) -> bool {
        self.offload.is_some()
    }

    fn offload<'t>(
        &mut self,
        segment: &LargeSegment<'_>,
        text: impl Iterator<Item = &'t [u8]> + Clone,
        follows_frames: bool,
    ) -> Offload {
        if self.offload == Some(Offload::Sent) {
            self.offloaded.push((segment.frames(), follows_frames));
            segment.cut(text, |frame| self.frames.push(frame.to_vec()));
            self.offload = Some(if self.fills_up {
                Offload::Full
            } else {
                Offload::Sent
            });
            return Offload::Sent;
        }
        self.offload.unwrap_or(Offload::Refused)
    }

    fn has_sent_offloaded(&mut self) -> bool {
        !self.holds_offloaded
    }
}

pub struct Test {
    pub engine: Engine,
    pub app: App,
    pub wire: Wire,
    pub now: Instant,
    pub flow: FlowKey,
    pub options: SocketOptions,
    /// What our numbers and the peer's count from.
    pub origins: (Seq, Seq),
    /// The stream position of the next byte to write.
    pub written: u32,
}

pub fn flow(local: &str, remote: &str) -> FlowKey {
    FlowKey::new(local.parse().unwrap(), remote.parse().unwrap())
}

pub fn ipv6() -> FlowKey {
    flow("[2001:db8::1]:80", "[2001:db8::2]:40000")
}

/// Runs a test with ordinary ISNs, and with ISNs just below 2^31 and 2^32.
pub fn with_each_isn(test: impl Fn(Test)) {
    for origin in [0, (1 << 31) - 2500, u32::MAX - 2500].map(Seq) {
        let mut t = Test::new();
        t.origins = (origin, origin);
        t.use_isn(0);
        test(t);
    }
}

impl Test {
    pub fn new() -> Self {
        Self::with(|_| ())
    }

    pub fn with(adjust: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config {
            pacing: false,
            ..Config::default()
        };
        adjust(&mut config);
        let now = Instant::ZERO + 64 * SECOND;
        let mut t = Self {
            engine: Engine::new(config, Secrets::from_seed(1), now),
            app: App::default(),
            wire: Wire {
                next_hop: Some([4; 6]),
                ..Wire::default()
            },
            now,
            flow: flow("192.0.2.1:80", "192.0.2.2:40000"),
            options: SocketOptions::default(),
            origins: (Seq(0), Seq(0)),
            written: 1,
        };
        t.use_isn(0);
        t
    }

    pub fn use_isn(&mut self, isn: u32) {
        self.engine.pin_isn(Some(self.origins.0 + isn));
        self.written = isn.wrapping_add(1);
    }

    pub fn listen(&mut self) -> ListenerId {
        let options = ListenOptions {
            socket: self.options,
            ..ListenOptions::default()
        };
        self.engine
            .listen(None, self.flow.local_port, options)
            .unwrap()
    }

    pub fn connect(&mut self) {
        self.app.id = Some(
            self.engine
                .connect(self.flow, &self.options, self.now)
                .unwrap(),
        );
    }

    /// A passive open with both ISNs at zero. `syn` holds the peer's options.
    pub fn establish(mut self, syn: &str) -> Self {
        self.listen();
        self.handshake(syn);
        self
    }

    pub fn handshake(&mut self, syn: &str) {
        self.arrive(&format!("S 0 {syn}"));
        self.expect(&["S. 0 ack=1"]);
        self.wait(RTT);
        let kept: Vec<_> = syn
            .split(' ')
            .filter(|word| word.starts_with("ts=") || word.starts_with("win="))
            .collect();
        self.arrive(&format!(". 1 ack=1 {}", kept.join(" ")));
        assert_eq!(self.state(), State::Established);
    }

    pub fn conn(&mut self) -> Conn<'_> {
        self.engine
            .connection(self.app.id.unwrap(), self.now)
            .unwrap()
    }

    pub fn status(&self) -> Status {
        self.engine.status(self.app.id.unwrap()).unwrap()
    }

    pub fn state(&self) -> State {
        self.engine.state(&self.flow)
    }

    pub fn count(&self, counter: Counter) -> u64 {
        self.engine.counters().get(counter)
    }

    pub fn dropped(&self, reason: Discard) -> u64 {
        self.engine.counters().dropped(reason)
    }

    pub fn try_write(&mut self, len: usize) -> usize {
        let bytes = stream(self.written, len);
        let taken = self.conn().send(&bytes).unwrap();
        self.written += taken as u32;
        taken
    }

    #[track_caller]
    pub fn write(&mut self, len: usize) {
        assert_eq!(self.try_write(len), len);
    }

    pub fn frame(&self, text: &str) -> Vec<u8> {
        build(
            text,
            &self.flow.reversed(),
            Origins(self.origins.1, self.origins.0),
        )
    }

    pub fn deliver(&mut self, frames: &[Vec<u8>]) {
        self.engine.receive(
            frames.iter().map(Vec::as_slice),
            self.now,
            &mut self.app,
            |_, _| unreachable!(),
        );
        self.poll();
    }

    pub fn arrive(&mut self, text: &str) {
        self.deliver(&[self.frame(text)]);
    }

    /// One segment in, and exactly these out.
    #[track_caller]
    pub fn exchange(&mut self, text: &str, expected: &[&str]) -> Vec<Fields> {
        self.arrive(text);
        self.expect(expected)
    }

    pub fn icmp(&mut self, seq: u32, kind: IcmpKind) {
        let (mut frame, outer) = (vec![0; 200], self.flow.reversed());
        let error = IcmpError {
            flow: self.flow,
            seq: self.origins.0 + seq,
            kind,
        };
        write_icmp_error(
            &mut frame,
            &Envelope::new([4; 6], Hop::UNKNOWN, &outer),
            &error,
        );
        self.deliver(&[frame]);
    }

    pub fn poll(&mut self) {
        loop {
            self.engine.poll(self.now, &mut self.app, &mut self.wire);
            if self.wire.room == Some(0)
                || self.engine.next_deadline().is_none_or(|due| due > self.now)
            {
                return;
            }
        }
    }

    /// Lets time pass, and keeps what is sent meanwhile.
    pub fn wait(&mut self, span: Duration) {
        let end = self.now + span;
        while self.step(end) {}
    }

    fn step(&mut self, end: Instant) -> bool {
        self.poll();
        self.now = self.engine.next_deadline().unwrap_or(end).min(end);
        self.poll();
        self.now < end
    }

    pub fn sent(&mut self) -> Vec<Fields> {
        self.poll();
        let origins = Origins(self.origins.0, self.origins.1);
        self.wire
            .frames
            .drain(..)
            .map(|frame| describe(&frame, origins))
            .collect()
    }

    #[track_caller]
    pub fn expect(&mut self, expected: &[&str]) -> Vec<Fields> {
        let sent = self.sent();
        let expected: Vec<_> = expected.iter().map(|text| fields(text)).collect();
        let named = |index: usize, name: &String| {
            expected
                .get(index)
                .is_none_or(|want| want.contains_key(name))
        };
        let compared: Vec<Fields> = (0..)
            .zip(&sent)
            .map(|(index, got)| {
                got.clone()
                    .into_iter()
                    .filter(|(name, _)| named(index, name))
                    .collect()
            })
            .collect();
        assert_eq!(compared, expected);
        sent
    }

    /// Silence for `millis`, and then these, to within a millisecond.
    #[track_caller]
    pub fn expect_after(&mut self, millis: u32, expected: &[&str]) -> Vec<Fields> {
        self.wait((millis - 1) * MS);
        self.expect(&[]);
        let end = self.now + 2 * MS;
        while self.wire.frames.is_empty() && self.step(end) {}
        self.expect(expected)
    }

    /// Waits for the next segments, and returns how long that took.
    #[track_caller]
    pub fn expect_eventually(&mut self, expected: &[&str]) -> Duration {
        let start = self.now;
        while self.wire.frames.is_empty() && self.step(start + 200 * SECOND) {}
        self.expect(expected);
        self.now - start
    }

    /// The sequence numbers of what was sent.
    pub fn sent_numbers(&mut self) -> Vec<u32> {
        self.sent()
            .iter()
            .map(|fields| fields["seq"].parse().unwrap())
            .collect()
    }

    #[track_caller]
    pub fn assert_received(&self, len: usize) {
        assert_eq!(self.app.received, stream(1, len));
    }

    /// Releases the connection, and checks that nothing is left of it.
    #[track_caller]
    pub fn assert_ended(&mut self, reason: CloseReason) {
        self.poll();
        assert_eq!(self.app.closed, Some(reason));
        if let Some(mut conn) = self.engine.connection(self.app.id.unwrap(), self.now) {
            conn.release();
        }
        self.wait(61 * SECOND);
        assert_eq!(self.engine.usage(), Usage::default());
    }
}
