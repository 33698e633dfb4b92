//! What an API keeps for each connection.

use shunt_tcp::ConnId;

/// Per-connection state, by the engine's dense index.
#[derive(Default)]
pub(crate) struct States<S>(Vec<S>);

impl<S: Default> States<S> {
    #[inline]
    pub(crate) fn of(&mut self, id: ConnId) -> &mut S {
        let index = id.index();
        if index >= self.0.len() {
            self.grow(index + 1);
        }
        &mut self.0[index]
    }

    /// Loads only the start, since the state may be of any size.
    #[inline]
    pub(crate) fn prefetch(&self, index: usize) {
        if let Some(state) = self.0.get(index) {
            shunt_memory::prefetch_start(state);
        }
    }

    #[cold]
    fn grow(&mut self, len: usize) {
        if len > self.0.capacity() {
            self.0.reserve(len - self.0.len());
            shunt_memory::prefer_huge_pages(self.0.spare_capacity_mut());
        }
        self.0.resize_with(len, S::default);
    }
}
