//! Jobs, tasks and condvars, many at once.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyevent::{
    Blocking, CondVar, Group, Idle, Loop, Source, Trampoline, await_value, background, condvar,
    fiber, net, process, spawn, spawn_guarded,
};
use futures::future::try_join_all;

use crate::run::{Case, Result, each};

pub const CASES: &[Case] = &[
    ("background::run", 1000, |n| awaited(n, || background::run(|| {}))),
    ("background::run, with callbacks", 1000, |n| called_back(n, || background::run(|| {}))),
    // SAFETY: the job only returns.
    ("fork_call", 20, |n| awaited(n, || unsafe { background::fork_call(Vec::new) })),
    ("resolve", 1000, |n| called_back(n, || net::resolve("127.0.0.1", 80))),
    ("run_cmd", 50, |n| {
        let command = |_| process::run_cmd(Command::new("true")).stdout(process::Sink::collect());
        each(n, || {
            let all = (0..n).map(command).map(IntoFuture::into_future);
            Ok(await_value(try_join_all(all))??.len())
        })
    }),
    ("spawn", 10_000, |n| awaited(n, || spawn(Idle::new()))),
    ("spawn, with callbacks", 10_000, |n| called_back(n, || spawn(async {}))),
    ("spawn, given up", 10_000, |n| {
        each(n, || {
            let all: Vec<_> = (0..n).map(|_| spawn_guarded(std::future::pending::<()>())).collect();
            Loop::current()?.run_nowait()?;
            Ok(all.len())
        })
    }),
    ("fibers", 500, |n| {
        // SAFETY: the body uses no thread-local and no lock.
        let start = |_| unsafe { fiber::spawn_unchecked(|| Idle::new().wait().map(|_| 1)) };
        each(n, || {
            (0..n).map(start).collect::<Vec<_>>().into_iter().map(|it| Ok(it.join()??)).sum()
        })
    }),
    ("CondVar, clones", 10_000, |n| {
        let (sender, result) = condvar();
        anyevent::postpone(move || sender.send(()))?;
        awaited(n, || result.clone())
    }),
    ("CondVar, callbacks that are given up", 10_000, |n| {
        let (_sender, result) = condvar::<()>();
        each(n, || {
            Ok((0..n).map(|_| result.clone().on_ready_guarded(drop)).collect::<Vec<_>>().len())
        })
    }),
    ("Group, tickets", 10_000, |n| {
        each(n, || {
            let group = Group::new();
            (0..n).map(|_| group.begin()).collect::<Vec<_>>().into_iter().for_each(|it| it.end(()));
            Ok(group.finish().recv()?.len())
        })
    }),
    ("Trampoline", 10_000, |n| {
        each(n, || {
            let all: Vec<Trampoline<(), usize>> = (0..n).map(|_| Trampoline::new(|| 1)).collect();
            Ok(all.iter().map(|it| it.data_first()(it.data())).sum())
        })
    }),
    ("Blocking, wrappers", 1000, |n| {
        each(n, || {
            let all = (0..n).map(|_| Ok(Blocking::new(async || 1)?)).collect::<Result<Vec<_>>>()?;
            all.iter().map(|it| Ok(it.call(async |one| *one)?)).sum()
        })
    }),
    ("threads that wait for one loop", 20, |n| {
        const WAITS: usize = 20;
        let shared = Loop::new()?;
        let wait = |_| Ok(Idle::new().on(&shared).wait().map(|_| 1)?);
        each(n * WAITS, || {
            std::thread::scope(|scope| {
                let start = |_| scope.spawn(|| (0..WAITS).map(wait).sum::<Result<usize>>());
                let all: Vec<_> = (0..n).map(start).collect();
                all.into_iter().map(|it| it.join().unwrap()).sum()
            })
        })
    }),
];

fn awaited<T>(count: usize, start: impl Fn() -> CondVar<T>) -> Result<f64> {
    each(count, || Ok(await_value(try_join_all((0..count).map(|_| start())))??.len()))
}

fn called_back<T: Send + 'static>(count: usize, start: impl Fn() -> CondVar<T>) -> Result<f64> {
    let called = Arc::new(AtomicUsize::new(0));
    each(count, || {
        for called in vec![called.clone(); count] {
            start().on_ready(move |result| _ = called.fetch_add(result.is_ok().into(), Relaxed));
        }
        Loop::current()?.run()?;
        Ok(called.load(Relaxed))
    })
}
