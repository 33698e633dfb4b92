//! The stack's counters and gauges, each under its name.

/// One counter or gauge.
///
/// Its group and name together identify it, as `tcp` and `connections` do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metric {
    /// The layer that it describes: `xdp`, `kernel`, `ring`, `worker`, `tcp`, or one of the handler's.
    pub group: &'static str,
    /// Its name within the group, in snake case.
    pub name: &'static str,
    /// Its value when it was read.
    pub value: u64,
    /// A gauge goes up and down. Anything else is a counter, which only grows.
    pub is_gauge: bool,
}

/// The counters and gauges of one worker, or of the stack as a whole.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Metrics(Vec<Metric>);

impl Metrics {
    /// Adds a counter, whose value only grows.
    pub fn counter(&mut self, group: &'static str, name: &'static str, value: u64) {
        self.add(group, name, value, false);
    }

    /// Adds a gauge, whose value can go up and down.
    pub fn gauge(&mut self, group: &'static str, name: &'static str, value: u64) {
        self.add(group, name, value, true);
    }

    /// Adds to a figure that is there already.
    pub(crate) fn raise(&mut self, group: &str, name: &str, amount: u64) {
        let is_it = |metric: &&mut Metric| metric.group == group && metric.name == name;
        if let Some(metric) = self.0.iter_mut().find(is_it) {
            metric.value += amount;
        }
    }

    fn add(&mut self, group: &'static str, name: &'static str, value: u64, is_gauge: bool) {
        self.0.push(Metric {
            group,
            name,
            value,
            is_gauge,
        });
    }

    /// The value of the named metric, if it exists.
    pub fn get(&self, group: &str, name: &str) -> Option<u64> {
        self.iter()
            .find(|metric| metric.group == group && metric.name == name)
            .map(|metric| metric.value)
    }

    /// Every metric, in the order in which they were added.
    pub fn iter(&self) -> impl Iterator<Item = &Metric> {
        self.0.iter()
    }
}

/// The result of `Stack::statistics`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statistics {
    pub(crate) shared: Metrics,
    pub(crate) workers: Vec<Metrics>,
}

impl Statistics {
    /// The metrics that do not belong to a worker, such as the XDP program's.
    pub fn shared(&self) -> &Metrics {
        &self.shared
    }

    /// Each worker's metrics, ordered by worker index.
    pub fn workers(&self) -> &[Metrics] {
        &self.workers
    }

    /// The sum of the named metric over the whole stack, if it exists.
    pub fn total(&self, group: &str, name: &str) -> Option<u64> {
        std::iter::once(&self.shared)
            .chain(&self.workers)
            .filter_map(|metrics| metrics.get(group, name))
            .reduce(u64::wrapping_add)
    }
}
