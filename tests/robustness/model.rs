//! The reference for the property test: a loop with no cleverness at all.

use std::cell::RefCell;

use crate::property::{Action, Script, TIMERS, World, direct, react};

#[derive(Clone, Copy, Default)]
struct Timer {
    /// Zero where there is none.
    id: usize,
    delay: u64,
    repeats: bool,
    priority: i32,
    /// With the number of its start, which breaks ties.
    due: Option<(u64, u64)>,
    /// Its place in the queue.
    pending: Option<u64>,
    running: bool,
    fired_while_running: bool,
}

#[derive(Default)]
struct State {
    timers: [Timer; TIMERS],
    now: u64,
    counter: u64,
    /// For each wait on the stack, whether the loop has been idle since it began.
    waits: Vec<bool>,
}

impl State {
    fn next(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    fn fire(&mut self, at: usize) {
        let place = self.next();
        let timer = &mut self.timers[at];
        timer.fired_while_running = timer.running;
        timer.pending = timer.pending.or((!timer.running).then_some(place));
    }

    fn unqueue(&mut self, at: usize) -> bool {
        let timer = &mut self.timers[at];
        timer.pending.take().is_some() | std::mem::take(&mut timer.fired_while_running)
    }

    fn schedule(&mut self, at: usize, delay: u64) {
        self.timers[at].due = Some((self.now + delay, self.next()));
    }

    fn collect(&mut self) {
        let due = |timer: &Timer, now| timer.due.filter(|due| due.0 <= now);
        while let Some((due, at)) =
            (0..TIMERS).filter_map(|at| Some((due(&self.timers[at], self.now)?, at))).min()
        {
            let timer = &mut self.timers[at];
            let mut grid = (1..).map(|step| due.0 + step * timer.delay);
            timer.due = timer.repeats.then(|| (grid.find(|&next| next > self.now).unwrap(), due.1));
            self.fire(at);
        }
    }
}

pub struct Model {
    state: RefCell<State>,
    pub script: RefCell<Script>,
}

impl Model {
    pub fn run(script: Script) -> Script {
        let model = Self { state: RefCell::default(), script: RefCell::new(script) };
        while model.turn() || direct(&model) {}
        model.script.into_inner()
    }

    /// Returns false if the loop was idle.
    fn turn(&self) -> bool {
        let end = {
            let mut state = self.state.borrow_mut();
            state.collect();
            if state.timers.iter().all(|timer| timer.pending.is_none()) {
                state.waits.fill(true);
                return false;
            }
            state.next()
        };
        for priority in (-2..=2).rev() {
            while let Some((at, id)) = self.begin_call(priority, end) {
                react(self, id);
                let mut state = self.state.borrow_mut();
                if state.timers[at].id == id {
                    state.timers[at].running = false;
                    state.unqueue(at).then(|| state.fire(at));
                }
            }
        }
        true
    }

    fn begin_call(&self, priority: i32, end: u64) -> Option<(usize, usize)> {
        let timers = &mut self.state.borrow_mut().timers;
        let place = |at: usize| {
            timers[at].pending.filter(|&place| place < end && timers[at].priority == priority)
        };
        let (_, at) = (0..TIMERS).filter_map(|at| Some((place(at)?, at))).min()?;
        (timers[at].pending, timers[at].running) = (None, true);
        Some((at, timers[at].id))
    }
}

impl World for Model {
    fn script<R>(&self, action: impl FnOnce(&mut Script) -> R) -> R {
        action(&mut self.script.borrow_mut())
    }

    fn now_and_depth(&self) -> (u64, usize) {
        let state = self.state.borrow();
        (state.now, 1 + state.waits.len())
    }

    fn observe(&self, at: usize) -> (Option<u64>, bool) {
        let (state, timer) = (self.state.borrow(), self.state.borrow().timers[at]);
        (
            timer.due.map(|due| due.0.saturating_sub(state.now)),
            timer.pending.is_some() || timer.fired_while_running,
        )
    }

    fn wait_until_idle(&self) {
        self.state.borrow_mut().waits.push(false);
        while self.state.borrow().waits.last() == Some(&false) {
            self.turn();
        }
        self.state.borrow_mut().waits.pop();
    }

    fn apply(&self, at: usize, action: Action) {
        let mut state = self.state.borrow_mut();
        let timer = state.timers[at];
        match action {
            Action::Advance(by) => state.now += by,
            Action::Make { id, delay, repeats } => {
                state.timers[at] = Timer { id, delay, repeats, ..Timer::default() };
                state.schedule(at, delay);
            }
            _ if timer.id == 0 => {}
            Action::Drop => state.timers[at] = Timer::default(),
            Action::Start if timer.due.is_some() => {}
            Action::Start => state.schedule(at, timer.delay),
            Action::Stop => (_, state.timers[at].due) = (state.unqueue(at), None),
            Action::Reset(delay) => {
                state.unqueue(at);
                state.schedule(at, delay);
            }
            Action::Feed => state.fire(at),
            Action::Clear => _ = state.unqueue(at),
            Action::Prioritize(priority) => {
                state.timers[at].priority = priority;
                state.unqueue(at).then(|| state.fire(at));
            }
        }
    }
}
