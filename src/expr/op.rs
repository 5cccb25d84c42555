//! The scalar operations and their values.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Op {
    Neg,
    Abs,
    Sign,
    Floor,
    Sqrt,
    Cbrt,
    Exp,
    Expm1,
    Log,
    Log1p,
    Log2,
    Log10,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Asinh,
    Acosh,
    Atanh,
    Add,
    Sub,
    Mul,
    Div,
    Pow,
    Atan2,
    Hypot,
    /// The exact remainder, with the sign of `a`.
    Fmod,
    Copysign,
    Min,
    Max,
    Lt,
    Le,
    Eq,
    /// `b` where `a` is not zero, else `c`.
    Select,
    /// How many entries of the rising table `a` are at most `b`.
    Search,
    /// Entry number `b` of the table `a`, or the nearest that there is.
    Fetch,
    /// `1 / a`, but 0 at 0. It keeps the derivatives of `norm(v) * v` right at `v = 0`.
    #[serde(skip)]
    InverseOrZero,
    /// `a b`, but 0 where `a` is 0, even if `b` is NaN. It keeps a branch that was not taken out
    /// of a derivative.
    #[serde(skip)]
    MaskedMul,
}

impl Op {
    pub fn arity(self) -> usize {
        use Op::*;
        match self {
            Select => 3,
            Add | Sub | Mul | Div | Pow | Atan2 | Min | Max | Lt | Le | Eq | MaskedMul => 2,
            Hypot | Fmod | Copysign | Search | Fetch => 2,
            _ => 1,
        }
    }

    pub fn reads_table(self) -> bool {
        matches!(self, Self::Search | Self::Fetch)
    }

    /// Whether the last bit of operand `which`, or the sign of its zero, can change the value by
    /// much: at a jump, a pole or the edge of the domain.
    pub fn is_sharp(self, which: usize) -> bool {
        use Op::*;
        match self {
            Sign | Floor | Lt | Le | Eq | Atan2 | Fmod => true,
            Sqrt | Log | Log1p | Log2 | Log10 | Asin | Acos | Acosh | Atanh => true,
            Select | Pow => which == 0,
            Div | Copysign => which == 1,
            _ => false,
        }
    }

    /// The value. Operands beyond the arity are ignored. As in NumPy, `Min` and `Max` pass NaN on.
    #[inline(always)]
    pub fn apply(self, a: f64, b: f64, c: f64) -> f64 {
        let choose = |condition: bool, yes: f64, no: f64| if condition { yes } else { no };
        match self {
            Self::Neg => -a,
            Self::Abs => a.abs(),
            Self::Sign => choose(a == 0.0, 0.0, a.signum()),
            Self::Floor => a.floor(),
            Self::Sqrt => a.sqrt(),
            Self::Cbrt => a.cbrt(),
            Self::Exp => a.exp(),
            Self::Expm1 => a.exp_m1(),
            Self::Log => a.ln(),
            Self::Log1p => a.ln_1p(),
            Self::Log2 => a.log2(),
            Self::Log10 => a.log10(),
            Self::Sin => a.sin(),
            Self::Cos => a.cos(),
            Self::Tan => a.tan(),
            Self::Asin => a.asin(),
            Self::Acos => a.acos(),
            Self::Atan => a.atan(),
            Self::Sinh => a.sinh(),
            Self::Cosh => a.cosh(),
            Self::Tanh => a.tanh(),
            Self::Asinh => libm::asinh(a),
            Self::Acosh => libm::acosh(a),
            Self::Atanh => libm::atanh(a),
            Self::Add => a + b,
            Self::Sub => a - b,
            Self::Mul => a * b,
            Self::Div => a / b,
            Self::Pow => a.powf(b),
            Self::Atan2 => a.atan2(b),
            Self::Hypot => a.hypot(b),
            Self::Fmod => a % b,
            Self::Copysign => a.copysign(b),
            Self::Min => choose(a < b || a.is_nan(), a, b),
            Self::Max => choose(a > b || a.is_nan(), a, b),
            Self::Lt => f64::from(a < b),
            Self::Le => f64::from(a <= b),
            Self::Eq => f64::from(a == b),
            Self::Select => choose(a != 0.0, b, c),
            // These need their table.
            Self::Search | Self::Fetch => f64::NAN,
            Self::InverseOrZero => choose(a == 0.0, 0.0, 1.0 / a),
            Self::MaskedMul => choose(a == 0.0, 0.0, a * b),
        }
    }
}
