//! The hard limits on the first control, into which a controller clips whatever it sends.

use super::lagrangian::{Outputs, to};
use crate::expr::{Entries, Graph, Id, Op};
use crate::qp::Layout;

/// For each control in turn: the lower and upper limit that its rate allows, then its own. They are
/// right at a `z` with the previous control and zeros.
///
/// The model has `nx` states. `values` has each row that is hard, affine and holds at stage 0, and
/// `slopes` the derivatives of all.
pub fn of(
    g: &mut Graph,
    (l, nx): (Layout, usize),
    values: &[Option<Id>],
    slopes: &Entries,
) -> Outputs {
    let free = [f64::NEG_INFINITY, f64::INFINITY].map(|free| g.constant(free));
    let (mut bounds, mut slopes) = (free.repeat(2 * l.nu), slopes.clone());
    slopes.sort_unstable();
    for row in slopes.chunk_by(|a, b| a.0 == b.0) {
        let (r, column, slope) = row[row.len() - 1];
        let (Some(value), Some(j)) = (values[r], column.checked_sub(l.px())) else { continue };
        let first = match row {
            [_] => 4 * j + 2,
            [(_, other, _), _] if *other == nx + j && *other < l.nx => 4 * j,
            _ => continue,
        };
        let quotient = g.literal(Op::Div, &[value, slope]);
        let edge = g.neg(quotient);
        for (side, tighter, signs) in
            [(0, Op::Max, [slope, Id::ZERO]), (1, Op::Min, [Id::ZERO, slope])]
        {
            let bound = &mut bounds[first + side];
            let (applies, new) = (g.op(Op::Lt, &signs), g.op(tighter, &[*bound, edge]));
            *bound = g.op(Op::Select, &[applies, new, *bound]);
        }
    }
    bounds.into_iter().zip(0..).map(|(id, k)| (id, to(0, k))).collect()
}
