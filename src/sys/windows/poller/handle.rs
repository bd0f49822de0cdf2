//! A kernel event that follows a poller's own, for a foreign loop that waits for handles.

use std::os::windows::io::{AsHandle, AsRawHandle, BorrowedHandle, OwnedHandle};
use std::sync::{Arc, OnceLock};
use std::task::Wake;
use std::{io, ptr};

use windows_sys::Win32::System::Threading::{CreateEventW, ResetEvent, SetEvent};

use crate::sys::windows::errors::adopt;
use crate::sys::windows::event::{Event, Waiter};

pub(super) struct Mirror {
    handle: Arc<Handle>,
    /// Empty until the handle is asked for.
    waiter: OnceLock<Waiter>,
}

struct Handle(OwnedHandle);

impl Wake for Handle {
    fn wake(self: Arc<Self>) {
        // SAFETY: the handle is an open event.
        unsafe { SetEvent(self.0.as_raw_handle()) };
    }
}

impl Mirror {
    pub(super) fn new() -> io::Result<Self> {
        // SAFETY: null pointers ask for the defaults, and the handle is new.
        let event = unsafe { adopt(CreateEventW(ptr::null(), 1, 0, ptr::null())) }?;
        Ok(Self { handle: Arc::new(Handle(event)), waiter: OnceLock::new() })
    }

    pub(super) fn follow(&self, event: &Arc<Event>) -> BorrowedHandle<'_> {
        self.waiter.get_or_init(|| Waiter::new(event.clone(), self.handle.clone().into()));
        self.refresh();
        self.handle.0.as_handle()
    }

    /// For when the poller's event may have been reset.
    pub(super) fn refresh(&self) {
        let Some(waiter) = self.waiter.get() else { return };
        // SAFETY: the handle is an open event.
        unsafe { ResetEvent(self.handle.0.as_raw_handle()) };
        if waiter.poll() {
            waiter.waker.wake_by_ref();
        }
    }
}
