//! A program for tests to run on any system: the test program itself, which acts a script before `main`.

use std::io::{self, Read, Write};
use std::process::{Command, Stdio, exit};
use std::time::Duration;

use anyevent::process::{RunCmd, run_cmd};

const SCRIPT: &str = "ANYEVENT_TEST_SCRIPT";

/// The steps of `script` have `; ` between them. See [`step`] for what they can be.
pub fn actor(script: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.env(SCRIPT, script);
    command
}

#[track_caller]
pub fn act(script: &str) -> RunCmd {
    run_cmd(actor(script))
}

/// A write that fails ends the program with this code.
pub const BROKEN: i32 = 99;

#[used]
#[cfg_attr(windows, unsafe(link_section = ".CRT$XCV"))]
#[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func"))]
#[cfg_attr(all(unix, not(target_vendor = "apple")), unsafe(link_section = ".init_array"))]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn run() {
        let Ok(script) = std::env::var(SCRIPT) else { return };
        // SAFETY: no handler is installed. std does the same before `main`.
        #[cfg(unix)]
        let _ = unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
        exit(script.split("; ").try_for_each(step).map_or(BROKEN, |()| 0));
    }
    run
};

fn step(text: &str) -> io::Result<()> {
    let (verb, rest) = text.split_once(' ').unwrap_or((text, ""));
    let (number, mut out) = (|| rest.parse::<u64>().unwrap(), io::stdout());
    match verb {
        "say" => writeln!(out, "{rest}")?,
        "warn" => writeln!(io::stderr(), "{rest}")?,
        "pid" => writeln!(out, "{}", std::process::id())?,
        "sleep" => std::thread::sleep(Duration::from_millis(number())),
        "exit" => exit(number() as i32),
        "yes" => loop {
            out.write_all(&[b'y'; 4096])?;
        },
        "cat" => copy(io::stdin(), &mut [&mut out])?,
        "head" => copy(io::stdin().take(number()), &mut [&mut out])?,
        "tee" => copy(io::stdin(), &mut [&mut out, &mut io::stderr()])?,
        // It is left running, and its own steps have `, ` between them.
        "start" => drop(actor(&rest.replace(", ", "; ")).stdin(Stdio::null()).spawn()?),
        // Acts one step in a child that is outside this process's job object.
        #[cfg(windows)]
        "escape" => {
            let flag = windows_sys::Win32::System::Threading::CREATE_BREAKAWAY_FROM_JOB;
            std::os::windows::process::CommandExt::creation_flags(&mut actor(rest), flag)
                .status()?;
        }
        #[cfg(windows)]
        "leave_console" => {
            // SAFETY: the call takes nothing.
            assert_ne!(unsafe { windows_sys::Win32::System::Console::FreeConsole() }, 0);
        }
        // From here on it says which signal it has got.
        "catch" => {
            let signal = anyevent::Signal::named(rest).into_future();
            writeln!(out, "ready")?;
            writeln!(out, "{}", futures::executor::block_on(signal)?.signal())?;
        }
        // An iterator listens for the signal until the input ends, and takes no more items.
        "listen" => {
            let wait = anyevent::Wait::new().cancel_on(anyevent::Signal::named(rest));
            let mut rows = wait.blocking_iter(futures::stream::repeat(()));
            rows.next().transpose()?;
            #[cfg(windows)]
            let await_handlers = super::follow_console_handlers();
            writeln!(out, "ready")?;
            io::stdin().read_to_end(&mut Vec::new())?;
            #[cfg(windows)]
            await_handlers();
            writeln!(out, "alive")?;
        }
        _ => panic!("there is no step {text:?}"),
    }
    out.flush()
}

fn copy(mut from: impl Read, to: &mut [&mut dyn Write]) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    while let count @ 1.. = from.read(&mut buffer)? {
        to.iter_mut()
            .try_for_each(|to| to.write_all(&buffer[..count]).and_then(|()| to.flush()))?;
    }
    Ok(())
}
