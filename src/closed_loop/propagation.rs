//! Sensitivity propagation. All that the loop remembers is one state: the plant's `x`, its
//! actuators with their queue, and the last control. With capitals for derivatives by `θ`:
//!
//! ```text
//! U_k     = ∂u_0/∂x_0 · X_k + ∂u_0/∂u_prev · U_{k−1} + ∂u_0/∂θ       (nu × P)
//! V_k     = the actuators' response to U_0, …, U_k                   (nu × P)
//! X_{k+1} = A_k X_k + B_k V_k                                        (states × P)
//! ```
//!
//! Nothing in the loop waits for these, so steps are collected into blocks, and the tapes for `A`,
//! `B` and the tallies run with a step in each lane.
//!
//! A controller's front may have a memory too, which is part of that state. It needs the
//! derivatives of each reading in time, so a block is then a single step, and the front gives `U_k`.

use super::ClosedLoop;
use super::plant::Motion;
use super::tally::{Score, Tally};
use crate::error::{Error, Result};
use crate::expr::Evaluator;
use crate::front::Actuation;
use crate::linalg::{
    F4, Isa, Kernel, Onto, Strided, axpy, dispatch, flat, flat_mut, gemm, larger, vectors, zeros,
};
use crate::program::smooth::Duals;
use crate::program::wraps::opposite;

pub const BLOCK: usize = 12;

/// A tape with its outputs for one block.
pub struct Stepwise {
    evaluator: Evaluator,
    width: usize,
    values: Vec<f64>,
}

impl Stepwise {
    pub fn new(tape: &std::sync::Arc<crate::expr::Tape>, width: usize, steps: usize) -> Self {
        let (evaluator, mut values) = (Evaluator::new(tape, 0..steps), vec![0.0; steps * width]);
        evaluator.write_fixed(&mut [(&mut values, width)]);
        Self { evaluator, width, values }
    }

    pub fn run(&mut self, sources: &[(&[f64], usize)]) {
        self.evaluator.run(sources, &mut [(&mut self.values, self.width)]);
    }

    pub fn at(&self, b: usize) -> &[f64] {
        &self.values[b * self.width..][..self.width]
    }
}

/// A row for each step of the block.
struct Block {
    before: Vec<f64>,
    after: Vec<f64>,
    applied: Vec<f64>,
    parameters: Vec<f64>,
    /// With the control before the block as its first row.
    u: Vec<f64>,
    x_ref: Vec<f64>,
    u_ref: Vec<f64>,
    du_dx: Vec<f64>,
    du_dtheta: Vec<F4>,
}

pub struct Propagation<'a> {
    setup: &'a ClosedLoop<'a>,
    /// The length of `theta`, or 0 without a gradient.
    count: usize,
    /// The steps in a block.
    length: usize,
    /// The quaternions whose sign a feed may change although the dynamics do not.
    quaternions: &'a [[usize; 4]],
    block: Block,
    jacobian: Stepwise,
    /// The sensors' values and their Jacobian.
    sensors: Option<[Stepwise; 2]>,
    /// `[X_k; V_k]`, and the same for the next step.
    s: [Vec<F4>; 2],
    /// `[U_k; U_{k−1}]`
    controls: Vec<F4>,
    actuation: Actuation,
    tallies: Vec<Tally<'a>>,
    /// For each entry of `theta`, its largest direct effect on a control.
    influence: Vec<f64>,
}

fn set_row(rows: &mut [f64], b: usize, row: &[f64]) {
    rows[b * row.len()..][..row.len()].copy_from_slice(row);
}

impl<'a> Propagation<'a> {
    pub fn new(setup: &'a ClosedLoop<'a>, fed: bool) -> Self {
        let length = if setup.is_stepwise() { 1 } else { BLOCK };
        let (program, [states, nu, parameters]) =
            (setup.controller.program(), setup.plant.dynamics.sizes);
        let count = if setup.hessian.is_some() { program.tunable } else { 0 };
        let (pv, rows) = (vectors(count), |width: usize| vec![0.0; BLOCK * width]);
        let block = Block {
            before: rows(states),
            after: rows(states),
            applied: rows(nu),
            parameters: rows(parameters),
            u: setup.plant.u_start.repeat(BLOCK + 1),
            x_ref: rows(program.problem.references()),
            u_ref: rows(nu),
            du_dx: rows(nu * program.layout.nx),
            du_dtheta: zeros(BLOCK * nu * pv),
        };
        Self {
            setup,
            count,
            length,
            quaternions: if fed { &program.wraps.quaternions } else { &[] },
            block,
            jacobian: Stepwise::new(&setup.plant.dynamics.jacobian, states * (states + nu), length),
            sensors: setup.plant.sensors.map(|s| {
                [
                    Stepwise::new(&s.step, s.outputs, 1),
                    Stepwise::new(&s.jacobian, s.outputs * (states + nu), 1),
                ]
            }),
            s: [zeros((states + nu) * pv), zeros((states + nu) * pv)],
            controls: zeros(2 * nu * pv),
            actuation: Actuation::new(setup.plant.actuators, &vec![0.0; 4 * nu * pv]),
            tallies: setup
                .terms
                .iter()
                .map(|&term| Tally::new(term, count, setup.task.steps, length))
                .collect(),
            influence: vec![0.0; count],
        }
    }

    /// Takes in step `k`, which applied `u`, with that control's derivatives: by the state and the
    /// last control, and by `theta` in all other ways.
    pub fn record(
        &mut self,
        k: usize,
        u: &[f64],
        motion: &Motion,
        [du_dx, du_dtheta]: [&[f64]; 2],
    ) -> Result<()> {
        let (b, task, block) = (k % self.length, self.setup.task, &mut self.block);
        let (nx, nu, pv) = (block.x_ref.len() / BLOCK, u.len(), vectors(self.count));
        set_row(&mut block.before, b, &motion.before);
        set_row(&mut block.after, b, &motion.x);
        set_row(&mut block.u, b + 1, u);
        task.x_ref.window(k + 1, nx, &mut block.x_ref[b * nx..][..nx]);
        task.u_ref.window(k, nu, &mut block.u_ref[b * nu..][..nu]);
        if self.count > 0 {
            set_row(&mut block.applied, b, &motion.applied);
            set_row(&mut block.parameters, b, &motion.parameters);
            set_row(&mut block.du_dx, b, du_dx);
            for (j, row) in du_dtheta.chunks(self.count).enumerate() {
                set_row(flat_mut(&mut block.du_dtheta[(b * nu + j) * pv..]), 0, row);
                for (largest, value) in self.influence.iter_mut().zip(row) {
                    *largest = larger(*largest, *value);
                }
            }
        }
        if b + 1 == self.length || k + 1 == task.steps { self.flush(k - b, b + 1) } else { Ok(()) }
    }

    fn flush(&mut self, first: usize, steps: usize) -> Result<()> {
        let Block { before, after, applied, parameters, u, x_ref, u_ref, .. } = &self.block;
        let ([states, nu, width], nx) = (self.setup.plant.dynamics.sizes, x_ref.len() / BLOCK);
        let arrays = [
            (&before[..], states),
            (after, states),
            (&u[nu..], nu),
            (x_ref, nx),
            (u_ref, nu),
            (u, nu),
        ];
        self.tallies.iter_mut().try_for_each(|tally| tally.evaluate(first, steps, arrays))?;
        if self.count > 0 {
            self.jacobian.run(&[(before, states), (applied, nu), (parameters, width)]);
            dispatch(Sweep { propagation: self, steps });
        }
        self.block.u.copy_within(self.length * nu..(self.length + 1) * nu, 0);
        match self.tallies.iter().all(Tally::is_finite) {
            true => Ok(()),
            false => Err(Error::Diverged { step: first + steps - 1, what: "gradient" }),
        }
    }

    /// With blocks of one step: brings the derivatives of the reading of state `k` up to date.
    pub fn differentiate_reading(&mut self, k: usize, motion: &Motion, reading: &mut Duals) {
        let (plant, program) = (&self.setup.plant, self.setup.controller.program());
        let ([states, nu, _], pv) = (plant.dynamics.sizes, vectors(self.count));
        let row = |j: usize| &flat(&self.s[usize::from(j < states)][j * pv..])[..self.count];
        let (mut exact, mut quaternions) = (&motion.x[..], &program.wraps.quaternions);
        if let Some((sensors, e)) = self.sensors.as_mut().zip(program.problem.estimator()) {
            let sources = [(&motion.x[..], 0), (&motion.applied, 0), (&motion.parameters, 0)];
            sensors.iter_mut().for_each(|tape| tape.run(&sources));
            for (i, slopes) in sensors[1].at(0).chunks(states + nu).enumerate() {
                reading.row_mut(i).fill(0.0);
                let used = slopes.iter().enumerate().filter(|(_, slope)| **slope != 0.0);
                used.for_each(|(j, &slope)| axpy(&mut reading.row_mut(i)[1..], slope, row(j)));
            }
            (exact, quaternions) = (sensors[0].at(0), &e.quaternions);
        }
        let is_new = |i: &usize| plant.sensors.is_some() || plant.reads(*i, k);
        for i in (0..reading.rows()).filter(|i| plant.sensors.is_none() && is_new(i)) {
            reading.row_mut(i)[1..].copy_from_slice(row(i));
        }
        // A sensor may report the other sign of the true quaternion.
        let flipped = quaternions.iter().filter(|q| opposite(q, exact, &motion.reading));
        flipped.flatten().filter(|i| is_new(i)).for_each(|&i| reading.scale_row(i, -1.0));
    }

    /// That of the blocks so far.
    pub fn loss(&self) -> f64 {
        self.tallies[0].values[0]
    }

    /// Each term's score, and the influence of each entry of `theta`.
    pub fn finish(self) -> (Vec<Score>, Vec<f64>) {
        (self.tallies.into_iter().map(Tally::finish).collect(), self.influence)
    }
}

struct Sweep<'a, 'b> {
    propagation: &'a mut Propagation<'b>,
    steps: usize,
}

impl Kernel for Sweep<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let p = self.propagation;
        let ([states, nu, _], block, pv) =
            (p.setup.plant.dynamics.sizes, &p.block, vectors(p.count));
        let (nx, inputs) = (p.setup.task.x0.len(), block.du_dx.len() / (BLOCK * nu));
        for b in 0..self.steps {
            p.s.swap(0, 1);
            let [s, next] = &mut p.s;
            let (u, last) = p.controls.split_at_mut(nu * pv);
            last.copy_from_slice(u);
            u.copy_from_slice(&block.du_dtheta[b * nu * pv..][..nu * pv]);
            let gain = &block.du_dx[b * nu * inputs..];
            gemm(isa, [nu, pv, nx], Strided::rows(gain, inputs), (s, pv), (u, pv), Onto::Itself);
            if inputs > nx {
                gemm(
                    isa,
                    [nu, pv, nu],
                    Strided::rows(&gain[nx..], inputs),
                    (last, pv),
                    (u, pv),
                    Onto::Itself,
                );
            }
            s[states * pv..].copy_from_slice(u);
            p.actuation.apply(flat_mut(&mut s[states * pv..]));
            let jacobian = Strided::rows(p.jacobian.at(b), states + nu);
            gemm(isa, [states, pv, states + nu], jacobian, (s, pv), (next, pv), Onto::Zero);

            let (before, after) = (&block.before[b * states..], &block.after[b * states..]);
            for &i in p.quaternions.iter().filter(|q| opposite(q, before, after)).flatten() {
                flat_mut(&mut next[i * pv..][..pv]).iter_mut().for_each(|v| *v = -*v);
            }
            for tally in &mut p.tallies {
                tally.add(isa, b, [s, next, &p.controls]);
            }
        }
        for tally in &mut p.tallies {
            tally.end_block(isa, self.steps);
        }
    }
}
