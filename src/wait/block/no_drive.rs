//! Takes the place of `drive.rs` without the `tokio` feature: no runtime is ever dedicated.

use std::sync::Arc;
use std::task::Waker;

use super::parker::Parker;
use crate::engine::Core;
use crate::error::{Result, Site};

pub(super) struct Runtimes;

impl Runtimes {
    pub(super) fn start(_: Site) -> Result<Self> {
        Ok(Self)
    }

    pub(super) fn serve(
        &mut self,
        parker: &Arc<Parker>,
        waker: &Waker,
        loops: &[Arc<Core>],
        _: bool,
        limit: u64,
    ) -> Result<()> {
        super::serve::serve(parker, waker, loops, limit)
    }
}
