//! Echoes standard input beside a one-second ticker. Quits on "q", Ctrl-C or the end of the input.

#[cfg(unix)]
mod unix;
#[cfg(unix)]
use unix::main;

#[cfg(not(unix))]
fn main() -> Result<(), &'static str> {
    Err("this example watches standard input, and on Windows only sockets can be watched")
}
