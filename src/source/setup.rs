//! The `Source` trait: one description of an event, and every way to take it.

use std::panic::Location;
use std::pin::pin;

use super::event::{Event, Kind};
use super::future::EventFuture;
use super::reader::{Reader, poster};
use super::stream::EventStream;
use crate::engine::{After, Fired, Handler, Loop, Options, Role, Watcher, WatcherRef, locals};
use crate::error::{Error, Result, Site};
use crate::host;
use crate::wait::{UserCode, Wait, cancel};

/// Something that fires. Take it as a callback, a future (`.await` it), a stream or a blocking call.
///
/// Every form starts watching at once, and stops when what it returns is dropped. [`EventFuture`] says
/// for which kinds awaiting is cancel safe.
///
/// ```
/// use anyevent::{Source, Timer};
/// use futures::StreamExt;
///
/// let timer = Timer::every(std::time::Duration::from_millis(1));
/// let _watcher = timer.watch(|_| print!("."))?;
/// timer.wait()?;
/// futures::executor::block_on(async {
///     timer.await?;
///     timer.stream()?.next().await;
///     anyevent::Result::<()>::Ok(())
/// })?;
/// # anyevent::Result::<()>::Ok(())
/// ```
pub trait Source: Sized + Into<Setup<Self::Kind>> {
    /// The source without its options, which names the type of its [`Event`]s.
    type Kind: Kind;

    /// Calls `callback` for each event. See [`Source`] for an example.
    ///
    /// Its panic goes to the [error hook](Loop::set_error_hook), and it goes on. If the watcher
    /// itself fails later, that goes to the hook too, and the callback is dropped.
    #[inline]
    #[track_caller]
    fn watch(self, callback: impl FnMut(Event<Self::Kind>) + Send + 'static) -> Result<Watcher> {
        self.into().start(Handler::new(each(callback)))
    }

    /// As [`watch`](Source::watch), on this thread's own loop, for a callback that is not `Send`.
    /// Blocking calls serve that loop; async code wraps its future in [`with_local`](crate::with_local).
    ///
    /// ```
    /// # use anyevent::{Loop, Source, Timer};
    /// let fired = std::rc::Rc::new(std::cell::Cell::new(false));
    /// let flag = fired.clone();
    /// let _timer = Timer::after(std::time::Duration::ZERO).watch_local(move |_| flag.set(true))?;
    /// Loop::current()?.run()?;
    /// assert!(fired.get());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    ///
    /// The other forms refuse such a callback, since another thread may run it:
    ///
    /// ```compile_fail,E0277
    /// # use anyevent::{Idle, Source};
    /// let shared = std::rc::Rc::new(());
    /// let _idle = Idle::new().watch(move |_| drop(shared.clone()));
    /// ```
    #[inline]
    #[track_caller]
    fn watch_local(self, callback: impl FnMut(Event<Self::Kind>) + 'static) -> Result<Watcher> {
        self.into().start(Handler::local(each(callback)))
    }

    /// Calls `callback` for the first event, having stopped the watcher.
    ///
    /// ```
    /// # use anyevent::{Idle, Source};
    /// let owned = String::from("moved out");
    /// assert_eq!(anyevent::capture(|done| Idle::new().once(move |_| done.send(owned)))?, "moved out");
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[inline]
    #[track_caller]
    fn once(self, callback: impl FnOnce(Event<Self::Kind>) + Send + 'static) -> Result<Watcher> {
        self.into().start(Handler::new(first(callback)))
    }

    /// [`once`](Source::once) for a callback that is not `Send`, as in
    /// [`watch_local`](Source::watch_local).
    #[inline]
    #[track_caller]
    fn once_local(self, callback: impl FnOnce(Event<Self::Kind>) + 'static) -> Result<Watcher> {
        self.into().start(Handler::local(first(callback)))
    }

    /// The events as a stream. See [`EventStream`] for what coalesces.
    #[track_caller]
    fn stream(self) -> Result<EventStream<Self::Kind>> {
        self.into().into_reader(Location::caller()).map(EventStream::new)
    }

    /// Blocks until the first event. Other watchers keep firing. See [`Source`] for an example.
    #[track_caller]
    fn wait(self) -> Result<Event<Self::Kind>> {
        Wait::new().event(self)
    }

    /// Puts the watcher on this loop instead of the current one. See [`Loop`] for an example.
    #[inline]
    fn on(self, event_loop: &Loop) -> Setup<Self::Kind> {
        Setup { event_loop: Some(event_loop.clone()), ..self.into() }
    }

    /// Sets the [priority](WatcherRef::set_priority). See [`Setup`] for an example.
    fn priority(self, priority: i32) -> Setup<Self::Kind> {
        let mut setup = self.into();
        setup.options.priority = Options::clamp_priority(priority);
        setup
    }

    /// Sets [keepalive](WatcherRef::set_keepalive). See [`Setup`] for an example.
    fn keepalive(self, keepalive: bool) -> Setup<Self::Kind> {
        let mut setup = self.into();
        setup.options.keepalive = keepalive;
        setup
    }

    /// Leaves the watcher to be [started](WatcherRef::start) later. A future or a blocking call,
    /// which nobody could start, ignores this. See [`Setup`] for an example.
    #[doc(alias = "_ns")]
    fn stopped(self) -> Setup<Self::Kind> {
        let mut setup = self.into();
        setup.options.start = false;
        setup
    }
}

fn report(watcher: &WatcherRef, error: Error) {
    watcher.core().report(error);
}

#[inline]
fn each<K: Kind>(mut callback: impl FnMut(Event<K>)) -> impl FnMut(&mut Fired) -> After {
    move |fired| {
        let call = |event| {
            callback(event);
            After::Delivered
        };
        Event::deliver(fired, call, report)
    }
}

#[inline]
fn first<K: Kind>(callback: impl FnOnce(Event<K>)) -> impl FnMut(&mut Fired) -> After {
    let mut callback = Some(callback);
    move |fired| {
        let call = |event: Event<K>| {
            event.watcher().finish();
            if let Some(callback) = callback.take() {
                callback(event);
            }
            After::Spent
        };
        Event::deliver(fired, call, report)
    }
}

/// A source with options for its watcher.
///
/// ```
/// use anyevent::{Idle, Source};
///
/// let watcher = Idle::new().priority(-2).keepalive(false).stopped().watch(|_| {})?;
/// assert_eq!((watcher.priority(), watcher.is_keepalive(), watcher.is_active()), (-2, false, false));
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "a source does nothing until it is watched or awaited"]
pub struct Setup<K> {
    kind: K,
    event_loop: Option<Loop>,
    pub(super) options: Options,
}

impl<K: Kind> Setup<K> {
    /// A watcher that works for a job, and so stops in a forked child.
    pub(crate) fn for_a_job(source: impl Source<Kind = K>) -> Self {
        let mut setup = source.into();
        setup.options.per_process = true;
        setup
    }

    /// Starts a watcher for a future or a stream.
    fn into_reader(mut self, site: Site) -> Result<Reader> {
        self.options.role = Role::Pull;
        Ok(Reader::new(self.start_at(site, poster::<K>())?, site))
    }

    #[cold]
    fn into_cancelling(self, site: Site) -> EventFuture<K> {
        let target = self.event_loop.as_ref().map(|it| it.core().clone());
        EventFuture::cancelling(target.or_else(|| host::current().ok()), || {
            let (kind, shortcut) =
                self.kind.for_cancelling().map_err(|it| it.with_location(site))?;
            Ok((Self { kind, ..self }.into_reader(site)?, shortcut))
        })
    }

    #[inline]
    #[track_caller]
    pub(super) fn start(self, handler: Handler) -> Result<Watcher> {
        self.start_at(Location::caller(), handler)
    }

    #[inline(never)]
    fn start_at(self, site: Site, handler: Handler) -> Result<Watcher> {
        let located = |error: Error| error.with_location(site);
        let trigger = self.kind.trigger().map_err(located)?;
        let core = match &self.event_loop {
            Some(event_loop) => event_loop.core().clone(),
            None if handler.is_local() => locals::home_for_local().map_err(located)?,
            None => host::current().map_err(located)?,
        };
        Watcher::new(core, (K::KIND, trigger), handler, self.options, site)
    }
}

impl<K: Kind> From<K> for Setup<K> {
    #[inline]
    fn from(kind: K) -> Self {
        Self { kind, event_loop: None, options: Options::DEFAULT }
    }
}

impl<K: Kind> Source for Setup<K> {
    type Kind = K;
}

impl<K: Kind> IntoFuture for Setup<K> {
    type Output = Result<Event<K>>;
    type IntoFuture = EventFuture<K>;

    #[track_caller]
    fn into_future(mut self) -> EventFuture<K> {
        self.options.start = true;
        let site = Location::caller();
        if cancel::is_cancelling() {
            self.into_cancelling(site)
        } else {
            EventFuture::new(self.into_reader(site))
        }
    }
}

/// Makes a [`Kind`] a [`Source`].
macro_rules! source {
    ($kind:ty) => {
        impl $crate::source::Source for $kind {
            type Kind = Self;
        }

        impl IntoFuture for $kind {
            type Output = $crate::error::Result<$crate::source::Event<Self>>;
            type IntoFuture = $crate::source::EventFuture<Self>;

            // Inlined, it is compiled only for the kinds that a program awaits.
            #[inline]
            #[track_caller]
            fn into_future(self) -> Self::IntoFuture {
                $crate::source::Setup::from(self).into_future()
            }
        }
    };
}
pub(super) use source;

impl<C: IntoFuture> Wait<C> {
    /// [`Source::wait`] with these options.
    ///
    /// ```
    /// use anyevent::{Timer, Wait};
    /// use std::time::Duration;
    ///
    /// assert!(Wait::new().timeout(Duration::ZERO).event(Timer::after(Duration::MAX)).is_err());
    /// ```
    #[track_caller]
    pub fn event<S: Source>(self, source: S) -> Result<Event<S::Kind>> {
        let (frame, cancel) = self.open(UserCode::None)?;
        frame.finish(pin!(source.into().into_future()), pin!(cancel))?
    }
}

impl WatcherRef {
    /// Makes it watch something else of the same kind. If it is active it starts afresh; the
    /// callback and the options stay.
    ///
    /// ```
    /// # use anyevent::{Loop, Source, Timer};
    /// # use std::time::Duration;
    /// let watcher = Timer::after(Duration::MAX).watch(|_| println!("old"))?;
    /// watcher.set(Timer::after(Duration::ZERO))?;
    /// watcher.set_callback::<Timer>(|_| println!("new"))?;
    /// Loop::current()?.run()?;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn set<K: Kind>(&self, source: K) -> Result<()> {
        let site = Location::caller();
        self.replace_trigger(K::KIND, source.trigger().map_err(|error| error.with_location(site))?)
    }

    /// Replaces the callback, even from inside it. See [`set`](Self::set) for an example.
    #[doc(alias = "cb")]
    #[track_caller]
    pub fn set_callback<K: Kind>(
        &self,
        callback: impl FnMut(Event<K>) + Send + 'static,
    ) -> Result<()> {
        self.replace_handler(K::KIND, Handler::new(each(callback)))
    }

    /// [`set_callback`](Self::set_callback) for a callback that is not `Send`. From then on only
    /// this thread serves the watcher's loop, which must be a native one.
    #[track_caller]
    pub fn set_local_callback<K: Kind>(
        &self,
        callback: impl FnMut(Event<K>) + 'static,
    ) -> Result<()> {
        self.replace_handler(K::KIND, Handler::local(each(callback)))
    }
}
