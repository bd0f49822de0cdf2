//! Runs a test under a watchdog, and if need be in a process of its own.

use std::panic::resume_unwind;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyevent::Result;

pub use super::reports::{expect_reports, without_reports};

const WATCHDOG: Duration = Duration::from_secs(60);
#[cfg(windows)]
const CREATE_NO_WINDOW: u32 = 0x0800_0000;
const ALONE: &str = "ANYEVENT_TEST_ALONE";

/// Runs `test` on a fresh thread, and so with a fresh loop of its own. It fails if it hangs, or on a
/// report that it has not expected.
pub fn watched(test: impl FnOnce() -> Result<()> + Send + 'static) {
    without_reports(|| on_a_thread(test));
}

fn on_a_thread(test: impl FnOnce() -> Result<()> + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let thread = std::thread::spawn(move || {
        let _running = running;
        test()
    });
    assert_ne!(ended.recv_timeout(WATCHDOG), Err(RecvTimeoutError::Timeout), "the test hangs");
    thread.join().unwrap_or_else(|payload| resume_unwind(payload)).unwrap();
}

/// Whether this is the process that [`alone`] has started.
pub fn is_alone() -> bool {
    std::env::var_os(ALONE).is_some()
}

/// Runs the test at `path` again, in a process of its own with these variables, where it runs `test`.
/// Returns that process's standard error, or `None` in that process itself.
pub fn alone(
    path: &str,
    variables: &[(&str, &str)],
    test: impl FnOnce() -> Result<()> + Send + 'static,
) -> Option<String> {
    if is_alone() {
        // SAFETY: no handler is installed. A shell ignores it for a job in the background.
        #[cfg(unix)]
        let _ = unsafe { libc::signal(libc::SIGINT, libc::SIG_DFL) };
        watched(test);
        return None;
    }
    let name = path.split_once("::").expect("a test's path begins with its crate").1;
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([name, "--exact", "--nocapture"]).env(ALONE, "1").envs(variables.iter().copied());
    // A console of its own, so that its Ctrl-C reaches no other test.
    #[cfg(windows)]
    std::os::windows::process::CommandExt::creation_flags(&mut command, CREATE_NO_WINDOW);
    let output = command.stdin(Stdio::null()).output().unwrap();
    let [out, err] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(
        output.status.success() && out.contains(" 1 passed"),
        "{}\n{out}\n{err}",
        output.status
    );
    Some(err)
}

/// Makes a test of each function, which returns `Result<()>`.
macro_rules! tests {
    ($($(#[$only:meta])? $name:ident),* $(,)?) => {
        mod test {
            $($(#[$only])? #[test] fn $name() { $crate::common::watched(super::$name) })*
        }
    };
}

/// As `tests!`, each in a process of its own. It may have variables, and words that the process must
/// print to standard error.
macro_rules! lone_tests {
    ($($(#[$only:meta])? $name:ident $([$($key:literal = $value:literal),*])? $(prints $words:literal)?),* $(,)?) => {
        mod alone {
            $($(#[$only])? #[test] fn $name() {
                let path = concat!(module_path!(), "::", stringify!($name));
                $($crate::common::expect_reports($words);)?
                let _printed = $crate::common::alone(path, &[$($(($key, $value)),*)?], super::$name);
                $(if let Some(printed) = _printed {
                    assert!(printed.contains($words), "{:?} is not in: {printed}", $words);
                })?
            })*
        }
    };
}

pub(crate) use {lone_tests, tests};
