//! A path's attributes.

use std::fs::Metadata;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::event::{Event, Kind};
use super::setup::source;
use super::stat_watches::Watches;
use crate::engine::{Armed, Fired, Part, Parts, Recipe, Trigger, WatcherKind, WatcherRef};
use crate::error::{Error, ErrorKind, Result};
use crate::sync::lock_static;
use crate::sys::clock;
use crate::sys::file::essence;

const INTERVAL: Duration = Duration::from_secs(5);

/// Fires when the attributes of a path change, as `lstat` reports them. The path need not exist.
///
/// It follows the path and not the file, so it survives an editor's save by rename and the removal
/// and return of the folders and links above. A change of the access time alone is no event, and
/// changes in quick succession may arrive as one.
///
/// On Linux it hears of changes at once, through one inotify descriptor for the loop. Where inotify
/// is missing, is at its limit or cannot see every change (NFS, FUSE, `/proc`), it polls.
///
/// ```
/// use anyevent::{Stat, await_value};
///
/// let path = std::env::temp_dir().join(format!("anyevent-stat-{}", std::process::id()));
/// let change = Stat::path(&path).interval(std::time::Duration::from_secs(1)).into_future();
/// std::fs::write(&path, "new")?;
/// let event = await_value(change)??;
/// assert!(event.previous().is_none() && event.current().is_some());
/// # std::fs::remove_file(path)?;
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "ev_stat")]
#[derive(Clone, Debug)]
#[must_use = "a source does nothing until it is watched or awaited"]
pub struct Stat {
    path: PathBuf,
    interval: Option<Duration>,
    follows_links: bool,
}

impl Stat {
    /// Watches this path. A relative one is resolved when the watcher is made.
    pub fn path(path: impl AsRef<Path>) -> Self {
        Self { path: path.as_ref().into(), interval: None, follows_links: false }
    }

    /// Polls at this interval, beside inotify. By default it polls every 5 seconds, and only where it
    /// must.
    pub fn interval(self, interval: Duration) -> Self {
        Self { interval: Some(interval), ..self }
    }

    /// Watches what the path leads to, as `stat` reports it, if it is a symbolic link. That also
    /// changes when any link on the way is pointed elsewhere, as in a Kubernetes ConfigMap volume.
    ///
    /// ```
    /// use anyevent::{Source, Stat};
    ///
    /// let _reload = Stat::path("/etc/app/app.toml").follow_links().watch(|_| println!("reloading"))?;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn follow_links(self) -> Self {
        Self { follows_links: true, ..self }
    }

    fn attributes(&self) -> Option<Metadata> {
        if self.follows_links { self.path.metadata() } else { self.path.symlink_metadata() }.ok()
    }

    /// Looks at the path, after making sure that any later change is noticed.
    fn look(&self, watches: &Watches, watcher: &WatcherRef) -> (Option<Metadata>, Parts) {
        let complete = watches.renew(watcher, &self.path, self.follows_links);
        let interval = self.interval.or((!complete).then_some(INTERVAL));
        let poll = interval
            .map(|interval| Part::At(watcher.core().now().saturating_add(clock::nanos(interval))));
        (self.attributes(), poll.into_iter().collect())
    }
}

impl Event<Stat> {
    /// The attributes before the change, or `None` if the path did not exist or could not be
    /// reached. See [`Stat`] for an example.
    #[doc(alias = "prev")]
    pub fn previous(&self) -> Option<&Metadata> {
        self.data[0].as_ref()
    }

    /// The attributes after the change, likewise.
    #[doc(alias = "attr")]
    pub fn current(&self) -> Option<&Metadata> {
        self.data[1].as_ref()
    }
}

struct Watching {
    watches: Watches,
    known: Mutex<Option<Metadata>>,
}

impl Recipe for Stat {
    fn arm(&self, watcher: &WatcherRef) -> Result<Armed> {
        let watches = Watches::new(watcher);
        let (known, parts) = self.look(&watches, watcher);
        Ok(Armed { live: Arc::new(Watching { watches, known: Mutex::new(known) }), parts })
    }
}

#[allow(private_interfaces)]
impl Kind for Stat {
    type Data = Arc<[Option<Metadata>; 2]>;
    const KIND: WatcherKind = WatcherKind::Stat;

    fn trigger(self) -> Result<Trigger> {
        if self.interval == Some(Duration::ZERO) {
            return Err(super::timer::zero_interval());
        }
        let cause = || format!("cannot watch the path {:?}", self.path);
        if self.path.as_os_str().is_empty() || self.path.as_os_str().as_encoded_bytes().contains(&0)
        {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                cause() + ": it is empty or holds a NUL",
            ));
        }
        let path = std::path::absolute(&self.path).map_err(|error| Error::io(cause(), error))?;
        Ok(Trigger::Compound(Arc::new(Self { path, ..self })))
    }

    fn interpret(fired: &Fired) -> Result<Option<Self::Data>> {
        let Some(stat) = fired.recipe::<Self>() else { return Ok(None) };
        let Some(live) = fired.live::<Watching>() else {
            let current = stat.attributes();
            return Ok(fired.is_fed().then(|| Arc::new([current.clone(), current])));
        };
        let (current, parts) = stat.look(&live.watches, &fired.watcher());
        fired.watcher().rearm(live, parts)?;
        let previous = std::mem::replace(&mut *lock_static(&live.known), current.clone());
        let changed = previous.as_ref().map(essence) != current.as_ref().map(essence);
        Ok((changed || fired.is_fed()).then(|| Arc::new([previous, current])))
    }
}

source!(Stat);
