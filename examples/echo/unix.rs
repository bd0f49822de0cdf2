//! The program itself.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyevent::prelude::*;
use anyevent::{Io, Result, Signal, Timer, try_capture};

pub fn main() -> Result<()> {
    let mut seconds = 0;
    let _ticker = Timer::every(Duration::from_secs(1)).watch(move |_| {
        seconds += 1;
        println!("tick {seconds}");
    })?;

    // Not `Stdin` itself: bytes in its buffer would not make the descriptor readable.
    let input = Arc::new(File::from(io::stdin().as_fd().try_clone_to_owned()?));
    let reason = try_capture(|quit| {
        let interrupted = quit.clone();
        let ctrl_c = Signal::named("INT").once(move |_| interrupted.send("Ctrl-C"))?;
        let mut pending = Vec::new();
        let reader =
            Io::readable(input.clone()).watch(move |_| match echo(&input, &mut pending) {
                Ok(None) => {}
                Ok(Some(reason)) => quit.send(reason),
                Err(error) => quit.croak(error),
            })?;
        Ok((ctrl_c, reader))
    })?;
    println!("bye ({reason})");
    Ok(())
}

/// Reads once, which cannot block, and echoes each whole line. Returns a reason to quit.
fn echo(mut input: &File, pending: &mut Vec<u8>) -> io::Result<Option<&'static str>> {
    let mut chunk = [0; 4096];
    let count = input.read(&mut chunk)?;
    pending.extend(&chunk[..count]);
    if count == 0 && !pending.is_empty() {
        pending.push(b'\n');
    }
    let whole = pending.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
    for line in pending.drain(..whole).as_slice().split_inclusive(|&byte| byte == b'\n') {
        if line.trim_ascii() == b"q" {
            return Ok(Some("q"));
        }
        io::stdout().write_all(&[b"> ", line].concat())?;
    }
    Ok((count == 0).then_some("end of input"))
}
