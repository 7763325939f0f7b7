"""Choosing the model's terms: fit, scan what is left, add what stands out, and fit again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from qiskit_lowdeg._fit.checks import BlockChecks, check_blocks, with_unexplained
from qiskit_lowdeg._fit.layer_fit import (
    LayerFit,
    Pair,
    PairTerms,
    fit_blocks,
    fit_layer,
    fitted_survival,
    is_link,
)
from qiskit_lowdeg._fit.mixed_run import with_twirled_rows
from qiskit_lowdeg._fit.pair_fit import PairFit
from qiskit_lowdeg._fit.sight import seen_links
from qiskit_lowdeg._fit.victims import VictimScan
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import (
    FLAG_LEVEL,
    MAX_NEIGHBOURS,
    MAX_PROPOSED_PAIRS,
    MAX_QUBITS_ALL_COUPLED,
    MAX_ROUNDS,
    MAX_SCANNED_CLUSTER,
)
from qiskit_lowdeg._model.fitted import FLIP, LayerModel, Term
from qiskit_lowdeg._model.pair import coupler_terms
from qiskit_lowdeg._paulis import z_paulis
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._rows.options import check_scan
from qiskit_lowdeg._scan.features import Features
from qiskit_lowdeg._scan.pair_scan import PairScan, critical_scores, scan_pairs
from qiskit_lowdeg._scan.triple_scan import TripleScan, scan_triples
from qiskit_lowdeg._statistics import critical_score
from qiskit_lowdeg._whole_layer.joint_errors import joint_error_rate


@dataclass(frozen=True, eq=False)
class Findings:
    """The fitted model, and what the data say beside it.

    Attributes:
        model: The model.
        data: The rows that it was fitted to, without any discarded shots.
        checks: The tests of each block.
        features: Each block's side of the scan.
        scan: The first-order terms between all blocks, if the design allows a scan.
        pairs: The pairs of blocks that a coupler joins or the scan found.
        triples: The terms on three blocks, at degree 3.
        left_out: The pairs with crosstalk that a limit kept out of the model.
        with_crosstalk: The pairs whose evidence for some term passed the level of a warning.
        victims: The terms between all blocks and all measured qubits.
    """

    model: LayerModel
    data: Dataset
    checks: list[BlockChecks]
    features: list[Features]
    scan: PairScan | None
    pairs: dict[Pair, PairFit]
    triples: TripleScan | None
    left_out: set[Pair]
    with_crosstalk: set[Pair]
    victims: VictimScan


def select_and_fit(attempted: Dataset) -> Findings:
    """Return the model with the declared couplers' terms, and with those that the data show."""
    data = attempted.postselected
    check_scan(data.num_qubits, 2)
    if not data.tomographic:
        return _without_scan(attempted)
    terms: dict[Pair, dict[Term, float]] = {}
    left_out: set[Pair] = set()
    with_crosstalk: set[Pair] = set()
    links, fit, scan = _declared_terms(data), None, None
    for _ in range(MAX_ROUNDS):
        left_out |= _crowded_out(data, terms, links)
        terms = _with_links(data, terms, {k: x for k, x in links.items() if k not in left_out})
        fit = fit_blocks(data, terms, fit)
        scan = scan_pairs(fit.features, scan)
        candidates = [key for key in scan.candidates() if not _has_links(data, terms, key)]
        left_out |= set(candidates[MAX_PROPOSED_PAIRS:])
        terms = {key: {} for key in [*links, *candidates[:MAX_PROPOSED_PAIRS]]} | terms
        while True:  # other terms than links leave the blocks as they are, and cost little
            fit = fit_layer(data, terms, fit)
            with_crosstalk |= {
                k for k, x in fit.pairs.items() if x.residuals.shows_crosstalk(x.terms)
            }
            proposed = {
                key: pair.residuals.proposals(pair.terms) for key, pair in fit.pairs.items()
            }
            links = {key: proposed[key] for key in proposed if _has_links(data, proposed, key)}
            if not (others := [key for key in proposed if proposed[key] and key not in links]):
                break
            for key in others:
                terms[key] = {x: size.value for x, size in fit.pairs[key].terms.items()} | proposed[
                    key
                ]
        links |= (victims := VictimScan(fit.solver)).proposals
        if not (links := {key: new for key, new in links.items() if key not in left_out}):
            break
    assert fit is not None and scan is not None
    triples = scan_triples(fit.features) if min(data.options.degree, len(data.blocks)) > 2 else None
    checks, model = check_blocks(fit), fit.model()
    triples_found = triples.significant() if triples else _in_triangles(fit, model)
    weak_flips, features, pairs = _weak_flips(fit, scan), fit.features, fit.pairs
    del fit  # its likelihoods are most of the memory
    if data.mixed:
        model, checks = with_twirled_rows(model, checks, data.mixed)
    model = with_unexplained(model, checks)
    model = replace(
        model,
        terms={**model.terms, **triples_found},
        critical=critical_scores(data)[0],
        weak_flips=weak_flips,
        survival=fitted_survival(attempted) if attempted.lossy else None,
    )
    left_out |= links.keys()
    found = features, scan, pairs, triples, left_out, with_crosstalk, victims
    return Findings(model, data, checks, *found)


def _without_scan(attempted: Dataset) -> Findings:
    """Fit the blocks, the ZZ angles that the rows show, and the total of the other joint errors."""
    data = attempted.postselected
    links = {} if data.measured else seen_links(data, _declared_terms(data))
    left_out = _crowded_out(data, {}, links)
    links = {key: terms for key, terms in links.items() if key not in left_out}
    fit = fit_blocks(data, links)
    checks, model = check_blocks(fit), fit.model()
    if data.mixed:
        model, checks = with_twirled_rows(model, checks, data.mixed)
    model = replace(
        model,
        critical=critical_scores(data)[0],
        weak_flips=joint_error_rate(data, links),
        survival=fitted_survival(attempted) if attempted.lossy else None,
    )
    victims = VictimScan(fit.solver)
    return Findings(model, data, checks, fit.features, None, {}, None, left_out, set(), victims)


def clusters(model: LayerModel) -> list[list[int]]:
    """Return the sets of three or more blocks that may share one error.

    Such an error makes each two of its blocks flip together, so its pairs close triangles.
    """
    flipping = {term.blocks for term in model.terms if term.kind == FLIP}
    triangles = [term.blocks for term in model.terms if len(term.blocks) == 3]
    partners: dict[int, list[int]] = {}
    for a, b in sorted(blocks for blocks in flipping if len(blocks) == 2):
        partners.setdefault(a, []).append(b)
    for a, later in partners.items():
        triangles += [(a, *others) for others in combinations(later, 2) if others in flipping]
    joined = DisjointSet(block for triangle in triangles for block in triangle)
    for a, b, c in triangles:
        joined.merge(a, b)
        joined.merge(a, c)
    return [sorted(members) for members in joined.subsets()]


def hidden_couplings(data: Dataset) -> list[list[int]]:
    """Return the pairs of qubits whose ZZ, if too weak to be found, no other parameter absorbs.

    Where the gates keep Z, such a ZZ acts like slow noise. A twirl makes it act like flips.
    """
    moves_z = np.zeros(data.num_qubits, dtype=bool)
    for block in data.blocks if len(data.depths) > 1 and data.kind.periodic else ():
        moves_z[list(block.qubits)] = np.diag(block.ptm)[z_paulis(block.width)] < 1 - 1e-6
    apart = data.block_of[:, None] < data.block_of
    return np.argwhere((moves_z[:, None] | moves_z) & apart).tolist()


def _declared_terms(data: Dataset) -> dict[Pair, dict[Term, float]]:
    """Return the pairs of blocks that couplers join, with the ZZ terms that the solver can fit."""
    couplers = data.options.coupling_map
    if couplers is None and not data.tomographic:
        few = data.num_qubits <= MAX_QUBITS_ALL_COUPLED and data.kind.periodic
        couplers = [list(pair) for pair in combinations(range(data.num_qubits * few), 2)]
    elif couplers is None:
        couplers = hidden_couplings(data) if data.num_qubits <= MAX_QUBITS_ALL_COUPLED else []
    terms: dict[Pair, dict[Term, float]] = {}
    for coupler in couplers:
        a, b = sorted(data.block_of[coupler].tolist())
        if a != b and a < len(data.blocks):  # two classical bits cannot show a phase
            found = coupler_terms(data.every_block, (a, b), coupler, repeated=len(data.depths) > 1)
            terms.setdefault((a, b), {}).update(dict.fromkeys(found, 0.0))
    return terms


def _has_links(data: Dataset, terms: PairTerms, key: Pair) -> bool:
    return any(is_link(data, term) for term in terms.get(key, ()))


def _crowded_out(data: Dataset, terms: PairTerms, links: PairTerms) -> set[Pair]:
    """Return the pairs whose links would give a block more neighbours than its model can hold."""
    neighbours: list[set[int]] = [set() for _ in data.every_block]
    left_out = set()
    for a, b in (key for part in (terms, links) for key in part if _has_links(data, part, key)):
        if b in neighbours[a] or max(len(neighbours[a]), len(neighbours[b])) < MAX_NEIGHBOURS:
            neighbours[a].add(b)
            neighbours[b].add(a)
        else:
            left_out.add((a, b))
    return left_out


def _with_links(data: Dataset, terms: PairTerms, links: PairTerms) -> dict[Pair, dict[Term, float]]:
    """Add links. They change their blocks, whose other terms are therefore chosen afresh."""
    touched = {block for key in links for block in key}
    return {
        key: {
            x: size
            for x, size in terms.get(key, {}).items()
            if is_link(data, x) or touched.isdisjoint(key)
        }
        | dict(links.get(key, {}))
        for key in {**terms, **links}
    }


def _in_triangles(fit: LayerFit, model: LayerModel) -> dict[Term, Grouped]:
    """Return the terms on three blocks within the clusters, which are scanned at any degree."""
    triangles = [
        [fit.features[b] for b in members]
        for members in clusters(model)
        if len(members) <= MAX_SCANNED_CLUSTER
    ]
    return {
        x: size for blocks in triangles for x, size in scan_triples(blocks).significant().items()
    }


def _weak_flips(fit: LayerFit, scan: PairScan) -> Grouped | None:
    """Return the total rate of the joint flips that have no term, if that is a term itself.

    They are summed over the pairs that were looked at, and over all others. Like any term of the
    scan, each sum joins the model if it is significant. A twirl turns ZZ into such flips and makes
    it far harder to find, so without a coupling map both sums are always in the model.
    """
    data, (rates, errors) = fit.solver.data, np.triu(scan.any_error, 1)
    looked_at = np.zeros(rates.shape, dtype=bool)
    for key, pair in fit.pairs.items():
        value, stderr, _ = pair.residuals.scored
        rates[key], errors[key], looked_at[key] = value[FLIP, -1, -1], stderr[FLIP, -1, -1], True
    blind = not data.kind.periodic and len(data.depths) > 1 and data.options.coupling_map is None
    counted = np.zeros_like(looked_at)
    for pairs in looked_at, ~looked_at:  # one side of each of two sums is tested
        if blind or rates[pairs].sum() > critical_score(FLAG_LEVEL, 1) * np.linalg.norm(
            errors[pairs]
        ):
            counted |= pairs
    if data.readout_spoils_pairs or not counted.any():
        return None
    return Grouped.of(rates[counted].sum(), np.linalg.norm(errors[counted]))
