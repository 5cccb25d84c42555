//! The sweeps that turn a residual into its step. Backward, the states of `z` take `p` and its
//! controls take `k`.

use super::{Residual, Riccati, controls};
use crate::linalg::{F4, Isa, flat, flat_mut, matvecs, vecmat};
use crate::qp::layout::StageKernel;
use crate::qp::{Layout, Point, Qp};

/// Up to this many states and controls, sums across lanes take longer than plain numbers do.
const FEW: usize = 5;

pub struct Solve<'a> {
    pub riccati: &'a mut Riccati,
    pub qp: &'a Qp,
    pub residual: Residual<'a>,
    pub outs: &'a mut [Point],
}

/// The entries of an array that has `size` of them for each stage.
#[inline(always)]
fn part<T>(array: &[T], size: usize, t: usize) -> &[T] {
    &array[t * size..][..size]
}

/// The matrices, as slices that a loop can keep in registers.
#[derive(Clone, Copy)]
struct Sweeps<'a> {
    l: Layout,
    f: &'a [F4],
    p: &'a [F4],
    k: &'a [F4],
    ldl: &'a [f64],
}

impl<'a> Sweeps<'a> {
    /// `F_t`, `K_t` and `P_{t+1}`
    #[inline(always)]
    fn stage(self, t: usize) -> (&'a [F4], &'a [F4], &'a [F4]) {
        let (l, xv) = (self.l, self.l.xv());
        let gain = part(self.k, (l.pz() - l.px()) * xv, t);
        (part(self.f, l.px() * l.zv(), t), gain, part(self.p, l.px() * l.pv(), t + 1))
    }

    /// One stage. Without `defects`, the later stages have no residual.
    #[inline(always)]
    fn backward<I: Isa>(
        self,
        isa: I,
        t: usize,
        z: &mut [F4],
        defects: Option<&[F4]>,
        v: &mut [F4],
    ) {
        let (Layout { nx, nu, .. }, xv, zv) = (self.l, self.l.xv(), self.l.zv());
        let ((q, next), (f, k, p)) = (z[t * zv..][..zv + xv].split_at_mut(zv), self.stage(t));
        if let Some(defects) = defects {
            // In this order, the product need not wait for the stage after.
            v.fill(F4::ZERO);
            vecmat(isa, &flat(part(defects, xv, t + 1))[..nx], (p, self.l.pv()), v);
            for j in 0..xv {
                v[j] = isa.add(v[j], next[j]);
            }
            vecmat(isa, &flat(v)[..nx], (f, zv), q);
        }
        let (qx, qu) = q.split_at_mut(xv);
        vecmat(isa, &flat(qu)[..nu], (k, xv), qx);
        controls::solve(nu, part(self.ldl, nu * nu, t), &mut flat_mut(qu)[..nu]);
    }

    /// All stages, for `N` residuals at once.
    #[inline(always)]
    fn forward<I: Isa, const N: usize>(
        self,
        isa: I,
        outs: [&mut Point; N],
        defects: Option<&[F4]>,
        costates: bool,
    ) {
        let (l, xv, zv) = (self.l, self.l.xv(), self.l.zv());
        // The compiler would leave an `array::map` with any work in it as a call.
        let mut plans: [(&mut [F4], &mut [F4]); N] = [(); N].map(|()| Default::default());
        for (plan, out) in plans.iter_mut().zip(outs) {
            *plan = (&mut out.z, &mut out.lam);
        }
        for t in 0..l.horizon {
            let (f, k, p) = self.stage(t);
            for (z, lam) in &mut plans {
                let (now, next) = z[t * zv..][..zv + xv].split_at_mut(zv);
                let costate = &mut lam[(t + 1) * xv..][..xv];
                for j in 0..xv {
                    costate[j] = next[j];
                    next[j] = defects.map_or(F4::ZERO, |c| part(c, xv, t + 1)[j]);
                }
                if l.nx + l.nu <= FEW {
                    advance_few(l, [k, f], now, next);
                }
            }
            if l.nx + l.nu > FEW {
                matvecs(isa, (k, xv), neighbours(&mut plans, t * zv, [xv, zv - xv]));
                matvecs(isa, (f, zv), neighbours(&mut plans, t * zv, [zv, xv]));
            }
            for (z, lam) in plans.iter_mut().filter(|_| costates) {
                let next = &flat(&z[(t + 1) * zv..])[..l.nx];
                vecmat(isa, next, (p, l.pv()), &mut lam[(t + 1) * xv..][..xv]);
            }
        }
    }
}

/// From `first` on in each plan, so many vectors to read, and then so many to write.
#[inline(always)]
fn neighbours<'a, const N: usize>(
    plans: &'a mut [(&mut [F4], &mut [F4]); N],
    first: usize,
    [read, written]: [usize; 2],
) -> [(&'a [F4], &'a mut [F4]); N] {
    let mut parts: [(&[F4], &mut [F4]); N] = [(); N].map(|()| Default::default());
    for (part, (z, _)) in parts.iter_mut().zip(plans) {
        let (x, y) = z[first..][..read + written].split_at_mut(read);
        *part = (x, y);
    }
    parts
}

/// `du_t += K dx_t` in `now`, and `next += F dz_t`, in plain numbers.
#[inline(always)]
fn advance_few(l: Layout, [k, f]: [&[F4]; 2], now: &mut [F4], next: &mut [F4]) {
    let ([x, mut u], mut sum) = ([now[0].0, now[1].0], next[0].0);
    for i in 0..l.nu {
        for j in 0..l.nx {
            u[i] += k[i].0[j] * x[j];
        }
    }
    for i in 0..l.nx {
        for j in 0..l.nx {
            sum[i] += f[2 * i].0[j] * x[j];
        }
        for j in 0..l.nu {
            sum[i] += f[2 * i + 1].0[j] * u[j];
        }
    }
    now[1].0[..l.nu].copy_from_slice(&u[..l.nu]);
    next[0].0[..l.nx].copy_from_slice(&sum[..l.nx]);
}

impl StageKernel for Solve<'_> {
    type Output = ();
    const HEAVY: bool = true;

    #[inline(always)]
    fn run<I: Isa, const NU: usize>(self, isa: I, l: Layout) {
        let Self { riccati: Riccati { p, k, ldl, scratch, .. }, qp, residual, outs } = self;
        let (sweeps, xv, zv) = (Sweeps { l, f: &qp.f, p, k, ldl }, l.xv(), l.zv());
        let scratch = &mut scratch[..xv];
        let (defects, end, costates) = match residual {
            Residual::Everywhere(defects) => (Some(defects), l.horizon, true),
            Residual::FirstStage { costates } => (None, 1, costates),
        };
        for Point { z, lam, .. } in &mut *outs {
            let z = &mut z[..];
            for t in (0..end).rev() {
                sweeps.backward(isa, t, z, defects, scratch);
            }
            lam[..xv].copy_from_slice(&z[..xv]);
            z[..xv].fill(F4::ZERO);
            z[l.horizon * zv + xv..].fill(F4::ZERO);
        }
        // The registers hold the sums of three or four residuals at once. The guards leave out the
        // code for counts that these sizes never have.
        for outs in outs.chunks_mut(if I::PAIRS { 4 } else { 3 }) {
            match outs {
                [a, b, c, d] if const { I::PAIRS && (NU == 0 || NU == 4) } => {
                    sweeps.forward(isa, [a, b, c, d], defects, costates);
                }
                [a, b, c] if const { NU == 0 || NU >= 3 } => {
                    sweeps.forward(isa, [a, b, c], defects, costates);
                }
                [a, b] if const { NU == 0 || NU == 2 } => {
                    sweeps.forward(isa, [a, b], defects, costates)
                }
                _ => {
                    for out in outs {
                        sweeps.forward(isa, [out], defects, costates);
                    }
                }
            }
        }
    }
}
