//! What a controller remembers from step to step of a loop, and what it does when a solve fails.

use super::escape::Traps;
use super::predictor::Predictor;
use crate::error::{Result, Status};
use crate::front::Front;
use crate::linalg::{all_finite, flat};
use crate::program::smooth::Duals;
use crate::qp::Layout;
use crate::sqp::{Guess, Iterate, Limits, Start, Workspace};

/// What the workspace holds from the last step.
#[derive(Clone, Copy, PartialEq)]
enum Last {
    Nothing,
    Solved,
    /// A plan that a limit cut short.
    Unfinished,
    Failed,
}

pub struct Pilot {
    /// Without one, a reading is the plan's first state as it is.
    pub front: Option<Front>,
    /// With limits, every step gives a safe control. Without, only one that is solved gives any.
    limits: Option<Limits>,
    predictor: Predictor,
    traps: Traps,
    last: Last,
    /// The last good plan, and its age in stages.
    good: Iterate,
    age: Option<f64>,
    /// The control to apply. It is the next step's previous control, if there `has_control`.
    pub control: Vec<f64>,
    pub has_control: bool,
    /// The next control before it is clipped, and scratch for after.
    wanted: Vec<f64>,
    clipped: Vec<f64>,
}

impl Pilot {
    pub fn new(l: Layout, mut front: Option<Front>, limits: Option<Limits>) -> Self {
        front.iter_mut().for_each(|front| front.restarts = limits.is_some());
        Self {
            front,
            limits,
            predictor: Predictor::new(l),
            traps: Traps::default(),
            last: Last::Nothing,
            good: Iterate::zeros(l),
            age: None,
            control: vec![0.0; l.nu],
            has_control: false,
            wanted: vec![0.0; l.nu],
            clipped: vec![0.0; l.nu],
        }
    }

    pub fn reset(&mut self, u_prev: Option<&[f64]>, x0: Option<&[f64]>) {
        if let Some(front) = &mut self.front {
            front.reset(u_prev.map(|u| front.columns.constants(u)), x0);
        }
        (self.last, self.age, self.has_control) = (Last::Nothing, None, u_prev.is_some());
        u_prev.into_iter().for_each(|u| self.control.copy_from_slice(u));
        self.predictor.forget();
    }

    /// Puts the best guess for the state `x` into the workspace.
    fn warm_start(&mut self, ws: &mut Workspace, x: &[f64], period: Option<f64>) -> Start {
        let (l, nx) = (ws.qp.layout, ws.stages.program.problem.model.nx());
        if self.last == Last::Failed && self.age.is_some() {
            ws.iterate.copy_from(&self.good);
        } else if matches!(self.last, Last::Nothing | Last::Failed) {
            return Start::Cold;
        }
        let shifts =
            period.map_or_else(|| ws.iterate.has_advanced_to(l, &x[..nx]), |period| period > 0.5);
        if self.last == Last::Solved {
            self.predictor.advance(ws, shifts);
        } else {
            self.predictor.forget();
            if shifts {
                ws.iterate.shift(l);
            }
        }
        if ws.align(x) || self.last == Last::Failed {
            self.predictor.forget();
            return Start::Warm;
        }
        Start::Continued
    }

    /// Sets [`Self::control`] for the reading `y`, whose derivatives are those in `slopes` if it
    /// has any. The workspace has the references and the values. `period` is the time since the
    /// last step, in stages, if that is known.
    pub fn step(
        &mut self,
        ws: &mut Workspace,
        (y, slopes): (&[f64], Option<&Duals>),
        period: Option<f64>,
        guess: Option<Guess>,
    ) -> Result<Status> {
        let Some(front) = &mut self.front else { return Ok(self.plan(ws, y, period, guess)) };
        let mut reading = slopes.cloned().unwrap_or_else(|| front.columns.constants(y));
        y.iter().enumerate().for_each(|(i, &y)| reading[(i, 0)] = y);
        let known = front.observe(ws, &reading)?;
        let (x_ref, u_ref) = ws.stages.references();
        if !(known && all_finite(x_ref) && all_finite(u_ref)) {
            return Ok(self.fall_back(ws, period, Status::NotFinite { stage: 0 }));
        }
        front.prepare(ws, self.limits.is_some_and(|limits| limits.sweeps.is_some()));
        let state = front.state.column(0);
        Ok(self.plan(ws, &state, period, guess))
    }

    /// Goes on from a memory that was written into the front, which has nothing to do with the
    /// steps before. The last plan is only a guess.
    pub fn resume(&mut self) {
        if let Some(control) = self.front.as_ref().and_then(Front::control) {
            self.control = control.column(0);
        }
        self.last = if self.last == Last::Solved { Last::Unfinished } else { Last::Nothing };
    }

    /// Tells the front that [`Self::control`] is applied, with the derivatives in `slopes`.
    pub fn commit(&mut self, slopes: Option<Duals>) {
        if let Some(front) = &mut self.front {
            let mut control = slopes.unwrap_or_else(|| front.columns.constants(&self.control));
            self.control.iter().enumerate().for_each(|(j, &u)| control[(j, 0)] = u);
            front.apply(control);
        }
    }

    fn plan(
        &mut self,
        ws: &mut Workspace,
        x: &[f64],
        period: Option<f64>,
        guess: Option<Guess>,
    ) -> Status {
        let (x_ref, u_ref) = ws.stages.references();
        if self.limits.is_some() && ![x, x_ref, u_ref].into_iter().all(all_finite) {
            return self.fall_back(ws, period, Status::NotFinite { stage: 0 });
        }
        let mut start = self.warm_start(ws, x, period);
        ws.set_first_state(x, self.has_control.then_some(&self.control));
        if let Some(guess) = guess {
            ws.start_from(guess);
            start = Start::Guess;
        }
        let (status, l) =
            (self.traps.solve(ws, start, self.limits.unwrap_or_default()), ws.qp.layout);
        self.last = match status {
            Status::Solved => Last::Solved,
            Status::MaxIterations if ws.iterate.point.is_finite() => Last::Unfinished,
            _ => return self.fall_back(ws, period, status),
        };
        self.wanted.copy_from_slice(&flat(&ws.iterate.point.z)[l.px()..][..l.nu]);
        if self.limits.is_some() {
            self.good.copy_from(&ws.iterate);
            self.age = Some(0.0);
        }
        self.send(ws);
        status
    }

    /// Makes the wanted control the one to apply.
    fn send(&mut self, ws: &mut Workspace) {
        if self.limits.is_some() {
            ws.stages.clip_control(&mut self.wanted, self.has_control.then_some(&self.control));
        }
        std::mem::swap(&mut self.control, &mut self.wanted);
        self.has_control = true;
    }

    /// Shortens the whole move until it keeps the rates, so that it also keeps rows on several controls.
    /// A plan's move needs no more than a stage, so the share `least` of it always may be made.
    fn slow_down(&mut self, ws: &mut Workspace, least: f64) {
        self.clipped.copy_from_slice(&self.wanted);
        ws.stages.clip_control(&mut self.clipped, Some(&self.control));
        let controls = self.clipped.iter().zip(&self.wanted).zip(&self.control);
        let moved = controls.filter(|((_, wanted), last)| wanted != last);
        let share =
            moved.map(|((c, w), last)| (c - last) / (w - last)).fold(1.0, f64::min).max(least);
        for (wanted, last) in self.wanted.iter_mut().zip(&self.control) {
            *wanted -= (1.0 - share) * (*wanted - last);
        }
    }

    /// Follows the last good plan. Without one, it holds the last control, or else the reference.
    pub fn fall_back(&mut self, ws: &mut Workspace, period: Option<f64>, status: Status) -> Status {
        let l = ws.qp.layout;
        self.age = self.age.map(|age| age + period.unwrap_or(1.0));
        if let Some(age) = self.age {
            let stage = ((age + 1e-9) as usize).min(l.horizon - 1);
            self.wanted
                .copy_from_slice(&flat(&self.good.point.z)[stage * l.pz() + l.px()..][..l.nu]);
        } else if self.has_control {
            self.wanted.copy_from_slice(&self.control);
        } else {
            let reference = ws.stages.references().1.iter();
            self.wanted
                .iter_mut()
                .zip(reference)
                .for_each(|(u, r)| *u = if r.is_finite() { *r } else { 0.0 });
        }
        if self.has_control {
            self.slow_down(ws, period.unwrap_or(1.0).min(1.0));
        }
        self.send(ws);
        self.last = Last::Failed;
        status
    }
}
