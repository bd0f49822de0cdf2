//! Many results as one.

use std::error::Error as StdError;
use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use super::condvar::{CondVar, Sender, condvar};
use crate::error::{Error, ErrorKind, Site};
use crate::fork::{ForkMutex, orphaned};
use crate::sync::MutexGuard;

/// Gathers the results of many jobs, in the order in which they began.
///
/// It completes when [`finish`](Group::finish) has been called and every [`Ticket`] has ended, so an
/// empty group completes too. It fails as soon as a ticket croaks or is dropped.
///
/// ```
/// use anyevent::{Group, Source, Timer};
/// use std::time::Duration;
///
/// let group = Group::new();
/// for millis in [3, 1, 2] {
///     let ticket = group.begin();
///     Timer::after(Duration::from_millis(millis)).once(move |_| ticket.end(millis))?.detach();
/// }
/// assert_eq!(group.finish().recv()?, [3, 1, 2]);
/// # anyevent::Result::<()>::Ok(())
/// ```
pub struct Group<T> {
    shared: Arc<Shared<T>>,
    all: CondVar<Vec<T>>,
}

struct Shared<T> {
    sender: Sender<Vec<T>>,
    progress: ForkMutex<Progress<T>>,
    site: Site,
}

struct Progress<T> {
    results: Vec<Option<T>>,
    /// It counts one for the group itself.
    missing: usize,
}

impl<T> Shared<T> {
    /// Fails the group if a fork has orphaned its lock.
    fn lock(&self) -> Option<MutexGuard<'_, Progress<T>>> {
        let progress = self.progress.lock();
        if progress.is_none() {
            self.sender.complete(Err(orphaned("group").with_location(self.site)));
        }
        progress
    }

    #[track_caller]
    fn begin(self: &Arc<Self>) -> Ticket<T> {
        let index = self.lock().map_or(0, |mut progress| {
            progress.results.push(None);
            progress.missing += 1;
            progress.results.len() - 1
        });
        Ticket { shared: self.clone(), index, site: Some(Location::caller()) }
    }

    fn end(&self, result: Option<(usize, T)>) {
        let Some(mut progress) = self.lock() else { return };
        if let Some((index, value)) = result {
            progress.results[index] = Some(value);
        }
        progress.missing -= 1;
        if progress.missing == 0 {
            let results = std::mem::take(&mut progress.results);
            drop(progress);
            self.sender.send(results.into_iter().flatten().collect());
        }
    }
}

impl<T> Group<T> {
    /// Makes an empty group.
    #[track_caller]
    pub fn new() -> Self {
        let (sender, all) = condvar();
        let progress = ForkMutex::new(Progress { results: Vec::new(), missing: 1 });
        Self { shared: Arc::new(Shared { sender, progress, site: Location::caller() }), all }
    }

    /// Adds a job.
    #[track_caller]
    pub fn begin(&self) -> Ticket<T> {
        self.shared.begin()
    }

    /// Says that no more jobs begin here, and returns the results to come.
    pub fn finish(self) -> CondVar<Vec<T>> {
        self.shared.end(None);
        self.all
    }
}

impl<T> Default for Group<T> {
    #[track_caller]
    fn default() -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for Group<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let running = self.shared.progress.lock().map_or(0, |progress| progress.missing - 1);
        f.debug_struct("Group").field("running", &running).finish()
    }
}

/// One job of a [`Group`]. Dropping it fails the group as [`ErrorKind::Abandoned`].
///
/// ```
/// let group = anyevent::Group::new();
/// let page = group.begin();
/// let image = page.begin();
/// page.end("page");
/// image.croak("not found");
/// assert!(group.finish().recv().is_err());
/// ```
#[must_use = "dropping a ticket fails its group"]
pub struct Ticket<T> {
    shared: Arc<Shared<T>>,
    index: usize,
    /// Where it began, until it has ended.
    site: Option<Site>,
}

impl<T> Ticket<T> {
    /// Ends the job with its result.
    pub fn end(mut self, value: T) {
        self.site = None;
        self.shared.end(Some((self.index, value)));
    }

    /// Fails the group as [`ErrorKind::Croaked`].
    #[track_caller]
    pub fn croak(self, error: impl Into<Box<dyn StdError + Send + Sync>>) {
        self.shared.sender.croak(error);
    }

    /// Adds another job to the group, for work that this one has found.
    #[track_caller]
    pub fn begin(&self) -> Self {
        self.shared.begin()
    }
}

impl<T> Drop for Ticket<T> {
    fn drop(&mut self) {
        if let Some(site) = self.site {
            let dropped =
                Error::new(ErrorKind::Abandoned, "a ticket was dropped before its job ended");
            let dropped =
                dropped.with_location(site).with_remedy("call `end` or `croak` on every path");
            self.shared.sender.complete(Err(dropped));
        }
    }
}

impl<T> fmt::Debug for Ticket<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Ticket").field(&self.index).finish()
    }
}
