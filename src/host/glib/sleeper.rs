//! The GLib sources that wake a driver: for its descriptor, its deadline and its idle watchers.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use glib::{ControlFlow, IOCondition, MainContext, Priority, Source};

use super::source::{self, Work};
use crate::host::Sleeper;

/// A GLib source that fires once. It holds a waker until then.
struct Shot(Source, Arc<Mutex<Option<Waker>>>);

type Fire = Box<dyn Fn() -> ControlFlow + Send + Sync>;

impl Work for Fire {
    fn is_ready(&self) -> bool {
        true
    }

    fn dispatch(&self) -> ControlFlow {
        self()
    }
}

impl Shot {
    /// Starts the source in `place` if there is none, and clears it once it has fired.
    fn poll(
        place: &mut Option<Self>,
        context: &MainContext,
        cx: &Context<'_>,
        make: impl FnOnce(Fire) -> Source,
    ) -> Poll<()> {
        let shot = place.get_or_insert_with(|| {
            let waker = Arc::new(Mutex::new(Some(cx.waker().clone())));
            let shared = waker.clone();
            let source = make(Box::new(move || {
                let waker = shared.lock().unwrap_or_else(PoisonError::into_inner).take();
                if let Some(waker) = waker {
                    waker.wake();
                }
                ControlFlow::Break
            }));
            source.attach(Some(context));
            Self(source, waker)
        });
        if let Some(waker) = &mut *shot.1.lock().unwrap_or_else(PoisonError::into_inner) {
            waker.clone_from(cx.waker());
            return Poll::Pending;
        }
        *place = None;
        Poll::Ready(())
    }
}

impl Drop for Shot {
    fn drop(&mut self) {
        self.0.destroy();
    }
}

pub(super) struct GlibSleeper {
    context: MainContext,
    poller: Arc<OwnedFd>,
    readable: Option<Shot>,
    deadline: Option<Instant>,
    timer: Option<Shot>,
    idle: Option<Shot>,
}

impl GlibSleeper {
    pub(super) fn new(context: MainContext, poller: OwnedFd) -> Self {
        let poller = Arc::new(poller);
        Self { context, poller, readable: None, deadline: None, timer: None, idle: None }
    }
}

impl Sleeper for GlibSleeper {
    fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poller = &self.poller;
        let make = |fire: Fire| {
            let open = poller.clone();
            let fire = move |_, _| {
                let _while_the_source_lives = &open;
                fire()
            };
            glib_unix::fd_source_new(
                poller.as_raw_fd(),
                IOCondition::IN,
                None,
                Priority::DEFAULT,
                fire,
            )
        };
        Shot::poll(&mut self.readable, &self.context, cx, make).map(Ok)
    }

    fn set_deadline(&mut self, deadline: Option<Instant>) {
        (self.deadline, self.timer) = (deadline, None);
    }

    fn poll_deadline(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(deadline) = self.deadline else { return Poll::Pending };
        let left = deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            self.timer = None;
            return Poll::Ready(());
        }
        Shot::poll(&mut self.timer, &self.context, cx, |fire| {
            // GLib counts whole milliseconds in 32 bits. An early wake is harmless.
            let millis = left.as_nanos().div_ceil(1_000_000);
            let delay = Duration::from_millis(millis.min(i32::MAX as u128) as u64);
            glib::timeout_source_new(delay, None, Priority::DEFAULT, fire)
        })
    }

    fn wake_when_idle(&mut self, cx: &mut Context<'_>) {
        let make = |fire: Fire| source::new(Priority::DEFAULT_IDLE, Box::new(fire));
        // One that has fired was for the turn that has just been taken.
        while Shot::poll(&mut self.idle, &self.context, cx, make).is_ready() {}
    }
}
