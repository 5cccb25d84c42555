//! A problem compiled to tapes, and their evaluation over the stages.

mod bounds;
mod cost_to_go;
mod lagrangian;
mod lower;
mod mixed;
mod pattern;
mod portable;
pub mod smooth;
mod stages;
pub mod wraps;

use std::sync::{Arc, OnceLock};

pub use mixed::MixedTerms;
pub use portable::Portable;
pub use stages::{Cost, Culprit, Stages};

use crate::error::{Result, ensure};
use crate::expr::{Node, Port, Tape};
use crate::limits;
use crate::problem::{Problem, Row};
use crate::qp::{Layout, Pattern};
use lagrangian::{Lagrangian, Matrices, Outputs, to};
use lower::{Entry, Lowered};
use mixed::Mixed;
use smooth::Smooth;
use wraps::Wraps;

/// The arrays that the tapes read.
pub mod source {
    pub const Z: usize = 0;
    pub const LAM: usize = 1;
    pub const NU: usize = 2;
    pub const X_REF: usize = 3;
    pub const U_REF: usize = 4;
    /// Whether there is a previous control, and the share by which the first move is discounted.
    pub const HAS_PREV: usize = 5;
    /// The entries of all parameters, and then what is supplied.
    pub const VALUES: usize = 6;
    pub const TABLES: usize = 7;
    /// The share of the curvature of the dynamics and the rows in the Hessian, and the width over
    /// which a twin rounds off its kinks.
    pub const CURVATURE: usize = 8;
    pub const ADJOINT_Z: usize = 9;
    pub const ADJOINT_LAM: usize = 10;
    pub const ADJOINT_NU: usize = 11;
    /// The adjoint's `G z` on the exceeded rows, and zero on the others.
    pub const ADJOINT_EXCESS: usize = 12;
}

/// The arrays that the tapes of the residual write, and then those that only the matrices' do.
mod target {
    pub const STATIONARITY: usize = 0;
    pub const DEFECTS: usize = 1;
    pub const ROWS: usize = 2;
    pub const COST: usize = 3;
    pub const H: usize = 4;
    pub const F: usize = 5;
    pub const G: usize = 6;
    /// Those whose rows are whole vectors.
    pub const PADDED: &[usize] = &[STATIONARITY, DEFECTS, H, F];
}

/// A tape for the stages `0..T` and one for the last.
pub type Tapes = [Arc<Tape>; 2];

pub struct Program {
    pub problem: Problem,
    pub layout: Layout,
    pub pattern: Pattern,
    pub tables: Vec<Vec<Entry>>,
    /// When each stage begins.
    pub times: Vec<f64>,
    /// The length of `theta`.
    pub tunable: usize,
    pub theta_names: Vec<String>,
    /// The rows, as `stage · rows + row`, that do not hold.
    pub unused_rows: Vec<usize>,
    /// The rows that read the previous control.
    pub rate_rows: Vec<usize>,
    pub soft_rows: Vec<usize>,
    /// Whether the problem is a QP whose matrices depend on the parameters alone.
    pub linear_quadratic: bool,
    pub has_kinks: bool,
    /// Whether this is the twin of a program, with its kinks rounded off.
    pub smoothed: bool,
    twin: OnceLock<Option<Arc<Self>>>,
    /// Writes how many operations of the step are at an edge of their domain.
    edges: Arc<Tape>,
    /// The states that wrap in the cost, and those that do so in the cost or the model.
    pub cost_wraps: Wraps,
    pub wraps: Wraps,
    pub residual: Tapes,
    /// Writes the residual too.
    pub matrices: Tapes,
    /// Writes the soft rows' penalties, at any stage.
    pub penalties: Arc<Tape>,
    /// Writes the hard limits of the first control.
    bounds: Arc<Tape>,
    /// What a Riccati weight is made from.
    lqr: Option<Arc<Smooth>>,
    /// By `theta`, then by what is supplied.
    pub by_theta: Mixed,
    /// By the rows of `x_ref`, then those of `u_ref`.
    pub by_reference: Mixed,
}

/// The stage in which this time falls, of those that begin at these `times`.
fn stage_at(times: &[f64], time: f64) -> usize {
    times.partition_point(|&start| start <= time * (1.0 + 1e-9)).saturating_sub(1)
}

fn ensure_memory(l: Layout, per_stage: usize) -> Result<()> {
    let numbers = l.stages() * (6 * l.pz() * l.pz() + (30 + l.nu) * l.rows + per_stage);
    ensure!(
        numbers <= limits::NUMBERS,
        "a horizon of {} at these dimensions needs {} MiB of working memory; the limit is {} MiB",
        l.horizon,
        numbers >> 17,
        limits::NUMBERS >> 17
    );
    Ok(())
}

impl Program {
    pub fn compile(problem: Problem) -> Result<Self> {
        Self::build(problem, false)
    }

    /// Compiled at its first use. `None` if it would be too large.
    pub fn twin(&self) -> Option<&Arc<Self>> {
        if self.twin.get().is_none() {
            // Made outside the lock, so that a fork never finds the lock held for long.
            let _ = self.twin.set(Self::build(self.problem.clone(), true).ok().map(Arc::new));
        }
        self.twin.get()?.as_ref()
    }

    fn build(problem: Problem, smoothed: bool) -> Result<Self> {
        problem.validate()?;
        let (nx, nu) = (problem.states(), problem.model.nu());
        let functions = problem.constraints.iter().map(|c| &c.g).chain([&problem.cost]);
        let has_rate = functions.flat_map(|f| &f.nodes).any(|n| matches!(n, Node::UPrev(_)));
        let states = if has_rate { nx + nu } else { nx };
        let l = Layout { horizon: problem.horizon, nx: states, nu, rows: problem.rows().count() };
        ensure_memory(l, 0)?;

        Lowered::new(&problem, l).check_model()?;
        let mut lowered = Lowered::new(&problem, l);
        let penalties = lowered.penalties()?;
        lowered.graph.smoothing = smoothed.then(|| lowered.graph.input(source::CURVATURE, 1));
        let (running, last) = (lowered.stage(false)?, lowered.stage(true)?);
        let Lowered { graph: mut g, tables, .. } = lowered;
        let g = &mut g;
        let has_kinks = g.kinked(|port| port.array == source::Z).contains(&true);
        let edges = g.count_edges(&running.step);
        let both = [Lagrangian::new(g, l, running)?, Lagrangian::new(g, l, last)?];

        // These come first, since each of their walks takes as long as the graph is.
        let (tunable, entries) = (problem.tunable(), problem.offsets()[problem.parameters.len()]);
        let tuned =
            |table: &[Entry]| table.iter().any(|e| matches!(e, Entry::Value(j) if *j < tunable));
        let staged =
            (0..tables.len()).filter(|&k| tuned(&tables[k])).map(|k| to(source::TABLES, k));
        let varied = (0..tunable).chain(entries..entries + problem.supplied());
        let theta: Vec<Port> = varied.map(|j| to(source::VALUES, j)).chain(staged).collect();
        let width = problem.references();
        let references: Vec<Port> = (0..width)
            .map(|i| to(source::X_REF, i))
            .chain((0..nu).map(|i| to(source::U_REF, i)))
            .collect();
        let by_theta =
            Mixed::new(g, l, (&both, &penalties), &theta, |input, t| match input.array {
                source::VALUES if input.offset < tunable => Some(input.offset),
                source::VALUES => Some(tunable + input.offset - entries),
                _ => match tables[input.offset][t.min(tables[input.offset].len() - 1)] {
                    Entry::Value(j) if j < tunable => Some(j),
                    _ => None,
                },
            })?;
        let by_reference = Mixed::new(g, l, (&both, &penalties), &references, |input, t| {
            Some(
                input.offset
                    + if input.array == source::X_REF {
                        t * width
                    } else {
                        l.stages() * width + t * nu
                    },
            )
        })?;

        let mut matrices = [both[0].matrices(g, l)?, both[1].matrices(g, l)?];
        let affine = pattern::affine_rows(g, [&both[0].stage.rows, &both[1].stage.rows], &matrices);
        let pattern = pattern::of(&affine, l, &matrices);
        let holds_first = |r: usize, row: &Row| {
            let from_start = row.stages.first().is_some_and(|span| span[0] == 0 && span[1] > 0);
            (from_start && affine[r] && penalties.iter().all(|p| p.0 != r))
                .then(|| both[0].stage.rows[r])
        };
        let hard: Vec<_> = problem.rows().enumerate().map(|(r, row)| holds_first(r, row)).collect();
        let bounds = bounds::of(g, (l, nx), &hard, &matrices[0].rows);
        for Matrices { outputs, rows, .. } in &mut matrices {
            let position = |r, column| pattern.entries.partition_point(|&e| e < (r, column));
            outputs.extend(
                rows.iter().map(|&(r, column, id)| (id, to(target::G, position(r, column)))),
            );
        }
        let varies =
            g.depends(|p| ![source::VALUES, source::TABLES, source::HAS_PREV].contains(&p.array));
        let linear_quadratic =
            matrices.iter().flat_map(|m| &m.outputs).all(|(id, _)| !varies[id.index()])
                && !has_kinks;
        let reads_prev = g.depends(|p| p.array == source::Z && (nx..states).contains(&p.offset));
        let rate_rows =
            (0..l.rows).filter(|&r| reads_prev[both[0].stage.rows[r].index()]).collect();

        ensure_memory(
            l,
            pattern.entries.len() + tables.len() + 2 * (by_theta.width + by_reference.width),
        )?;

        let mut used = vec![false; l.stages() * l.rows];
        for (r, row) in problem.rows().enumerate() {
            row.stages.iter().flat_map(|&[a, b]| a..b).for_each(|t| used[t * l.rows + r] = true);
        }
        let penalty_outputs: Outputs = penalties
            .iter()
            .flat_map(|&(r, ids)| [0, 1].map(|k| (ids[k], to(0, 2 * r + k))))
            .collect();
        let [cost_wraps, model_wraps] = match linear_quadratic {
            true => Default::default(),
            false => [
                Wraps::of_cost(&problem),
                Wraps::of_model(&problem.model.step, &problem.parameters),
            ],
        };
        Ok(Self {
            wraps: model_wraps.joined(&cost_wraps),
            cost_wraps,
            layout: l,
            pattern,
            tables,
            times: problem.stage_times(),
            tunable,
            theta_names: problem
                .parameters
                .iter()
                .flat_map(|p| &p.labels)
                .take(tunable)
                .cloned()
                .collect(),
            unused_rows: (0..used.len()).filter(|&i| !used[i]).collect(),
            rate_rows,
            soft_rows: penalties.iter().map(|p| p.0).collect(),
            linear_quadratic,
            has_kinks,
            smoothed,
            twin: OnceLock::new(),
            edges: Tape::compile(g, &[(edges, to(0, 0))]).into(),
            residual: both.each_ref().map(|stage| {
                let outputs = stage.residual(g, l);
                Tape::compile_padded(g, &outputs, target::PADDED).into()
            }),
            matrices: matrices.map(|m| {
                Tape::compile_padded(g, &[m.outputs, m.residual].concat(), target::PADDED).into()
            }),
            penalties: Tape::compile(g, &penalty_outputs).into(),
            bounds: Tape::compile(g, &bounds).into(),
            lqr: cost_to_go::compile(&problem)?,
            by_theta,
            by_reference,
            problem,
        })
    }

    /// Whether a table is a forecast: a run-time parameter with an entry for each stage from now on.
    fn is_forecast(&self, table: &[Entry]) -> bool {
        table.iter().all(|entry| matches!(entry, Entry::Value(j) if *j >= self.tunable))
    }

    /// A table's entry for stage `t` of a plan that begins in so many seconds.
    fn entry_at(&self, table: &[Entry], t: usize, lead: f64) -> Entry {
        let stage = match lead > 0.0 && self.is_forecast(table) {
            true => stage_at(&self.times, self.times[t] + lead),
            false => t,
        };
        table[stage.min(table.len() - 1)]
    }

    /// For each forecast, where its first entry is, and the one that holds in so many `seconds`.
    pub fn forecasts_after(&self, seconds: f64) -> impl Iterator<Item = (usize, usize)> {
        self.tables.iter().filter(|table| self.is_forecast(table)).filter_map(move |table| {
            match (table[0], self.entry_at(table, 0, seconds)) {
                (Entry::Value(first), Entry::Value(then)) => Some((first, then)),
                _ => None,
            }
        })
    }

    /// The `values` with each forecast as it will begin then.
    pub fn values_after(&self, values: &[f64], seconds: f64) -> Vec<f64> {
        let mut later = values.to_vec();
        self.forecasts_after(seconds).for_each(|(first, then)| later[first] = values[then]);
        later
    }

    pub fn row_name(&self, r: usize) -> &str {
        self.problem.rows().nth(r).map_or("", |row| &row.name)
    }
}
