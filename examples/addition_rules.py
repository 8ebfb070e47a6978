"""Column addition as a carry chain: two numbers a and b, and their sum s."""

from jaxtyping import Array, Int

import psa_jax as psa


def addition_layer(digits: int) -> psa.nn.ReasoningLayer:
    """A layer that takes ten logits for each digit of a and then of b, from the lowest place up."""
    lines = [f"var {number}{i} in 0..9" for number in "abs" for i in range(digits)]
    lines += ["var c0 in 0..0", *(f"var c{i + 1} in 0..1" for i in range(digits))]
    lines += [f"hard: a{i} + b{i} + c{i} == s{i} + 10 * c{i + 1}" for i in range(digits)]
    inputs = [f"{number}{i}" for number in "ab" for i in range(digits)]
    return psa.nn.ReasoningLayer(psa.parse("\n".join(lines)), inputs)


def sum_evidence(total: Int[Array, "rows digits+1"]) -> dict[str, Int[Array, " rows"]]:
    """The digits of the sum as evidence. The highest is the last carry."""
    digits = total.shape[-1] - 1
    return {f"s{i}": total[..., i] for i in range(digits)} | {f"c{digits}": total[..., digits]}
