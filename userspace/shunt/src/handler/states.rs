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

    /// Loads only the first cache line, since the state may be of any size.
    #[inline]
    pub(crate) fn prefetch(&self, index: usize) {
        if let Some(state) = self.0.get(index) {
            shunt_memory::prefetch_part(state, 0..1);
        }
    }

    #[cold]
    fn grow(&mut self, len: usize) {
        self.0.resize_with(len, S::default);
    }
}
