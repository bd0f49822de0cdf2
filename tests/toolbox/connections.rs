//! One queued connection across threads, runtimes, calling contexts and forks.

use std::io::{Read, Write};

use anyevent::fd::{Decoder, Queued};

use crate::common::*;

tests!(
    it_works_in_every_context,
    one_connection_serves_every_context,
    threads_share_it,
    threads_get_the_replies_to_their_own_requests,
    threads_share_its_messages,
    a_thread_can_end_it_while_others_use_it,
    a_pending_stream_outlives_its_loop,
    a_take_ends_with_its_loop,
    an_idle_one_outlives_its_loop,
    a_busy_one_ends_with_its_loop_and_sends_the_rest,
    a_write_needs_no_wait,
    it_leaves_a_loop_that_only_a_busy_thread_can_serve,
    tokios_streams_work,
    a_wrapper_can_own_it,
);
lone_tests!(
    #[cfg(unix)]
    a_forked_child_leaves_it_alone,
    connections_leave_nothing_behind,
    finished_connections_leave_nothing_behind,
);

fn echoed() -> Queued {
    let (link, peer) = link_and_peer();
    std::thread::spawn(move || std::io::copy(&mut &peer, &mut &peer));
    link
}

fn ask(link: &Queued) -> Result<()> {
    link.push_write("one\ntwo\n");
    assert_eq!(capture(|done| link.push_read_line(move |_, line| done.complete(line)))?, b"one");
    assert_eq!(link.read(Decoder::line()).recv()?, b"two");
    assert_eq!(link.request("three\nfour\n", Decoder::line()).recv()?, b"three");
    assert_eq!(await_value(link.messages(Decoder::line()).next())?.unwrap()?, b"four");
    link.push_slice(b"five\n");
    assert_eq!(await_value(link.messages(Decoder::line()).next())?.unwrap()?, b"five");
    Ok(())
}

fn it_works_in_every_context() -> Result<()> {
    in_every_context(|| {
        let link = echoed();
        ask(&link)?;
        ask(&Queued::new(link.take_io().recv()?)?)
    })
}

fn one_connection_serves_every_context() -> Result<()> {
    let undriven = current_thread();
    let on_the_helper = Wait::new().on_helper().await_value(async { echoed() })?;
    for link in [undriven.block_on(async { echoed() }), on_the_helper] {
        in_every_context(move || ask(&link))?;
    }
    // This thread is blocked meanwhile, and so does not serve the connection's loop.
    let (link, home) = (echoed(), Loop::current()?);
    in_every_context(move || {
        link.push_write("\n");
        let found = capture(|done| link.push_read_line(move |_, _| done.complete(Loop::current())));
        assert_eq!(found?, home);
        ask(&link)
    })
}

fn threads_share_it() -> Result<()> {
    let runtime = multi_thread(1);
    for link in [echoed(), runtime.block_on(async { echoed() })] {
        let order = Mutex::new(());
        let client = |id: usize| {
            (0..300).try_for_each(|n| {
                let request = format!("{id} {n}");
                let reply = capture(|done| {
                    let _in_one_piece = order.lock().unwrap();
                    link.push_write(format!("{request}\n"));
                    link.push_read_line(move |_, line| done.complete(line));
                });
                reply.map(|reply| assert_eq!(reply, request.as_bytes()))
            })
        };
        std::thread::scope(|scope| {
            let threads = [1, 2, 3].map(|id| scope.spawn(move || client(id)));
            client(0).and_then(|()| threads.into_iter().try_for_each(|it| it.join().unwrap()))
        })?;
    }
    Ok(())
}

fn threads_get_the_replies_to_their_own_requests() -> Result<()> {
    let runtime = multi_thread(1);
    let polled = || Queued::new(echoed().take_io().recv()?);
    for link in [echoed(), polled()?, runtime.block_on(async { echoed() })] {
        let client = |id: usize| {
            (0..500).try_for_each(|n| {
                let reply = link.request(format!("{id} {n}\n"), Decoder::line()).recv();
                reply.map(|reply| assert_eq!(reply, format!("{id} {n}").as_bytes()))
            })
        };
        std::thread::scope(|scope| {
            let threads = [1, 2, 3, 4, 5, 6, 7].map(|id| scope.spawn(move || client(id)));
            client(0).and_then(|()| threads.into_iter().try_for_each(|it| it.join().unwrap()))
        })?;
    }
    Ok(())
}

fn threads_share_its_messages() -> Result<()> {
    let runtime = multi_thread(1);
    for (link, mut peer) in [link_and_peer(), runtime.block_on(async { link_and_peer() })] {
        std::thread::spawn(move || (0..20_000).try_for_each(|n| writeln!(peer, "{n}")));
        let consume = || {
            let number =
                |line: Result<_>| String::from_utf8(line.unwrap()).unwrap().parse::<u32>().unwrap();
            futures::executor::block_on(
                link.messages(Decoder::line()).map(number).collect::<Vec<u32>>(),
            )
        };
        let shares = std::thread::scope(|scope| {
            [(); 3].map(|()| scope.spawn(consume)).map(|thread| thread.join().unwrap())
        });
        assert!(shares.iter().all(|share| share.is_sorted()));
        let mut all = shares.concat();
        all.sort_unstable();
        assert!(all.into_iter().eq(0..20_000));
    }
    Ok(())
}

/// Every call gets its own reply or an error, and none hangs.
fn a_thread_can_end_it_while_others_use_it() -> Result<()> {
    let runtime = multi_thread(2);
    for round in 0..120 {
        let link = if round % 2 == 0 { echoed() } else { runtime.block_on(async { echoed() }) };
        let answered = Count::default();
        let client = |id: usize| {
            for n in 0.. {
                match link.request(format!("{id} {n}\n"), Decoder::line()).recv() {
                    Ok(reply) => assert_eq!(reply, format!("{id} {n}").as_bytes()),
                    Err(error) => return assert_eq!(error.kind(), ErrorKind::Cancelled),
                }
                if answered.bump() == 1 + round / 4 {
                    if round % 4 < 2 { link.close() } else { drop(link.take_io().recv().unwrap()) }
                }
            }
        };
        std::thread::scope(|scope| {
            (0..3).for_each(|id| _ = scope.spawn(move || client(id)));
            let unasked = await_value(link.messages(Decoder::line()).next());
            fails(unasked.unwrap().unwrap(), ErrorKind::Cancelled, &[]);
        });
    }
    Ok(())
}

fn a_pending_stream_outlives_its_loop() -> Result<()> {
    let pending = || {
        let (link, peer) = link_and_peer();
        let mut lines = link.messages(Decoder::line());
        assert!(lines.next().now_or_never().is_none());
        (lines, peer)
    };
    for (mut lines, mut peer) in on_loops_that_end(pending) {
        peer.write_all(b"later\n")?;
        assert_eq!(await_value(lines.next())?.unwrap()?, b"later");
    }
    Ok(())
}

fn a_take_ends_with_its_loop() -> Result<()> {
    let taking = || {
        let (link, peer) = link_and_peer();
        link.push_write(pattern(1 << 20));
        (link.take_io(), peer)
    };
    for (taken, mut peer) in on_loops_that_end(taking) {
        fails(taken.recv(), ErrorKind::Closed, &["loop"]);
        assert_eq!(peer.read_to_end(&mut Vec::new())?, 1 << 20);
    }
    Ok(())
}

/// Each runs `start` on a loop, and ends that loop.
fn on_loops_that_end<T: Send + 'static>(start: fn() -> T) -> [T; 3] {
    let on_a_thread = std::thread::spawn(start).join().unwrap();
    let served = || async move { (start(), Timer::after(ms(1)).await).0 };
    [on_a_thread, multi_thread(1).block_on(served()), current_thread().block_on(served())]
}

fn an_idle_one_outlives_its_loop() -> Result<()> {
    let used = || {
        let link = echoed();
        link.push_write("first\nkept\n");
        link.read(Decoder::line()).recv().map(|_| link).unwrap()
    };
    for link in on_loops_that_end(used) {
        assert_eq!(multi_thread(1).block_on(async { link.read(Decoder::line()).await })?, b"kept");
        ask(&link)?;
    }
    Ok(())
}

fn a_busy_one_ends_with_its_loop_and_sends_the_rest() -> Result<()> {
    let busy = || {
        let (link, peer) = link_and_peer();
        link.push_write(pattern(1 << 20));
        (link.read(Decoder::line()), link, peer)
    };
    for (reply, link, mut peer) in on_loops_that_end(busy) {
        fails(reply.recv(), ErrorKind::Closed, &["loop"]);
        fails(link.read(Decoder::line()).recv(), ErrorKind::Closed, &["loop"]);
        let mut bytes = Vec::new();
        peer.read_to_end(&mut bytes)?;
        assert!(bytes == pattern(1 << 20));
    }
    Ok(())
}

fn a_write_needs_no_wait() -> Result<()> {
    let ((link, mut peer), _thread) = on_a_busy_thread(link_and_peer);
    link.push_write("now");
    peer.read_exact(&mut [0; 3])?;
    let (sender, told) = std::sync::mpsc::channel();
    link.push_read_line(move |_, line| _ = sender.send(line));
    drop(link);
    fails(told.recv().unwrap(), ErrorKind::Cancelled, &[]);
    assert_eq!(peer.read(&mut [0])?, 0);
    Ok(())
}

fn it_leaves_a_loop_that_only_a_busy_thread_can_serve() -> Result<()> {
    let (links, _thread) = on_a_busy_thread(|| [echoed(), echoed()]);
    ask(&links[0])?;
    links[1].push_write("hi");
    multi_thread(1).block_on(async { links[1].read(Decoder::exact(2)).await })?;
    ask(&links[1])
}

fn tokios_streams_work() -> Result<()> {
    multi_thread(1).block_on(async {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
        let ours = tokio::net::TcpStream::connect(listener.local_addr()?).await?;
        let ((near, far), theirs) = (tokio::io::duplex(3), listener.accept().await?.0);
        let pairs = [
            (Queued::new(TokioIo::new(near))?, Queued::new(TokioIo::new(far))?),
            (Queued::new(TokioIo::new(ours))?, Queued::new(TokioIo::new(theirs))?),
        ];
        for (link, echo) in pairs {
            echo.on_read(Decoder::some(), |echo, bytes| echo.push_write(bytes));
            ask(&link)?;
            link.push_write(pattern(5000));
            assert!(link.read(Decoder::exact(5000)).await? == pattern(5000));
        }
        Ok(())
    })
}

fn a_wrapper_can_own_it() -> Result<()> {
    let link = current_thread().block_on(async { Blocking::new(async || echoed()) })?;
    in_every_context(move || {
        link.get_ref().push_write("hi\n");
        link.call(async |link| link.read(Decoder::line()).await)?.map(|it| assert_eq!(it, b"hi"))
    })
}

#[cfg(unix)]
fn a_forked_child_leaves_it_alone() -> Result<()> {
    let (link, mut peer) = link_and_peer();
    let (reply, mut link) = (link.read(Decoder::line()), Some(link));
    link.iter().for_each(|link| link.push_write(pattern(1 << 20)));
    Loop::current()?.run_nowait()?;
    peer.write_all(b"for the parent\n")?;
    in_a_child(|| {
        let (link, mut errors) = (link.take().unwrap(), hooked_errors());
        fails(reply.clone().recv(), ErrorKind::Closed, &["parent process"]);
        link.push_write("never sent");
        fails(link.read(Decoder::some()).recv(), ErrorKind::Closed, &["parent process"]);
        drop(link);
        Loop::current()?.run()?;
        assert_eq!(errors.unread().len(), 1);
        let (own, mut peer) = link_and_peer();
        peer.write_all(b"!")?;
        own.read(Decoder::some()).recv().map(drop)
    });
    assert_eq!(reply.recv()?, b"for the parent");
    drop(link);
    let mut bytes = Vec::new();
    peer.read_to_end(&mut bytes)?;
    assert!(bytes == pattern(1 << 20));
    Ok(())
}

fn connections_leave_nothing_behind() -> Result<()> {
    let round = |way: usize| {
        let (ours, mut theirs) = stream_pair();
        let link = Queued::new(futures::io::BufReader::new(fd::Handle::new(ours)?))?;
        link.set_read_timeout(Some(HOUR));
        link.on_read(Decoder::line(), |link, _| link.close());
        link.push_write(pattern([1, 1 << 19][way % 2]));
        Loop::current()?.run_nowait()?;
        match way / 2 % 3 {
            0 => drop(link),
            1 => (link.detach(), theirs.write_all(b"\n")?).1,
            _ => (link.detach(), theirs.shutdown(std::net::Shutdown::Write)?).1,
        }
        let reader = background::run(move || theirs.read_to_end(&mut Vec::new()));
        Loop::current()?.run()?;
        assert_eq!(reader.recv()??, [1, 1 << 19][way % 2]);
        Result::<()>::Ok(())
    };
    (0..6).try_for_each(round)?;
    let held = descriptors();
    (0..60).try_for_each(round)?;
    eventually(|| descriptors() <= held + SYSTEMS_OWN);
    assert!(Loop::current()?.watchers().is_empty());
    Ok(())
}

fn finished_connections_leave_nothing_behind() -> Result<()> {
    let round = |way: usize| {
        let (link, _) = link_and_peer();
        let [a, b] = [link.clone(), link.clone()];
        link.on_silence(HOUR, move |_| _ = &a);
        match way % 2 {
            0 => link.on_read(Decoder::line(), move |_, _| _ = &b),
            _ => link.on_bytes(move |_, _| b.unsent()),
        }
    };
    round(0);
    Loop::current()?.run()?;
    let held = descriptors();
    (0..100).for_each(round);
    Loop::current()?.run()?;
    eventually(|| descriptors() <= held + SYSTEMS_OWN);
    assert!(Loop::current()?.watchers().is_empty());
    Ok(())
}
