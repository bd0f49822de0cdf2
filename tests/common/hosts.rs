//! Runs one test on several hosts, blocking and awaiting.

use std::sync::Arc;

use anyevent::host::{AsyncIo, Smol};
use anyevent::test_util::VirtualClock;
use anyevent::{Loop, Result, Source, Timer, await_value, capture_async, postpone};
use futures::future::LocalBoxFuture;
use tokio::runtime::{Builder, Runtime};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum On {
    Native,
    TokioMulti,
    TokioCurrent,
    TokioLocalSet,
    AsyncIo,
    Smol,
    #[cfg(all(unix, feature = "glib"))]
    Glib,
}

pub fn multi_thread(workers: usize) -> Runtime {
    Builder::new_multi_thread().worker_threads(workers).enable_all().build().unwrap()
}

pub fn current_thread() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

/// A runtime whose one worker has no thread to be handed off to, while the second value lives.
pub fn without_spare_threads() -> (Runtime, impl Sized) {
    let mut builder = Builder::new_multi_thread();
    let runtime = builder.worker_threads(1).max_blocking_threads(1).enable_all().build().unwrap();
    let (release, released) = std::sync::mpsc::channel::<()>();
    runtime.spawn_blocking(move || released.recv());
    (runtime, release)
}

/// Where a test runs, and how it waits.
#[derive(Clone, Copy, Debug)]
pub struct Rig {
    pub on: On,
    /// Otherwise it awaits, and the host is the only driver.
    pub blocking: bool,
}

impl Rig {
    pub fn run(self, test: fn(Self) -> LocalBoxFuture<'static, Result<()>>) -> Result<()> {
        let named = |name| async move {
            assert_eq!(Loop::current()?.host_name(), name);
            test(self).await
        };
        match self.on {
            On::Native => futures::executor::block_on(named("native")),
            On::TokioMulti => multi_thread(1).block_on(named("tokio")),
            On::TokioCurrent => current_thread().block_on(named("tokio")),
            On::TokioLocalSet => {
                let local = tokio::task::LocalSet::new();
                let task = local.spawn_local(named("tokio"));
                local.block_on(&multi_thread(1), task).unwrap()
            }
            On::AsyncIo => {
                let _entered = Loop::with_host(AsyncIo::new())?.enter();
                async_io::block_on(named("async-io"))
            }
            On::Smol => {
                let executor = Arc::new(smol::Executor::new());
                let _entered = Loop::with_host(Smol::executor(&executor))?.enter();
                smol::block_on(executor.run(named("smol")))
            }
            #[cfg(all(unix, feature = "glib"))]
            On::Glib => {
                let context = glib::MainContext::new();
                let _entered = Loop::with_host(anyevent::host::Glib::new(context.clone()))?.enter();
                context.block_on(named("glib"))
            }
        }
    }

    /// Waits for `future` in this rig's style.
    pub async fn get<F: IntoFuture>(self, future: F) -> F::Output {
        if self.blocking { await_value(future).unwrap() } else { future.await }
    }

    /// Waits for one event in this rig's style.
    pub async fn event<S>(self, source: S) -> Result<anyevent::Event<S::Kind>>
    where
        S: Source + IntoFuture<Output = Result<anyevent::Event<S::Kind>>>,
    {
        if self.blocking { source.wait() } else { source.await }
    }

    /// Runs `action` in a callback, where no other thread can take a turn between its steps.
    pub async fn inside<R: Send + 'static>(
        self,
        action: impl FnOnce() -> Result<R> + Send + 'static,
    ) -> Result<R> {
        self.get(capture_async(|done| postpone(move || done.complete(action())))).await
    }

    /// Lets `time` pass on a paused clock. Timers that are about to start do so first, and those that
    /// fall due have their effects before this returns.
    pub async fn pass(self, clock: &VirtualClock, time: std::time::Duration) -> Result<()> {
        self.settle().await.and(self.settle().await)?;
        clock.advance(time);
        self.settle().await.and(self.settle().await)
    }

    /// Waits until every event that the loop knows of has been delivered. Windows tells it of a socket or
    /// a child a little later, so such an event must be waited for itself.
    pub async fn settle(self) -> Result<()> {
        for _ in 0..3 {
            self.event(Timer::after(std::time::Duration::ZERO).priority(-2)).await?;
        }
        Ok(())
    }
}

/// Makes tests of each `async fn(Rig) -> Result<()>`, for every host and style. After `alone:`, each
/// has a process of its own. It is for what a host takes part in: sleeping, waking, turns and waits.
macro_rules! on_every_host {
    ($($tests:tt)*) => { $crate::common::stamp!(every; $($tests)*); };
}

/// As `on_every_host!`, for behaviour that is the same code on every host. It makes three tests of each
/// function, and all twelve only with `--cfg anyevent_slow_tests`.
macro_rules! on_some_hosts {
    ($($tests:tt)*) => {
        #[cfg(anyevent_slow_tests)]
        $crate::common::stamp!(every; $($tests)*);
        #[cfg(not(anyevent_slow_tests))]
        $crate::common::stamp!(some; $($tests)*);
    };
}

macro_rules! stamp {
    ($hosts:ident; alone: $($(#[$only:meta])? $test:ident),* $(,)?) => {
        $($(#[$only])? $crate::common::stamp!(@test $hosts $test, true);)*
    };
    ($hosts:ident; $($(#[$only:meta])? $test:ident),* $(,)?) => {
        $($(#[$only])? $crate::common::stamp!(@test $hosts $test, false);)*
    };
    (@test $hosts:ident $test:ident, $alone:expr) => {
        mod $test {
            fn run(path: &str, rig: $crate::common::Rig) {
                let test = move || rig.run(|rig| Box::pin(super::$test(rig)));
                if $alone { drop($crate::common::alone(path, &[], test)) } else { $crate::common::watched(test) }
            }
            $crate::common::stamp!(@$hosts);
            #[cfg(all(unix, feature = "glib"))]
            $crate::common::stamp!(@hosts glib Glib [blocking true, awaiting false]);
        }
    };
    (@every) => {
        $crate::common::stamp!(@hosts
            native Native [blocking true, awaiting false],
            tokio_multi TokioMulti [blocking true, awaiting false],
            tokio_current TokioCurrent [blocking true, awaiting false],
            tokio_local_set TokioLocalSet [blocking true, awaiting false],
            async_io AsyncIo [blocking true, awaiting false],
            smol Smol [blocking true, awaiting false]);
    };
    (@some) => {
        $crate::common::stamp!(@hosts
            native Native [blocking true, awaiting false], tokio_multi TokioMulti [awaiting false]);
    };
    (@hosts $($host:ident $on:ident [$($style:ident $blocking:literal),*]),*) => {$(
        mod $host {
            use $crate::common::{On, Rig};
            $(#[test]
            fn $style() {
                let path = concat!(module_path!(), "::", stringify!($style));
                super::run(path, Rig { on: On::$on, blocking: $blocking });
            })*
        }
    )*};
}

pub(crate) use {on_every_host, on_some_hosts, stamp};
