//! The linear system behind every step, with each row replaced by `dν = weight · G dz + force`.
//!
//! A large weight holds a row almost as an equality, and iterative refinement removes the rest.
//! Unlike elimination, this needs no decision on the rank of state-only or dependent rows.

use super::extended::Extended;
use super::riccati::{Inertia, Residual, Riccati};
use super::{Layout, Point, Qp};
use crate::linalg::wide;

pub struct Kkt {
    riccati: Riccati,
    /// Allocated when it is first needed.
    extended: Option<Box<Extended>>,
    use_extended: bool,
    weight: Vec<f64>,
    /// Scratch for [`Self::set_rows`].
    old_weight: Vec<f64>,
    /// The result of the factorisation, while it is current.
    inertia: Option<Inertia>,
    /// How many stages the recursion must do again. It runs backward, so a change spares all later ones.
    stale: usize,
    rows: usize,
    /// Counts the factorisations, so that results can be kept while theirs stands.
    pub factorisations: u64,
    pub force: Vec<f64>,
    /// `G dz` of the last solve.
    pub slope: Vec<f64>,
}

impl Kkt {
    pub fn new(l: Layout) -> Self {
        let per_row = vec![0.0; l.stages() * l.rows];
        Self {
            riccati: Riccati::new(l),
            extended: None,
            use_extended: false,
            weight: per_row.clone(),
            old_weight: per_row.clone(),
            inertia: None,
            stale: usize::MAX,
            rows: l.rows,
            factorisations: 0,
            force: per_row.clone(),
            slope: per_row,
        }
    }

    pub fn invalidate(&mut self) {
        (self.inertia, self.stale) = (None, usize::MAX);
    }

    /// Whether the factorisation of this number is the last, and nothing has changed since.
    pub fn stands_at(&self, number: u64) -> bool {
        self.inertia.is_some() && self.factorisations == number
    }

    /// Whether the factorisation in `f64` has lost digits to the weight of a row on several controls.
    pub fn is_rounded(&self) -> bool {
        self.riccati.is_rounded()
    }

    /// The largest curvature of the cost-to-go along control `j` that it met.
    pub fn control_curvature(&self, j: usize) -> f64 {
        self.riccati.control_curvature(j)
    }

    pub fn is_extended(&self) -> bool {
        self.use_extended
    }

    pub fn set_extended(&mut self, on: bool) {
        if std::mem::replace(&mut self.use_extended, on) != on {
            self.invalidate();
        }
    }

    pub fn weight(&self, i: usize) -> f64 {
        self.weight[i]
    }

    #[inline(always)]
    pub fn set_row(&mut self, i: usize, weight: f64, force: f64) {
        if self.weight[i] != weight {
            self.weight[i] = weight;
            self.invalidate();
        }
        self.force[i] = force;
    }

    /// Has `write` set the weights, which start as zeros, and the forces. The factorisation stays
    /// good for the stages after the last new weight.
    #[inline(always)]
    pub fn set_rows(&mut self, write: impl FnOnce(&mut [f64], &mut [f64])) {
        std::mem::swap(&mut self.weight, &mut self.old_weight);
        self.weight.fill(0.0);
        write(&mut self.weight, &mut self.force);
        let [new, old] =
            [&self.weight, &self.old_weight].map(|w| bytemuck::cast_slice::<_, u64>(w));
        // Mostly none is new, which comparing whole slices shows soonest.
        if new != old
            && let Some(i) = new.iter().zip(old).rposition(|(new, old)| new != old)
        {
            (self.inertia, self.stale) = (None, self.stale.max(i / self.rows + 1));
        }
    }

    /// Factors the system, unless nothing has changed since the last time.
    pub fn factor(&mut self, qp: &Qp) -> Inertia {
        *self.inertia.get_or_insert_with(|| {
            self.factorisations += 1;
            if self.use_extended {
                let extended = self.extended.get_or_insert_with(|| Extended::new(qp.layout).into());
                extended.factor(qp, &self.weight)
            } else {
                let inertia = self.riccati.factor(qp, &self.weight, self.stale);
                self.stale = if inertia == Inertia::Singular { usize::MAX } else { 0 };
                inertia
            }
        })
    }

    /// The step that cancels the stationarity and dynamics parts of `left`.
    pub fn solve(&mut self, qp: &Qp, left: &Point, out: &mut Point) {
        if let Some(extended) = self.extended.as_mut().filter(|_| self.use_extended) {
            return extended.solve(qp, left, [&self.weight, &self.force], out, &mut self.slope);
        }
        out.z.copy_from_slice(&left.z);
        qp.add_row_forces(&self.force, &mut out.z);
        self.riccati.solve(qp, Residual::Everywhere(&left.lam), std::slice::from_mut(out));
        self.finish_rows(qp, out);
    }

    /// [`Self::solve`] in `f64` for residuals, given in each `z`, that only stage 0 has.
    pub fn solve_first_stage(&mut self, qp: &Qp, outs: &mut [Point], multipliers: bool) {
        self.riccati.solve(qp, Residual::FirstStage { costates: multipliers }, outs);
        for out in outs {
            if multipliers { self.finish_rows(qp, out) } else { out.nu.fill(0.0) }
        }
    }

    fn finish_rows(&mut self, qp: &Qp, out: &mut Point) {
        qp.slopes(&out.z, &mut self.slope);
        let rows = self.weight.iter().zip(&self.slope).zip(&self.force);
        wide(
            #[inline(always)]
            || {
                for (nu, ((weight, slope), force)) in out.nu.iter_mut().zip(rows) {
                    *nu = weight * slope + force;
                }
            },
        );
    }
}
