//! Who on this thread serves the local watchers that a hosted loop's callbacks start.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::sync::Arc;

use super::attach::Attachment;
use super::state::Core;
use super::thread::{self, Context};
use crate::error::Result;

thread_local!(static SERVED: RefCell<Vec<Served>> = const { RefCell::new(Vec::new()) });

struct Served {
    /// The hosted loop's address.
    hosted: usize,
    servers: u32,
    attachment: Option<Arc<Attachment>>,
}

fn with_entry<R>(hosted: usize, action: impl FnOnce(&mut Served) -> R) -> Option<R> {
    SERVED
        .try_with(|all| all.borrow_mut().iter_mut().find(|it| it.hosted == hosted).map(action))
        .ok()?
}

/// A driver's or a run's promise to serve this thread's own loop too, once that has been attached to
/// the hosted one.
pub(crate) struct LocalServer(usize, PhantomData<*const ()>);

impl LocalServer {
    pub(crate) fn new(hosted: &Arc<Core>) -> Self {
        let address = Arc::as_ptr(hosted).addr();
        if with_entry(address, |entry| entry.servers += 1).is_none() {
            let entry = Served { hosted: address, servers: 1, attachment: None };
            let _ = SERVED.try_with(|all| all.borrow_mut().push(entry));
        }
        Self(address, PhantomData)
    }
}

impl Drop for LocalServer {
    fn drop(&mut self) {
        let _dropped_after_the_borrow = SERVED.try_with(|all| {
            let mut all = all.borrow_mut();
            let at = all.iter().position(|it| it.hosted == self.0)?;
            all[at].servers -= 1;
            (all[at].servers == 0).then(|| all.swap_remove(at))
        });
    }
}

/// The attachment of this thread's own loop to `hosted`. There is one only while a [`LocalServer`] lives.
pub(crate) fn attachment_to(hosted: &Arc<Core>) -> Option<Arc<Attachment>> {
    with_entry(Arc::as_ptr(hosted).addr(), |entry| entry.attachment.clone())?
}

/// Attaches the thread's own loop now, if it has ever had a local watcher.
pub(crate) fn attach_if_used(hosted: &Arc<Core>) -> Result<()> {
    let own = thread::with(|context| context.own().filter(|_| context.isolated().is_none()));
    own.filter(|own| own.has_had_locals() && !Arc::ptr_eq(own, hosted))
        .map_or(Ok(()), |own| attach(own, hosted))
}

fn attach(own: Arc<Core>, hosted: &Arc<Core>) -> Result<()> {
    let address = Arc::as_ptr(hosted).addr();
    if with_entry(address, |entry| entry.attachment.is_none()) == Some(true) {
        let attachment = Arc::new(Attachment::new(own, hosted.clone())?);
        with_entry(address, |entry| entry.attachment = Some(attachment));
        thread::with(Context::note_new_loop);
    }
    Ok(())
}

/// The loop for a new local watcher.
#[track_caller]
pub(crate) fn home_for_local() -> Result<Arc<Core>> {
    let home = thread::home()?;
    let serving =
        thread::with(|context| context.serving().filter(|_| context.isolated().is_none()));
    if let Some(hosted) = serving.filter(|serving| !Arc::ptr_eq(serving, &home)) {
        attach(home.clone(), &hosted)?;
    }
    Ok(home)
}
