//! Fails a test on any report that it has not expected, such as that of an `assert!` in a callback.
//!
//! A report does not say which test it belongs to. So an unexpected one fails every test of the process
//! that is running, and its text has the place that it came from.

use std::sync::{Mutex, Once};

use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

static EXPECTED: Mutex<Vec<&str>> = Mutex::new(Vec::new());
static UNEXPECTED: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Allows the reports that have these words.
pub fn expect_reports(words: &'static str) {
    EXPECTED.lock().unwrap().push(words);
}

pub fn note_report(text: String) {
    if !EXPECTED.lock().unwrap().iter().any(|words| text.contains(words)) {
        UNEXPECTED.lock().unwrap().push(text);
    }
}

/// Runs `test`, and panics if an unexpected report has come meanwhile.
pub fn without_reports<R>(test: impl FnOnce() -> R) -> R {
    static SUBSCRIBED: Once = Once::new();
    SUBSCRIBED.call_once(|| tracing::subscriber::set_global_default(Reports).unwrap());
    let before = UNEXPECTED.lock().unwrap().len();
    let result = test();
    let unexpected = UNEXPECTED.lock().unwrap()[before..].to_vec();
    assert!(unexpected.is_empty(), "unexpected reports: {unexpected:#?}");
    result
}

struct Reports;

impl Subscriber for Reports {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "anyevent" && *metadata.level() == Level::ERROR
    }

    fn event(&self, event: &Event<'_>) {
        event.record(&mut |_: &_, text: &dyn std::fmt::Debug| note_report(format!("{text:?}")));
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
