//! The system's thread pool, which runs short jobs and sets events for handles and delays.
//!
//! An event's callback is given a serial number and not a pointer, so nobody has to wait for a late one.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ffi::c_void;
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::{io, ptr};

use windows_sys::Win32::System::Threading as api;

use super::event::Event;
use super::library::{is_exiting, keep_loaded};
use crate::sync::lock_static;

static TARGETS: Mutex<BTreeMap<usize, Arc<Event>>> = Mutex::new(BTreeMap::new());

thread_local!(static HOLDS_NO_LOCK: Cell<bool> = const { Cell::new(false) });

/// Sets an event from one of the crate's own threads, where foreign wakers can run at once.
pub(super) fn set_unlocked(event: &Event) {
    HOLDS_NO_LOCK.set(true);
    event.set();
    HOLDS_NO_LOCK.set(false);
}

/// Wakes a foreign waker on a thread that holds none of the crate's locks, as a reactor would.
pub(super) fn wake(waker: Waker) {
    fn guarded(waker: Waker) {
        // The panic hook has told of it, and a reactor has nobody else to tell.
        let _ = catch_unwind(AssertUnwindSafe(|| waker.wake())).map_err(std::mem::forget);
    }
    if HOLDS_NO_LOCK.replace(false) {
        guarded(waker);
        HOLDS_NO_LOCK.set(true);
    } else if let Err(job) = submit(move || guarded(waker)) {
        job();
    }
}

/// Runs `job` on a thread of the pool, or gives it back.
pub(super) fn submit<F: FnOnce() + Send + 'static>(job: F) -> Result<(), F> {
    unsafe extern "system" fn run<F: FnOnce()>(_: api::PTP_CALLBACK_INSTANCE, job: *mut c_void) {
        // SAFETY: it is the box that was made for this one call.
        (unsafe { Box::from_raw(job.cast::<F>()) })();
    }
    if is_exiting() {
        return Err(job);
    }
    keep_loaded();
    let job = Box::into_raw(Box::new(job));
    // SAFETY: the callback owns the box if it is queued, and otherwise the box is still ours.
    unsafe {
        match api::TrySubmitThreadpoolCallback(Some(run::<F>), job.cast(), ptr::null()) {
            0 => Err(*Box::from_raw(job)),
            _ => Ok(()),
        }
    }
}

/// Lets callbacks find an event, until this is dropped.
struct Target(usize);

impl Target {
    fn new(event: &Arc<Event>) -> Self {
        static SERIAL: AtomicUsize = AtomicUsize::new(0);
        keep_loaded();
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        lock_static(&TARGETS).insert(serial, event.clone());
        Self(serial)
    }

    fn context(&self) -> *mut c_void {
        ptr::without_provenance_mut(self.0)
    }

    fn set(context: *mut c_void) {
        let event = lock_static(&TARGETS).get(&context.addr()).cloned();
        event.inspect(|event| set_unlocked(event));
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        lock_static(&TARGETS).remove(&self.0);
    }
}

/// Sets an event once a handle is signalled.
pub(super) struct Wait {
    wait: api::PTP_WAIT,
    _target: Target,
    _handle: Arc<OwnedHandle>,
}

impl Wait {
    pub(super) fn new(handle: Arc<OwnedHandle>, event: &Arc<Event>) -> io::Result<Self> {
        extern "system" fn run(
            _: api::PTP_CALLBACK_INSTANCE,
            context: *mut c_void,
            _: api::PTP_WAIT,
            _: u32,
        ) {
            Target::set(context);
        }
        let target = Target::new(event);
        // SAFETY: the context is only a number, and the handle stays open until the wait is cancelled.
        unsafe {
            let wait = api::CreateThreadpoolWait(Some(run), target.context(), ptr::null());
            if wait == 0 {
                return Err(io::Error::last_os_error());
            }
            api::SetThreadpoolWait(wait, handle.as_raw_handle(), ptr::null());
            Ok(Self { wait, _target: target, _handle: handle })
        }
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        if !is_exiting() {
            // SAFETY: this is the last use of the object, which outlives any callback by itself.
            unsafe {
                api::SetThreadpoolWait(self.wait, ptr::null_mut(), ptr::null());
                api::CloseThreadpoolWait(self.wait);
            }
        }
    }
}

/// Sets an event after a delay, or a little before.
#[cfg(feature = "tokio")]
pub(super) struct Timer {
    timer: api::PTP_TIMER,
    _target: Target,
}

#[cfg(feature = "tokio")]
impl Timer {
    pub(super) fn new(event: &Arc<Event>) -> io::Result<Self> {
        extern "system" fn run(
            _: api::PTP_CALLBACK_INSTANCE,
            context: *mut c_void,
            _: api::PTP_TIMER,
        ) {
            Target::set(context);
        }
        let target = Target::new(event);
        // SAFETY: the context is only a number.
        match unsafe { api::CreateThreadpoolTimer(Some(run), target.context(), ptr::null()) } {
            0 => Err(io::Error::last_os_error()),
            timer => Ok(Self { timer, _target: target }),
        }
    }

    pub(super) fn set(&self, delay: Option<std::time::Duration>) {
        use windows_sys::Win32::Foundation::FILETIME;
        let due = delay.map(|delay| {
            // A negative count of 100 ns is a delay, which the wall clock does not affect.
            let ticks = -(delay.min(crate::sys::clock::LONGEST).as_nanos() as i64 / 100 + 1);
            FILETIME { dwLowDateTime: ticks as u32, dwHighDateTime: (ticks >> 32) as u32 }
        });
        let due = due.as_ref().map_or(ptr::null(), ptr::from_ref);
        // SAFETY: the timer is open, and a null time clears it.
        unsafe { api::SetThreadpoolTimer(self.timer, due, 0, 0) };
    }
}

#[cfg(feature = "tokio")]
impl Drop for Timer {
    fn drop(&mut self) {
        if !is_exiting() {
            self.set(None);
            // SAFETY: this is the last use of the object, which outlives any callback by itself.
            unsafe { api::CloseThreadpoolTimer(self.timer) };
        }
    }
}
