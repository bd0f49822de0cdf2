//! A limit on any future.

use std::future::poll_fn;
use std::panic::Location;
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use super::following::Following;
use super::timer::Timer;
use crate::error::{Error, ErrorKind, Result, Site};
use crate::wait::with_allowance;

/// Awaits `future`, and fails as [`TimedOut`](ErrorKind::TimedOut) if that is not ready `duration` after
/// this call. It works on any host and under any executor. Blocking code has [`Wait::timeout`].
///
/// A result that is there wins, however late it is asked for. The limit also ends a loop over this
/// crate's futures and streams that are always ready. It cannot interrupt a poll.
///
/// ```
/// use anyevent::{ErrorKind, timeout};
/// use std::time::Duration;
///
/// futures::executor::block_on(async {
///     assert_eq!(timeout(Duration::ZERO, async { 42 }).await?, 42);
///     let late = timeout(Duration::from_millis(1), std::future::pending::<()>()).await;
///     assert_eq!(late.unwrap_err().kind(), ErrorKind::TimedOut);
///     anyevent::Result::<()>::Ok(())
/// })?;
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// # Cancel safety
///
/// It is as cancel safe as `future`, which it drops when the time is up. Give it a `&mut` of a future
/// that must go on.
///
/// [`Wait::timeout`]: crate::Wait::timeout
#[track_caller]
pub fn timeout<F: IntoFuture>(
    duration: Duration,
    future: F,
) -> impl Future<Output = Result<F::Output>> {
    let mut limit = Limit::start(duration, Location::caller());
    let future = future.into_future();
    async move {
        let mut future = pin!(future);
        poll_fn(|cx| match with_allowance(|| future.as_mut().poll(cx)) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => limit.poll(cx).map(Err),
        })
        .await
    }
}

struct Limit {
    timer: Following<Timer>,
    duration: Duration,
    began: Instant,
    site: Site,
}

impl Limit {
    fn start(duration: Duration, site: Site) -> Self {
        let began = Instant::now();
        // If it cannot start now, the first poll that needs it tries again.
        let timer = Following::start(Timer::after(duration)).unwrap_or_default();
        Self { timer, duration, began, site }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Error> {
        let Self { timer, duration, began, site } = self;
        // Only the timer itself knows what is left in virtual time.
        let rest = |left: Option<_>| {
            Timer::after(left.unwrap_or_else(|| duration.saturating_sub(began.elapsed())))
        };
        let late =
            |_| Error::new(ErrorKind::TimedOut, format!("the future took over {duration:?}"));
        let error = ready!(timer.poll_renewing(cx, rest)).map_or_else(|error| error, late);
        Poll::Ready(error.with_location(site))
    }
}
