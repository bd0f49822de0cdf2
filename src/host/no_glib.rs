//! Takes the place of the GLib host where there is none.

use std::any::Any;
use std::sync::Arc;

use super::interface::Host;
use crate::engine::Core;
use crate::error::Result;

pub(crate) fn serve_locals(_: &Arc<Box<dyn Host>>, _: &Arc<Core>) -> Result<Option<Box<dyn Any>>> {
    Ok(None)
}
