//! How a plan and its multipliers lie in memory.

use crate::linalg::{F4, all_finite, axpy, flat, flat_mut, vectors, wide, zeros};

/// The sizes of a problem. Within a stage, `x` and `u` each fill whole vectors, padded with zeros.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    pub horizon: usize,
    /// States, counting the previous control where the problem reads it.
    pub nx: usize,
    pub nu: usize,
    /// Constraint rows per stage.
    pub rows: usize,
}

impl Layout {
    /// Vectors in `x`.
    #[inline(always)]
    pub fn xv(self) -> usize {
        vectors(self.nx)
    }

    /// Vectors in `z = [x; u]`.
    #[inline(always)]
    pub fn zv(self) -> usize {
        vectors(self.nx) + vectors(self.nu)
    }

    /// Vectors from row to row of `P`, which keeps pairs of them on one cache line.
    #[inline(always)]
    pub fn pv(self) -> usize {
        if self.xv() > 4 { self.xv().next_multiple_of(2) } else { self.xv() }
    }

    /// Numbers in the padded `x`, which is also where `u` starts.
    #[inline(always)]
    pub fn px(self) -> usize {
        4 * self.xv()
    }

    /// Numbers in the padded `z`.
    #[inline(always)]
    pub fn pz(self) -> usize {
        4 * self.zv()
    }

    #[inline(always)]
    pub fn stages(self) -> usize {
        self.horizon + 1
    }

    /// The stage and the row of the position `stage · rows + row`.
    #[inline(always)]
    pub fn place(self, position: usize) -> (usize, usize) {
        (position / self.rows, position % self.rows)
    }

    /// Whether a kernel for these sizes serves, by taking some of the padding for states.
    #[inline(always)]
    pub fn fits(self, nx: usize, nu: usize) -> bool {
        self.nu == nu && (self.nx..=self.px()).contains(&nx)
    }

    /// Where the states and controls stand in the padded `z`.
    pub fn columns(self) -> impl Iterator<Item = usize> + Clone {
        (0..self.nx).chain(self.px()..self.px() + self.nu)
    }
}

/// A primal-dual point, a step, or the residual `(r, c, g)` that has the same shape.
#[derive(Clone, Debug)]
pub struct Point {
    /// `(T + 1) × zv`
    pub z: Vec<F4>,
    /// `(T + 1) × xv`; entry `t` belongs to the equation that defines `x_t`.
    pub lam: Vec<F4>,
    /// `(T + 1) × rows`
    pub nu: Vec<f64>,
}

impl Point {
    pub fn zeros(l: Layout) -> Self {
        Self {
            z: zeros(l.stages() * l.zv()),
            lam: zeros(l.stages() * l.xv()),
            nu: vec![0.0; l.stages() * l.rows],
        }
    }

    #[inline(always)]
    pub fn parts(&self) -> [&[f64]; 3] {
        [flat(&self.z), flat(&self.lam), &self.nu]
    }

    #[inline(always)]
    pub fn parts_mut(&mut self) -> [&mut [f64]; 3] {
        [flat_mut(&mut self.z), flat_mut(&mut self.lam), &mut self.nu]
    }

    pub fn clear(&mut self) {
        self.parts_mut().into_iter().for_each(|part| part.fill(0.0));
    }

    pub fn copy_from(&mut self, other: &Self) {
        for (to, from) in self.parts_mut().into_iter().zip(other.parts()) {
            to.copy_from_slice(from);
        }
    }

    pub fn add(&mut self, alpha: f64, step: &Self) {
        let (to, from) = (self.parts_mut(), step.parts());
        wide(
            #[inline(always)]
            || {
                for k in 0..3 {
                    axpy(to[k], alpha, from[k]);
                }
            },
        );
    }

    /// Moves the plan one stage ahead. The last state and the last control are held.
    pub fn shift(&mut self, l: Layout) {
        self.z.copy_within(l.zv()..l.horizon * l.zv() + l.xv(), 0);
        self.lam.copy_within(l.xv().., 0);
        self.nu.copy_within(l.rows..l.horizon * l.rows, 0);
    }

    pub fn is_finite(&self) -> bool {
        self.parts().into_iter().all(all_finite)
    }
}

/// Runs a [`StageKernel`]. For small systems the sizes are then literals, so that the compiler
/// unrolls the kernels. Each size adds to the build's time, so one also serves the next smaller ones.
macro_rules! with_sizes {
    ($layout:expr, $make:expr) => {
        with_sizes!(@ $layout, $make, (2 1) (4 1) (8 1) (3 2) (4 2) (6 2) (8 2) (4 3) (6 3) (8 3) (12 3) (8 4) (12 4) (13 4))
    };
    (@ $layout:expr, $make:expr, $(($nx:literal $nu:literal))*) => {
        match $layout {
            $(l if l.fits($nx, $nu) => $crate::qp::layout::Sized::<_, $nx, $nu>($layout, $make).dispatch(),)*
            _ => $crate::qp::layout::Sized::<_, 0, 0>($layout, $make).dispatch(),
        }
    };
}
pub(super) use with_sizes;

/// A [`Kernel`](crate::linalg::Kernel) that also gains from sizes known at compile time.
pub(super) trait StageKernel {
    type Output;
    /// Whether it multiplies matrices, and so gains from eight lanes on a large system.
    const HEAVY: bool = false;
    /// `NU` is the number of controls if the sizes are literals, and else 0.
    fn run<I: crate::linalg::Isa, const NU: usize>(self, isa: I, l: Layout) -> Self::Output;
}

/// A kernel compiled for `NX` states and `NU` controls, or for any sizes if those are 0.
pub(super) struct Sized<K, const NX: usize, const NU: usize>(pub Layout, pub K);

impl<K: StageKernel, const NX: usize, const NU: usize> Sized<K, NX, NU> {
    /// Each caller in another unit of the build would otherwise compile its own copy.
    #[inline(never)]
    pub fn dispatch(self) -> K::Output {
        const LARGE: usize = 12;
        if const { K::HEAVY && (NX == 0 || NX >= LARGE) } && self.0.nx >= LARGE {
            return crate::linalg::dispatch_widest(self);
        }
        crate::linalg::dispatch(self)
    }
}

impl<K: StageKernel, const NX: usize, const NU: usize> crate::linalg::Kernel for Sized<K, NX, NU> {
    type Output = K::Output;

    #[inline(always)]
    fn run<I: crate::linalg::Isa>(self, isa: I) -> K::Output {
        let l = if NX == 0 { self.0 } else { Layout { nx: NX, nu: NU, ..self.0 } };
        // A test build is spared the minutes that compiling for each size takes.
        if const { NX > 0 && (!I::COMMON || cfg!(debug_assertions)) } {
            return Sized::<K, 0, 0>(l, self.1).dispatch();
        }
        self.1.run::<I, NU>(isa, l)
    }
}
