//! Moving a worker to the rings of the memory-link benchmark.

use std::fs::File;
use std::io;
use std::path::Path;

use super::stack::Stack;
use crate::worker::QueueId;

/// The first worker leaves its queues, and serves the memory link at `path` in their place.
///
/// # Safety
/// As for [`shunt_xsk::serve_memory_link`].
pub unsafe fn use_memory_link(stack: &Stack, path: &Path) -> io::Result<()> {
    let file = File::options().read(true).write(true).open(path);
    // SAFETY: the caller guarantees what the file is.
    let rings = file.and_then(|file| unsafe { shunt_xsk::serve_memory_link(&file) });
    let (receiver, transmitter) = rings.map_err(|error| {
        let message = format!("cannot serve {}: {error}", path.display());
        io::Error::new(error.kind(), message)
    })?;
    stack.run_on(0, |datapath, _| {
        let (queues, id) = (&mut datapath.io.queues, QueueId { slot: 0, number: 0 });
        queues.remove(id.slot);
        queues.add(id, || (receiver, Some(transmitter)));
        queues.send_through(id.slot);
        datapath.io.set_path(Default::default());
    })
}
