//! `Loop`, the public handle of a loop.

use std::any::Any;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, SystemTime};

use super::state::{Break, Core, HostRuntime, ready};
use super::watcher::inspect::WatcherInfo;
use crate::error::{Error, Result};
use crate::sys::counter::Counter;
use crate::sys::fd::{self, AsFd};
use crate::sys::{clock, poller};

/// A set of watchers with a poller of its own. One thread at a time runs its callbacks.
///
/// Most programs never name one: watchers go to [`Loop::current`]. A native loop runs while somebody
/// waits on it, and when its last `Loop` is dropped, so are its callbacks. A loop
/// [with a host](Loop::with_host) runs by itself, until its last `Loop` and last watcher are gone.
///
/// ```
/// use anyevent::{Loop, Source, Timer};
/// use std::time::Duration;
///
/// let worker = Loop::new()?;
/// Timer::after(Duration::from_millis(1)).on(&worker).once(|_| println!("fired"))?.detach();
/// std::thread::spawn(move || worker.run()).join().unwrap()?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "ev_loop", alias = "EV::Loop")]
pub struct Loop(Arc<Core>);

impl Loop {
    /// Makes a native loop. It takes two descriptors or handles, and no thread. See [`Loop`] for an example.
    #[track_caller]
    pub fn new() -> Result<Self> {
        let unopened = Self::unopened()?;
        unopened.0.open()?;
        Ok(unopened)
    }

    /// A native loop that takes its descriptors when it first needs them.
    #[track_caller]
    pub(crate) fn unopened() -> Result<Self> {
        Ok(Self::from_core(Core::new("native", None, None)?))
    }

    #[track_caller]
    pub(crate) fn hosted(
        name: &'static str,
        host: Arc<dyn Any + Send + Sync>,
        runtime: Option<Box<dyn HostRuntime>>,
    ) -> Result<Self> {
        let hosted = Self::driven(name, host, runtime)?;
        hosted.0.open()?;
        Ok(hosted)
    }

    /// As `hosted`, for a server that can do without a poller until a watcher needs one.
    #[track_caller]
    pub(crate) fn driven(
        name: &'static str,
        host: Arc<dyn Any + Send + Sync>,
        runtime: Option<Box<dyn HostRuntime>>,
    ) -> Result<Self> {
        Ok(Self::from_core(Core::new(name, Some(host), runtime)?))
    }

    /// A native loop that one of the crate's threads serves. It counts as hosted, so that futures leave
    /// its turns to that thread.
    pub(crate) fn with_own_thread() -> Result<Self> {
        Self::hosted("native", Arc::new(()), None)
    }

    pub(crate) fn from_core(core: Arc<Core>) -> Self {
        core.handles.fetch_add(1, Ordering::Relaxed);
        Self(core)
    }

    #[inline]
    pub(crate) fn core(&self) -> &Arc<Core> {
        &self.0
    }

    /// The name of its host, such as `"native"` or `"tokio"`.
    ///
    /// ```
    /// assert_eq!(anyevent::Loop::new()?.host_name(), "native");
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "MODEL", alias = "detect")]
    pub fn host_name(&self) -> &'static str {
        self.0.host_name
    }

    /// The name of its poller: `"epoll"`, or `"polling"` for the portable one.
    ///
    /// ```
    /// assert!(["epoll", "polling"].contains(&anyevent::Loop::new()?.poller_name()));
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "backend")]
    pub fn poller_name(&self) -> &'static str {
        poller::NAME
    }

    /// Sets who hears of failures that have no caller: a callback's panic, or an error that ends a
    /// callback watcher. By default they go to standard error and to `tracing`. The loop goes on.
    ///
    /// ```
    /// # use anyevent::{ErrorKind, Loop, Source, Timer, condvar};
    /// let (sender, reported) = condvar();
    /// Loop::current()?.set_error_hook(move |error| sender.send(error));
    /// let _timer = Timer::after(std::time::Duration::ZERO).watch(|_| panic!("boom"))?;
    /// assert_eq!(reported.recv()?.kind(), ErrorKind::Panicked);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "DIED", alias = "set_panic_hook")]
    pub fn set_error_hook(&self, hook: impl Fn(Error) + Send + Sync + 'static) {
        self.0.replace_hook(Some(Arc::new(hook)));
    }

    /// Ends calls of [`run`](Loop::run) once the current batch of callbacks has finished. Waits
    /// are not ended. See [`Break`] for an example.
    #[doc(alias = "break", alias = "unloop")]
    pub fn break_run(&self, which: Break) {
        self.0.break_runs(which);
    }

    /// How many times the loop has polled.
    ///
    /// ```
    /// let event_loop = anyevent::Loop::new()?;
    /// event_loop.run_nowait()?;
    /// assert_eq!(event_loop.iteration(), 1);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn iteration(&self) -> u64 {
        self.0.polls()
    }

    /// How many turns are in progress: 1 in a callback, and one more for each wait inside one.
    ///
    /// ```
    /// # use anyevent::{Loop, capture, postpone};
    /// let depth = capture(|done| postpone(move || done.send(Loop::current().unwrap().depth())))?;
    /// assert_eq!((depth, Loop::current()?.depth()), (1, 0));
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn depth(&self) -> usize {
        self.0.lock().depth as usize
    }

    /// Its watchers, started or not. See [`WatcherInfo`] for an example.
    pub fn watchers(&self) -> Vec<WatcherInfo> {
        self.0.lock().inspect().collect()
    }

    /// Acts as if `fd` were readable: its active read watchers get a made-up event.
    ///
    /// ```
    /// # use anyevent::{Io, Loop, Source};
    /// # use std::sync::Arc;
    /// let reader = Arc::new(std::net::UdpSocket::bind("127.0.0.1:0")?);
    /// let watcher = Io::readable(reader.clone()).watch(|_| {})?;
    /// Loop::current()?.feed_readable(&reader);
    /// assert!(watcher.is_pending());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "feed_fd_event")]
    pub fn feed_readable(&self, fd: impl AsFd) {
        let fd = fd::number(&fd);
        self.0.lock().fd_ready(fd, ready::READ | ready::FED);
    }

    /// As [`feed_readable`](Loop::feed_readable), for write watchers.
    pub fn feed_writable(&self, fd: impl AsFd) {
        let fd = fd::number(&fd);
        self.0.lock().fd_ready(fd, ready::WRITE | ready::FED);
    }

    pub(crate) fn feed_counter(&self, counter: &Arc<Counter>) {
        self.0.lock().feed_counter(counter);
    }

    /// Lets at least this long pass between polls, so that each finds more to do. Timers are not
    /// delayed by it. The default is zero.
    ///
    /// ```
    /// anyevent::Loop::new()?.set_io_collect_interval(std::time::Duration::from_millis(10));
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn set_io_collect_interval(&self, interval: Duration) {
        self.0.lock().io_collect = clock::nanos(interval);
    }

    /// Lets timers wake the loop at most this often, so that those close together share a turn.
    /// The default is zero.
    ///
    /// ```
    /// anyevent::Loop::new()?.set_timeout_collect_interval(std::time::Duration::from_millis(50));
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn set_timeout_collect_interval(&self, interval: Duration) {
        let mut state = self.0.lock();
        state.timeout_collect = clock::nanos(interval);
        state.wake_for(clock::NOW);
    }

    /// When the loop next needs a turn, for a foreign loop that drives this one.
    ///
    /// Call it just before sleeping: it runs the prepare watchers. Then sleep until that time or
    /// until the loop's [descriptor](AsFd) is readable (level-triggered), and call
    /// [`run_nowait`](Loop::run_nowait). If work falls due sooner, the descriptor becomes readable.
    /// After a fork, fetch the descriptor again. On Windows, wait for the loop's handle to be signalled.
    ///
    /// ```
    /// # use anyevent::{Loop, Source, Timer};
    /// # use std::time::{Duration, Instant};
    /// let inner = Loop::new()?;
    /// let _timer = Timer::after(Duration::from_millis(1)).on(&inner).watch(|_| {})?;
    /// while let Some(deadline) = inner.next_deadline() {
    ///     // A real loop would give `inner.as_fd()` and this timeout to `poll`.
    ///     std::thread::sleep(deadline.saturating_duration_since(Instant::now()));
    ///     inner.run_nowait()?;
    /// }
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn next_deadline(&self) -> Option<Instant> {
        if let Some(owner) = self.0.try_acquire(None) {
            owner.prepare();
        }
        let notifier = self.0.poller.notifier();
        clock::to_instant(self.0.observe(Arc::as_ptr(notifier).addr(), notifier.clone().into()))
    }

    /// The wall-clock time, read afresh. It differs from the system's only under virtual time.
    ///
    /// ```
    /// let event_loop = anyevent::Loop::new()?;
    /// println!("{:?}", event_loop.time());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn time(&self) -> SystemTime {
        self.0.with_clock(|clock| clock.wall())
    }

    /// The wall-clock time at which the current batch of callbacks began. Timers do not use it.
    ///
    /// ```
    /// let event_loop = anyevent::Loop::new()?;
    /// let before = event_loop.now();
    /// assert_eq!(event_loop.now(), before);
    /// event_loop.update_now();
    /// assert_ne!(event_loop.now(), before);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn now(&self) -> SystemTime {
        self.0.with_clock(|clock| clock.turn_wall())
    }

    /// Brings [`now`](Loop::now) up to date.
    #[doc(alias = "now_update")]
    pub fn update_now(&self) {
        self.0.with_clock(|clock| clock.start_turn());
    }
}

impl Clone for Loop {
    fn clone(&self) -> Self {
        Self::from_core(self.0.clone())
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        if self.0.handles.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.0.unreference();
        }
    }
}

impl PartialEq for Loop {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Loop {}

impl Hash for Loop {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}

/// The poller's descriptor. See [`Loop::next_deadline`].
#[cfg(unix)]
impl AsFd for Loop {
    fn as_fd(&self) -> fd::BorrowedFd<'_> {
        self.0.fd()
    }
}

/// An event that is signalled while the loop has events to collect. See [`Loop::next_deadline`].
#[cfg(windows)]
impl std::os::windows::io::AsHandle for Loop {
    fn as_handle(&self) -> std::os::windows::io::BorrowedHandle<'_> {
        self.0.poller.handle()
    }
}

impl fmt::Debug for Loop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Loop");
        fields.field("host", &self.host_name()).field("id", &Arc::as_ptr(&self.0)).finish()
    }
}
