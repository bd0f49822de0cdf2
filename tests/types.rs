//! Which types are `Send`, `Sync` and `Unpin`. A wrong answer fails to compile.
//!
//! The doctests of `watch_local`, `with_local`, `EnterGuard` and the fibers show the same from outside.

use std::cell::Cell;
use std::marker::PhantomPinned;
use std::rc::Rc;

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
    Timer, Signal, Child, Periodic, Stat, Idle, Prepare, Check, Fork, Wakeup, Embed, Setup<Timer>,
    Event<Timer>, Event<Io>, Event<Child>, Event<Stat>, EventFuture<Io>, EventStream<Io>,
    EventFuture<Periodic>, EventStream<Child>,
    fd::Handle<std::net::TcpStream>, process::Process, process::Output, process::Chunks,
);
check!([true, false] Io, Setup<Io>, process::RunCmd, process::Input, process::Sink, Captured<u8, Cell<u8>>);
check!([false, false] EnterGuard, Sender<Rc<u8>>, CondVar<Rc<u8>>, Group<Rc<u8>>, Emitter<Rc<u8>>);
#[cfg(feature = "fiber")]
check!([false, false] fiber::Fiber<u8>, fiber::JoinHandle<u8>);
#[cfg(feature = "net")]
check!([true, true]
    net::Listener<std::net::TcpStream>, net::Incoming<std::net::TcpStream>, net::Connect<std::net::TcpStream>,
);

const _: () =
    assert!(implements!(CondVar<String>, Clone) && !implements!(CondVar<std::fs::File>, Clone));
const _: () = assert!(implements!(Sender<std::fs::File>, Clone) && implements!(Error, Clone));

#[test]
fn results_and_blocks_may_borrow() -> Result<()> {
    let (mut text, local) = (String::from("borrowed"), Rc::new(1));
    capture(|done| done.send(&mut text))?.push('!');
    assert_eq!(await_value(async { (text.as_str(), *local) })?, ("borrowed!", 1));
    Ok(())
}
