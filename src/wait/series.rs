//! The waits of an iterator, a reader or a writer, which its limits end even if each is ready at once.

use std::pin::pin;
use std::time::Instant;

use super::cancel::{self, Listening};
use super::enter::UserCode;
use super::frame::{First, Frame};
use super::helper::Helper;
use super::options::Wait;
use crate::error::{Result, Site};
use crate::sys::clock;

/// In nanoseconds. While results are ready, the loops get a turn this often, since a cancellation may
/// come from one of their watchers.
const TURN_INTERVAL: u64 = 1_000_000;

pub(crate) struct Series<C> {
    wait: Wait<C>,
    /// The place that its errors name.
    site: Site,
    listening: Listening,
    /// Empty until the first wait that can be cancelled.
    last_turn: Option<u64>,
}

impl<C> Series<C> {
    pub(crate) fn new(wait: Wait<C>, site: Site) -> Self {
        Self { wait, site, listening: Listening::default(), last_turn: None }
    }

    pub(crate) fn is_past_deadline(&self) -> bool {
        self.wait.limits.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// For after the last wait.
    pub(crate) fn stop_listening(&mut self) {
        self.listening = Listening::default();
    }

    fn first(&mut self) -> First {
        let now = clock::now();
        if now - *self.last_turn.get_or_insert(now) < TURN_INTERVAL {
            return First::Cancel;
        }
        self.last_turn = Some(now);
        First::Turn
    }
}

impl<C: IntoFuture + Clone> Series<C> {
    /// One more wait. A deadline or a cancellation comes before `future` is polled, and so takes nothing.
    pub(crate) fn next<F: Future>(
        &mut self,
        helper: Option<&Helper>,
        future: F,
    ) -> Result<F::Output> {
        let mut frame = Frame::open(&self.wait.limits, helper, UserCode::Future, self.site)?;
        if let Some(timeout) = frame.timeout.filter(|_| self.is_past_deadline()) {
            return Err(frame.timed_out(timeout));
        } else if const { !cancel::may_listen::<C>() } {
            frame.first = First::Cancel;
            return frame.finish(pin!(future), pin!(self.wait.cancel.clone().into_future()));
        }
        frame.first = self.first();
        let mut cancel = pin!(Some(self.listening.lend(|| cancel::make(self.wait.cancel.clone()))));
        let made = cancel.as_mut().as_pin_mut().expect("it has just been made");
        let result = frame.finish(pin!(future), made);
        self.listening.lend(|| cancel.set(None));
        result
    }

    /// A wait for clean-up, which gets a result that is ready whatever the limits say.
    pub(crate) fn single<F: Future>(
        &self,
        helper: Option<&Helper>,
        future: F,
    ) -> Result<F::Output> {
        self.wait.clone().begin(helper, self.site).finish(pin!(future))
    }
}
