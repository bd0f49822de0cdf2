//! The GLib host. It uses nothing that a host outside this crate could not.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use glib::{ControlFlow, IOCondition, MainContext, Priority, Source};

use crate::error::Result;
use crate::host::{Driver, Host, Sleeper};

/// Drives a loop from a GLib main context, such as a GTK application's.
///
/// ```
/// use anyevent::{Loop, Source, Timer, host::Glib};
///
/// let context = glib::MainContext::new();
/// let hosted = Loop::with_host(Glib::new(context.clone()))?;
/// context.block_on(Timer::after(std::time::Duration::from_millis(1)).on(&hosted).into_future())?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug)]
pub struct Glib(MainContext);

impl Glib {
    /// The host for this context. The loop keeps the context alive.
    pub fn new(context: MainContext) -> Self {
        Self(context)
    }
}

impl Host for Glib {
    fn name(&self) -> &'static str {
        "glib"
    }

    fn sleeper(&self, poller: OwnedFd) -> Result<Box<dyn Sleeper>> {
        let (context, poller) = (self.0.clone(), Arc::new(poller));
        Ok(Box::new(GlibSleeper { context, poller, readable: None, deadline: None, timer: None }))
    }

    fn spawn(&self, driver: Driver) -> Result<()> {
        self.0.spawn(driver);
        Ok(())
    }
}

/// A GLib source that fires once. It holds a waker until then.
struct Shot(Source, Arc<Mutex<Option<Waker>>>);

type Fire = Box<dyn FnMut() -> ControlFlow + Send>;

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

struct GlibSleeper {
    context: MainContext,
    poller: Arc<OwnedFd>,
    readable: Option<Shot>,
    deadline: Option<Instant>,
    timer: Option<Shot>,
}

impl Sleeper for GlibSleeper {
    fn poll_readable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poller = &self.poller;
        let make = |mut fire: Fire| {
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
        Shot::poll(&mut self.timer, &self.context, cx, |fire| {
            // GLib counts whole milliseconds in 32 bits. An early wake is harmless.
            let millis =
                deadline.saturating_duration_since(Instant::now()).as_nanos().div_ceil(1_000_000);
            let delay = Duration::from_millis(millis.min(i32::MAX as u128) as u64);
            glib::timeout_source_new(delay, None, Priority::DEFAULT, fire)
        })
    }
}
