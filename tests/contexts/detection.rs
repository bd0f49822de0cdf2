//! Which host is current.

use anyevent::host::{self, Model, Smol};
use tracing_subscriber::util::SubscriberInitExt;

use crate::common::*;

lone_tests!(
    the_variable_chooses_smol ["ANYEVENT_MODEL" = "SmOl", "ANYEVENT_VERBOSE" = "1"] prints "using the smol host",
    the_variable_chooses_async_io ["ANYEVENT_MODEL" = " ASYNC-IO "],
    the_variable_chooses_tokio ["ANYEVENT_MODEL" = "tokio"],
    the_variable_chooses_native ["ANYEVENT_MODEL" = "Native"],
    an_unknown_model_is_reported ["ANYEVENT_MODEL" = "poe"] prints "the valid models are native, tokio, async-io, smol",
    the_environment_can_be_ignored ["ANYEVENT_MODEL" = "smol"],
    the_program_overrules_the_variable ["ANYEVENT_MODEL" = "tokio"],
    post_detect_waits_for_the_choice,
    a_panic_without_a_hook_is_printed prints "anyevent: the callback of a Timer watcher panicked: boom",
    the_choice_is_traced prints "INFO anyevent: using the native host",
    a_panic_without_a_hook_is_traced prints "ERROR anyevent: the callback of a Timer watcher panicked: boom",
);

/// The hosts that are current on a plain thread, and inside tokio.
fn hosts() -> Result<[&'static str; 2]> {
    let name = || {
        Timer::after(ms(1)).wait().and_then(|_| Loop::current()).map(|current| current.host_name())
    };
    Ok([name()?, multi_thread(1).block_on(async { name() })?])
}

/// A chosen runtime needs nobody to wait.
fn runs_by_itself(name: &str) -> Result<()> {
    assert_eq!(hosts()?, [name; 2]);
    let (sender, fired) = std::sync::mpsc::channel();
    let _timer = Timer::after(ms(1)).watch(move |_| _ = sender.send(()))?;
    assert_eq!(fired.recv(), Ok(()));
    Ok(())
}

fn the_variable_chooses_smol() -> Result<()> {
    runs_by_itself("smol")
}

fn the_variable_chooses_async_io() -> Result<()> {
    runs_by_itself("async-io")
}

fn the_variable_chooses_tokio() -> Result<()> {
    runs_by_itself("tokio")
}

fn the_variable_chooses_native() -> Result<()> {
    assert_eq!(hosts()?, ["native"; 2]);
    multi_thread(1)
        .block_on(async { tokio::spawn(Timer::after(ms(1)).into_future()).await.unwrap() })
        .map(drop)
}

fn an_unknown_model_is_reported() -> Result<()> {
    assert_eq!(hosts()?, ["native", "tokio"]);
    Ok(())
}

fn the_environment_can_be_ignored() -> Result<()> {
    env::ignore();
    an_unknown_model_is_reported()
}

fn the_program_overrules_the_variable() -> Result<()> {
    host::set_model(Model::Smol)?;
    runs_by_itself("smol")?;
    let (executor, private) = (Arc::new(smol::Executor::new()), Loop::new()?);
    assert_eq!(host::set_default(Smol::executor(&executor))?, Loop::current()?);
    let entered = private.enter();
    assert_eq!(Loop::current()?, private);
    drop((entered, executor));
    assert_eq!(hosts()?, ["native", "tokio"]);
    Ok(())
}

fn post_detect_waits_for_the_choice() -> Result<()> {
    let (sender, names) = std::sync::mpsc::channel();
    let ask = |sender: std::sync::mpsc::Sender<_>| {
        host::post_detect(move |current| _ = sender.send(current.host_name()))
    };
    ask(sender.clone())?;
    host::set_model(Model::Smol)?;
    assert!(names.try_recv().is_err());
    let _first_watcher = Timer::after(HOUR).watch(drop)?;
    ask(sender)?;
    assert_eq!(names.iter().collect::<Vec<_>>(), ["smol"; 2]);
    Ok(())
}

fn a_panic_without_a_hook_is_printed() -> Result<()> {
    expect_reports("boom");
    postpone(|| panic!("boom"))?;
    Loop::current()?.run().map(drop)
}

fn trace_to_standard_error() -> impl Sized {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_ansi(false).set_default()
}

fn the_choice_is_traced() -> Result<()> {
    let _tracing = trace_to_standard_error();
    Loop::current().map(drop)
}

fn a_panic_without_a_hook_is_traced() -> Result<()> {
    let _tracing = trace_to_standard_error();
    a_panic_without_a_hook_is_printed()
}
