//! The loop without noise as a function of its one state, opened at the plant's input:
//!
//! ```text
//! (s, v) → (s⁺, u)        s = [x; the plant's actuators; held readings; the controller's memory]
//! ```
//!
//! Closed, `v` is the controller's `u`. The filter has the gain that it settles at. With sensors that
//! are slower than the loop, the function differs from step to step of their common period.

use super::{Dynamics, Plant};
use crate::controller::{Controller, Engine, Pilot};
use crate::error::{Error, Result, ensure};
use crate::expr::Evaluator;
use crate::front::{Actuation, normalise};
use crate::limits;
use crate::linalg::{Matrix, flat, flat_mut};
use crate::program::smooth::{Columns, Duals};
use crate::qp::all_inactive;
use crate::sensitivity::Hessian;

/// What stays fixed at an operating point.
pub struct Conditions<'a> {
    pub x_ref: &'a [f64],
    pub u_ref: &'a [f64],
    /// The plant's.
    pub parameters: &'a [f64],
    /// The steps after which the sensors repeat.
    pub cycle: usize,
}

/// One cycle of the loop.
pub struct Cycle {
    /// For each step, `[s⁺; u]` with its derivatives by `[s; v − u]`.
    pub steps: Vec<Duals>,
    /// Whether a constraint holds a plan back.
    pub constrained: bool,
}

pub struct Opened {
    engine: Engine,
    pilot: Pilot,
    /// The plant's actuators, and the length of `s`.
    actuation: Actuation,
    pub size: usize,
    columns: Columns,
    /// The rows of `s` that hold readings.
    held: usize,
}

/// `function(x, applied)` with its derivatives.
fn through(function: &Dynamics, [x, applied]: [&Duals; 2], parameters: &[f64]) -> Duals {
    let (width, values) = (x.rows() + applied.rows(), [x.column(0), applied.column(0)]);
    let [outputs, slopes] = [(&function.step, 1), (&function.jacobian, width)].map(|(tape, n)| {
        let (mut evaluator, mut out) =
            (Evaluator::new(tape, 0..1), vec![0.0; function.outputs * n]);
        evaluator.write_fixed(&mut [(&mut out, 0)]);
        evaluator.run(&[(&values[0], 0), (&values[1], 0), (parameters, 0)], &mut [(&mut out, 0)]);
        out
    });
    let jacobian = Matrix::from_fn(function.outputs, width, |i, j| slopes[i * width + j]);
    let mut out = &jacobian * &Duals::stacked(&[x, applied]);
    outputs.iter().enumerate().for_each(|(i, &value)| out[(i, 0)] = value);
    out
}

impl Opened {
    /// For the loop of a task. Its start sets the filter's noise, as it does in a run.
    pub fn new(controller: &Controller, task: &super::Task, plant: &Plant) -> Result<Self> {
        let problem = &controller.program().problem;
        let (nx, nu) = (problem.model.nx(), problem.model.nu());
        task.validate(controller)?;
        plant.validate([nx, nu, problem.signals()], task.steps)?;
        let held = if plant.sensors.is_none() { plant.periods.len() } else { 0 };
        let queues = |delay: &[usize]| nu + delay.iter().sum::<usize>();
        let size = plant.dynamics.sizes[0]
            + queues(plant.actuators.delay)
            + held
            + nu
            + controller.parts().map_or(0, |parts| queues(&parts.timing.delay))
            + problem.estimator().map_or(0, |e| e.settings.len());
        let limit = limits::LOOP;
        ensure!(
            size <= limit,
            "the loop has {size} states with its queues, beyond the limit of {limit}"
        );

        let columns = Columns { count: 1 + size + nu, by_theta: false };
        let mut engine = controller.new_engine()?;
        let (ws, mut values) = (&mut engine.workspace, controller.values().to_vec());
        task.schedule_values(0, &mut values);
        ws.set_values(&values)?;
        let mut pilot =
            Pilot::new(ws.qp.layout, Some(controller.front(task.follow, columns)), None);
        pilot.reset(Some(plant.u_start), Some(task.x0));
        if let Some(front) = &mut pilot.front {
            front.is_steady = true;
            front.observe(ws, &columns.constants(&vec![f64::NAN; problem.signals()]))?;
        }
        let actuation =
            Actuation::new(plant.actuators, flat(Duals::zeros(nu, columns.count).vectors()));
        Ok(Self { engine, pilot, actuation, size, columns, held })
    }

    /// `s` for a plant at `x`, with all actuators at rest at `u`, and an estimator that knows `x`
    /// and has the disturbances `d`.
    pub fn resting(&mut self, plant: &Plant, [x, u, d]: [&[f64]; 3]) -> Vec<f64> {
        let nx = x.len() - plant.hidden.len();
        let mut s = x.to_vec();
        s.extend(self.actuation.memory().map(|(j, _)| u[j]));
        s.extend(&x[..self.held]);
        if let Some(front) = &mut self.pilot.front {
            s.extend(front.memory().map(|(of, _)| [u, &x[..nx], d].concat()[of]));
        }
        s
    }

    /// Takes the loop from `s` through a cycle, with the controller's parameters at `values`.
    pub fn cycle(
        &mut self,
        plant: &Plant,
        (values, at): (&[f64], &Conditions),
        s: &[f64],
    ) -> Result<Cycle> {
        let (mut cycle, mut s) = (Cycle { steps: Vec::new(), constrained: false }, s.to_vec());
        self.engine.workspace.set_values(values)?;
        for k in 0..at.cycle {
            let step = self.step(plant, at, k, &s)?;
            cycle.constrained |= !all_inactive(&self.engine.workspace.iterate.states);
            s.copy_from_slice(&step.column(0)[..self.size]);
            cycle.steps.push(step);
        }
        Ok(cycle)
    }

    fn step(&mut self, plant: &Plant, at: &Conditions, k: usize, s: &[f64]) -> Result<Duals> {
        let (Engine { workspace: ws, sensitivity }, columns) = (&mut self.engine, self.columns);
        let (states, nu, all) =
            (plant.dynamics.sizes[0], plant.u_start.len(), columns.variables(s, 1));
        let (x, mut rows) = (all.part(0..states), (states..self.size).map(|i| all.row(i)));
        let mut fill = |row: &mut [f64]| {
            row[..columns.count].copy_from_slice(rows.next().expect("sized alike"))
        };
        self.actuation.memory().for_each(|(_, row)| fill(row));
        let mut y = x.part(0..states - plant.hidden.len());
        for i in 0..self.held {
            let fresh = y.row(i).to_vec();
            fill(y.row_mut(i));
            if plant.reads(i, k) {
                y.row_mut(i).copy_from_slice(&fresh);
            }
        }
        let front = self.pilot.front.as_mut().expect("made with one");
        front.memory().for_each(|(_, row)| fill(row));
        if let Some(sensors) = plant.sensors {
            let applied = Duals::from_fn(nu, columns.count, |j, c| {
                plant.actuators.gain[j] * self.actuation.level(j)[c]
            });
            y = through(sensors, [&x, &applied], at.parameters);
            (0..y.rows()).filter(|&i| !plant.reads(i, k)).for_each(|i| y[(i, 0)] = f64::NAN);
        }
        let (x_ref, u_ref) = ws.stages.references();
        x_ref.copy_from_slice(at.x_ref);
        u_ref[..at.u_ref.len()].copy_from_slice(at.u_ref);
        if k == 0 {
            front.settle(ws.stages.values(), at.cycle, |i, k| plant.reads(i, k));
        }
        self.pilot.resume();
        self.pilot.step(ws, (&y.column(0), Some(&y)), Some(0.0), None)?.into_result(None)?;
        if !sensitivity.first_control(ws, Hessian::Exact) {
            return Err(Error::NoDerivative { step: None });
        }
        let front = self.pilot.front.as_mut().expect("made with one");
        let mut u = front.chain(ws, sensitivity);
        (0..nu).for_each(|j| u[(j, 0)] = self.pilot.control[j]);
        front.apply(u.clone());

        let mut applied = u.clone();
        (0..nu).for_each(|j| applied[(j, 1 + self.size + j)] = 1.0);
        self.actuation.apply(flat_mut(applied.vectors_mut()));
        let mut next = through(plant.dynamics, [&x, &applied], at.parameters);
        // The length of a quaternion is no mode.
        normalise(&mut next, &ws.stages.program.wraps.quaternions);
        let mut out =
            Duals::stacked(&[&next, &Duals::zeros(self.size - states, columns.count), &u]);
        let mut places = states..self.size;
        let mut keep = |row: &[f64]| {
            out.row_mut(places.next().expect("sized alike")).copy_from_slice(&row[..columns.count])
        };
        self.actuation.memory().for_each(|(_, row)| keep(row));
        (0..self.held).for_each(|i| keep(y.row(i)));
        front.memory().for_each(|(_, row)| keep(row));
        Ok(out)
    }
}
