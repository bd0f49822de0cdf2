//! Seeded random operations on the compound kinds of watcher, from every place where the program's code
//! runs: callbacks, their `Drop`, schedules, inner loops, other threads and forked children.
//!
//! No callback may start while its watcher is stopped, and each cause must lead to an event.

use std::io::{Read, Write};
use std::process::Stdio;
use std::sync::Weak;

use crate::common::*;

on_some_hosts!(alone: no_event_is_late_or_lost);

const PLACES: usize = 5;
const SEEDS: u64 = 6;
const ROUNDS: usize = 30;

type Cause = Box<dyn Fn() + Send + Sync>;

/// One watcher, and what must be true of it.
struct Subject {
    watcher: Watcher,
    /// Makes it fire.
    cause: Cause,
    is_active: AtomicBool,
    is_owed_an_event: AtomicBool,
}

struct World {
    places: Mutex<[Option<Arc<Subject>>; PLACES]>,
    random: Mutex<Random>,
    steps_left: AtomicUsize,
    is_starting: AtomicBool,
    home: Loop,
    scratch: Scratch,
    /// How many callbacks have been made, called and dropped.
    counts: [Count; 3],
}

impl World {
    fn roll(&self, bound: usize) -> usize {
        self.random.lock().unwrap().below(bound)
    }

    fn subjects(&self) -> Vec<Arc<Subject>> {
        self.places.lock().unwrap().iter().flatten().cloned().collect()
    }

    fn put(&self, at: usize, subject: Option<Arc<Subject>>) {
        let old = std::mem::replace(&mut self.places.lock().unwrap()[at], subject);
        old.inspect(|old| old.is_active.store(false, SeqCst));
    }

    /// Takes a random step, if the round has any left.
    fn step(self: &Arc<Self>) {
        let take_one = |left: usize| left.checked_sub(1);
        if self.is_starting.load(SeqCst)
            || self.steps_left.fetch_update(SeqCst, SeqCst, take_one).is_err()
        {
            return;
        }
        let at = self.roll(PLACES);
        let subject = self.places.lock().unwrap()[at].clone();
        match (self.roll(12), subject) {
            (_, None) => self.put(at, Some(self.make())),
            (0, old) => (drop(old), self.put(at, None)).1,
            (1 | 2, Some(subject)) => subject.stop(),
            (3, Some(subject)) => (subject.stop(), self.start(&subject)).1,
            (4, Some(subject)) => std::thread::spawn(move || subject.stop()).join().unwrap(),
            (_, Some(subject)) => {
                self.start(&subject);
                subject.is_owed_an_event.store(true, SeqCst);
                (subject.cause)();
            }
        }
    }

    fn start(&self, subject: &Subject) {
        self.is_starting.store(true, SeqCst);
        subject.watcher.start().unwrap();
        subject.is_active.store(true, SeqCst);
        self.is_starting.store(false, SeqCst);
    }

    fn make(self: &Arc<Self>) -> Arc<Subject> {
        let (world, (ours, theirs)) = (self.clone(), socket_pair());
        let (reader, write) = (ours.clone(), move || (&theirs).write_all(b"x").unwrap());
        let drain = move || while (&*reader).read(&mut [0; 64]).is_ok() {};
        match self.roll(8) {
            0 => self.watch(Io::readable(ours).timeout(HOUR), write, drain),
            1 => self.watch(Signal::named("USR1"), || raise(libc::SIGUSR1), || ()),
            2 => {
                let wakeup = Wakeup::new();
                self.watch(wakeup.clone(), move || wakeup.wake(), || ())
            }
            3 => {
                let path = self.scratch.join(self.roll(3).to_string());
                let file = std::fs::File::options().create(true).append(true).open(&path).unwrap();
                self.watch(Stat::path(path), move || (&file).write_all(b"x").unwrap(), || ())
            }
            4 => {
                #[expect(
                    clippy::zombie_processes,
                    reason = "its watcher reaps it, or the test's end"
                )]
                let mut process = sh("read go").stdin(Stdio::piped()).spawn().unwrap();
                let stdin = process.stdin.take().unwrap();
                self.watch(Child::pid(process.id()), move || _ = (&stdin).write(b"\n"), || ())
            }
            5 => self.watch(
                Periodic::by(move |now| Some((world.step(), now + ms(1)).1)),
                || (),
                || (),
            ),
            _ => {
                let inner = Loop::new().unwrap();
                // One that has never been served would report its last timer.
                inner.run_nowait().unwrap();
                let source = Embed::new(&inner);
                let cause = move || {
                    let world = world.clone();
                    Timer::after(ZERO).on(&inner).once(move |_| world.step()).unwrap().detach();
                };
                self.watch(source, cause, || ())
            }
        }
    }

    fn watch(
        self: &Arc<Self>,
        source: impl Source,
        cause: impl Fn() + Send + Sync + 'static,
        consume: impl Fn() + Send + 'static,
    ) -> Arc<Subject> {
        self.counts[0].bump();
        let world =
            scopeguard::guard(self.clone(), |world| (world.counts[2].bump(), world.step()).1);
        Arc::new_cyclic(|own: &Weak<Subject>| {
            let own = own.clone();
            let watcher = source.on(&self.home).stopped().watch(move |event| {
                let own = own.upgrade().expect("a callback starts after its watcher's drop");
                assert!(own.is_active.load(SeqCst), "a callback starts after a stop: {event:?}");
                own.is_active.store(event.watcher().is_active(), SeqCst);
                own.is_owed_an_event.store(false, SeqCst);
                drop((own, consume(), world.counts[1].bump()));
                world.step();
            });
            let (is_active, is_owed_an_event) = Default::default();
            Subject {
                watcher: watcher.unwrap(),
                cause: Box::new(cause),
                is_active,
                is_owed_an_event,
            }
        })
    }

    /// Takes some steps, and waits for the events that they must cause.
    async fn round(self: &Arc<Self>, rig: Rig) -> Result<()> {
        let world = self.clone();
        let steps = move || (world.steps_left.store(20, SeqCst), (0..5).for_each(|_| world.step()));
        rig.inside(move || Ok(steps())).await?;
        loop {
            let world = self.clone();
            let is_owed = |subject: &Arc<Subject>| subject.is_owed_an_event.load(SeqCst);
            if !rig.inside(move || Ok(world.subjects().iter().any(is_owed))).await? {
                return Ok(());
            }
        }
    }

    /// The child must get its events too, and take none of the parent's.
    fn go_on_in_a_child(self: &Arc<Self>, rig: Rig) {
        in_a_child(|| {
            let is_childs = |it: &Arc<Subject>| it.watcher.kind() == Some(WatcherKind::Child);
            // It shares these with its parent, which may be owed an event for them.
            let is_shared =
                |it: &Arc<Subject>| is_childs(it) || it.watcher.kind() == Some(WatcherKind::Io);
            self.steps_left.store(0, SeqCst);
            let gone =
                self.places.lock().unwrap().each_mut().map(|it| it.take_if(|it| is_shared(it)));
            drop(gone);
            (0..3)
                .try_for_each(|_| self.round(Rig { blocking: true, ..rig }).now_or_never().unwrap())
        });
    }
}

impl Subject {
    fn stop(&self) {
        self.is_active.store(false, SeqCst);
        self.is_owed_an_event.store(false, SeqCst);
        self.watcher.stop();
    }
}

async fn no_event_is_late_or_lost(rig: Rig) -> Result<()> {
    let (counts, first) =
        (<[Count; 3]>::default(), SEEDS * (2 * rig.on as u64 + u64::from(rig.blocking)));
    // The signal is raised for its watchers alone.
    let _caught = Signal::named("USR1").watch(drop)?;
    for seed in first..first + SEEDS {
        println!("seed {seed}");
        let world = Arc::new(World {
            places: Mutex::default(),
            random: Mutex::new(Random(seed)),
            steps_left: AtomicUsize::new(0),
            is_starting: AtomicBool::new(false),
            home: Loop::current()?,
            scratch: Scratch::new(),
            counts: counts.clone(),
        });
        for round in 1..=ROUNDS {
            world.round(rig).await?;
            if round % 10 == 5 {
                let world = world.clone();
                rig.inside(move || (world.go_on_in_a_child(rig), Ok(())).1).await?;
            }
        }
        let end = move || {
            (world.steps_left.store(0, SeqCst), (0..PLACES).for_each(|at| world.put(at, None)))
        };
        rig.inside(move || Ok(end())).await?;
    }
    let [made, called, dropped] = counts.map(|count| count.get());
    assert!(made == dropped && called > 200, "{made} made, {called} called, {dropped} dropped");
    Ok(())
}
