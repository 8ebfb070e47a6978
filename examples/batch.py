"""Exact answers for a batch with gaps in it, and their gradient in the rule weights."""

from pathlib import Path

import jax

import psa_jax as psa

model = psa.load(Path(__file__).with_name("loan.psa"))
applicants = {
    "age": [22, 45, None, 19],
    "housing": ["rent", "own", "rent", None],
    "missed payment": [True, False, None, False],
}

for row, p in enumerate(model.probability("default", applicants)):
    print(f"P(default) = {p:.3f} given", {name: column[row] for name, column in applicants.items()})

codes = model.encode(applicants)
gradient = jax.jit(jax.grad(lambda model: model.probability("default", codes).mean()))(model)
print("\nHow the mean moves with each rule's logit:")
for rule, slope in zip((r for r in model.rules if r.is_soft), gradient.weights, strict=True):
    print(f"  {round(float(slope), 3) + 0:+.3f}  {rule.name}")
