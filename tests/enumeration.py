"""Random models with their brute-force answers, sharing no code with the package."""

import itertools
import math
import random

import numpy as np

import psa_jax as psa

DOMAINS = {
    **dict.fromkeys("abcdef", (False, True)),
    "colour": ("red", "green", "blue"),
    "n": (0, 1, 2, 3),
    "m": (-1, 0, 1),
}
DECLARATIONS = (
    "var a, b, c, d, e, f\nvar colour in {red, green, blue}\nvar n in 0..3\nvar m in -1..1\n"
)
STATES = [
    dict(zip(DOMAINS, values, strict=True)) for values in itertools.product(*DOMAINS.values())
]
CODES = np.array(list(itertools.product(*(range(len(d)) for d in DOMAINS.values()))))


def random_atom(rng):
    name, k = rng.choice("abcdef"), rng.randint(0, 3)
    colour = rng.choice(DOMAINS["colour"])
    return rng.choice(
        [
            *[(name, lambda s: s[name])] * 5,
            (f"colour == {colour}", lambda s: s["colour"] == colour),
            (f"n < {k}", lambda s: s["n"] < k),
            (f"n + 2 * m == {k}", lambda s: s["n"] + 2 * s["m"] == k),
            (f"n * m - n <= {k} - 3", lambda s: s["n"] * s["m"] - s["n"] <= k - 3),
        ]
    )


def random_formula(rng, depth):
    """The text of a formula, and the same formula as a Python function of a state."""
    if depth == 0 or rng.random() < 0.15:
        return random_atom(rng)
    texts, tests = zip(
        *(random_formula(rng, depth - 1) for _ in range(rng.randint(2, 4))), strict=True
    )
    k = rng.randint(0, len(texts))

    def held(s):
        return sum(bool(test(s)) for test in tests)

    def joined(operator):
        return "(" + f" {operator} ".join(f"({text})" for text in texts) + ")"

    return rng.choice(
        [
            (joined("&"), lambda s: held(s) == len(tests)),
            (joined("|"), lambda s: held(s) > 0),
            (joined("|"), lambda s: held(s) > 0),
            (joined("^"), lambda s: held(s) % 2 == 1),
            (f"~({texts[0]})", lambda s: not tests[0](s)),
            (f"(({texts[0]}) -> ({texts[1]}))", lambda s: not tests[0](s) or tests[1](s)),
            (f"(({texts[0]}) <-> ({texts[1]}))", lambda s: tests[0](s) == tests[1](s)),
            (f"exactly({k}, {', '.join(texts)})", lambda s: held(s) == k),
            (f"at_most({k}, {', '.join(texts)})", lambda s: held(s) <= k),
            (f"at_least({k}, {', '.join(texts)})", lambda s: held(s) >= k),
        ]
    )


def truth(test):
    return np.array([bool(test(state)) for state in STATES])


class RandomModel:
    """Four soft rules, some hard ones and a table, which leave at least one state."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.numbers = np.random.default_rng(seed)
        lines, self.holds = [], []
        for _ in range(4):
            text, test = random_formula(rng, rng.randint(1, 3))
            lines.append(f"logit {rng.uniform(-3, 3)}: {text}")
            self.holds.append(truth(test))
        entries = self.numbers.choice([0, 1, 0.5, 0.5, 2.5, 0.1], (3, 2, 4))
        entries[:, 1, 0] = 3
        with np.errstate(divide="ignore"):
            self.fixed = np.log(entries[CODES[:, 6], CODES[:, 1], CODES[:, 7]])
        for _ in range(rng.randint(0, 4)):
            text, test = random_formula(rng, rng.randint(1, 3))
            strength = rng.choice(["hard", "hard", "1", "0"])
            allowed = np.where(truth(test) != (strength == "0"), self.fixed, -np.inf)
            if (allowed > -np.inf).sum() >= 20:
                self.fixed = allowed
                lines.append(f"{strength}: {text}")
        lines.append("table colour, b, n: " + " ".join(map(str, entries.ravel())))
        self.model = psa.parse(DECLARATIONS + "\n".join(lines))
        self.weights = np.array([rule.logit for rule in self.model.rules[:4]])

    def evidence(self, rows):
        """Codes, of which some rows are impossible, and soft evidence with a few masked states."""
        codes = CODES[self.numbers.integers(len(CODES), size=rows)]
        codes = np.where(self.numbers.random(codes.shape) < 0.25, codes, -1)
        soft = {v: self.numbers.normal(size=(rows, len(DOMAINS[v]))) for v in ("a", "colour", "n")}
        soft["n"][::3, 2] = -math.inf
        return codes, soft

    def log_weights(self, codes, soft, weights=None):
        """[rows, states]"""
        logits = self.weights if weights is None else weights
        rules = -np.logaddexp(0, np.where(self.holds, -1, 1) * logits[:, None]).sum(axis=0)
        agrees = ((codes[:, None] == CODES) | (codes[:, None] == -1)).all(axis=2)
        total = np.where(agrees, self.fixed + rules, -np.inf)
        for name, values in soft.items():
            total = total + values[:, CODES[:, list(DOMAINS).index(name)]]
        return total

    def log_z(self, *arguments):
        return np.logaddexp.reduce(self.log_weights(*arguments), axis=1)

    def probabilities(self, *arguments):
        """[rows, states], and NaN in an impossible row."""
        with np.errstate(invalid="ignore"):
            return np.exp(self.log_weights(*arguments) - self.log_z(*arguments)[:, None])

    def marginals(self, *arguments):
        p = self.probabilities(*arguments)
        return {v: p @ np.eye(len(d))[CODES[:, i]] for i, (v, d) in enumerate(DOMAINS.items())}


def state_number(codes):
    return np.ravel_multi_index(np.moveaxis(codes, -1, 0), [len(d) for d in DOMAINS.values()])


def finite_differences(function, point, step=1e-5):
    """[..., len(point)]"""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + d) - function(point - d)) / (2 * step) for d in moves], -1)
