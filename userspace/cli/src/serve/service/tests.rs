use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::{Read, Write};
use std::net::TcpStream;

use shunt::Builder;
use shunt_testbed::Testbed;

use super::*;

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

#[test]
fn a_keep_alive_request_allocates_nothing() {
    let bed = Testbed::new().unwrap();
    let builder = Builder::new(bed.server.interface()).listen(80);
    let stack = bed
        .server
        .enter(|| builder.start(|worker| HttpService::new(Limits::default(), worker.now())))
        .unwrap();
    let mut clients = bed.server.addresses().map(|ip| {
        let client = bed.client.enter(|| TcpStream::connect((ip, 80))).unwrap();
        client
            .set_read_timeout(Some(Duration::from_secs(20)))
            .unwrap();
        client
    });
    let on_worker = || {
        let read = |service: &mut HttpService, _: &mut Worker<'_, _>| {
            (ALLOCATIONS.get(), service.responder.counters().requests)
        };
        stack.call(0, read).unwrap()
    };

    // The first requests fill the worker's pools.
    fetch(&mut clients, 200);
    let (allocations, requests) = on_worker();
    assert!(allocations > 0, "the allocator must see the worker's start");
    fetch(&mut clients, 1000);
    assert_eq!(on_worker(), (allocations, requests + 2000));
}
