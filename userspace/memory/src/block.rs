//! A huge page of values, each owned on its own. The page is freed with the last of them.

use std::alloc::{self, Layout};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::hints::{HUGE_PAGE, advise_huge_pages};

/// Aligned to its size, so that a value's address leads to the header.
const LAYOUT: Layout = match Layout::from_size_align(HUGE_PAGE, HUGE_PAGE) {
    Ok(layout) => layout,
    Err(_) => unreachable!(),
};

/// Stands in the place of the first value.
struct Header {
    /// The [`Block`] and each [`ArenaBox`] value.
    references: AtomicUsize,
    block_id: usize,
}

/// Hands out the places of one page, in order.
pub(crate) struct Block<T> {
    header: NonNull<Header>,
    used: usize,
    values: PhantomData<T>,
}

/// Like a `Box`, for a value in a block.
pub struct ArenaBox<T>(NonNull<T>, PhantomData<T>);

// SAFETY: a block holds no values itself, and what it shares with them is atomic or constant.
unsafe impl<T: Send> Send for Block<T> {}
// SAFETY: as a `Box`, it is the value's only owner. What it shares is atomic or constant.
unsafe impl<T: Send> Send for ArenaBox<T> {}

impl<T> Block<T> {
    pub(crate) const CAPACITY: usize = {
        assert!(size_of::<T>() >= size_of::<Header>() && size_of::<T>() <= HUGE_PAGE / 2);
        HUGE_PAGE / size_of::<T>() - 1
    };

    /// A huge page is resident as a whole from its first use.
    pub(crate) fn new(block_id: usize, is_huge: bool) -> Self {
        // SAFETY: the layout's size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc(LAYOUT) });
        let start = start.unwrap_or_else(|| alloc::handle_alloc_error(LAYOUT));
        if is_huge {
            advise_huge_pages(start.as_ptr(), HUGE_PAGE);
        }
        let (header, references) = (start.cast(), AtomicUsize::new(1));
        // SAFETY: the memory is new, and larger and more aligned than a header.
        unsafe {
            header.write(Header {
                references,
                block_id,
            })
        };
        Self {
            header,
            used: 0,
            values: PhantomData,
        }
    }

    /// A value from `make` in the next place, unless all are used.
    pub(crate) fn allocate(&mut self, make: impl FnOnce() -> T) -> Option<ArenaBox<T>> {
        if self.used == Self::CAPACITY {
            return None;
        }
        let value = make();
        self.used += 1;
        // SAFETY: `self` keeps the page alive. Places 1 to `CAPACITY` lie within it, past the
        // header, and are aligned because the page is. This one has never been used.
        unsafe {
            let place = self.header.cast::<T>().add(self.used);
            place.write(value);
            self.header
                .as_ref()
                .references
                .fetch_add(1, Ordering::Relaxed);
            Some(ArenaBox(place, PhantomData))
        }
    }
}

impl<T> Drop for Block<T> {
    fn drop(&mut self) {
        // SAFETY: a block has one reference, which ends here.
        unsafe { release(self.header.as_ptr()) }
    }
}

impl<T> ArenaBox<T> {
    fn header(&self) -> *mut Header {
        let page = |address| address & !(HUGE_PAGE - 1);
        self.0.as_ptr().map_addr(page).cast()
    }

    /// The id of its block.
    #[inline]
    pub(crate) fn block_id(&self) -> usize {
        // SAFETY: `self` keeps the page alive, and the id never changes.
        unsafe { (*self.header()).block_id }
    }
}

impl<T> Deref for ArenaBox<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the value lives as long as `self`, its only owner.
        unsafe { self.0.as_ref() }
    }
}

impl<T> DerefMut for ArenaBox<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and `&mut self` excludes any other view.
        unsafe { self.0.as_mut() }
    }
}

impl<T> Drop for ArenaBox<T> {
    fn drop(&mut self) {
        // SAFETY: the value is dropped once, and its reference to the page ends only after that.
        unsafe {
            self.0.drop_in_place();
            release(self.header());
        }
    }
}

/// # Safety
/// The caller has one of the page's references, and does not touch the page again.
unsafe fn release(header: *mut Header) {
    // SAFETY: the caller's reference keeps the page alive until it is given up here. The ordering puts
    // every other owner's use before the last one frees it.
    unsafe {
        if (*header).references.fetch_sub(1, Ordering::AcqRel) == 1 {
            // The allocator may keep what it gets back, which would stay resident.
            libc::madvise(header.cast(), HUGE_PAGE, libc::MADV_DONTNEED);
            alloc::dealloc(header.cast(), LAYOUT);
        }
    }
}
