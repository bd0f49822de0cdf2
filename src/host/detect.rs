//! Which loop is current.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

use super::interface::Host;
use super::tokio;
use crate::engine::{Core, Loop, thread};
use crate::error::{Error, ErrorKind, Result, Site};
use crate::fork::Global;
use crate::sys::stack;
use crate::{env, report};

/// A built-in way to choose the current loop. It parses from the values of `ANYEVENT_MODEL`.
///
/// ```
/// use anyevent::host::Model;
///
/// assert_eq!("NATIVE".parse::<Model>()?, Model::Native);
/// assert!("poe".parse::<Model>().unwrap_err().to_string().contains("native"));
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum Model {
    /// The loop of the tokio runtime that the thread is in, or else the thread's own.
    #[default]
    Detect,
    /// Each thread's own loop, even inside tokio.
    Native,
    /// The loop of the tokio runtime that the thread is in, or else the helper runtime's.
    Tokio,
    /// One loop, on a thread that runs `async_io::block_on`.
    AsyncIo,
    /// One loop, on smol's global executor.
    Smol,
}

/// Each model, its name, and whether it is compiled in.
const MODELS: [(Model, &str, bool); 4] = [
    (Model::Native, "native", true),
    (Model::Tokio, "tokio", cfg!(feature = "tokio")),
    (Model::AsyncIo, "async-io", cfg!(feature = "async-io")),
    (Model::Smol, "smol", cfg!(feature = "smol")),
];

#[track_caller]
fn unavailable(kind: ErrorKind, cause: String) -> Error {
    let mut remedy = String::from("the valid models are native");
    for (_, name, is_compiled_in) in &MODELS[1..] {
        if *is_compiled_in {
            remedy = format!("{remedy}, {name}");
        }
    }
    Error::new(kind, cause).with_remedy(remedy)
}

impl FromStr for Model {
    type Err = Error;

    #[track_caller]
    fn from_str(name: &str) -> Result<Self> {
        let wanted = name.trim();
        let wanted = if wanted.eq_ignore_ascii_case("async_io") { "async-io" } else { wanted };
        match MODELS.iter().find(|model| model.1.eq_ignore_ascii_case(wanted)) {
            Some(model) => Ok(model.0),
            None if wanted.eq_ignore_ascii_case("detect") => Ok(Self::Detect),
            None => {
                Err(unavailable(ErrorKind::InvalidInput, format!("there is no model {name:?}")))
            }
        }
    }
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(MODELS.iter().find(|model| model.0 == *self).map_or("detect", |model| model.1))
    }
}

const UNDECIDED: u8 = 0;
const DETECT: u8 = 1;
const NATIVE: u8 = 2;
const TOKIO: u8 = 3;
/// The loop in `DEFAULT`.
const FIXED: u8 = 4;

/// Written only under `DEFAULT`'s lock.
static CHOICE: AtomicU8 = AtomicU8::new(UNDECIDED);
static DEFAULT: Global<Option<Loop>> = Global::new(None);

/// Chooses the default host for the whole process, overriding `ANYEVENT_MODEL`. Watchers that exist
/// stay where they are. See the [module](super) for an example.
#[doc(alias = "PERL_ANYEVENT_MODEL")]
#[track_caller]
pub fn set_model(model: Model) -> Result<()> {
    let (choice, default) = realize(model)?;
    choose(choice, default, true);
    Ok(())
}

/// Makes a loop on `host`, and makes it the default for the whole process until the host shuts down.
///
/// ```
/// # #[cfg(feature = "smol")] {
/// use anyevent::host::{self, Smol};
///
/// let executor = std::sync::Arc::new(smol::Executor::new());
/// let chosen = host::set_default(Smol::executor(&executor))?;
/// assert_eq!(anyevent::Loop::current()?, chosen);
/// # }
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn set_default(host: impl Host) -> Result<Loop> {
    let event_loop = Loop::with_host(host)?;
    choose(FIXED, Some(event_loop.clone()), true);
    Ok(event_loop)
}

#[track_caller]
fn realize(model: Model) -> Result<(u8, Option<Loop>)> {
    match model {
        Model::Detect => Ok((DETECT, None)),
        Model::Native => Ok((NATIVE, None)),
        Model::Tokio if cfg!(feature = "tokio") => Ok((TOKIO, None)),
        #[cfg(feature = "async-io")]
        Model::AsyncIo => Ok((FIXED, Some(Loop::with_host(super::AsyncIo::new())?))),
        #[cfg(feature = "smol")]
        Model::Smol => Ok((FIXED, Some(Loop::with_host(super::Smol::new())?))),
        _ => {
            let cause = format!("anyevent was built without its `{model}` feature");
            Err(unavailable(ErrorKind::Unsupported, cause))
        }
    }
}

/// Returns whether the choice was made.
fn choose(choice: u8, mut default: Option<Loop>, overrule: bool) -> bool {
    let mut current = DEFAULT.lock();
    let chosen = overrule || CHOICE.load(Ordering::Relaxed) == UNDECIDED;
    if chosen {
        std::mem::swap(&mut *current, &mut default);
        CHOICE.store(choice, Ordering::Release);
    }
    chosen
}

#[inline]
#[track_caller]
fn choice() -> Result<u8> {
    match CHOICE.load(Ordering::Acquire) {
        UNDECIDED => read_environment(),
        choice => Ok(choice),
    }
}

/// If the host cannot start for now, as for want of descriptors, the choice is left to the next call.
#[cold]
#[track_caller]
fn read_environment() -> Result<u8> {
    let name = env::var("ANYEVENT_MODEL");
    let realized = match name.as_deref().map_or(Ok(Model::Detect), str::parse) {
        Ok(model) => realize(model),
        Err(error) => Err(error),
    };
    match realized {
        Ok((choice, default)) => _ = choose(choice, default, false),
        Err(error) if !matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
            return Err(error);
        }
        Err(error) if choose(DETECT, None, false) => {
            report::error(format_args!("ignoring ANYEVENT_MODEL: {error}"));
        }
        Err(_) => {}
    }
    Ok(CHOICE.load(Ordering::Acquire))
}

/// The loop of the default or detected host. `None` means the thread's own.
#[inline]
#[track_caller]
pub(crate) fn hosted() -> Result<Option<Arc<Core>>> {
    match choice()? {
        NATIVE => Ok(None),
        TOKIO => tokio::loop_or_helper().map(Some),
        choice => match (choice == FIXED).then(default_loop).flatten() {
            Some(default) => Ok(Some(default)),
            None => tokio::ambient_loop(),
        },
    }
}

/// As [`hosted`], for a caller that has no watcher to start. It makes no loop for a tokio runtime, which
/// would panic if that has no drivers. A host whose loop cannot be made has no watchers either.
pub(crate) fn hosted_if_used() -> Option<Arc<Core>> {
    if tokio::has_unused_runtime() {
        return choice().is_ok_and(|choice| choice == FIXED).then(default_loop)?;
    }
    hosted().ok()?
}

/// The current loop, unless that would have to be made.
pub(crate) fn current_if_used() -> Option<Arc<Core>> {
    thread::entered().or_else(hosted_if_used).or_else(|| thread::with(thread::Context::own))
}

fn default_loop() -> Option<Arc<Core>> {
    let default = DEFAULT.lock().as_ref().map(|default| default.core().clone());
    default.filter(|core| core.is_driven() || core.closed().is_none())
}

/// Whether [`hosted`] would find a loop that a host drives. It avoids making one to find out.
pub(crate) fn has_host() -> bool {
    match choice().unwrap_or(NATIVE) {
        NATIVE => false,
        TOKIO => tokio::has_driven_loop(true),
        choice => match (choice == FIXED).then(default_loop).flatten() {
            Some(default) => default.is_driven(),
            None => tokio::has_driven_loop(false),
        },
    }
}

#[inline]
#[track_caller]
pub(crate) fn current() -> Result<Arc<Core>> {
    if let Some(entered) = thread::entered() {
        return Ok(entered);
    }
    let core = match hosted()? {
        Some(core) => core,
        None => thread::own()?,
    };
    if !DETECTED.load(Ordering::Acquire) {
        announce(&core);
    }
    Ok(core)
}

/// Hands a failure that has no caller to the current loop's hook, making no loop of this thread's.
#[cold]
pub(crate) fn report(error: Error) {
    match current_if_used() {
        Some(core) => core.report(error),
        None => report::error(error),
    }
}

/// Runs foreign code, such as a waker, whose panic must not reach whoever happens to call it.
pub(crate) fn guarded(who: &str, site: Site, action: impl FnOnce()) {
    if let Err(payload) = stack::catch(action) {
        report(Error::panicked(who, payload).with_location(site));
    }
}

impl Loop {
    /// The loop that new watchers go to. It is the first of:
    ///
    /// 1. the one entered on this thread: by a callback, an isolated wait, a wait
    ///    [on the helper](crate::Wait::on_helper) or [`Loop::enter`];
    /// 2. the default host's, if the program or `ANYEVENT_MODEL` chose one;
    /// 3. that of the tokio runtime that the thread is in;
    /// 4. the thread's own native loop. On Unix that takes no descriptor until it watches one, or this is
    ///    called.
    ///
    /// ```
    /// println!("running on {}", anyevent::Loop::current()?.host_name());
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "detect", alias = "default_loop")]
    #[track_caller]
    pub fn current() -> Result<Self> {
        let core = current()?;
        // The program may ask for its descriptor, which cannot fail.
        core.open()?;
        Ok(Self::from_core(core))
    }
}

type Announcement = Box<dyn FnOnce(&Loop) + Send>;

/// Written only under `WAITING`'s lock.
static DETECTED: AtomicBool = AtomicBool::new(false);
static WAITING: Global<Vec<Announcement>> = Global::new(Vec::new());

/// Calls `callback` with the current loop when the process first detects one, or at once if it has.
///
/// A library uses it to start watchers without forcing the choice of host before `main` has made it.
///
/// ```
/// let (sender, name) = anyevent::condvar();
/// anyevent::host::post_detect(move |event_loop| sender.send(event_loop.host_name()))?;
/// assert!(!name.is_ready());
/// anyevent::Loop::current()?;
/// assert!(name.is_ready());
/// # anyevent::Result::<()>::Ok(())
/// ```
#[track_caller]
pub fn post_detect(callback: impl FnOnce(&Loop) + Send + 'static) -> Result<()> {
    let mut waiting = WAITING.lock();
    if DETECTED.load(Ordering::Relaxed) {
        drop(waiting);
        callback(&Loop::current()?);
    } else {
        waiting.push(Box::new(callback));
    }
    Ok(())
}

#[cold]
fn announce(core: &Arc<Core>) {
    let mut waiting = WAITING.lock();
    if DETECTED.swap(true, Ordering::Release) {
        return;
    }
    let callbacks = std::mem::take(&mut *waiting);
    drop(waiting);
    let event_loop = Loop::from_core(core.clone());
    let (host, poller) = (event_loop.host_name(), event_loop.poller_name());
    report::info(format_args!("using the {host} host, with the {poller} poller"));
    for callback in callbacks {
        core.guarded("a `post_detect` callback", || callback(&event_loop));
    }
}
