//! A kind of `GSource` that never keeps a main context busy.
//!
//! GLib dispatches only the most urgent sources that are ready, and `MainContext::block_on` returns only
//! after an iteration in which none is. So no source of this kind is ready in the iteration that follows
//! a driver's turn. They pause together, or those of two loops could take turns without end.

use std::cell::Cell;
use std::ffi::c_int;

use glib::ffi::{self, GSource, GSourceFunc, gboolean, gpointer};
use glib::translate::{IntoGlib, from_glib_full};
use glib::{ControlFlow, Priority, Source};

thread_local! {
    /// How many turns the drivers on this thread have taken.
    static TURNS: Cell<u64> = const { Cell::new(0) };
}

pub(super) fn count_turn() {
    TURNS.set(TURNS.get() + 1);
}

/// What a source does. Neither method may panic, because C calls them.
pub(super) trait Work: Send + Sync {
    /// Whoever makes this true from outside the context must wake the context.
    fn is_ready(&self) -> bool;

    /// It is called again from any main loop that it runs itself.
    fn dispatch(&self) -> ControlFlow;
}

#[repr(C)]
struct Layout {
    base: GSource,
    fields: Fields,
}

struct Fields {
    work: Box<dyn Work>,
    /// `TURNS` at the last iteration. Only the thread that owns the context uses it.
    turns: Cell<u64>,
}

static FUNCTIONS: ffi::GSourceFuncs = ffi::GSourceFuncs {
    prepare: Some(prepare),
    check: None,
    dispatch: Some(dispatch),
    finalize: Some(finalize),
    closure_callback: None,
    closure_marshal: None,
};

/// Makes a source, which has yet to be attached.
pub(super) fn new(priority: Priority, work: Box<dyn Work>) -> Source {
    // SAFETY: GLib only reads the functions. It allocates a whole `Layout`, aligned as `malloc` does,
    // and gives us the one reference.
    unsafe {
        let source = ffi::g_source_new((&raw const FUNCTIONS).cast_mut(), size_of::<Layout>() as _);
        fields(source).write(Fields { work, turns: Cell::new(TURNS.get()) });
        ffi::g_source_set_priority(source, priority.into_glib());
        ffi::g_source_set_can_recurse(source, ffi::GTRUE);
        from_glib_full(source)
    }
}

fn fields(source: *mut GSource) -> *mut Fields {
    source.wrapping_byte_add(std::mem::offset_of!(Layout, fields)).cast()
}

unsafe extern "C" fn prepare(source: *mut GSource, timeout: *mut c_int) -> gboolean {
    // SAFETY: `new` has made the source, and GLib keeps both it and `timeout` during the call.
    let (fields, timeout) = unsafe { (&*fields(source), &mut *timeout) };
    let follows_a_turn = fields.turns.replace(TURNS.get()) != TURNS.get();
    let is_ready = fields.work.is_ready();
    *timeout = if is_ready { 0 } else { -1 };
    (is_ready && !follows_a_turn).into_glib()
}

unsafe extern "C" fn dispatch(source: *mut GSource, _: GSourceFunc, _: gpointer) -> gboolean {
    // SAFETY: `new` has made the source, and GLib keeps it during the call.
    unsafe { &*fields(source) }.work.dispatch().into_glib()
}

unsafe extern "C" fn finalize(source: *mut GSource) {
    // SAFETY: `new` has made the source, and this is GLib's last call with it.
    unsafe { fields(source).drop_in_place() }
}
