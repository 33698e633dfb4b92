use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::{Read, Write};
use std::net::TcpStream;

use shunt_testbed::Testbed;

use super::*;

const TIMEOUT: Duration = Duration::from_secs(30);

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

/// Counts each thread's allocations. The default `realloc` and `alloc_zeroed` go through `alloc`.
struct Counting;

// SAFETY: all memory comes from, and goes back to, the system's allocator, with the same layouts.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are those that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn fetch(clients: &mut [TcpStream], rounds: usize) {
    let mut reply = [0; 512];
    for _ in 0..rounds {
        for client in &mut *clients {
            client
                .write_all(b"GET /plaintext HTTP/1.1\r\nHost: test\r\n\r\n")
                .unwrap();
        }
        for client in &mut *clients {
            let len = client.read(&mut reply).unwrap();
            assert!(reply[..len].ends_with(b"\r\n\r\nHello, World!"));
        }
    }
}

/// A stack, and a client of each family.
fn serve(
    bed: &Testbed,
    start: impl FnOnce(Builder) -> Arc<Stack> + Send,
) -> (Arc<Stack>, [TcpStream; 2]) {
    let builder = Builder::new(bed.server.interface()).listen(80);
    let stack = bed.server.enter(|| start(builder));
    let clients = bed.server.addresses().map(|ip| {
        let client = bed.client.enter(|| TcpStream::connect((ip, 80))).unwrap();
        client.set_read_timeout(Some(TIMEOUT)).unwrap();
        client
    });
    (stack, clients)
}

/// The worker's allocations and disk jobs during 2,000 requests.
fn cost_of_requests(files: Option<(Folder, usize)>) -> (u64, u64) {
    let bed = Testbed::new().unwrap();
    let (stack, mut clients) = serve(&bed, |it| start(it, Limits::default(), files).unwrap());
    let on_worker = || {
        let read = |service: &mut HttpService, _: &mut Worker<'_, _>| {
            (ALLOCATIONS.get(), *service.responder.counters())
        };
        stack.call(0, read).unwrap()
    };

    // The first requests fill the worker's pools.
    fetch(&mut clients, 200);
    let (allocations, before) = on_worker();
    assert!(allocations > 0, "the allocator must see the worker's start");
    fetch(&mut clients, 1000);
    let (later, after) = on_worker();
    assert_eq!(after.requests, before.requests + 2000);
    (later - allocations, after.file_reads - before.file_reads)
}

#[test]
fn a_keep_alive_request_allocates_nothing() {
    assert_eq!(cost_of_requests(None), (0, 0));
}

#[test]
fn a_request_for_a_cached_file_allocates_nothing() {
    let root = tempfile::tempdir().unwrap();
    std::fs::write(root.path().join("plaintext"), "Hello, World!").unwrap();
    let folder = Folder::new(root.path(), None).unwrap();
    let (allocations, jobs) = cost_of_requests(Some((folder, 0)));
    // Only the check of the file does, twice a second. One check may be unfinished.
    assert!(
        jobs < 500 && allocations <= 20 * (jobs + 1),
        "{allocations} for {jobs} jobs"
    );
}

#[test]
fn a_worker_serves_others_while_a_request_waits_for_the_disk() {
    let bed = Testbed::new().unwrap();
    // The test plays the disk.
    let (jobs, disk) = std::sync::mpsc::channel();
    let (stack, mut clients) = serve(&bed, |builder| {
        let started = builder.start(move |worker| {
            let jobs = JobQueue::new(0, jobs.clone());
            HttpService::new(Limits::default(), Some(0), jobs, worker.now())
        });
        Arc::new(started.unwrap())
    });
    let (waiting, other) = clients.split_at_mut(1);
    waiting[0].write_all(b"GET /slow HTTP/1.0\r\n\r\n").unwrap();
    waiting[0].shutdown(std::net::Shutdown::Write).unwrap();
    let (_, slow) = disk.recv_timeout(TIMEOUT).unwrap();

    std::thread::scope(|scope| {
        scope.spawn(|| fetch(other, 1));
        let (_, job) = disk.recv_timeout(TIMEOUT).unwrap();
        deliver(&stack, 0, job, Outcome::Missing);
    });
    deliver(&stack, 0, slow, Outcome::Forbidden);
    let reply = io::read_to_string(&waiting[0]).unwrap();
    assert!(reply.starts_with("HTTP/1.1 403 "), "{reply}");
}
