//! The future that cancels a wait, and what the crate's sources do differently as a part of it.
//!
//! Its type is the program's, so a wait cannot look inside. The wait therefore sets a flag on the thread
//! while it makes or polls that future, and the sources read the flag.

use std::any::Any;
use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::task::{Context, Poll};

use crate::engine::thread::{self, Allowance, Scope, Scoped};
use crate::error::{Error, ending};

type Source = Box<dyn Any + Send + Sync>;

#[derive(Default)]
struct Sources {
    /// In the order in which the future makes them.
    kept: Vec<Option<Source>>,
    /// How many it has made so far.
    made: usize,
}

thread_local! {
    /// It is filled only inside [`Listening::lend`].
    static LENT: ManuallyDrop<RefCell<Option<Sources>>> = const { ManuallyDrop::new(RefCell::new(None)) };
}

/// Sets the flag. It also renews the count of results that sources may give before they yield, because
/// the awaited future may have used that up.
fn enter() -> Scoped {
    thread::scoped(|_, scope| Scope {
        cancels: true,
        in_fiber: false,
        allowance: Allowance::SHARED,
        ..scope
    })
}

/// Whether a future that is made or polled now is part of one that cancels a wait.
#[inline]
pub(crate) fn is_cancelling() -> bool {
    thread::with(|context| context.scope.get().cancels)
}

/// A future without a size holds no watcher. The default one is such, and costs a wait nothing.
pub(super) const fn may_listen<C: IntoFuture>() -> bool {
    size_of::<C::IntoFuture>() > 0
}

#[inline]
pub(super) fn make<C: IntoFuture>(cancel: C) -> C::IntoFuture {
    let _cancelling = const { may_listen::<C>() }.then(enter);
    cancel.into_future()
}

/// Once it has ended, this gives the error of the source that has failed, if that is why.
#[inline]
pub(super) fn poll<C: Future>(cancel: Pin<&mut C>, cx: &mut Context<'_>) -> Poll<Option<Error>> {
    if const { !may_listen::<C>() } {
        return cancel.poll(cx).map(|_| None);
    }
    let _cancelling = enter();
    ending::take_failure();
    cancel.poll(cx).map(|_| ending::take_failure())
}

/// The sources that an iterator or a reader keeps between its waits.
///
/// It cannot keep their future, whose type need not be `Send` where the iterator is. So each wait makes
/// that afresh, and each source in it takes over from the one that was made in its place before.
#[derive(Default)]
pub(super) struct Listening(AssertUnwindSafe<Sources>);

impl Listening {
    /// Runs `action`, which makes or drops the future.
    pub(super) fn lend<R>(&mut self, action: impl FnOnce() -> R) -> R {
        self.0.made = 0;
        let outer = LENT.with(|lent| lent.replace(Some(std::mem::take(&mut *self.0))));
        let _taken_back = scopeguard::guard(outer, |outer| {
            *self.0 = LENT.with(|lent| lent.replace(outer)).unwrap_or_default();
        });
        action()
    }
}

/// For a source's future that is being made. If a later wait will take over from it, this returns its
/// place, and what the last wait has left there.
pub(crate) fn take_kept() -> Option<(usize, Option<Source>)> {
    LENT.with(|lent| {
        let mut lent = lent.borrow_mut();
        let Sources { kept, made } = lent.as_mut()?;
        *made += 1;
        kept.resize_with(kept.len().max(*made), || None);
        Some((*made - 1, kept[*made - 1].take()))
    })
}

/// For a source's future that has a place, and is being dropped before its end.
pub(crate) fn keep(place: usize, source: Source) {
    // Whatever is not kept is dropped after the borrow.
    let mut source = Some(source);
    LENT.with(|lent| {
        if let Some(kept) = lent.borrow_mut().as_mut().and_then(|it| it.kept.get_mut(place)) {
            std::mem::swap(kept, &mut source);
        }
    });
}
