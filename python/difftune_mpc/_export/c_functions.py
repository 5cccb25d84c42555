"""A straight-line function of the core as C."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable
from typing import Any

Listing = dict[str, Any]
# Beyond this many operations a compiler takes minutes, so the function becomes data for a loop.
_LONGEST = 40_000

_LIBRARY = (
    "Floor Sqrt Cbrt Exp Expm1 Log Log1p Log2 Log10 Sin Cos Tan Asin Acos Atan Sinh Cosh Tanh"
)
_OPERATIONS = {
    **{n: f"MATH({n.lower()})({{0}})" for n in f"{_LIBRARY} Asinh Acosh Atanh".split()},
    **{
        n: f"MATH({n.lower()})({{0}}, {{1}})" for n in ("Pow", "Atan2", "Hypot", "Fmod", "Copysign")
    },
    "Add": "{0} + {1}",
    "Sub": "{0} - {1}",
    "Mul": "{0} * {1}",
    "Div": "{0} / {1}",
    "MulAdd": "{0} * {1} + {2}",
    "MulSub": "{0} * {1} - {2}",
    "NegMulAdd": "{2} - {0} * {1}",
    "Neg": "-{0}",
    "Abs": "absolute({0})",
    "Sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "Min": "isnan({1}) ? {1} : smaller({0}, {1})",
    "Max": "isnan({1}) ? {1} : larger({0}, {1})",
    "Lt": "REAL(at_most({0}, {1}) && !at_most({1}, {0}))",
    "Le": "REAL(at_most({0}, {1}))",
    "Eq": "REAL(at_most({0}, {1}) && at_most({1}, {0}))",
    "Select": "{0} != 0 ? {1} : {2}",
    "InverseOrZero": "{0} != 0 ? 1 / {0} : 0",
    "MaskedMul": "{0} != 0 ? {0} * {1} : 0",
    "Search": "table_search(TABLES + (long){0}, {1})",
    "Fetch": "table_fetch(TABLES + (long){0}, {1})",
}


def number(value: float, single: bool) -> str:
    """A constant of the type `real`."""
    if math.isnan(value) or abs(value) > (3.4e38 if single else math.inf) or math.isinf(value):
        return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "(-INFINITY)"
    text = f"{0.0 if abs(value) < 1e-44 else value:.8e}f" if single else repr(float(value))
    return f"({text})" if text.startswith("-") else text


def array(kind: str, name: str, entries: Iterable[Any]) -> str:
    """A constant array, with one more entry so that it is never empty."""
    body = textwrap.fill(", ".join(map(str, [*entries, 0])), 96, subsequent_indent="    ")
    return f"static const {kind} {name}[] = {{\n    {body}}};\n"


def is_looped(listing: Listing) -> bool:
    return len(listing["code"]) > _LONGEST


def _written_out(listing: Listing, single: bool) -> list[str]:
    """Each input is read at its first use, and each output is written as soon as it is known."""
    names = {slot: number(value, single) for slot, value in listing["constants"]}
    waiting = {slot: f"in[{a}][{i}]" for slot, a, i in listing["inputs"]}
    last = {target: k for k, (_, target, *_) in enumerate(listing["code"])}
    writes: dict[int, list[tuple[int, int, int]]] = {}
    for output in listing["outputs"]:
        writes.setdefault(last.get(output[0], -1), []).append(output)
    lines: list[str] = []

    def define(slot: int, expression: str) -> None:
        waiting.pop(slot, None)
        names[slot] = f"v{len(lines)}"
        lines.append(f"const real {names[slot]} = {expression};")

    def read(slot: int) -> str:
        if slot in waiting:
            define(slot, waiting[slot])
        return names[slot]

    def write(k: int) -> None:
        for slot, a, i in writes.get(k, ()):
            value = read(slot)
            lines.append(f"out[{a}][{i}] = {value};")

    write(-1)
    for k, (operation, target, *operands) in enumerate(listing["code"]):
        define(target, _OPERATIONS[operation].format(*map(read, operands)))
        write(k)
    return lines


def _looped(listing: Listing, single: bool) -> list[str]:
    used = sorted({instruction[0] for instruction in listing["code"]})
    kinds = {operation: k for k, operation in enumerate(used)}
    largest = max(listing["slots"], *(port[2] for port in listing["outputs"] + listing["inputs"]))
    kind = "unsigned short" if largest < 2**16 else "unsigned long"

    def rows(name: str, entries: list[Any]) -> str:
        body = "".join(f"{','.join(map(str, row))},\n" for row in entries)
        return f"static const {kind} {name}[] = {{\n{body}0}};"

    constants, inputs, outputs = (listing[part] for part in ("constants", "inputs", "outputs"))
    operands = [f"work[c[{k}]]" for k in (2, 3, 4)]
    return [
        array("real", "constants", (number(value, single) for _, value in constants)),
        rows("places", [[slot] for slot, _ in constants]),
        rows("inputs", inputs),
        rows("outputs", outputs),
        rows("code", [(kinds[operation], *rest) for operation, *rest in listing["code"]]),
        f"EACH(k, {len(constants)}) work[places[k]] = constants[k];",
        f"EACH(k, {len(inputs)}) work[inputs[3 * k]] = in[inputs[3 * k + 1]][inputs[3 * k + 2]];",
        f"for (const {kind} *c = code; c < code + 5 * {len(listing['code'])}L; c += 5) "
        "switch (c[0]) {",
        *(
            f"case {kinds[o]}: work[c[1]] = {_OPERATIONS[o].format(*operands)}; break;"
            for o in used
        ),
        "}",
        f"EACH(k, {len(outputs)}) out[outputs[3 * k + 1]][outputs[3 * k + 2]] = "
        "work[outputs[3 * k]];",
    ]


def function(
    name: str, listing: Listing, tables: str, single: bool, before: Iterable[str] = ()
) -> str:
    """`tables` names the array with the listing's tables."""
    lines = [
        "(void)in, (void)out, (void)work;",
        *before,
        *(f"out[{a}][{i}] = {number(value, single)};" for value, a, i in listing["fixed"]),
        *(_looped if is_looped(listing) else _written_out)(listing, single),
    ]
    body = "".join(f"    {line}\n" for line in lines).replace("TABLES", tables)
    return f"static void {name}(const real *const *in, real *const *out, real *work) {{\n{body}}}\n"
