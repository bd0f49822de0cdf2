//! The tests' own checks can fail.

use std::panic::catch_unwind;

use crate::common::*;

#[test]
fn an_assertion_in_a_callback_fails_its_test() {
    fn failing() -> Result<()> {
        postpone(|| assert_eq!(1, 2))?;
        Loop::current()?.run().map(drop)
    }
    if !is_alone() {
        return drop(alone(
            concat!(module_path!(), "::an_assertion_in_a_callback_fails_its_test"),
            &[],
            || Ok(()),
        ));
    }
    let unread = || (hooked_errors(), failing()).1;
    for test in [failing, unread] {
        let payload = catch_unwind(|| watched(test)).unwrap_err();
        assert!(payload.downcast_ref::<String>().unwrap().contains("left == right"));
    }
}
