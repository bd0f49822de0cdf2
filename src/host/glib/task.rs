//! Polls a driver from a source of its own.
//!
//! The glib crate's executor will not do: it aborts the process if one of its futures is polled inside
//! another, as happens when a callback runs a nested main loop. Here such a loop is given a secondary
//! driver, because the one whose callback runs it cannot be polled again until that returns.

use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};

use glib::{ControlFlow, MainContext, Priority, Source};

use super::source::{self, Work};
use crate::engine::Core;
use crate::error::discard_panic;
use crate::host::{Driver, Host};
use crate::sync::lock_static;

type Polled = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Returns the source, unless the driver has ended already.
pub(super) fn spawn(context: &MainContext, driver: Driver) -> Option<Source> {
    let (core, host) = driver.turns().map(|turns| (turns.core.clone(), turns.host.clone()))?;
    let waker = Arc::new(TaskWaker { context: context.clone(), is_woken: AtomicBool::new(true) });
    let task = Task { core, host, waker, driver: Mutex::new(Some(Box::pin(driver))) };
    let source = source::new(Priority::DEFAULT, Box::new(task));
    source.attach(Some(context));
    Some(source)
}

struct TaskWaker {
    context: MainContext,
    is_woken: AtomicBool,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        if !self.is_woken.swap(true, SeqCst) {
            self.context.wakeup();
        }
    }
}

struct Task {
    core: Arc<Core>,
    host: Arc<Box<dyn Host>>,
    waker: Arc<TaskWaker>,
    /// The driver for the innermost main loop. It is taken out while it is polled, so a nested main loop
    /// begins without one.
    driver: Mutex<Option<Polled>>,
}

impl Task {
    fn poll(&self) -> ControlFlow {
        self.waker.is_woken.store(false, SeqCst);
        let taken = lock_static(&self.driver).take();
        let mut driver = taken.unwrap_or_else(|| self.nested_driver());
        let waker = Waker::from(self.waker.clone());
        let has_ended = driver.as_mut().poll(&mut Context::from_waker(&waker)).is_ready();
        let nested = lock_static(&self.driver).replace(driver);
        if nested.is_some() {
            // The nested driver may have taken a wake that was meant for this one.
            waker.wake();
        }
        if has_ended { ControlFlow::Break } else { ControlFlow::Continue }
    }

    /// It never ends, because the source must last until the driver beneath it does.
    fn nested_driver(&self) -> Polled {
        let (core, host) = (self.core.clone(), self.host.clone());
        Box::pin(async move {
            match Driver::secondary(core.clone(), host) {
                Ok(driver) => driver.await,
                Err(error) => core.report(error.with_context("cannot serve a nested main loop")),
            }
            pending().await
        })
    }
}

impl Work for Task {
    fn is_ready(&self) -> bool {
        self.waker.is_woken.load(SeqCst) || lock_static(&self.driver).is_none()
    }

    fn dispatch(&self) -> ControlFlow {
        // Callbacks that start asynchronous GIO calls or glib futures get their results in this context.
        let poll = || self.waker.context.with_thread_default(|| self.poll());
        let flow = catch_unwind(AssertUnwindSafe(poll)).map_err(discard_panic);
        source::count_turn();
        flow.ok().and_then(Result::ok).unwrap_or(ControlFlow::Break)
    }
}
