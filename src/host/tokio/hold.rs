//! A future that ends when the last reference to something has been dropped.

use std::pin::Pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};

use crate::sync::lock_static;

type Slot = Arc<Mutex<Option<Waker>>>;

/// Keeps its [`Released`] pending.
pub(crate) struct Hold(Slot);

pub(crate) struct Released {
    hold: Weak<Hold>,
    waker: Slot,
}

pub(super) fn hold() -> (Arc<Hold>, Released) {
    let hold = Arc::new(Hold(Slot::default()));
    let released = Released { hold: Arc::downgrade(&hold), waker: hold.0.clone() };
    (hold, released)
}

impl Drop for Hold {
    fn drop(&mut self) {
        let waker = lock_static(&self.0).take();
        waker.inspect(Waker::wake_by_ref);
    }
}

impl Released {
    pub(crate) fn is_ready(&self) -> bool {
        let is_ready = self.hold.strong_count() == 0;
        // So that whatever the last holder did before its drop can be seen.
        std::sync::atomic::fence(std::sync::atomic::Ordering::Acquire);
        is_ready
    }
}

impl Future for Released {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let _old = lock_static(&self.waker).replace(cx.waker().clone());
        if self.is_ready() { Poll::Ready(()) } else { Poll::Pending }
    }
}
