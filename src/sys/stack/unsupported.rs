//! Takes the place of `segment.rs` on the processors that it has no code for.

pub(super) fn run_on_new(_: usize, _: &mut dyn FnMut(usize)) -> bool {
    false
}
