//! Which types are `Send`, `Sync` and `Unpin`. A wrong answer fails to compile.
//!
//! The doctests of `watch_local`, `with_local`, `EnterGuard` and the fibers show the same from outside.

use std::cell::Cell;
use std::marker::PhantomPinned;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::rc::Rc;
use std::sync::MutexGuard;

use anyevent::*;

/// The inherent constant shadows the trait's wherever the bound holds.
macro_rules! implements {
    ($type:ty, $bound:path) => {{
        struct Probe<T>(T);
        #[allow(dead_code)]
        trait Otherwise {
            const HOLDS: bool = false;
        }
        impl<T> Otherwise for Probe<T> {}
        #[allow(dead_code)]
        impl<T: $bound> Probe<T> {
            const HOLDS: bool = true;
        }
        <Probe<$type>>::HOLDS
    }};
}

macro_rules! check {
    ([$send:literal, $sync:literal] $($type:ty),* $(,)?) => {$(
        const _: () = assert!(implements!($type, Send) == $send);
        const _: () = assert!(implements!($type, Sync) == $sync);
        const _: () = assert!(implements!($type, Unpin) && implements!($type, std::fmt::Debug));
    )*};
}

check!([true, true]
    Error, ErrorKind, Loop, Watcher, WatcherRef, WatcherInfo, Wait, Canceller, WaitMode,
    Sender<Cell<u8>>, CondVar<Cell<u8>>, CondVar<PhantomPinned>, CondVar<&'static mut u8>,
    Group<Cell<u8>>, Ticket<Cell<u8>>, Emitter<Cell<u8>>, Emitted<Cell<u8>, PhantomPinned>,
    Captured<Cell<u8>, PhantomPinned>,
    Timer, Signal, Child, Periodic, Stat, Idle, Prepare, Check, Wakeup, Embed, Setup<Timer>,
    Event<Timer>, Event<Io>, Event<Child>, Event<Stat>, EventFuture<Io>, EventStream<Io>,
    EventFuture<Periodic>, EventStream<Child>,
    Blocking<u8>, Blocking<u8, Signal>, BlockingBuilder, BlockingIo<u8>, BlockingIter<PhantomPinned>,
    fd::Handle<std::net::TcpStream>, process::Process, process::Output, process::Chunks,
    fd::Queued, Local<Rc<u8>>, Guard, Trampoline<(*const u8,)>, IoWith<std::net::TcpStream>, Event<IoWith<std::net::TcpStream>>,
);
#[cfg(unix)]
check!([true, true] Fork);
#[cfg(windows)]
check!([true, true] host::Readiness);
check!([true, false] fd::Decoder, Io, Setup<Io>, process::RunCmd, process::Input, process::Sink, Captured<u8, Cell<u8>>);
check!([false, false] EnterGuard, Sender<Rc<u8>>, CondVar<Rc<u8>>, Group<Rc<u8>>, Emitter<Rc<u8>>);
check!([true, false] Blocking<Cell<u8>>, BlockingIo<Cell<u8>>, BlockingIter<Cell<u8>>);
check!([false, true] Blocking<MutexGuard<'static, u8>>, BlockingIo<MutexGuard<'static, u8>>);
check!([false, false] Blocking<Rc<u8>>, BlockingIo<Rc<u8>>, BlockingIter<Rc<u8>>);
#[cfg(feature = "fiber")]
check!([false, false] fiber::Fiber<u8>, fiber::JoinHandle<u8>);
#[cfg(feature = "net")]
check!([true, true]
    net::Listener<std::net::TcpStream>, net::Incoming<std::net::TcpStream>, net::Connect<std::net::TcpStream>,
);

const _: () =
    assert!(implements!(CondVar<String>, Clone) && !implements!(CondVar<std::fs::File>, Clone));
const _: () = assert!(implements!(Sender<std::fs::File>, Clone) && implements!(Error, Clone));
const _: () =
    assert!(implements!(Blocking<String>, Clone) && !implements!(Blocking<std::fs::File>, Clone));
const _: () = assert!(implements!(IoWith<std::sync::Arc<std::net::TcpStream>>, Clone));
const _: () = assert!(implements!(Wait, Copy) && implements!(fd::Queued, Clone));
const _: () = assert!(implements!((BlockingIo<u8>, BlockingIter<u8>, Blocking<u8>), UnwindSafe));
const _: () = assert!(implements!((BlockingIo<u8>, BlockingIter<u8>, Blocking<u8>), RefUnwindSafe));

#[test]
fn an_adapter_borrows_only_until_its_last_use() -> Result<()> {
    let (mut bytes, mut numbers) = (Vec::new(), futures::stream::iter(1..));
    let (mut writer, mut first) = (blocking_io(&mut bytes), blocking_iter(&mut numbers));
    std::io::Write::write_all(&mut writer, b"a")?;
    assert_eq!(first.next().transpose()?, Some(1));
    bytes.push(b'b');
    assert_eq!((&bytes[..], blocking_iter(numbers).next().transpose()?), (&b"ab"[..], Some(2)));
    Ok(())
}

#[test]
fn a_wrapper_and_its_calls_may_borrow() -> Result<()> {
    let (mut text, local) = (String::from("borrowed"), Rc::new('!'));
    let mut wrapper = Blocking::new(async || &mut text)?;
    wrapper.call_mut(async |text| text.push(*local))?;
    assert_eq!(wrapper.call(async |text| text.as_str())?, "borrowed!");
    Ok(())
}

#[test]
fn results_and_blocks_may_borrow() -> Result<()> {
    let (mut text, local) = (String::from("borrowed"), Rc::new(1));
    capture(|done| done.send(&mut text))?.push('!');
    assert_eq!(await_value(async { (text.as_str(), *local) })?, ("borrowed!", 1));
    Ok(())
}
