"""Markov logic's templates, grounded to ordinary formulas."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from psa_jax.logic.formulas import Formula, all_of, any_of
from psa_jax.logic.limits import MAX_GROUND_SIZE
from psa_jax.logic.messages import error_at, shorten, show, suggest
from psa_jax.logic.operators import CONNECTIVES, COUNTS, MEMBERSHIPS, NAMES, QUANTIFIERS
from psa_jax.logic.predicates import Signature, atom_name
from psa_jax.logic.spelling import Value
from psa_jax.logic.statements import placed

Binding = Mapping[str, Value]


class Grounding(NamedTuple):
    """A formula without quantifiers, and the elements that the leading `forall`s took for it."""

    formula: Formula
    elements: tuple[Value, ...]


def ground_size(formula: Formula, signature: Signature) -> int:
    """Check a formula against the signature, and count the parts of all its groundings."""
    size = _checked(formula, signature, {})
    if size > MAX_GROUND_SIZE:
        raise error_at(formula.place, f"This grounds to more than {MAX_GROUND_SIZE:,} parts.")
    return size


def groundings(formula: Formula, signature: Signature) -> Iterator[Grounding]:
    """One formula for each binding of the leading `forall`s of a checked formula."""
    bound: list[tuple[str, str]] = []
    while formula.operator == "forall":
        bound += formula.value
        (formula,) = formula.operands
    for binding in _bindings(bound, signature):
        yield Grounding(_ground(formula, signature, binding), tuple(binding.values()))


def grounded(formula: Formula, signature: Signature) -> Formula:
    """A query as one formula, in which `forall` is a conjunction and `exists` a disjunction."""
    if formula.is_ground:
        return formula
    ground_size(formula, signature)
    return _ground(formula, signature, {})


def bound_names(formula: Formula) -> list[str]:
    """The names that the quantifiers of a formula bind."""

    def combine(node: Formula, inside: list[list[str]]) -> list[str]:
        own = [name for name, _ in node.value] if node.operator in QUANTIFIERS else []
        return [*own, *itertools.chain(*inside)]

    return formula.fold(combine)


def _bindings(bound: list[tuple[str, str]], signature: Signature) -> Iterator[Binding]:
    names = [name for name, _ in bound]
    for elements in itertools.product(*(signature.elements(domain) for _, domain in bound)):
        yield dict(zip(names, elements, strict=True))


def _checked(node: Formula, signature: Signature, domains: Mapping[str, str]) -> int:
    if node.operator == "atom":
        _check_atom(node, signature, domains)
        return 1
    if node.operator in ("==", "!=", "in", "not in"):
        _check_comparison(node, signature, domains)
    copies = 1
    if node.operator in QUANTIFIERS:
        for name, domain in node.value:
            if name in domains:
                raise error_at(node.place, f"{show(name)} is bound twice.")
            domains = {**domains, name: domain}
        copies = math.prod(len(placed(node.place, signature.elements, d)) for _, d in node.value)
    if any(node.operator in kind for kind in (CONNECTIVES, COUNTS, QUANTIFIERS)):
        for part in node.operands:
            if part.operator in NAMES and part.value in domains:
                message = f"{show(part.value)} is bound to an element, which is not a formula."
                raise error_at(part.place, message)
    return 1 + copies * sum([_checked(part, signature, domains) for part in node.operands])


def _check_atom(node: Formula, signature: Signature, domains: Mapping[str, str]) -> None:
    if node.value not in signature.predicates:
        hint = suggest(node.value, [*sorted(COUNTS), *signature.predicates], "functions")
        example = f"var {shorten(node.value)}(person)"
        message = f"Unknown function {show(node.value)}. {hint} Declare a predicate above, as in"
        raise error_at(node.place, f"{message} '{example}'.")
    predicate = signature.predicates[node.value]
    if len(node.operands) != len(predicate.arguments):
        raise error_at(node.place, f"The arguments of {shorten(str(node))} do not fit {predicate}.")
    for argument, domain in zip(node.operands, predicate.arguments, strict=True):
        own = domains.get(argument.value) if argument.operator in NAMES else None
        if own is None:
            _check_element(argument, domain, signature)
        elif (
            own != domain and not signature.members(own).keys() <= signature.members(domain).keys()
        ):
            raise error_at(
                argument.place,
                f"{show(argument.value)} ranges over {show(own)}, but here {predicate} takes an "
                f"element of {show(domain)}.",
            )


def _check_comparison(node: Formula, signature: Signature, domains: Mapping[str, str]) -> None:
    """What a bound name is compared with must be an element, or a slip would just be false."""
    for listed in node.operands[1:] if node.operator in MEMBERSHIPS else ():
        if listed.value in domains:
            message = f"A set lists values, but {show(listed.value)} is bound here."
            raise error_at(listed.place, f"{message} Compare with ==, or bind another name.")
    for side in node.operands[:2]:
        if side.operator in NAMES and side.value in domains:
            domain = domains[side.value]
            for other in node.operands:
                is_word = other.operator == "word" and other.value not in domains
                if is_word or (
                    other.operator == "value" and not _is_number_for(other.value, domain, signature)
                ):
                    _check_element(other, domain, signature)


def _check_element(argument: Formula, domain: str, signature: Signature) -> None:
    elements = signature.members(domain)
    if isinstance(argument.value, bool) or argument.value not in elements:
        raise error_at(
            argument.place,
            f"{show(argument.value)} is not an element of {show(domain)}, and no forall or exists "
            f"binds it. {suggest(argument.value, elements, 'elements')}",
        )


def _is_number_for(value: Value, domain: str, signature: Signature) -> bool:
    """A domain with numbers may be compared with any number, as it may by `<`."""
    is_text = (isinstance(element, str) for element in signature.elements(domain))
    return not isinstance(value, str | bool) and not all(is_text)


def _ground(node: Formula, signature: Signature, binding: Binding) -> Formula:
    def is_bound(leaf: Formula) -> bool:
        return leaf.operator in NAMES and leaf.value in binding

    def element(leaf: Formula) -> Value:
        return binding[leaf.value] if is_bound(leaf) else leaf.value

    operator, operands = node.operator, node.operands
    if is_bound(node):
        return Formula("value", (), binding[node.value], node.place)
    if operator == "atom":
        # Through the domain, so that 1.0 names the same atom as 1.
        own = map(signature.members, signature.predicates[node.value].arguments)
        elements = (among[element(leaf)] for leaf, among in zip(operands, own, strict=True))
        return Formula("var", (), atom_name(node.value, elements), node.place)
    if operator in QUANTIFIERS:
        inner = ({**binding, **more} for more in _bindings(node.value, signature))
        join = all_of if operator == "forall" else any_of
        return join([_ground(operands[0], signature, each) for each in inner])
    are_elements = all(is_bound(o) or o.operator in ("word", "value") for o in operands)
    if operator in ("==", "!=", "in", "not in") and are_elements and any(map(is_bound, operands)):
        first, *others = map(element, operands)
        return Formula("value", (), (first in others) == (operator in ("==", "in")), node.place)
    parts = [_ground(operand, signature, binding) for operand in operands]
    return Formula(operator, parts, node.value, node.place) if parts else node
