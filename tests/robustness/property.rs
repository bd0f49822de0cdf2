//! Seeded random operations, from callbacks too. The loop must do exactly what the model does.

use anyevent::test_util::VirtualClock;

use crate::common::*;
use crate::model::Model;

on_some_hosts!(the_loop_agrees_with_the_model);

pub const TIMERS: usize = 12;
const SEEDS: u64 = 40;
const STEPS: usize = 400;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Make { id: usize, delay: u64, repeats: bool },
    Drop,
    Start,
    Stop,
    Reset(u64),
    Feed,
    Clear,
    Prioritize(i32),
    Advance(u64),
}

#[derive(Debug, PartialEq)]
enum Entry {
    Fired { id: usize, now_and_depth: (u64, usize) },
    Did { at: usize, action: Action, remaining_and_pending: (Option<u64>, bool) },
    Waited,
}

pub struct Script {
    random: Random,
    steps_left: usize,
    trace: Vec<Entry>,
}

/// A loop with `TIMERS` places for timers. Times are in seconds.
pub trait World {
    fn script<R>(&self, action: impl FnOnce(&mut Script) -> R) -> R;
    fn now_and_depth(&self) -> (u64, usize);
    fn observe(&self, at: usize) -> (Option<u64>, bool);
    fn wait_until_idle(&self);
    fn apply(&self, at: usize, action: Action);
}

/// What a timer's callback does.
pub fn react(world: &impl World, id: usize) {
    let now_and_depth = world.now_and_depth();
    world.script(|script| script.trace.push(Entry::Fired { id, now_and_depth }));
    for _ in 0..world.script(|script| script.random.below(3)) {
        direct(world);
    }
}

/// Takes one random step. Returns false once the script is over.
pub fn direct(world: &impl World) -> bool {
    let roll = |bound| world.script(|script| script.random.below(bound));
    let Some(id) = world.script(|script| {
        Some(script.steps_left).filter(|&left| left > 0).inspect(|_| script.steps_left -= 1)
    }) else {
        return false;
    };
    let (at, seconds) = (roll(TIMERS), roll(6) as u64);
    let action = match roll(16) {
        0..=2 => Action::Make { id, delay: seconds, repeats: seconds > 0 && roll(3) == 0 },
        3 => Action::Drop,
        4 | 5 => Action::Start,
        6 => Action::Stop,
        7 | 8 => Action::Reset(1 + seconds),
        9 | 10 => Action::Feed,
        11 => Action::Clear,
        12 => Action::Prioritize(roll(5) as i32 - 2),
        13 if world.now_and_depth().1 < 5 => {
            world.wait_until_idle();
            world.script(|script| script.trace.push(Entry::Waited));
            return true;
        }
        _ => Action::Advance(seconds),
    };
    world.apply(at, action);
    let remaining_and_pending = world.observe(at);
    world.script(|script| script.trace.push(Entry::Did { at, action, remaining_and_pending }));
    true
}

#[derive(Clone)]
struct Real(Arc<Parts>);

struct Parts {
    clock: VirtualClock,
    start: SystemTime,
    timers: Mutex<[Option<Watcher>; TIMERS]>,
    script: Mutex<Script>,
}

impl World for Real {
    fn script<R>(&self, action: impl FnOnce(&mut Script) -> R) -> R {
        action(&mut self.0.script.lock().unwrap())
    }

    fn now_and_depth(&self) -> (u64, usize) {
        (time().duration_since(self.0.start).unwrap().as_secs(), Loop::current().unwrap().depth())
    }

    fn observe(&self, at: usize) -> (Option<u64>, bool) {
        let seen =
            |timer: &Watcher| (timer.remaining().map(|left| left.as_secs()), timer.is_pending());
        self.0.timers.lock().unwrap()[at].as_ref().map(seen).unwrap_or_default()
    }

    fn wait_until_idle(&self) {
        Idle::new().priority(-2).wait().unwrap();
    }

    fn apply(&self, at: usize, action: Action) {
        let place = &mut self.0.timers.lock().unwrap()[at];
        match (action, &place) {
            (Action::Advance(by), _) => self.0.clock.advance(secs(by)),
            (Action::Make { id, delay, repeats }, _) => {
                let (timer, world) = (
                    if repeats { Timer::every(secs(delay)) } else { Timer::after(secs(delay)) },
                    self.clone(),
                );
                *place = Some(timer.watch(move |_| react(&world, id)).unwrap());
            }
            (Action::Drop, _) | (_, None) => *place = None,
            (Action::Start, Some(timer)) => timer.start().unwrap(),
            (Action::Stop, Some(timer)) => timer.stop(),
            (Action::Reset(delay), Some(timer)) => timer.reset(secs(delay)).unwrap(),
            (Action::Feed, Some(timer)) => timer.feed(),
            (Action::Clear, Some(timer)) => _ = timer.clear_pending(),
            (Action::Prioritize(priority), Some(timer)) => timer.set_priority(priority),
        }
    }
}

async fn the_loop_agrees_with_the_model(rig: Rig) -> Result<()> {
    let (mut errors, mut fired) = (hooked_errors(), 0);
    // Each host and style has seeds of its own.
    let first = SEEDS * (2 * rig.on as u64 + u64::from(rig.blocking));
    for seed in first..first + SEEDS {
        let script = || Script { random: Random(seed), steps_left: STEPS, trace: Vec::new() };
        let clock = VirtualClock::pause(&Loop::current()?);
        let world = Real(Arc::new(Parts {
            clock,
            start: time(),
            timers: Mutex::default(),
            script: Mutex::new(script()),
        }));
        let director = |done: Sender<()>| {
            let world = world.clone();
            Idle::new().priority(-2).watch(move |event| {
                if world.now_and_depth().1 == 1 && !direct(&world) {
                    *world.0.timers.lock().unwrap() = Default::default();
                    event.watcher().stop();
                    done.send(());
                }
            })
        };
        rig.get(capture_async(director)).await?;
        rig.settle().await?;
        let (real, model) =
            (world.script(|script| std::mem::take(&mut script.trace)), Model::run(script()).trace);
        let differs = (0..real.len().max(model.len())).find(|&at| real.get(at) != model.get(at));
        assert!(
            differs.is_none(),
            "seed {seed}: {:#?}",
            differs.map(|at| (&real[at.saturating_sub(8)..at], real.get(at), model.get(at)))
        );
        fired += real.iter().filter(|entry| matches!(entry, Entry::Fired { .. })).count();
    }
    assert!(fired > 2000 && errors.rest(rig).await.is_empty(), "{fired}");
    Ok(())
}
